"""The paper's lemmas and the linear systems of its proofs.

In the slacks, ε is `value_error` and δ₀ is `step_error`. A step that is inexact by δ₀ moves a
value by up to 2δ₀/(1−γ) (Lemma 4).
"""

import torch
from torch import Tensor

from torchnpg.theory import hypotheses as h
from torchnpg.theory.columns import Column
from torchnpg.theory.report import Comparison, claim, compare, require
from torchnpg.theory.trace import Trace
from torchnpg.values.bellman import soft_maximum
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import finite, log_softmax


def _one_step_slack(trace: Trace) -> Tensor:
    return (2 * h.step_error(trace) / (1 - trace.mdp.gamma) + 2 * h.value_error(trace))[1:]


def _weighted_slack(trace: Trace, terms: Tensor) -> Tensor:
    """The same, for a side that averages terms up to this size over a computed visitation."""
    return _one_step_slack(trace) + h.visitation_error(trace.mdp) * terms


def improvement_identity(trace: Trace) -> Comparison:
    """Both sides of eq. (32), whether or not the steps are exact."""
    eta, gamma = trace.eta, trace.mdp.gamma
    assert eta is not None
    rhs = (trace.setting.alpha * trace[Column.KL_NEW_OLD] + trace[Column.KL_OLD_NEW]) / eta
    slack = _weighted_slack(trace, trace[Column.ERROR_V][:-1] / (1 - gamma))
    return compare("improvement", trace[Column.IMPROVEMENT][1:], rhs[1:], slack, equality=True)


@claim("Lemma 1")
def lemma_1(trace: Trace) -> list[Comparison]:
    """Vᵗ⁺¹(ρ) − Vᵗ(ρ) = E_{dᵗ⁺¹} [α/η · KL(πᵗ⁺¹ ‖ πᵗ) + 1/η · KL(πᵗ ‖ πᵗ⁺¹)], eq. (32)."""
    h.require_exact_npg(trace, regularized=False)
    return [improvement_identity(trace)]


@claim("eq. (33)")
def monotonicity(trace: Trace) -> list[Comparison]:
    """Qᵗ⁺¹ ≥ Qᵗ in every entry: for NPG by Lemma 1, and for CPI by Lemma 7."""
    if trace.beta is None:
        h.require_npg(trace, regularized=False)
    h.require_exact(trace)
    return [compare("largest fall of Q", trace[Column.Q_DROP][1:], 0, _one_step_slack(trace))]


@claim("Lemma 2")
def lemma_2(trace: Trace) -> list[Comparison]:
    """T_τ has the closed form (36), has Q* as its fixed point (37), and contracts by γ (38).

    For the closed form: no iterate's E_π[Q − τ log π] exceeds the log-sum-exp, and π* attains it.
    """
    s, error = trace.setting, h.value_error(trace)
    attained = (s.pi_star * (s.q_star - s.tau * s.log_pi_star)).sum(1)
    shortfall = (s.restrict(soft_maximum(s.optimum.q, s.tau), 0) - attained).abs().max()
    moved = (s.backed_up_q_star - s.q_star).abs().max()
    return [
        compare("excess over log-sum-exp", trace[Column.ABOVE_SOFT_MAX], 0, 2 * error, 0),
        compare("shortfall of the maximiser", shortfall, 0, 4 * error[0], 0),
        compare("fixed point", moved, 0, 2 * error[0], 0),
        compare(
            "contraction",
            trace[Column.BACKED_UP_ERROR],
            s.mdp.gamma * trace[Column.ERROR_Q],
            2 * error,
            0,
        ),
    ]


def _xi_slack(trace: Trace, eta: float) -> Tensor:
    # Rounding enters ξ as the vector b of eq. (59) does, and lasts for 1/(1 − α) steps, which
    # cancels b's own factor 1 − α.
    amplification = 2 + 2 * trace.mdp.gamma / (eta * trace.tau)
    return (amplification * h.step_error(trace) + 4 * h.value_error(trace))[1:]


def _xi_memory(trace: Trace) -> Tensor:
    """γ αᵗ⁺¹ ‖Q⁰ − τ log ξ⁰‖."""
    decay = h.powers(trace.setting.alpha, len(trace))[1:]
    return trace.mdp.gamma * decay * trace[Column.XI_DISTANCE][0]


@claim("Lemma 3")
def lemma_3(trace: Trace) -> list[Comparison]:
    """‖Q* − Qᵗ⁺¹‖ ≤ γ ‖Q* − τ log ξᵗ⁺¹‖ + γ αᵗ⁺¹ ‖Q⁰ − τ log ξ⁰‖, eq. (45)."""
    eta = h.require_exact_npg(trace)
    bound = trace.mdp.gamma * trace[Column.XI_ERROR][1:] + _xi_memory(trace)
    return [compare("error in q", trace[Column.ERROR_Q][1:], bound, _xi_slack(trace, eta))]


@claim("eq. (46)")
def xi_system(trace: Trace) -> list[Comparison]:
    """x_{t+1} ≤ A x_t + γ αᵗ⁺¹ y, with x = (‖Q* − Q‖, ‖Q* − τ log ξ‖)."""
    eta, alpha = h.require_exact_npg(trace), trace.setting.alpha
    q, xi, slack = trace[Column.ERROR_Q], trace[Column.XI_ERROR], _xi_slack(trace, eta)
    mixed = ((1 - alpha) * q + alpha * xi)[:-1]
    return [
        compare("row 1", q[1:], trace.mdp.gamma * mixed + _xi_memory(trace), slack),
        compare("row 2", xi[1:], mixed, slack),
    ]


