"""Calling a user's closure several times within a step, so that only θ differs between calls."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import register_multi_grad_hook
from torch.nn.parallel import DistributedDataParallel

from torchnpg._runtime.random import replaying
from torchnpg.policies.softmax import trainable

_LARGEST_FROZEN = 2**16  # A larger frozen parameter is a weight, and too costly to copy.
_STATISTICS = (Tensor, np.ndarray, np.number, int, float, type(None))


class Closure:
    """A function that returns the loss. Each call has the first one's random numbers and buffers.

    Make it where `step` was called, since it also keeps the autocast that is in force there.

    Attributes:
        loss: the value of the first call.
        is_whole_loss: False if the gradient is also that of other batches.
    """

    def __init__(self, function: Callable[[], Any], net: nn.Module, ranks: Any) -> None:
        if not callable(function):
            raise ValueError(
                f"the closure must be a function that computes the loss anew, not a "
                f"{type(function).__name__}: the line search calls it at other parameters"
            )
        self._net = net
        self._ranks = ranks
        device = trainable(net)[0].device
        self._function = replaying(function, device)
        self._autocast = [
            (kind, torch.get_autocast_dtype(kind))
            for kind in ("cpu", "cuda")
            if torch.is_autocast_enabled(kind)
        ]
        self.loss: Any = None
        self.is_whole_loss = True
        self._last = 0.0

    def first_call(self, parameters: list[nn.Parameter], accumulates: bool) -> list[Any]:
        """Compute `loss`, and return the gradient of each parameter.

        A call that computes gradients is the user's training pass, so its buffers are kept. If it
        `accumulates`, it adds to `.grad`. Otherwise it starts from none, and `.grad` is left alone.
        The list is empty if such a call gives neither a loss nor a gradient.
        """
        self._start = self._end = _Buffers(self._net)
        earlier = [p.grad for p in parameters]
        adds_to_earlier = []  # for each backward pass

        def note_backward(_: Tensor) -> None:
            kept = (p.grad for p in parameters if p.grad is not None)
            adds_to_earlier.append(any(x.to_dense().any() for x in kept))

        try:
            with register_multi_grad_hook(parameters, note_backward, mode="any"):
                self.loss, gradients = self._call(parameters, [] if accumulates else [self._net])
            is_new = [x is not old for x, old in zip(gradients, earlier, strict=True)]
            has_gradient = any(x is not None for x in gradients)
            if has_gradient and (adds_to_earlier or any(is_new)):
                self._end = _Buffers(self._net)
        finally:
            self._end.restore()
        if self.loss is None:  # Lightning gives no loss in manual optimization, or to skip a batch.
            self.is_whole_loss = False
            return gradients if has_gradient else []
        if not math.isfinite(self.loss):
            raise ValueError(f"the closure returned {self.loss} before the step, so none was taken")
        if adds_to_earlier[:1] == [True] and not any(is_new):
            self.is_whole_loss = False
            warnings.warn(
                "the closure added to an earlier gradient, so its loss is not the whole objective. "
                "The step is held to max_kl alone. Unless gradients are meant to accumulate, call "
                "zero_grad() in the closure",
                stacklevel=2,
            )
        return gradients if has_gradient else earlier

    def improvement(self) -> float:
        """Return how far the loss has fallen since the first call, as a mean over any ranks."""
        # Under DDP the rest of the wrapped model, such as a critic, must keep its reduced gradient.
        protected = [self._net, *self._ranks.wrappers] if self._ranks else [self._net]
        self._start.restore()
        try:
            loss, _ = self._call([], protected)
        finally:
            self._end.restore()
        self._last = self._ranks.mean([loss]).item() if self._ranks else loss
        return self.loss - self._last

    def warn_if_not_finite(self) -> None:
        if not math.isfinite(self._last):
            message = f"the step was rejected: the closure returned {self._last} at its least size"
            warnings.warn(message, stacklevel=2)

    def _call(
        self, parameters: list[nn.Parameter], protected: list[nn.Module]
    ) -> tuple[Any, list[Any]]:
        """Return the loss and these parameters' gradients. The `protected` keep their `.grad`."""
        kept = [(p, p.grad) for module in protected for p in trainable(module)]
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
        if loss is None and not protected:
            return None, gradients
        if not isinstance(loss, int | float | np.floating):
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
    """A net's buffers and small frozen parameters, and the numbers and arrays that its layers hold.

    Those may be attributes, or lie in a dict or an object that is one. A layer may change one in
    place, or bind its name to another. The layers' tables are private, but nothing public lists a
    buffer that is still None.
    """

    def __init__(self, net: nn.Module) -> None:
        tables: list[Any] = []
        for layer in net.modules():
            if isinstance(layer, DistributedDataParallel):  # Its attributes follow its own passes.
                continue
            held = (x for name, x in vars(layer).items() if not (name[0] == "_" or callable(x)))
            inner = (x if type(x) is dict else getattr(x, "__dict__", None) for x in held)
            tables += [layer._buffers, layer._parameters, vars(layer), *filter(None, inner)]
        self._entries = [
            (table, name, value, _copy_of(value))
            for table in tables
            for name, value in table.items()
            if _is_statistic(value) and name != "training"
        ]

    @torch.no_grad()
    def restore(self) -> None:
        for table, name, value, copy in self._entries:
            table[name] = value
            if isinstance(value, np.ndarray) and not np.array_equal(value, copy):
                value[...] = copy
            elif isinstance(value, Tensor) and not _are_equal(value, copy):
                value.data = value.data if value.shape == copy.shape else copy.clone()
                value.data.copy_(copy)  # The storage may be shared.


def _is_statistic(value: Any) -> bool:
    if isinstance(value, nn.Parameter):
        return not value.requires_grad and value.numel() <= _LARGEST_FROZEN
    return isinstance(value, _STATISTICS)


def _copy_of(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _are_equal(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and one.to_dense().equal(other.to_dense())
