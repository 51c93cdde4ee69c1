"""Conversion and validation of what users pass in. Bad input always raises a `ValueError`."""

import contextlib
import functools
import math
import os
import pkgutil
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnpg._inputs.scalars import (
    damping as damping,
    discount as discount,
    fraction as fraction,
    integer as integer,
    nonnegative as nonnegative,
    number as number,
    one_of as one_of,
    positive as positive,
    share as share,
    warn_if_tracked as warn_if_tracked,
)

EPS = torch.finfo(torch.float64).eps


def as_tensor(value: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Return `value` as a dense float64 tensor.

    A tensor that is one already keeps its autograd history and its memory.
    """
    if not isinstance(value, Tensor):
        if scipy.sparse.issparse(value):
            value = value.toarray()
        try:
            array = np.asarray(value)
            if array.dtype.kind not in "biufO" or value is None:
                raise TypeError(f"its entries are {array.dtype}")
            value = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a regular array of real numbers: {error}") from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, got {value.dtype}")
    if value.layout != torch.strided:
        value = value.to_dense()
    return value.to(device=device, dtype=torch.float64)


def constant(value: Any, name: str, device: torch.device | str | None = None) -> Tensor:
    """Return `as_tensor(value)` without its autograd history, and warn if that drops a gradient."""
    warn_if_tracked(value, name)
    return as_tensor(value, name, device).detach()


def one_number(value: Any, tag: str) -> float:
    """Return a scalar to be logged as Python's own int or float, whose `repr` metrics.csv holds."""
    try:
        if type(value) not in (int, float):
            plain = value.detach().cpu().double() if isinstance(value, Tensor) else value
            value = np.asarray(plain).item()
        return value if type(value) is int else float(value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"the scalar {tag!r} must be one number, got {value!r}") from None


def require_shape(tensor: Tensor, shape: tuple[int, ...], name: str, axes: str) -> None:
    if tuple(tensor.shape) != shape:
        raise ValueError(f"{name} must have shape {axes} = {list(shape)}, got {list(tensor.shape)}")


def require_finite(tensor: Tensor, name: str) -> None:
    bad = ~torch.isfinite(tensor)
    if bad.any():
        index = first(bad)
        raise ValueError(f"{name}{list(index)} is {describe(tensor[index])}; it must be finite")


def refuse_probabilities(logits: Tensor, name: str) -> None:
    """Refuse a table [..., S, A] of logits in which every row is a probability distribution."""
    table = logits.detach().nan_to_num(neginf=0.0)
    is_distribution = (table.amin(-1) >= 0) & ((table.sum(-1) - 1).abs() <= 1e-6)
    if is_distribution.all(-1).any():
        raise ValueError(
            f"{name} holds probabilities: each row is >= 0 and sums to 1. Give their logarithms"
        )


def first(condition: Tensor) -> tuple[int, ...]:
    """Return the index of the first True entry."""
    return tuple(condition.nonzero()[0].tolist())


def describe(value: Tensor | float) -> str:
    value = value.item() if isinstance(value, Tensor) else value
    return "NaN" if math.isnan(value) else f"{value:.9g}"


def imported(path: str, what: str) -> Any:
    """Return the object that an import path such as `my_module.MyClass` names."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"cannot import {what} {path}: {error}") from None


def name_of(function: Any) -> str:
    """Return the name of a function, of a class or of an object's class, for logs and messages."""
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def require_memory(n_bytes: float, what: str, advice: str = "") -> None:
    """Refuse, before it is made, an allocation of more than half of the machine's memory."""
    limit = _machine_memory() / 2
    if n_bytes > limit:
        raise ValueError(
            f"{what} is too large: it needs about {n_bytes / 1e9:,.1f} GB of memory, and the limit "
            f"is {limit / 1e9:,.1f} GB, half of this machine's. {advice}".strip()
        )


@functools.cache
def _machine_memory() -> int:
    memory = 16 * 2**30  # where the system does not say, as on Windows
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):  # a container may be given less
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def device(name: torch.device | str) -> torch.device:
    """Return the device of this name, if it is available and has float64."""
    try:
        found = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise ValueError(f"device {str(name)!r} is not available: {reason}") from None
    try:
        return torch.empty(0, dtype=torch.float64, device=found).device
    except (RuntimeError, TypeError):
        raise ValueError(
            f"device {str(name)!r} has no float64, in which F's sums and the values are computed. "
            "Use the CPU"
        ) from None
