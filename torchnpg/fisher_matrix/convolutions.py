"""A fast path for J v through convolutions.

J v is taken as a backward pass through the backward pass. torch's formula for that also prepares
second derivatives, which F has no use for. Here the forward and the backward pass are torch's own
kernels, and the tangent is pushed by hand: conv(x′, W) + conv(x, W′) + b′. `Autograd` holds the two
products to each other on a probe. Such a graph is linear in its seed alone, so it gives no Hessian.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_DEFAULTS = {"bias": None, "stride": 1, "padding": 0, "dilation": 1, "groups": 1}
_aten = torch.ops.aten


def with_tangents(module: nn.Module, forward: Callable[[], Tensor]) -> Tensor:
    """Return `forward()`, computed with each 2-D convolution replaced by the fast one."""
    if any(isinstance(part, nn.Conv2d) for part in module.modules()):
        for layout in (torch.channels_last, torch.contiguous_format):
            try:
                with _Replace(layout):
                    return forward()
            except RuntimeError:  # a `view` of the result needs the usual layout
                continue
    return forward()


class _Replace(TorchFunctionMode):
    def __init__(self, layout: torch.memory_format) -> None:
        super().__init__()
        self.layout = layout

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.conv2d:
            arguments: dict[str, Any] = dict(_DEFAULTS)
            arguments |= dict(zip(_ARGUMENTS, args, strict=False)) | (kwargs or {})
            x, weight, bias, *sizes, groups = (arguments[name] for name in _ARGUMENTS)
            if x.ndim == 4 and not isinstance(arguments["padding"], str):
                sizes = [[size] * 2 if isinstance(size, int) else list(size) for size in sizes]
                x, weight = (t.contiguous(memory_format=self.layout) for t in (x, weight))
                return _Convolution.apply(x, weight, bias, (*sizes, False, [0, 0], groups))
        return func(*args, **(kwargs or {}))


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, options: Any) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.options = options
        return _aten.convolution(x, weight, bias, *options)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> Any:
        x, weight = (saved.detach() for saved in ctx.saved_tensors)
        return *_Transposed.apply(u, x, weight, ctx.options, ctx.needs_input_grad[:3]), None


class _Transposed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, x: Tensor, weight: Tensor, options: Any, wanted: Any) -> Any:
        ctx.save_for_backward(x, weight)
        ctx.options = options
        ctx.set_materialize_grads(False)
        gradients = _aten.convolution_backward(u, x, weight, weight.shape[:1], *options, wanted)
        return tuple(
            part if needed else None for part, needed in zip(gradients, wanted, strict=True)
        )

    @staticmethod
    def backward(ctx: Any, of_x: Any, of_weight: Any, of_bias: Any) -> Any:
        x, weight = ctx.saved_tensors
        of_weight = torch.zeros_like(weight) if of_weight is None else of_weight
        moved = _aten.convolution(x, of_weight, of_bias, *ctx.options)
        if of_x is not None:
            moved += _aten.convolution(of_x, weight, None, *ctx.options)
        return moved, None, None, None, None