@claim("eq. (58)")
def xi_hat_system(trace: Trace) -> list[Comparison]:
    """z_{t+1} ≤ B z_t + b, with z = (‖Q* − Q‖, ‖Q* − τ log ξ̂‖, −min(Q − τ log ξ̂))."""
    eta, alpha, gamma = h.require_npg(trace), trace.setting.alpha, trace.mdp.gamma
    q, xi, lag = trace[Column.ERROR_Q], trace[Column.XI_ERROR], trace[Column.XI_LAG]
    mixed = ((1 - alpha) * q + alpha * xi)[:-1]
    push, drift = (1 - alpha) * trace[Column.DELTA][1:], 2 * gamma / (eta * trace.tau)
    slack = _xi_slack(trace, eta)
    return [
        compare("row 1", q[1:], gamma * (mixed + alpha * lag[:-1] + push * (2 + drift)), slack),
        compare("row 2", xi[1:], mixed + push, slack),
        compare("row 3", lag[1:], alpha * lag[:-1] + push * (1 + drift), slack),
    ]


@claim("Lemma 4")
def lemma_4(trace: Trace) -> list[Comparison]:
    """Vᵗ(s) ≤ Vᵗ⁺¹(s) + 2 ‖Q̂ᵗ − Qᵗ‖/(1−γ) in every state, eq. (55)."""
    h.require_npg(trace, regularized=False)
    bound = 2 * trace[Column.DELTA][1:] / (1 - trace.mdp.gamma)
    return [compare("largest fall of V", trace[Column.V_DROP][1:], bound, _one_step_slack(trace))]


@claim("Lemma 5")
def lemma_5(trace: Trace) -> list[Comparison]:
    """Soft policy iteration: V*(ρ) − Vᵗ(ρ) ≤ 1/η · E_{d*} KL(πᵗ ‖ πᵗ⁺¹)."""
    h.require_exact_spi(trace)
    horizon = 1 / (1 - trace.mdp.gamma)
    bound = trace.tau * horizon * trace[Column.KL_OLD_NEW_OPTIMAL][1:]
    slack = _weighted_slack(trace, horizon * trace[Column.ERROR_V][:-1])
    return [compare("gap in value", trace[Column.GAP][:-1], bound, slack, 0)]


@claim("Lemma 6")
def lemma_6(trace: Trace) -> list[Comparison]:
    """∂V/∂θ = d·π·A/(1−γ), eq. (62a), and F†∇V = A/(1−γ) + c(s), eq. (62b).

    The first is compared with autograd at π⁰. The second says that each step, less η·A/(1−γ), is
    constant over actions: that its effective δ is 0.
    """
    require(trace.eta is not None, "the update is not NPG")
    h.require_exact(trace)
    with torch.inference_mode(False), torch.enable_grad():
        theta = trace.first.clone().requires_grad_()
        at = Evaluation(trace.mdp, log_softmax(theta), trace.tau)
        (gradient,) = torch.autograd.grad(at.value, theta)
    horizon, advantage = 1 / (1 - trace.mdp.gamma), finite(at.advantage.detach())
    formula = horizon * (at.visitation[:, None] * at.pi).detach() * advantage
    # Autograd differentiates π·Q, not π·A, so its rounding is relative to Q.
    size = float(at.v.detach().abs().max() + advantage.abs().max())
    slack = horizon * (4 * h.value_error(trace)[0] + h.visitation_error(trace.mdp) * size)
    return [
        compare("gradient against autograd", (gradient - formula).abs().max(), 0, slack, 0),
        compare(
            "spread of the direction", trace[Column.EFFECTIVE_DELTA][1:], 0, h.step_error(trace)[1:]
        ),
    ]


@claim("Lemma 7")
def lemma_7(trace: Trace) -> list[Comparison]:
    """CPI: βτ/(1−γ) · E_{dᵗ⁺¹} KL(πᵗ ‖ softmax(Qᵗ/τ)) ≤ Vᵗ⁺¹(ρ) − Vᵗ(ρ)."""
    beta, horizon = h.require_exact_cpi(trace), 1 / (1 - trace.mdp.gamma)
    promised = beta * trace.tau * horizon * trace[Column.KL_OLD_GREEDY][1:]
    slack = _weighted_slack(trace, horizon * trace[Column.ERROR_V][:-1])
    return [compare("promised improvement", promised, trace[Column.IMPROVEMENT][1:], slack)]


@claim("Lemma 8")
def lemma_8(trace: Trace) -> list[Comparison]:
    """‖1 − d*/d‖ ≤ 2 (‖d*/ρ‖/(1−γ) − 1) ‖log π − log π*‖ wherever the last factor is at most 1."""
    s, gamma = trace.setting, trace.mdp.gamma
    require(trace.tau > 0, "tau is 0")
    require(s.rho.min() > 0, "rho has no full support, so the bound is infinite")
    steps = (trace[Column.ERROR_LOG_PI] <= 1).nonzero()[:, 0]
    require(len(steps), "no iterate is within 1 of log pi*")
    factor = 2 * (float((s.d_star / s.rho).max()) / (1 - gamma) - 1)
    # The lemma holds for any two policies, so only the visitations' errors count: d ≥ (1−γ) ρ.
    slack = (
        (1 + trace[Column.MISMATCH][steps])
        * h.visitation_error(trace.mdp)
        / ((1 - gamma) * float(s.rho.min()))
    )
    bound = factor * trace[Column.ERROR_LOG_PI][steps]
    return [compare("visitation ratio", trace[Column.VISITATION_ERROR][steps], bound, slack, steps)]
