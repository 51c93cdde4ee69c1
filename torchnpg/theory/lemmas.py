"""The paper's lemmas and the linear systems of its proofs.

In the slacks, ε is `value_error` and δ₀ is `step_error`. A step that is inexact by δ₀ moves a
value by up to 2δ₀/(1−γ) (Lemma 4).

At γ = 1 a factor 1 − γ that normalises the visitation becomes 1, and a factor 1/(1−γ) that bounds a
sum over time becomes the expected length of an episode.
"""

import torch
from torch import Tensor

from torchnpg.functional import soft_maximum
from torchnpg.functional.softmax import log_softmax, neginf_to_zero
from torchnpg.theory import hypotheses, rounding
from torchnpg.theory.columns import Column
from torchnpg.theory.report import Comparison, claim, compare, require
from torchnpg.theory.trace import Trace
from torchnpg.values.evaluation import Evaluation


def _one_step_slack(trace: Trace) -> Tensor:
    """Return how far rounding can move a value in each step."""
    moved = 2 * rounding.step_error(trace) * rounding.effective_horizon(trace)
    return (moved + 2 * rounding.value_error(trace))[1:]


def _weighted_slack(trace: Trace) -> Tensor:
    """Return the slack of each step for a side that sums advantages over a computed visitation."""
    terms = trace[Column.ERROR_V][:-1] / trace.mdp.discounting.scale
    return _one_step_slack(trace) + rounding.visitation_error(trace)[1:] * terms


def improvement_identity(trace: Trace) -> Comparison:
    """Return both sides of eq. (32), whether or not the steps are exact."""
    eta = trace.eta
    assert eta is not None
    rhs = (trace.setting.alpha * trace[Column.KL_NEW_OLD] + trace[Column.KL_OLD_NEW]) / eta
    slack = _weighted_slack(trace)
    return compare("improvement", trace[Column.IMPROVEMENT][1:], rhs[1:], slack, equality=True)


@claim("Lemma 1", "the improvement of one step")
def lemma_1(trace: Trace) -> list[Comparison]:
    """Vᵗ⁺¹(ρ) − Vᵗ(ρ) = E_{dᵗ⁺¹} [α/η · KL(πᵗ⁺¹ ‖ πᵗ) + 1/η · KL(πᵗ ‖ πᵗ⁺¹)], eq. (32)."""
    hypotheses.require_exact_npg(trace, regularized=False)
    return [improvement_identity(trace)]


@claim("eq. (33)", "Q never falls")
def monotonicity(trace: Trace) -> list[Comparison]:
    """Qᵗ⁺¹ ≥ Qᵗ in every entry: for NPG by Lemma 1, and for CPI by Lemma 7."""
    if trace.beta is None:
        hypotheses.require_npg(trace, regularized=False)
    hypotheses.require_exact(trace)
    return [compare("largest fall of Q", trace[Column.Q_DROP][1:], 0, _one_step_slack(trace))]


@claim("Lemma 2", "the soft Bellman operator")
def lemma_2(trace: Trace) -> list[Comparison]:
    """T_τ has the closed form (36), has Q* as its fixed point (37), and contracts by γ (38).

    For the closed form: no iterate's E_π[Q − τ log π] exceeds the log-sum-exp, and π* attains it.
    At γ = 1 the contraction says only that T_τ does not expand distances.
    """
    setting = trace.setting
    error = rounding.value_error(trace)
    attained = (setting.pi_star * (setting.q_star - setting.tau * setting.log_pi_star)).sum(1)
    shortfall = (
        (setting.restrict(soft_maximum(setting.optimum.q, setting.tau), 0) - attained).abs().max()
    )
    moved = (setting.backed_up_q_star - setting.q_star).abs().max()
    return [
        compare("excess over log-sum-exp", trace[Column.ABOVE_SOFT_MAX], 0, 2 * error, 0),
        compare("shortfall of the maximiser", shortfall, 0, 4 * error[0], 0),
        compare("fixed point", moved, 0, 2 * error[0], 0),
        compare(
            "contraction",
            trace[Column.BACKED_UP_ERROR],
            setting.mdp.gamma * trace[Column.ERROR_Q],
            2 * error,
            0,
        ),
    ]


