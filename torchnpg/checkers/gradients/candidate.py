"""The natural gradient under test, and how its vectors and matrices are read from a user."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.jacobians import flatten
from torchnpg.fisher_matrix.solvers.result import CGResult


@dataclass(frozen=True)
class Computed:
    """An array from the code under test, converted to float64."""

    values: Tensor
    eps: float = check.EPS  # the machine epsilon of the dtype that it may have been computed in
    came_in_float32: bool = False


@dataclass(frozen=True)
class Candidate:
    """A natural gradient that is said to solve (F + damping·I) w = g. Any part may be missing.

    Attributes:
        fisher: the product v ↦ F v.
        probes: the vectors [k, P] on which that product is tested. The last must be random.
        step, max_kl: the change of the parameters that was made along w, and its limit on the KL.
    """

    gradient: Computed | None
    fisher: Callable[[Tensor], Computed] | None
    direction: Computed | None
    probes: Tensor
    damping: float = 0.0
    step: Computed | None = None
    max_kl: float | None = None


def read_vector(value: Any, parameters: Sequence[Tensor], name: str) -> Computed:
    """Read a vector [P] that is given flat or as one array for each parameter."""
    if isinstance(value, CGResult):
        value = value.direction
    per_parameter = isinstance(value, list | tuple) and len(value) == len(parameters)
    arrays = [_read(array, name, parameters) for array in (value if per_parameter else [value])]
    values = flatten([array.values for array in arrays])
    check.require_shape(values, (sum(p.numel() for p in parameters),), name, "[P]")
    eps = max(array.eps for array in arrays)
    return Computed(values, eps, any(array.came_in_float32 for array in arrays))


def read_product(fisher: Any, parameters: Sequence[Tensor]) -> Callable[[Tensor], Computed]:
    """Read the product v ↦ F v from a matrix [P, P], a `Fisher` or a function."""
    if callable(fisher):
        return lambda v: read_vector(fisher(v), parameters, "fisher(v)")
    if isinstance(fisher, Fisher):
        return lambda v: Computed(fisher @ v)
    matrix = _read(fisher, "fisher", parameters)
    size = sum(p.numel() for p in parameters)
    check.require_shape(matrix.values, (size, size), "fisher", "[P, P]")
    return lambda v: replace(matrix, values=matrix.values @ v)


def _read(value: Any, name: str, parameters: Sequence[Tensor]) -> Computed:
    is_float32 = str(getattr(value, "dtype", "")).endswith("float32")
    values = check.as_tensor(value, name, parameters[0].device).detach().contiguous()
    # A float32 model's gradients have float32's rounding, even once they have been converted.
    is_rounded = is_float32 or any(p.dtype == torch.float32 for p in parameters)
    return Computed(values, torch.finfo(torch.float32).eps if is_rounded else check.EPS, is_float32)
