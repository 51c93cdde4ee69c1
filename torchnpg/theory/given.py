"""Reading the vectors and matrices that a user wants checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.jacobians import flatten
from torchnpg.fisher.solvers.cg import CGResult


@dataclass(frozen=True)
class Given:
    values: Tensor
    eps: float = check.EPS  # of the dtype that it may have been computed in
    narrow: bool = False  # whether it came in float32 itself


def read(value: Any, name: str, parameters: Sequence[Tensor]) -> Given:
    """An array, with the precision that it and the model's own `parameters` suggest."""
    narrow = str(getattr(value, "dtype", "")).endswith("float32")
    values = check.as_tensor(value, name, parameters[0].device).detach().contiguous()
    # A float32 model's gradients are float32, even once they have been converted.
    rough = narrow or any(p.dtype == torch.float32 for p in parameters)
    return Given(values, torch.finfo(torch.float32).eps if rough else check.EPS, narrow)


def read_vector(value: Any, parameters: Sequence[Tensor], name: str) -> Given:
    """A vector [P], given flat or as one array for each parameter."""
    if isinstance(value, CGResult):
        value = value.direction
    several = isinstance(value, list | tuple) and len(value) == len(parameters)
    parts = [read(part, name, parameters) for part in (value if several else [value])]
    values = flatten([part.values for part in parts])
    check.require_shape(values, (sum(p.numel() for p in parameters),), name, "[P]")
    return Given(values, max(part.eps for part in parts), any(x.narrow for x in parts))


def read_product(fisher: Any, parameters: Sequence[Tensor]) -> Callable[[Tensor], Given]:
    """v ↦ F v, from a matrix [P, P], a `Fisher` or a function."""
    if callable(fisher):
        return lambda v: read_vector(fisher(v), parameters, "fisher(v)")
    if isinstance(fisher, Fisher):
        return lambda v: Given(fisher @ v)
    matrix = read(fisher, "fisher", parameters)
    check.require_shape(
        matrix.values, (sum(p.numel() for p in parameters),) * 2, "fisher", "[P, P]"
    )
    return lambda v: replace(matrix, values=matrix.values @ v)