def _drift(trace: Trace, eta: float) -> Tensor:
    """Return eq. (59)'s factor 2γ/(ητ). At γ = 1 it also has the length of an episode."""
    return 2 * trace.mdp.gamma / (eta * trace.tau) * rounding.total_weight(trace)


def _xi_slack(trace: Trace, eta: float) -> Tensor:
    """Return the slack of each step for a claim about the auxiliary sequence ξ."""
    # Rounding enters ξ as the vector b of eq. (59) does, and lasts for 1/(1 − α) steps, which
    # cancels b's own factor 1 − α.
    amplification = 2 + _drift(trace, eta)
    return (amplification * rounding.step_error(trace) + 4 * rounding.value_error(trace))[1:]


def _xi_memory(trace: Trace) -> Tensor:
    """Return γ αᵗ⁺¹ ‖Q⁰ − τ log ξ⁰‖."""
    decay = rounding.powers(trace.setting.alpha, len(trace))[1:]
    return trace.mdp.gamma * decay * trace[Column.XI_DISTANCE][0]


@claim("Lemma 3", "the error of Q against the auxiliary sequence")
def lemma_3(trace: Trace) -> list[Comparison]:
    """‖Q* − Qᵗ⁺¹‖ ≤ γ ‖Q* − τ log ξᵗ⁺¹‖ + γ αᵗ⁺¹ ‖Q⁰ − τ log ξ⁰‖, eq. (45)."""
    eta = hypotheses.require_exact_npg(trace)
    bound = trace.mdp.gamma * trace[Column.XI_ERROR][1:] + _xi_memory(trace)
    return [compare("error in q", trace[Column.ERROR_Q][1:], bound, _xi_slack(trace, eta))]


@claim("eq. (46)", "the recursion of the errors")
def xi_system(trace: Trace) -> list[Comparison]:
    """x_{t+1} ≤ A x_t + γ αᵗ⁺¹ y, with x = (‖Q* − Q‖, ‖Q* − τ log ξ‖)."""
    eta = hypotheses.require_exact_npg(trace)
    alpha = trace.setting.alpha
    q = trace[Column.ERROR_Q]
    xi = trace[Column.XI_ERROR]
    slack = _xi_slack(trace, eta)
    mixed = ((1 - alpha) * q + alpha * xi)[:-1]
    return [
        compare("row 1", q[1:], trace.mdp.gamma * mixed + _xi_memory(trace), slack),
        compare("row 2", xi[1:], mixed, slack),
    ]


@claim("eq. (58)", "the recursion of the errors under an inexact Q")
def xi_hat_system(trace: Trace) -> list[Comparison]:
    """z_{t+1} ≤ B z_t + b, with z = (‖Q* − Q‖, ‖Q* − τ log ξ̂‖, −min(Q − τ log ξ̂))."""
    hypotheses.require_softmax(trace)
    eta = hypotheses.require_npg(trace)
    alpha = trace.setting.alpha
    gamma = trace.mdp.gamma
    q = trace[Column.ERROR_Q]
    xi = trace[Column.XI_ERROR]
    lag = trace[Column.XI_LAG]
    mixed = ((1 - alpha) * q + alpha * xi)[:-1]
    push = (1 - alpha) * trace[Column.DELTA][1:]
    drift = _drift(trace, eta)[1:]
    slack = _xi_slack(trace, eta)
    return [
        compare("row 1", q[1:], gamma * (mixed + alpha * lag[:-1] + push * (2 + drift)), slack),
        compare("row 2", xi[1:], mixed + push, slack),
        compare("row 3", lag[1:], alpha * lag[:-1] + push * (1 + drift), slack),
    ]


@claim("Lemma 4", "how far an inexact step can lower V")
def lemma_4(trace: Trace) -> list[Comparison]:
    """Vᵗ(s) ≤ Vᵗ⁺¹(s) + 2 ‖Q̂ᵗ − Qᵗ‖/(1−γ) in every state, eq. (55)."""
    hypotheses.require_softmax(trace)
    hypotheses.require_npg(trace, regularized=False)
    bound = 2 * trace[Column.DELTA][1:] * rounding.effective_horizon(trace)[1:]
    return [compare("largest fall of V", trace[Column.V_DROP][1:], bound, _one_step_slack(trace))]


