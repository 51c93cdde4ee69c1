"""The solvers "cg" and "pinv": eq. (15) as the textbooks solve it, on F with no scaling."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions, relative_size, result_of
from torchnpg.fisher_matrix.solvers.system import LinearSystem
from torchnpg.functional.cg import Product

DENSE_PARAMETERS = 2048  # Up to here, forming F costs no more than a few hundred products with it.


def conjugate_gradient(
    F: Any,
    g: Any,
    *,
    damping: float = 0.0,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> CGResult:
    """Return (F + damping·I)† g for a positive semidefinite F: a matrix, or a function v → F v.

    Without damping, g must lie in the range of F, as a gradient does. By default the solve runs to
    the rounding floor, or with damping to a relative residual of 1e-10, within 1000 iterations.
    It checks its input and runs `functional.conjugate_gradient`, as each step does.
    """
    options = SolveOptions.checked(damping, tol, max_iterations)
    g = check.constant(g, "g")
    check.require_shape(g, (g.numel(),), "g", "[P]")
    if not callable(F):
        F = check.constant(F, "F", g.device)
        check.require_shape(F, (len(g), len(g)), "F", "[P, P]")
        check.require_finite(F, "F")
    return run_cg(F, g, options)


@torch.no_grad()
def run_cg(F: Tensor | Product, g: Tensor, options: SolveOptions) -> CGResult:
    """Run the core's conjugate gradients on one system."""
    check.require_finite(g, "g")
    solution = fn.conjugate_gradient(
        F, g, damping=options.damping, tol=options.tol, max_iterations=options.max_iterations
    )
    return result_of(solution, "cg", formed_fisher=isinstance(F, Tensor))


def solve_by_products(system: LinearSystem) -> CGResult:
    """Run conjugate gradients on products with F, in whatever form it is kept."""
    system.F.store(system.iterations)
    return on_products(system, system.gradient)


def solve_by_cg(system: LinearSystem) -> CGResult:
    """Run conjugate gradients: on the dense F if it is small, and otherwise on its products."""
    F = system.F
    if "matrix" in F.offers and F.shape[0] <= DENSE_PARAMETERS:
        matrix = F.to_dense()
        return system.solved_by(lambda g: run_cg(matrix, g, system.options))
    F.store(system.iterations)
    return system.solved_by(partial(on_products, system))


def on_products(system: LinearSystem, g: Tensor) -> CGResult:
    """Run conjugate gradients on the system's F for any gradient."""
    result = run_cg(system.F.times, g, system.options)
    return replace(result, formed_fisher=system.F.multiplies_by_matrix)


def solve_by_pinv(system: LinearSystem) -> CGResult:
    matrix = system.F.to_dense().clone()
    matrix.diagonal().add_(system.options.damping)
    inverse = torch.linalg.pinv(matrix)

    def invert(g: Tensor) -> CGResult:
        w = inverse @ g
        residual = relative_size(g - matrix @ w, g)
        status = "converged" if residual <= 1e-4 else "outside range"
        return CGResult(w, status, 0, residual, "pinv", formed_fisher=True)

    return system.solved_by(invert)
