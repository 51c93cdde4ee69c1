"""Which solver runs: a table of what each needs and costs, and the function that reads it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

import torchnpg._checks as check
from torchnpg._scalars import SOLVERS
from torchnpg.fisher import costs
from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers import attempts
from torchnpg.fisher.solvers.attempts import System
from torchnpg.fisher.solvers.cg import CGResult, Settings


@dataclass(frozen=True)
class Solver:
    """One way to solve a `System` that has all the traits in `needs`.

    Attributes:
        run: gives None if it finds that it does not apply after all.
        cost: in seconds, or inf if it cannot run.
        final: whether its answer stands even if it has not converged. If not, the next is tried.
    """

    name: str
    needs: str
    run: Callable[[System], CGResult | None]
    cost: Callable[[System], float]
    final: bool = True


def _iterating(solves: float) -> Callable[[System], float]:
    def cost(system: System) -> float:
        F, count = system.F, system.iterations
        return solves * (F.cost(count) + costs.orthogonalising(F.shape[0], count))

    return cost


_LAST = 1e30  # a cost that any other solver beats
_DUAL = Solver("dual", "network free unlimited", attempts.by_dual, attempts.dual_cost, final=False)
TABLE = (
    Solver("blocks", "blocks", attempts.by_blocks, lambda system: 0.0),
    Solver("cgls", "scores inexact", attempts.by_cgls, _iterating(1)),
    Solver("cg", "matrix inexact", attempts.by_cg, _iterating(1.001)),
    Solver("cg", "network tame", attempts.by_cg, _iterating(0.9)),
    Solver(
        "cg on F",
        "network matrix small tame",
        attempts.by_matrix,
        attempts.matrix_cost,
    ),
    _DUAL,
    Solver("nystrom", "network large damped unlimited", attempts.by_sketch, attempts.sketch_cost),
    # Without damping, rare pairs count in full, and each of these goes further to keep them.
    Solver("cgls", "scores exact features unsaturated", attempts.by_cgls, _iterating(1)),
    Solver("cgls, checked", "exact gradable mild", attempts.closely, _iterating(2), final=False),
    Solver("equal weights", "exact", attempts.by_equal_weights, _iterating(3)),
    Solver("graded", "exact gradable", attempts.by_grading, _iterating(4)),
    Solver("cgls, checked roughly", "exact", attempts.roughly, lambda system: _LAST),
)


def fit(
    F: Operator, target: Tensor, settings: Settings, solver: str, start: Tensor | None
) -> CGResult:
    """(F + damping·I)† g for g = Σ ν ψ·target, by the cheapest solver that applies and succeeds."""
    system = System(F, target, settings, start)
    if check.one_of(solver, "solver", SOLVERS) != "auto":
        return replace(attempts.by_name(system, solver), reason=f"solver={solver} was asked for")
    has_blocks = system.has("blocks")  # which one solver takes, and no other
    rivals = [row for row in TABLE if (row.needs == "blocks") == has_blocks]
    suited = [row for row in rivals if all(map(system.has, row.needs.split()))]
    priced = sorted(((row.cost(system), row) for row in suited), key=lambda pair: pair[0])
    rows, failed = [row for cost, row in priced if cost < math.inf], ""
    for i, row in enumerate(rows):
        if (result := row.run(system)) and (row.final or result.converged):
            names, needs = "; ".join(x.name for x in rows[i:]), row.needs.replace(" ", ", ")
            reason = f"{failed}{row.name} is the cheapest of: {names}. It needs: {needs}"
            # The iterations were only estimated, and may have been priced too low.
            if result.status == "iteration limit" and _DUAL in rows[i + 1 :]:
                direct = _DUAL.run(system)
                if direct and direct.converged:
                    result, reason = direct, f"{row.name} ran out of iterations; dual needs none"
            return replace(result, reason=reason)
        failed += f"{row.name} gave no sure answer; "
    raise AssertionError("the table has a final solver for every system")


def solve(F: Operator, g: Tensor, settings: Settings, solver: str) -> CGResult:
    """The same for any g. With no target to fit, "auto" is CG."""
    asked = check.one_of(solver, "solver", SOLVERS) != "auto"
    reason = f"solver={solver} was asked for" if asked else "a bare gradient has no target to fit"
    return replace(attempts.inverse(System(F, g, settings), solver)(g), reason=reason)
