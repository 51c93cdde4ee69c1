"""Running a user's module as a pure function of its parameters, by default in float64.

`torch.func.functional_call` is not used: it can leave a layer that is registered twice holding
the substitute tensors.
"""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchnpg.policies.checkpointing import with_whole_graph
from torchnpg.policies.precision import in_one_dtype

# The layers that are known to cast nothing. Our own add themselves.
CASTS_NOTHING = {x for x in vars(nn).values() if isinstance(x, type)} - {nn.Module}
CALLS_PURELY: set[type] = set()  # our policies whose only work is a `call_pure` of their net


def own_dtype(module: nn.Module) -> torch.dtype:
    """Return float64 if any parameter has it, and otherwise float32, even for half precision."""
    wide = any(p.dtype == torch.float64 for p in module.parameters())
    return torch.float64 if wide else torch.float32


def call_pure(
    module: nn.Module,
    function: Callable[[], Tensor],
    substitutes: Sequence[tuple[Tensor, Tensor]] = (),
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Return `function()`, with `module` in `dtype` and eval mode, and (old, new) tensors swapped.

    It always runs with autograd on, because a module may compute another function without it, as
    torch's Transformer does. π and its scores must come from the same one. The module's
    parameters, buffers and modes are as before afterwards.
    """
    is_differentiated = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        _PLAIN,
        _swapped(module, {id(old): new for old, new in substitutes}, dtype) as casts_nothing,
        nullcontext() if casts_nothing else in_one_dtype(dtype),
    ):
        result = with_whole_graph(function) if is_differentiated else function()
    return result.detach() if isinstance(result, Tensor) and not is_differentiated else result


@contextmanager
def _swapped(
    module: nn.Module, substitutes: dict[int, Tensor], real: torch.dtype
) -> Iterator[bool]:
    """Put the substitutes in the module's own tables of parameters and buffers for a while.

    It yields whether all of the module's layers are known to cast nothing.
    Those tables are private. No public interface can swap a tensor that several layers share, or
    one of a TorchScript module.
    """
    layers: list[Any] = list(module.modules())
    saved = [
        (layer.training, list(layer._parameters.items()), list(layer._buffers.items()))
        for layer in layers
    ]
    try:
        for layer in layers:
            layer.training = False
            for table, copy in ((layer._parameters, False), (layer._buffers, True)):
                for name, tensor in table.items():
                    if tensor is not None:
                        if id(tensor) not in substitutes:
                            dtype = real if tensor.is_floating_point() else tensor.dtype
                            substitutes[id(tensor)] = tensor.to(dtype, copy=copy)
                        table[name] = substitutes[id(tensor)]
        checked = [module] if type(module) in CALLS_PURELY else layers
        yield all(type(x) in CASTS_NOTHING and "forward" not in vars(x) for x in checked)
    finally:
        for layer, (training, parameters, buffers) in zip(layers, saved, strict=True):
            layer.training = training
            for table, items in ((layer._parameters, parameters), (layer._buffers, buffers)):
                for name, tensor in items:  # one by one, as a TorchScript module's tables require
                    table[name] = tensor


class _PlainExecution:
    """A context without `torch.compile` or the validation of distributions, by torch's switches.

    Neither changes the function. But a compiled graph cannot be differentiated twice, and `vmap`
    cannot validate. The switches are process-wide, so the last thread to leave puts them back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._switch()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()

    def _switch(self) -> None:
        if hasattr(sys.modules.get("torch._dynamo"), "set_stance"):  # else nothing is compiled
            self._undo.enter_context(torch.compiler.set_stance("force_eager"))
        validate = Distribution.set_default_validate_args
        self._undo.callback(validate, Distribution._validate_args)
        validate(False)


_PLAIN = _PlainExecution()
