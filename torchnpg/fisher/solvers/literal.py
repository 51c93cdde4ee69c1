"""Eq. (15) as the textbooks have it: plain CG, or a pseudoinverse, on F with no scaling."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers.cg import (
    CGResult,
    Product,
    Settings,
    conjugate_gradient,
    relative_size,
)

DENSE_PARAMETERS = 2048  # a larger F is applied through its blocks or its scores


def dense_product(F: Operator) -> Product | None:
    return F.to_dense().mv if "matrix" in F.offers and F.shape[0] <= DENSE_PARAMETERS else None


def plain_cg(product: Product, settings: Settings) -> Callable[[Tensor], CGResult]:
    limits: dict[str, Any] = {"tol": settings.tol, "max_iterations": settings.max_iterations}
    return lambda g: conjugate_gradient(product, g, damping=settings.damping, **limits)


def pseudoinverse(F: Operator, settings: Settings) -> Callable[[Tensor], CGResult]:
    matrix = F.to_dense().clone()
    matrix.diagonal().add_(settings.damping)
    inverse = torch.linalg.pinv(matrix)

    def solve(g: Tensor) -> CGResult:
        w = inverse @ g
        residual = relative_size(g - matrix @ w, g)
        return CGResult(
            w, "converged" if residual <= 1e-4 else "outside range", 0, residual, "pinv"
        )

    return solve
