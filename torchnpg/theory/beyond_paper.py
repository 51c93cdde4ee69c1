"""Results that came after the paper. They are kept apart from its own claims."""

import math

import torch
from torch import Tensor

from torchnpg._horizon import step_fraction
from torchnpg.theory import hypotheses, rounding
from torchnpg.theory.columns import Column
from torchnpg.theory.report import Comparison, claim, compare, require
from torchnpg.theory.trace import Trace


@claim("local rate", "the rate near the optimum", later=True)
def local_rate(trace: Trace) -> list[Comparison]:
    """Near π*, exact NPG contracts log π by α = 1 − ητ/(1−γ), and V*(ρ) − V(ρ) by α².

    A tight local rate is due to Liu, Li and Wei, arXiv:2404.03372. The explicit remainders here are
    derived in docs/beyond.md. With e the largest spread of log π − log π* over a state's actions,

        |eᵗ⁺¹ − α eᵗ| ≤ (1−α) γ (eᵗ)² / (8 (1−γ))

    at every step. The root of the value gap follows once e ≤ 1 and ‖1 − d*/d‖ ≤ 1/2.
    """
    hypotheses.require_exact_npg(trace)
    alpha = trace.setting.alpha
    gamma = trace.mdp.gamma
    tau = trace.tau
    require(Column.SPREAD_LOG_PI in trace, "the spread of log pi was not measured")
    spread = trace[Column.SPREAD_LOG_PI]
    error = rounding.value_error(trace)[1:]
    horizon = rounding.effective_horizon(trace)[:-1]
    steps = (spread[:-1] >= 0).nonzero()[:, 0]
    require(len(steps), "the spread of log pi was not measured")
    noise = 8 * rounding.step_error(trace)[1:] / tau
    remainder = (1 - alpha) * gamma * spread[:-1] ** 2 * horizon / 8 + noise
    comparisons = [_contracts("spread of log_pi", spread, alpha, remainder, steps)]

    mismatch = trace[Column.VISITATION_ERROR]
    root = trace[Column.GAP].clamp(min=0).sqrt()
    near = (spread <= 1) & (mismatch <= 0.5)
    steps = (near[:-1] & near[1:]).nonzero()[:, 0]
    if len(steps):
        k = torch.sqrt(spread.exp() / (1 - mismatch))
        drift = (1 - alpha) * trace[Column.ERROR_Q][:-1] / tau + noise
        remainder = alpha * root[:-1] * (k[:-1] * k[1:] - 1) + k[1:] * (
            (tau * horizon / 8) ** 0.5 * drift + 2 * k[:-1] * error.sqrt()
        )
        comparisons.append(_contracts("root of the gap", root, alpha, remainder, steps))
    return comparisons


@claim("error budget", "where the gap comes from", later=True)
def error_budget(trace: Trace) -> list[Comparison]:
    """For Φ = E_{d*} KL(π* ‖ π), any policy class and any step θ ← θ + η w,

        Φ′ = (1 − ητ/(1−γ))·Φ − η·gap + η·transfer + curvature
        transfer  = E_{d*,π*} [A_τ/(1−γ) − ψᵀw]
        curvature = E_{d*,π*} [η·ψᵀw − (log π′ − log π)]

    It says where the gap comes from. It holds for a wrong w too, so it checks the values, and not
    the direction. docs/approximation.md derives it.
    """
    steps, slack = _budgeted(trace)
    return [compare("residual", trace[Column.BUDGET_RESIDUAL][steps], 0, slack, steps, True)]


