"""CG on the factor √ν·Ψ of F (CGLS), whose condition number is the square root of F's."""

import math
from dataclasses import replace

from torch import Tensor

from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers.cg import (
    CGResult,
    SolveOptions,
    least_squares,
    relative_size,
    status_of,
)
from torchnpg.fisher.solvers.literal import plain_cg
from torchnpg.fisher.solvers.system import LinearSystem

_EXACT_FIT = 1e-12


def solve_and_verify(system: LinearSystem, tolerance: float = 1e-6) -> CGResult:
    """Iterate on F's factor, or else on F, and verify the answer to this relative error."""
    F = system.F
    options = system.options
    F.store(system.iterations)
    if F.factored:
        return system.verified(lambda target: fit(F, target, options), tolerance)
    invert = plain_cg(F, options)
    return system.verified(lambda target: invert(F.gradient(target)), tolerance)


def fit(
    F: Operator, target: Tensor, options: SolveOptions, start: Tensor | None = None
) -> CGResult:
    """Fit the target by the scores. `start` must lie in the range of F."""
    w, converged, iterations = _weighted_fit(F, F.pairs.nu.sqrt(), target, options, start)
    g = F.gradient(target)
    residual = relative_size(g - F.times(w) - options.damping * w, g)
    return CGResult(w, status_of(converged), iterations, residual, "cgls")


def solve_with_equal_weights(system: LinearSystem) -> CGResult | None:
    """Return F†g if the scores can fit the target exactly, and otherwise None.

    All positive weights then give the same w. Equal weights find it however rare an action is,
    and leave the weighted solve little to do.
    """
    F = system.F
    target = system.right_side
    options = system.options
    F.store(system.iterations)
    equal = F.pairs.support.double()
    w, converged, iterations = _weighted_fit(F, equal, target, options)
    misfit = equal * (F.scores_times(w) - target)
    if not converged or relative_size(misfit.view(-1), (equal * target).view(-1)) > _EXACT_FIT:
        return None
    result = fit(F, target, options, w)
    return replace(result, iterations=iterations + result.iterations)


def _weighted_fit(
    F: Operator, weights: Tensor, target: Tensor, options: SolveOptions, start: Tensor | None = None
) -> tuple[Tensor, bool, int]:
    """Minimise ‖weights·(Ψw − target)‖² + damping·‖w‖², and return as `least_squares` does."""
    norm = F.norm_estimate(weights)  # The system is rescaled so that this norm is at most 1.
    scale = max(norm, math.sqrt(options.damping)) or 1.0
    weights = weights / scale
    return least_squares(
        lambda v: (weights * F.scores_times(v)).view(-1),
        lambda u: F.times_scores(weights * u.view(weights.shape)),
        (weights * target).reshape(-1),
        4 * norm / scale,  # with a margin for the estimate
        replace(options, damping=options.damping / scale / scale),
        start,
    )
