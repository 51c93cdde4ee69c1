"""The solvers "cg" and "pinv": eq. (15) as the textbooks solve it, on F with no scaling."""

import torch
from torch import Tensor

from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers.cg import CGResult, SolveOptions, relative_size, solve_by_products
from torchnpg.fisher.solvers.registry import Solver, register
from torchnpg.fisher.solvers.system import LinearSystem, Solve

DENSE_PARAMETERS = 2048  # A larger F is applied through its blocks or its scores.


def plain_cg(F: Operator, options: SolveOptions) -> Solve:
    """Return a function that runs conjugate gradients on a gradient."""
    return lambda g: solve_by_products(F.times, g, options, F.curvature)


def solve_by_cg(system: LinearSystem) -> CGResult:
    """Run conjugate gradients: on the dense F if it is small, and otherwise on its products."""
    F = system.F
    if "matrix" in F.offers and F.shape[0] <= DENSE_PARAMETERS:
        matrix = F.to_dense()
        return system.solved_by(lambda g: solve_by_products(matrix.mv, g, system.options))
    F.store(system.iterations)
    return system.solved_by(plain_cg(F, system.options))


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
