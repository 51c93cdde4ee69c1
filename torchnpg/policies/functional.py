"""Running a user's module as a pure float64 function of its parameters.

`torch.func.functional_call` is not used: it can leave a layer that is registered twice holding
the substitute tensors.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """θ: the parameters that require a gradient, in `parameters()` order."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    if not parameters:
        raise ValueError(f"{type(module).__name__} has no trainable parameters")
    return parameters


def call_pure(
    module: nn.Module,
    function: Callable[[], Tensor],
    substitutes: Sequence[tuple[Tensor, Tensor]] = (),
) -> Tensor:
    """`function()` with `module` in float64 and in eval mode, and the (old, new) tensors swapped.

    The module's parameters, buffers and modes are as before afterwards.
    """
    with _swapped(module, {id(old): new for old, new in substitutes}):
        try:
            result = function()
            if not isinstance(result, Tensor) or result.dtype == torch.float64:
                return result
        except RuntimeError:
            pass  # Perhaps the forward pass itself asks for float32. If not, it fails again below.
        with _Float64():
            return function()


@contextmanager
def _swapped(module: nn.Module, substitutes: dict[int, Tensor]) -> Iterator[None]:
    parts: list[Any] = list(module.modules())
    saved = [
        (part.training, list(part._parameters.items()), list(part._buffers.items()))
        for part in parts
    ]
    try:
        for part in parts:
            part.training = False
            for table, copy in ((part._parameters, False), (part._buffers, True)):
                for name, tensor in table.items():
                    if tensor is not None:
                        if id(tensor) not in substitutes:
                            dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
                            substitutes[id(tensor)] = tensor.to(dtype, copy=copy)
                        table[name] = substitutes[id(tensor)]
        yield
    finally:
        for part, (training, parameters, buffers) in zip(parts, saved, strict=True):
            part.training = training
            for table, items in ((part._parameters, parameters), (part._buffers, buffers)):
                for name, tensor in items:  # one by one, as a TorchScript module's tables require
                    table[name] = tensor


class _Float64(TorchFunctionMode):
    """Turns `x.float()`, and any other float32 tensor that the forward pass meets, into float64."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        func = Tensor.double if func is Tensor.float else func
        return _widened(func(*map(_widened, args), **(kwargs or {})))


def _widened(value: Any) -> Any:
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value
