"""Calling a user's closure several times within a step, so that only θ differs between calls."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg._runtime.random import replaying
from torchnpg.policies.softmax import trainable

_STATISTICS = (Tensor, np.ndarray, np.number, int, float, type(None))


class Closure:
    """A function that returns the loss. Each call has the first one's random numbers and buffers.

    Make it where `step` was called, since it also keeps the autocast that is in force there.

    Attributes:
        loss: the value of the first call.
        is_whole_loss: False if the gradient is also that of other batches.
    """

    def __init__(self, function: Callable[[], Any], net: nn.Module) -> None:
        if not callable(function):
            raise ValueError(
                f"the closure must be a function that computes the loss anew, not a "
                f"{type(function).__name__}: the line search calls it at other parameters"
            )
        self._net = net
        device = trainable(net)[0].device
        self._function = replaying(function, device)
        self._autocast = [
            (kind, torch.get_autocast_dtype(kind))
            for kind in ("cpu", "cuda")
            if torch.is_autocast_enabled(kind)
        ]
        self.loss = math.nan
        self.is_whole_loss = True
        self._last = 0.0

    def first_call(self, parameters: list[nn.Parameter], as_in_torch: bool) -> list[Any]:
        """Compute `loss`, and return the gradient of each parameter.

        A call that computes gradients is the user's training pass, so its buffers are kept. With
        `as_in_torch` it adds to `.grad`. Otherwise it starts from none, and `.grad` is left alone.
        """
        self._start = self._end = _Buffers(self._net)
        earlier = [p.grad for p in parameters]
        copies = [x.clone() for x in earlier if x is not None and as_in_torch]
        try:
            self.loss, gradients = self._call(parameters, as_in_torch)
            is_kept = [x is old for x, old in zip(gradients, earlier, strict=True)]
            kept = [x for x in gradients if x is not None] if as_in_torch and all(is_kept) else []
            is_unchanged = bool(kept) and all(map(_are_equal, kept, copies))
            if any(x is not None for x in gradients) and not is_unchanged:
                self._end = _Buffers(self._net)
                self.is_whole_loss = not (kept and any(x.to_dense().any() for x in copies))
        finally:
            self._end.restore()
        if not math.isfinite(self.loss):
            raise ValueError(f"the closure returned {self.loss} before the step, so none was taken")
        if not self.is_whole_loss:
            warnings.warn(
                "the closure added to an earlier gradient, so its loss is not the whole objective. "
                "The step is held to max_kl alone. Unless gradients are meant to accumulate, set "
                "them to None in the closure, by zero_grad()",
                stacklevel=2,
            )
        return gradients if any(x is not None for x in gradients) else earlier

    def improvement(self, mean: Callable[[Any], Tensor] | None) -> float:
        """Return the fall of the loss at the present parameters, or of its `mean` over ranks."""
        self._start.restore()
        try:
            loss, _ = self._call([], False)
        finally:
            self._end.restore()
        self._last = mean([loss]).item() if mean else loss
        return self.loss - self._last

    def warn_if_not_finite(self) -> None:
        if not math.isfinite(self._last):
            message = f"the step was rejected: the closure returned {self._last} at its least size"
            warnings.warn(message, stacklevel=2)

    def _call(self, parameters: list[nn.Parameter], uses_grad: bool) -> tuple[float, list[Any]]:
        kept = [] if uses_grad else [(p, p.grad) for p in trainable(self._net)]
        try:
            for p, _ in kept:
                p.grad = None
            loss = self._in_callers_modes()
            gradients = [p.grad for p in parameters]
        finally:
            for p, gradient in kept:
                p.grad = gradient
        if isinstance(loss, Tensor) and loss.numel() == 1:
            loss = loss.item()
        if not isinstance(loss, int | float):
            raise ValueError(
                f"the closure must return the loss, one number; got {type(loss).__name__}"
            )
        return float(loss), gradients

    def _in_callers_modes(self) -> Any:
        with ExitStack() as modes:
            modes.enter_context(torch.enable_grad())
            for kind, dtype in self._autocast:
                modes.enter_context(torch.autocast(kind, dtype))
            # An outer autocast keeps its copies of the weights, which are stale once θ has moved.
            torch.clear_autocast_cache()
            modes.callback(torch.clear_autocast_cache)
            return self._function()


class _Buffers:
    """A net's buffers, and the tensors and numbers that its layers hold as plain attributes.

    A layer may change one in place, or bind its name to another. The table of buffers is private,
    but nothing public lists one that is still None.
    """

    def __init__(self, net: nn.Module) -> None:
        tables: list[Any] = [x for layer in net.modules() for x in (layer._buffers, vars(layer))]
        self._entries = [
            (table, name, value, _copy_of(value))
            for table in tables
            for name, value in table.items()
            if isinstance(value, _STATISTICS) and name != "training"
        ]

    @torch.no_grad()
    def restore(self) -> None:
        for table, name, value, copy in self._entries:
            table[name] = value
            if isinstance(value, np.ndarray) and not np.array_equal(value, copy):
                value[...] = copy
            elif isinstance(value, Tensor) and not _are_equal(value, copy):
                value.data = copy.clone()


def _copy_of(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _are_equal(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and one.to_dense().equal(other.to_dense())