@claim("Lemma 5", "the gap of soft policy iteration")
def lemma_5(trace: Trace) -> list[Comparison]:
    """Soft policy iteration: V*(ρ) − Vᵗ(ρ) ≤ 1/η · E_{d*} KL(πᵗ ‖ πᵗ⁺¹)."""
    hypotheses.require_exact_spi(trace)
    bound = trace.tau / trace.mdp.discounting.scale * trace[Column.KL_OLD_NEW_OPTIMAL][1:]
    slack = _weighted_slack(trace)
    return [compare("gap in value", trace[Column.GAP][:-1], bound, slack, 0)]


@claim("Lemma 6", "the natural gradient is the advantage")
def lemma_6(trace: Trace) -> list[Comparison]:
    """∂V/∂θ = d·π·A/(1−γ), eq. (62a), and F†∇V = A/(1−γ) + c(s), eq. (62b).

    The first is compared with autograd at π⁰. The second says that each step, less η·A/(1−γ), is
    constant over actions: that its effective δ is 0.
    """
    require(trace.eta is not None, "the update is not NPG")
    hypotheses.require_exact(trace)
    with torch.inference_mode(False), torch.enable_grad():
        theta = trace.first.clone().requires_grad_()
        evaluation = Evaluation(trace.mdp, log_softmax(theta), trace.tau)
        (gradient,) = torch.autograd.grad(evaluation.value, theta)
    scale = trace.mdp.discounting.scale
    advantage = neginf_to_zero(evaluation.advantage.detach())
    formula = (evaluation.visitation[:, None] * evaluation.pi).detach() * advantage / scale
    # Autograd differentiates π·Q, not π·A, so its rounding is relative to Q.
    size = float(evaluation.v.detach().abs().max() + advantage.abs().max())
    from_values = 4 * rounding.value_error(trace) * rounding.total_weight(trace)
    slack = (from_values + rounding.visitation_error(trace) * size)[0] / scale
    return [
        compare("gradient against autograd", (gradient - formula).abs().max(), 0, slack, 0),
        compare(
            "spread of the direction",
            trace[Column.EFFECTIVE_DELTA][1:],
            0,
            rounding.step_error(trace)[1:],
        ),
    ]


@claim("Lemma 7", "the improvement of a CPI step")
def lemma_7(trace: Trace) -> list[Comparison]:
    """CPI: βτ/(1−γ) · E_{dᵗ⁺¹} KL(πᵗ ‖ softmax(Qᵗ/τ)) ≤ Vᵗ⁺¹(ρ) − Vᵗ(ρ)."""
    beta = hypotheses.require_exact_cpi(trace)
    promised = beta * trace.tau / trace.mdp.discounting.scale * trace[Column.KL_OLD_GREEDY][1:]
    slack = _weighted_slack(trace)
    return [compare("promised improvement", promised, trace[Column.IMPROVEMENT][1:], slack)]


@claim("Lemma 8", "the visitation near the optimum")
def lemma_8(trace: Trace) -> list[Comparison]:
    """‖1 − d*/d‖ ≤ 2 (‖d*/ρ‖/(1−γ) − 1) ‖log π − log π*‖ wherever the last factor is at most 1."""
    setting = trace.setting
    gamma = trace.mdp.gamma
    hypotheses.require_discounted(trace)
    require(trace.tau > 0, "tau is 0")
    require(setting.rho.min() > 0, "rho has no full support, so the bound is infinite")
    steps = (trace[Column.ERROR_LOG_PI] <= 1).nonzero()[:, 0]
    require(len(steps), "no iterate is within 1 of log pi*")
    factor = 2 * (float((setting.d_star / setting.rho).max()) / (1 - gamma) - 1)
    # The lemma holds for any two policies, so only the visitations' errors count: d ≥ (1−γ) ρ.
    slack = (
        (1 + trace[Column.MISMATCH][steps])
        * rounding.visitation_error(trace)[steps]
        / ((1 - gamma) * float(setting.rho.min()))
    )
    bound = factor * trace[Column.ERROR_LOG_PI][steps]
    return [compare("visitation ratio", trace[Column.VISITATION_ERROR][steps], bound, slack, steps)]