@claim("regret bound", "the error budget summed over the steps", later=True)
def regret_bound(trace: Trace) -> list[Comparison]:
    """Summing the budget over the steps, with transfer ≤ √(transfer error)/(1−γ) and Φ ≥ 0, gives

        min_t gapᵗ ≤ (c⁰Φ⁰ + Σ cᵗ⁺¹ (ηᵗ √(transfer errorᵗ)/(1−γ) + curvatureᵗ)) / Σ cᵗ⁺¹ηᵗ

    where cᵗ is the product of 1 − ητ/(1−γ) over the steps from t on. Without a `fit`, the transfer
    term itself takes the place of its bound.
    """
    steps, slack = _budgeted(trace)
    first = len(steps) - int((steps.flip(0) + torch.arange(len(steps)) == steps[-1]).sum())
    steps, slack = steps[first:], slack[first:]  # the last stretch of consecutive ones
    eta = trace[Column.BUDGET_ETA][steps]
    discounting = trace.mdp.discounting
    alphas = [1 - step_fraction(size, trace.tau, discounting.gamma) for size in eta.tolist()]
    require(min(alphas) >= 0, f"eta is above {discounting.scale_text}/tau")
    require(eta.any(), "no step moved the policy")
    transfer = trace[Column.BUDGET_TRANSFER][steps]
    if Column.TRANSFER_ERROR in trace:
        weight = trace.setting.d_star.sum().item()  # 1, unless γ = 1
        root = (weight * trace[Column.TRANSFER_ERROR][steps]).sqrt() / discounting.scale
        transfer = torch.where(root.isnan(), transfer, root)
    terms = torch.stack([eta * transfer + trace[Column.BUDGET_CURVATURE][steps], eta, slack], 1)
    rows = [(trace[Column.KL_TO_OPTIMAL][steps[0] - 1].item(), 0.0, slack[0].item())]
    for alpha, (cost, size, noise) in zip(alphas, terms.tolist(), strict=True):
        cost_sum, size_sum, noise_sum = rows[-1]
        rows.append((alpha * cost_sum + cost, alpha * size_sum + size, alpha * noise_sum + noise))
    costs, sizes, slack = torch.tensor(rows[1:], dtype=torch.float64).T
    best = trace[Column.BUDGET_GAP][steps].cummin(0).values
    moved = sizes > 0
    bound, slack = (costs / sizes)[moved], (slack / sizes)[moved]
    return [compare("least gap so far", best[moved], bound, slack, steps[moved])]


@claim("finite horizon", "soft policy iteration ends in H steps", later=True)
def finite_termination(trace: Trace) -> list[Comparison]:
    """If no episode has more than H steps, soft policy iteration reaches π* in H steps.

    Step k makes the policy optimal in every state that has at most k steps to go.
    """
    layers = trace.mdp.layers
    require(layers is not None, "the horizon is not finite")
    hypotheses.require_exact_spi(trace)
    horizon = len(layers or ())
    require(len(trace) > horizon, f"fewer than H = {horizon} steps were taken")
    # Each layer adds the error of one step, 2δ₀, to that of the layers after it.
    slack = 2 * (horizon * rounding.step_error(trace) + rounding.value_error(trace))[horizon:]
    log_pi_slack = 2 * slack / trace.tau
    return [
        compare("error in v", trace[Column.ERROR_V][horizon:], 0, slack, horizon),
        compare("error in log_pi", trace[Column.ERROR_LOG_PI][horizon:], 0, log_pi_slack, horizon),
    ]


def _budgeted(trace: Trace) -> tuple[Tensor, Tensor]:
    """Return the steps that have a budget, and what rounding explains of each one's residual.

    The advantage and the gap inherit the rounding error of the values. The error of d* enters
    through the terms V* − V − γP(V* − V), which d* weights.
    """
    hypotheses.require_step(trace)
    hypotheses.require_softmax(trace)
    require(Column.BUDGET_ETA in trace, "the size of the steps is not known")
    steps = (trace[Column.BUDGET_ETA] < math.inf).nonzero()[:, 0]
    weight = rounding.total_weight(trace)[steps]
    values = 4 * weight * rounding.value_error(trace)[steps]
    values += 2 * rounding.visitation_error(trace)[steps] * trace[Column.ERROR_V][steps - 1]
    sums = 4 * weight * rounding.relative_rounding(trace) * trace[Column.BUDGET_SCALE][steps]
    return steps, trace[Column.BUDGET_ETA][steps] * values / trace.mdp.discounting.scale + sums


def _contracts(label: str, x: Tensor, alpha: float, remainder: Tensor, steps: Tensor) -> Comparison:
    """Compare |xᵗ⁺¹ − α xᵗ| with the remainder, for t in `steps`."""
    return compare(label, x[steps + 1], alpha * x[steps], remainder[steps], steps + 1, True)
