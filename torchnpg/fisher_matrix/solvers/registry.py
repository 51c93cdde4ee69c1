"""What `solver=` stands for: the name of a solver in this folder, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.solvers import auto, diagonal, dual, kfac, plain
from torchnpg.fisher_matrix.solvers.methods import METHODS
from torchnpg.fisher_matrix.solvers.result import CGResult, relative_size
from torchnpg.fisher_matrix.solvers.system import LinearSystem

SolverFunction = Callable[[Any, Tensor, float], Any]  # (F, gradient, damping) -> direction
SolverLike = str | SolverFunction

_SOLVED = 1e-8  # A direction whose relative residual is above this is called approximate.


@dataclass(frozen=True)
class Solver:
    """A way to solve a `LinearSystem`.

    Attributes:
        is_exact: whether it solves the system itself, and not an approximation of it.
        iterative: whether it follows `cg_tol` and `cg_iterations` on a matrix-free F.
        needs_float64: whether its answer is only as good as F's products are precise.
        claims_closed_form: whether its step on a table is to be held to eq. (16).
    """

    name: str
    run: Callable[[LinearSystem], CGResult]
    is_exact: bool = False
    iterative: bool = False
    needs_float64: bool = True
    claims_closed_form: bool = False


def find_solver(solver: SolverLike) -> Solver:
    """Return the solver for a name, for a function, or for a function's import path."""
    if isinstance(solver, str) and solver in SOLVERS:
        return SOLVERS[solver]
    if isinstance(solver, str) and ("." in solver or ":" in solver):
        solver = check.imported(solver, "the solver")
    if not callable(solver):
        raise ValueError(
            f"solver must be one of {', '.join(sorted(SOLVERS))}, or a function "
            f"(F, gradient, damping) -> direction, or its import path; got {solver!r}"
        )
    name = check.name_of(solver)
    if name in SOLVERS or name in METHODS:
        name = f"your {name}"  # The checks of a step trust our own methods.
    return _of_function(name, solver)


def is_approximate(name: str) -> bool:
    """Return whether the solver of this name may give something other than the natural gradient."""
    return name not in SOLVERS or not SOLVERS[name].is_exact


def _named(name: str, run: Callable[[LinearSystem], CGResult], **traits: bool) -> Solver:
    """Return a solver that runs only when it is asked for, and says so in its result."""
    reason = f"solver={name} was asked for"
    return Solver(name, lambda system: replace(run(system), reason=reason), **traits)


def _of_function(name: str, function: SolverFunction, **traits: bool) -> Solver:
    return _named(name, partial(_call, function, name), **traits)


def _call(function: SolverFunction, name: str, system: LinearSystem) -> CGResult:
    """Run a plain solver function, and measure the residual of its direction."""
    F = system.F
    gradient = system.gradient
    damping = system.options.damping
    with torch.enable_grad():
        answer = function(F, gradient.clone(), damping)
    iterations = answer.iterations if isinstance(answer, CGResult) else 0
    residuals = answer.residuals if isinstance(answer, CGResult) else ()
    what = f"the direction of the solver {name}"
    direction = answer.direction if isinstance(answer, CGResult) else answer
    direction = check.as_tensor(direction, what, gradient.device).detach().contiguous()
    check.require_shape(direction, tuple(gradient.shape), what, "[P]")
    check.require_finite(direction, what)
    residual = relative_size(gradient - F.times(direction) - damping * direction, gradient)
    status = "converged" if residual <= _SOLVED else "approximate"
    return CGResult(direction, status, iterations, residual, name, residuals=residuals)


SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("auto", auto.solve, is_exact=True, iterative=True, claims_closed_form=True),
        _named("cg", plain.solve_by_cg, is_exact=True, iterative=True, claims_closed_form=True),
        _named("pinv", plain.solve_by_pinv, is_exact=True, claims_closed_form=True),
        _named("dual", dual.solve, is_exact=True),
        _of_function("kfac", kfac.solve, needs_float64=False),
        _of_function("diagonal", diagonal.solve, needs_float64=False),
    )
}
