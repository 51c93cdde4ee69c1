"""Checks of single values. They need no torch, so the command can refuse a config at once."""

import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any


def number(value: Any, name: str) -> float:
    """Return a finite real scalar as a float."""
    if type(value) in (float, int) and math.isfinite(value):
        return float(value)
    if getattr(value, "ndim", None) == 0:
        warn_if_tracked(value, name)
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def warn_if_tracked(value: Any, name: str) -> None:
    """Warn if autograd is following a tensor that is about to be used as a constant."""
    if getattr(value, "requires_grad", False):
        import torch

        if torch.is_grad_enabled():
            warnings.warn(
                f"{name} requires a gradient, but it is a constant here, and none will reach it. "
                "Detach it if that is meant, or use torchnpg.functional, which is differentiable",
                stacklevel=4,
            )


def nonnegative(value: Any, name: str) -> float:
    result = number(value, name)
    if result < 0:
        raise ValueError(f"{name} must be >= 0, got {result:g}")
    return result


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ValueError(f"{name} must be > 0, got {result:g}")
    return result


def fraction(value: Any, name: str) -> float:
    result = number(value, name)
    if not 0 <= result <= 1:
        raise ValueError(f"{name} must be in [0, 1], got {result:g}")
    return result


def share(value: Any, name: str) -> float:
    """Return a number in (0, 1]."""
    return fraction(positive(value, name), name)


def discount(value: Any) -> float:
    """Return γ. At γ = 1 the rewards of an episode are summed without a discount."""
    gamma = number(value, "gamma")
    if not 0 <= gamma <= 1:
        raise ValueError(f"gamma must be in [0, 1], got {gamma!r}")
    return gamma


def integer(value: Any, name: str, minimum: int = 1) -> int:
    is_whole = type(value) is int or number(value, name) == int(value)  # a float rounds large ints
    if not is_whole or value < minimum:
        raise ValueError(f"{name} must be a whole number >= {minimum}, got {value!r}")
    return int(value)


def one_of(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def damping(value: Any) -> float | str:
    if isinstance(value, str):
        return one_of(value, "damping, if it is no number,", ["auto"])
    return nonnegative(value, "damping")
