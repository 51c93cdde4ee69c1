"""The solvers "cg" and "pinv": eq. (15) as the textbooks solve it, on F with no scaling."""

import torch
from torch import Tensor

from torchnpg.fisher.solvers.cg import (
    CGResult,
    Product,
    SolveOptions,
    conjugate_gradient,
    relative_size,
)
from torchnpg.fisher.solvers.registry import Solver, register
from torchnpg.fisher.solvers.system import LinearSystem, Solve

DENSE_PARAMETERS = 2048  # A larger F is applied through its blocks or its scores.


def plain_cg(product: Product, options: SolveOptions) -> Solve:
    """Return a function that runs conjugate gradients on a gradient."""
    return lambda g: conjugate_gradient(
        product, g, damping=options.damping, tol=options.tol, max_iterations=options.max_iterations
    )


def solve_by_cg(system: LinearSystem) -> CGResult:
    F = system.F
    if "matrix" in F.offers and F.shape[0] <= DENSE_PARAMETERS:
        return system.solved_by(plain_cg(F.to_dense().mv, system.options))
    F.store(system.iterations)
    return system.solved_by(plain_cg(F.times, system.options))


def solve_by_pinv(system: LinearSystem) -> CGResult:
    matrix = system.F.to_dense().clone()
    matrix.diagonal().add_(system.options.damping)
    inverse = torch.linalg.pinv(matrix)

    def invert(g: Tensor) -> CGResult:
        w = inverse @ g
        residual = relative_size(g - matrix @ w, g)
        status = "converged" if residual <= 1e-4 else "outside range"
        return CGResult(w, status, 0, residual, "pinv")

    return system.solved_by(invert)


register(Solver("cg", solve_by_cg, iterative=True))
register(Solver("pinv", solve_by_pinv))
