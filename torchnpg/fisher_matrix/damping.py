"""The rule for `damping="auto"`: a small share of F's size, times a factor that adapts."""

from torch import Tensor

from torchnpg.fisher_matrix.operator import Operator

_SHARE_OF_CURVATURE = 1e-2
_SHARE_OF_TARGET = 1e-3
_LEAST, _MOST = 1e-14, 1e-6  # times the trace of F


def automatic_damping(F: Operator, right_side: Tensor, boost: float = 1.0) -> float:
    """Return the damping for a gradient [P], or for the target A_τ/(1 − γ) [N, K] that gives it.

    A target shows how far the policy is from the optimum. The damping then vanishes with
    E_ν[target²], so that the last steps converge as undamped ones do. The gradient of a user's loss
    has no such scale, so the damping is then a share of F's curvature along it.
    """
    if right_side.ndim == 1:
        curvature = F.curvature(right_side / right_side.norm()) if right_side.any() else 0.0
        return boost * _SHARE_OF_CURVATURE * curvature or 1.0
    wanted = _SHARE_OF_TARGET * (F.pairs.nu * right_side.square()).sum().item()
    boosted = boost * min(wanted, _MOST * F.trace_estimate)
    return max(boosted, _LEAST * F.trace_estimate) or _LEAST


def adapted_boost(boost: float, backtracks: int) -> float:
    """Return the next factor on an automatic damping, after a step with so many backtracks.

    Many backtracks mean that the direction uses parameters in which the network is far from
    linear. More damping turns it away from them.
    """
    if backtracks > 2:
        return min(4 * boost, 1e6)
    return boost if backtracks else max(boost / 2, 1e-2)
