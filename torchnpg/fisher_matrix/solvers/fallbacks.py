"""What "auto" runs where the core's method does not apply: the cheapest of the other methods."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.solvers import cgls, dual, graded, nystrom, plain
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.fisher_matrix.solvers.system import LinearSystem

WELL_CONDITIONED = 1e8  # Up to this condition number, CG on F itself loses no accuracy.
_MANY_PAIRS = 2048
# These bound the range of log ν over the pairs. Up to the first, the unequal weights cost a plain
# solve at most five digits.
_UNSATURATED = 11
MILDLY_SATURATED = 30
_LAST_RESORT = 1e30  # Every other method costs less than this.


@dataclass(frozen=True)
class Method:
    """One method that applies to a system.

    Attributes:
        run: returns None if the method turns out not to apply.
        cost: the estimated seconds, or inf if the method cannot run.
        final: whether its answer stands even if it has not converged. If not, the next is tried.
    """

    name: str
    run: Callable[[LinearSystem], CGResult | None]
    cost: float
    final: bool = True


def solve(system: LinearSystem, failures: str = "") -> CGResult:
    """Run the methods that apply from the cheapest on, until one of them gives an answer."""
    ranked = sorted((x for x in methods(system) if x.cost < math.inf), key=lambda x: x.cost)
    for rank, method in enumerate(ranked):
        result = method.run(system)
        if result is None or not (method.final or result.converged):
            failures += f"{method.name} gave no verified answer; "
            continue
        names = [x.name for x in ranked[rank:]]
        # The number of iterations was only an estimate, which may have been too low.
        if result.status == "iteration limit" and "dual" in names[1:]:
            direct = _by_dual(system)
            if direct and direct.converged:
                return replace(
                    direct, reason=f"{method.name} ran out of iterations; dual needs none"
                )
        reason = f"{failures}{method.name} is the cheapest of: {'; '.join(names)}"
        return replace(result, reason=reason)
    raise AssertionError("every system has a final method")


def methods(system: LinearSystem) -> list[Method]:
    """Return the methods that apply to this system, each with its cost."""
    F = system.F
    options = system.options
    has_matrix = "matrix" in F.offers
    cg_cost = F.cost(system.iterations) + costs.orthogonalising(F.shape[0], system.iterations)
    methods = []
    if F.factored and not options.exact:
        methods.append(Method("cgls", _by_cgls, cg_cost))
    if has_matrix and not options.exact:
        methods.append(Method("cg", plain.solve_by_products, 1.001 * cg_cost))
    if system.condition < WELL_CONDITIONED:
        methods.append(Method("cg", plain.solve_by_products, 0.9 * cg_cost))
        if has_matrix and F.shape[0] <= plain.DENSE_PARAMETERS:
            methods.append(Method("cg on F", plain.solve_by_cg, F.dense_cost(system.iterations)))
    if system.is_network and not options.limited:
        if F.form_is_free:
            methods.append(Method("dual", _by_dual, system.dual_cost, final=False))
        if options.damping and F.pairs.pi.numel() > _MANY_PAIRS:
            methods.append(Method("nystrom", nystrom.solve, nystrom.cost(system)))
    if options.exact:
        methods += _undamped_methods(system, cg_cost)
    return methods


def _undamped_methods(system: LinearSystem, cg_cost: float) -> list[Method]:
    """Return the methods for an undamped solve, in which even the rarest pairs count in full."""
    F = system.F
    methods = []
    if F.factored and not system.is_network and F.pairs.span <= _UNSATURATED:
        methods.append(Method("cgls", _by_cgls, cg_cost))
    if graded.applies(F):
        if F.pairs.span <= MILDLY_SATURATED:
            closely = partial(cgls.solve_and_verify, tolerance=1e-11)
            methods.append(Method("cgls, verified closely", closely, 2 * cg_cost, final=False))
        methods.append(Method("graded", lambda x: graded.fit(x.F, x.right_side), 4 * cg_cost))
    methods.append(Method("equal weights", cgls.solve_with_equal_weights, 3 * cg_cost))
    methods.append(Method("cgls, verified", cgls.solve_and_verify, _LAST_RESORT))
    return methods


def _by_cgls(system: LinearSystem) -> CGResult:
    system.F.store(system.iterations)
    return cgls.fit(system.F, system.right_side, system.options)


def _by_dual(system: LinearSystem) -> CGResult | None:
    return dual.solve(system) if dual.fits(system.factor) else None
