"""CG on the factor √ν·Ψ of F (CGLS), whose condition number is the square root of F's."""

import math
from dataclasses import replace

from torch import Tensor

from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers.cg import CGResult, Settings, least_squares, relative_size, status_of

_EXACT_FIT = 1e-12


def fit(F: Operator, target: Tensor, settings: Settings, start: Tensor | None = None) -> CGResult:
    """`start` must lie in the range of F."""
    w, converged, iterations = _weighted_fit(F, F.pairs.nu.sqrt(), target, settings, start)
    g = F.gradient(target)
    residual = relative_size(g - F.times(w) - settings.damping * w, g)
    return CGResult(w, status_of(converged), iterations, residual, "cgls")


def exact_fit(F: Operator, target: Tensor, settings: Settings) -> CGResult | None:
    """F†g, if the scores can fit the target exactly.

    All positive weights then give the same w. Equal weights find it however rare an action is,
    and leave the weighted solve little to do.
    """
    equal = F.pairs.support.double()
    w, converged, spent = _weighted_fit(F, equal, target, settings)
    if (
        not converged
        or relative_size((equal * (F.scores_times(w) - target)).view(-1), (equal * target).view(-1))
        > _EXACT_FIT
    ):
        return None
    result = fit(F, target, settings, w)
    return replace(result, iterations=spent + result.iterations)


def _weighted_fit(
    F: Operator, weights: Tensor, target: Tensor, settings: Settings, start: Tensor | None = None
) -> tuple[Tensor, bool, int]:
    norm = F.norm_estimate(weights)  # which is then scaled to 1
    scale = max(norm, math.sqrt(settings.damping)) or 1.0
    weights = weights / scale
    return least_squares(
        lambda v: (weights * F.scores_times(v)).view(-1),
        lambda u: F.times_scores(weights * u.view(weights.shape)),
        (weights * target).reshape(-1),
        4 * norm / scale,  # with a margin for the estimate
        replace(settings, damping=settings.damping / scale / scale),
        start,
    )
