"""What `solver=` stands for: the name of a solver in this folder, or a user's function."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg.fisher.solvers.cg import CGResult, relative_size
from torchnpg.fisher.solvers.system import LinearSystem

SolverFunction = Callable[[Any, Tensor, float], Any]  # (F, gradient, damping) -> direction
SolverLike = str | SolverFunction

# These solve the system itself. Any other solver may only approximate the natural gradient.
EXACT_SOLVERS = ("auto", "cg", "pinv", "dual")
_SOLVED = 1e-8  # A direction whose relative residual is above this is called approximate.


@dataclass(frozen=True)
class Solver:
    """A way to solve a `LinearSystem`.

    Attributes:
        iterative: whether it follows `cg_tol` and `cg_iterations` on a matrix-free F.
        needs_float64: whether its answer is only as good as F's products are precise.
    """

    name: str
    run: Callable[[LinearSystem], CGResult]
    iterative: bool = False
    needs_float64: bool = True

    def __call__(self, system: LinearSystem) -> CGResult:
        result = self.run(system)
        return replace(result, reason=result.reason or f"solver={self.name} was asked for")


_NAMED: dict[str, Solver] = {}


def register(solver: Solver) -> None:
    """Give a name to a solver that uses more of the system than F, the gradient and the damping."""
    _NAMED[solver.name] = solver


def named(name: str, needs_float64: bool = True) -> Callable[[SolverFunction], SolverFunction]:
    """Return a decorator that gives a name to a function `(F, gradient, damping) -> direction`."""

    def decorate(function: SolverFunction) -> SolverFunction:
        register(Solver(name, partial(_call, function, name), needs_float64=needs_float64))
        return function

    return decorate


def find_solver(solver: SolverLike) -> Solver:
    """Return the solver for a name, for a function, or for a function's import path."""
    if isinstance(solver, str) and solver in _named_solvers():
        return _NAMED[solver]
    if isinstance(solver, str) and ("." in solver or ":" in solver):
        solver = check.imported(solver, "the solver")
    if not callable(solver):
        raise ValueError(
            f"solver must be one of {', '.join(sorted(_named_solvers()))}, or a function "
            f"(F, gradient, damping) -> direction, or its import path; got {solver!r}"
        )
    name = check.name_of(solver)
    if name in (*_named_solvers(), "blocks", "cgls", "graded", "nystrom"):
        name = f"your {name}"  # The checks of a step trust some of our own methods by name.
    return Solver(name, partial(_call, solver, name))


@cache
def _named_solvers() -> dict[str, Solver]:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return _NAMED


def _call(function: SolverFunction, name: str, system: LinearSystem) -> CGResult:
    """Run a plain solver function, and measure the residual of its direction."""
    F = system.F
    gradient = system.gradient
    damping = system.options.damping
    with torch.enable_grad():
        answer = function(F, gradient.clone(), damping)
    iterations = answer.iterations if isinstance(answer, CGResult) else 0
    what = f"the direction of the solver {name}"
    direction = answer.direction if isinstance(answer, CGResult) else answer
    direction = check.as_tensor(direction, what, gradient.device).detach().contiguous()
    check.require_shape(direction, tuple(gradient.shape), what, "[P]")
    check.require_finite(direction, what)
    residual = relative_size(gradient - F.times(direction) - damping * direction, gradient)
    status = "converged" if residual <= _SOLVED else "approximate"
    return CGResult(direction, status, iterations, residual, name)
