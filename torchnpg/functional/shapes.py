"""Checking that the arguments of a function fit together."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The last axes of each argument. Any axes before them are batch axes.
_AXES = {"P": "SAS", "r": "SA", "log_pi": "SA", "q": "SA", "rho": "S", "features": "SAK"}


def batch_shape(*, allow_episodes: bool = False, **arguments: Any) -> tuple[int, ...]:
    """Check that the arguments of a function fit together, and return the shape of the batch.

    With `allow_episodes`, the number γ = 1 is accepted too.
    """
    axes_of = _AXES | {"theta": "SA" if arguments.get("features") is None else "K"}
    sizes: dict[str, int] = {}
    batches: dict[str, tuple[int, ...]] = {}
    dtypes = set()
    for name, value in arguments.items():
        if name not in axes_of:
            batches[name] = _setting_shape(name, value, allow_episodes)
        elif value is not None or name not in ("rho", "features"):
            batches[name] = _leading_axes(name, value, axes_of[name], sizes)
            dtypes.add(value.dtype)
    if len(dtypes) > 1:
        raise ValueError(f"the tensors must have one dtype, got {sorted(map(str, dtypes))}")
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in batches.items() if shape)
        raise ValueError(f"these batch axes do not broadcast: {listed}") from None


def _leading_axes(name: str, value: Any, axes: str, sizes: dict[str, int]) -> tuple[int, ...]:
    """Return a tensor's batch axes, after matching its last axes with the `sizes` seen so far."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{name} must be a floating-point tensor, got {got}")
    if value.layout != torch.strided:
        raise ValueError(
            f"{name} must be a dense tensor. For a sparse MDP, pass mdp.P.to_dense().view(S, A, S) "
            "as P, mdp.r.masked_fill(~mdp.mask, -torch.inf) as r, and mdp.rho as rho"
        )
    known = "".join(f", {axis} = {sizes[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
    last = zip(axes, value.shape[-len(axes) :], strict=True)
    if value.ndim < len(axes) or any(sizes.setdefault(axis, n) != n for axis, n in last):
        raise ValueError(
            f"{name} must have shape [..., {', '.join(axes)}]{known}; got {list(value.shape)}"
        )
    return tuple(value.shape[: -len(axes)])


def _setting_shape(name: str, value: Any, allow_episodes: bool) -> tuple[int, ...]:
    if isinstance(value, Tensor):
        return tuple(value.shape)
    if allow_episodes and name == "gamma" and value == 1:
        return ()
    limit = 1 if name == "gamma" else math.inf
    if not (isinstance(value, int | float | np.number) and 0 <= value < limit):
        advice = ". For episodes with gamma = 1, use torchnpg.MDP" if name == "gamma" else ""
        raise ValueError(
            f"{name} must be a tensor, or a number in [0, {limit}); got {value!r}{advice}"
        )
    return ()
