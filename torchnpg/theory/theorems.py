"""The paper's main results. Entry t of a bound for steps is about the iterate t + 1."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.theory import hypotheses, rounding
from torchnpg.theory.columns import Column
from torchnpg.theory.report import Comparison, claim, compare, require
from torchnpg.theory.setting import STATIONARY_TOLERANCE
from torchnpg.theory.trace import Trace
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.optimal import solve


def c1(trace: Trace) -> float:
    """Return C₁ = ‖Q* − Q⁰‖ + 2τα ‖log π* − log π⁰‖, eq. (23)."""
    errors = trace[Column.ERROR_Q][0], trace[Column.ERROR_LOG_PI][0]
    return float(initial_error(*errors, trace.tau, trace.setting.alpha))


def initial_error(error_q: Any, error_log_pi: Any, tau: Any, alpha: Any) -> Any:
    """Return C₁ from the first iterate's errors, for numbers or for a batch."""
    return error_q + 2 * tau * alpha * error_log_pi


def bound_factors(gamma: Any, tau: Any) -> dict[str, Any]:
    """Return the multiples of (1 − ητ)ᵗ C₁ + C₂ that bound the errors in Q, V and log π."""
    return {"q": gamma, "v": 2 + gamma, "log_pi": 2 / tau}


def error_floor(delta: Any, gamma: Any, eta: Any, tau: Any) -> Tensor:
    """Return C₂ = 2δ/(1−γ) · (1 + γ/(ητ)), eq. (28)."""
    if (torch.as_tensor(gamma, dtype=torch.float64) == 1).any():
        raise ValueError("eq. (28) has no finite error floor at gamma = 1")
    return torch.as_tensor(delta, dtype=torch.float64) * (
        2 / (1 - gamma) * (1 + gamma / (eta * tau))
    )


def linear_rate(trace: Trace) -> dict[str, Comparison]:
    """Compare the errors "q", "v" and "log_pi" with multiples of (1 − ητ)ᵗ C₁ + C₂.

    C₂ takes the largest δ so far, so it is 0 for exact steps.
    """
    hypotheses.require_discounted(trace)
    eta = hypotheses.require_npg(trace)
    tau = trace.tau
    gamma = trace.mdp.gamma
    floor = error_floor(trace[Column.DELTA][1:].cummax(0).values, gamma, eta, tau)
    envelope = c1(trace) * rounding.powers(1 - eta * tau, len(trace) - 1) + floor
    error = rounding.value_error(trace)[1:]
    # C₁ is known to within 5ε.
    slack = error_floor(rounding.step_error(trace)[1:], gamma, eta, tau) + 5 * error
    return {
        key: compare(
            f"error in {key}",
            trace[Column(f"error_{key}")][1:],
            k * envelope,
            k * slack + (k if key == "log_pi" else 1) * error,
        )
        for key, k in bound_factors(gamma, tau).items()
    }


@claim("Proposition 1", "linear convergence on a bandit")
def proposition_1(trace: Trace) -> list[Comparison]:
    """Bandits: ‖log πᵗ − log π*‖ ≤ 2 (1 − ητ)ᵗ ‖log π⁰ − log π*‖."""
    require(trace.mdp.gamma == 0, "gamma is not 0, so this is no bandit")
    eta = hypotheses.require_exact_npg(trace)
    error = trace[Column.ERROR_LOG_PI]
    bound = 2 * error[0] * rounding.powers(1 - eta * trace.tau, len(trace))
    return [compare("error in log_pi", error[1:], bound[1:], linear_rate(trace)["log_pi"].slack)]


@claim("Theorem 1", "linear convergence")
def theorem_1(trace: Trace) -> list[Comparison]:
    """Exact NPG: ‖Q* − Qᵗ⁺¹‖ ≤ C₁γ (1 − ητ)ᵗ and ‖log π* − log πᵗ⁺¹‖ ≤ 2C₁/τ · (1 − ητ)ᵗ."""
    hypotheses.require_discounted(trace)
    hypotheses.require_exact_npg(trace)
    sides = linear_rate(trace)
    return [sides["q"], sides["log_pi"]]


@claim("eq. (24)", "linear convergence of V")
def soft_value_rate(trace: Trace) -> list[Comparison]:
    """‖V* − Vᵗ⁺¹‖ ≤ (2 + γ) C₁ (1 − ητ)ᵗ. The paper derives this factor, but prints 3γ."""
    hypotheses.require_discounted(trace)
    hypotheses.require_exact_npg(trace)
    return [linear_rate(trace)["v"]]


@claim("Theorem 2", "convergence to a floor under an inexact Q")
def theorem_2(trace: Trace) -> list[Comparison]:
    """Inexact NPG: Theorem 1's bounds with C₁ (1 − ητ)ᵗ + C₂ in the place of C₁ (1 − ητ)ᵗ."""
    hypotheses.require_softmax(trace)
    sides = linear_rate(trace)
    mdp = trace.mdp
    rewards = mdp.r[mdp.mask]
    span = (rewards.max() - rewards.min()).item() + trace.tau * math.log(mdp.most_actions)
    return [replace(sides["q"], trivial=span / mdp.discounting.scale), sides["log_pi"]]


def quadratic_constant(trace: Trace, mu: Tensor) -> float:
    """Return K = 4γ² ‖1/μ*‖ / ((1−γ) τ)."""
    return 4 * trace.mdp.gamma**2 / ((1 - trace.mdp.gamma) * trace.tau * float(mu.min()))


def concentration(trace: Trace, mu: Tensor) -> float:
    """Return ‖ρ/μ*‖, rounded up by the accuracy of μ*."""
    return float((trace.setting.rho / mu).max()) * (1 + STATIONARY_TOLERANCE)


@claim("Theorem 3", "quadratic convergence")
def theorem_3(trace: Trace) -> list[Comparison]:
    """Soft policy iteration near π*: V*(ρ) − Vᵗ(ρ) ≤ ‖ρ/μ*‖ / K · (K (V*(μ*) − V⁰(μ*)))^(2ᵗ).

    As in Remark 2, t counts from the first iterate at which the base is below 1 and from which
    eq. (30) holds for good.
    """
    hypotheses.require_discounted(trace)
    hypotheses.require_exact_spi(trace)
    require(trace.mdp.gamma > 0, "gamma is 0")
    mu = hypotheses.require_stationary(trace)
    constant = quadratic_constant(trace, mu)
    error = rounding.value_error(trace)
    base = constant * (trace[Column.STATIONARY_GAP].clamp(min=0) + error)
    stays_close = trace[Column.ERROR_LOG_PI].flip(0).cummax(0).values.flip(0) <= 1
    inside = (stays_close & (base < 1))[:-1].nonzero()
    require(
        len(inside), "the iterates take no step inside the neighbourhood of eq. (30) and Remark 2"
    )
    start = int(inside[0])
    with np.errstate(over="ignore"):
        squared = float(base[start]) ** np.exp2(np.arange(1, len(trace) - start, dtype=float))
    bound = concentration(trace, mu) / constant * squared
    slack = linear_rate(trace)["v"].slack[start:]
    return [compare("gap in value", trace[Column.GAP][start + 1 :], bound, slack, start + 1)]


@claim("Theorem 4", "linear convergence of CPI")
def theorem_4(trace: Trace) -> list[Comparison]:
    """CPI: V*(ρ) − Vᵗ(ρ) ≤ ‖ρ/μ*‖ (1 − β(1−γ))ᵗ (V*(μ*) − V⁰(μ*))."""
    hypotheses.require_discounted(trace)
    beta = hypotheses.require_exact_cpi(trace)
    gamma = trace.mdp.gamma
    ratio = concentration(trace, hypotheses.require_stationary(trace))
    rate = beta * (1 - gamma)
    bound = ratio * trace[Column.STATIONARY_GAP][0] * rounding.powers(1 - rate, len(trace))
    # Each step may lose 2δ₀/(1−γ), as in Lemma 4, and the losses decay at the same rate.
    slack = ratio * (
        2 * rounding.step_error(trace) / (1 - gamma) / rate + 2 * rounding.value_error(trace)
    )
    return [compare("gap in value", trace[Column.GAP][1:], bound[1:], slack[1:])]


@claim("eq. (12)", "the cost of regularization")
def sandwich(trace: Trace) -> list[Comparison]:
    """Without regularization, π*_τ is worth between V* − τ log|A|/(1−γ) and V*.

    At γ = 1 the expected length of π*_τ's episodes takes the place of 1/(1−γ).
    """
    require(trace.tau > 0, "tau is 0")
    mdp = trace.mdp
    optimum = solve(mdp, 0.0, tol=None)
    plain = Evaluation(mdp, trace.setting.optimum.log_pi, 0.0)
    best = mdp.rho @ optimum.v
    bias = trace.tau * math.log(mdp.most_actions) * plain.effective_horizon
    slack = optimum.error_bound + plain.error_bound
    # π*_τ is greedy for a Q that is within its error bound of Q*.
    slack += 2 * trace.setting.optimum.error_bound * plain.effective_horizon
    return [
        compare("lower bound", plain.value, best, slack, 0),
        compare("upper bound", best - plain.value, bias, slack, 0),
    ]


@dataclass(frozen=True)
class Counts:
    """The numbers of steps that suffice for an error of ε. Each is None if no theorem applies.

    Attributes:
        q, v, log_pi: for those errors in the max norm, by Theorems 1 and 2 and eq. (24), corrected.
        cpi: for V*(ρ) − V(ρ), by Theorem 4.
        quadratic: for V*(ρ) − V(ρ), by Theorem 4 until Theorem 3 takes over (Remark 2).
    """

    q: int | None = None
    v: int | None = None
    log_pi: int | None = None
    cpi: int | None = None
    quadratic: int | None = None


def predicted_iterations(trace: Trace, epsilon: float) -> Counts:
    """Return the steps that the theorems promise from the first iterate, with the largest δ."""
    epsilon = check.positive(epsilon, "epsilon")
    setting = trace.setting
    gamma = trace.mdp.gamma
    if len(trace) == 0:
        raise ValueError("the counts need a Trace with at least one iterate")
    if not trace.mdp.discounting.is_discounted:
        return Counts()
    delta = 0.0 if isinstance(setting.delta, str) else setting.delta
    if len(trace) > 1:
        delta = float(trace[Column.DELTA][1:].max())
    counts: dict[str, int] = {}
    if trace.eta is not None and trace.tau > 0 and setting.alpha >= 0:
        floor = float(error_floor(delta, gamma, trace.eta, trace.tau))
        for key, factor in bound_factors(gamma, trace.tau).items():
            room = epsilon - factor * floor
            if room > 0:
                counts[key] = 1 + _steps(factor * c1(trace), room, trace.eta * trace.tau)
    if trace.beta is not None and delta == 0 and (mu := setting.mu_star) is not None:
        gap = float(trace[Column.STATIONARY_GAP][0])
        ratio = concentration(trace, mu)
        counts["cpi"] = _steps(ratio * gap, epsilon, trace.beta * (1 - gamma))
        if trace.beta == 1 and gamma > 0:
            # Once K·gap ≤ min(1/2, 2γ/(1−γ)), eq. (105) gives eq. (30) from the next step on.
            constant = quadratic_constant(trace, mu)
            entry = 1 + _steps(constant * gap, min(0.5, 2 * gamma / (1 - gamma)), 1 - gamma)
            halvings = math.log2(max(ratio / (constant * epsilon), 2))
            counts["quadratic"] = entry + math.ceil(math.log2(halvings))
    return Counts(**counts)


def _steps(start: float, goal: float, rate: float) -> int:
    """Return the paper's count log(start/goal)/rate, after which start·(1 − rate)ᵗ ≤ goal."""
    return math.ceil(math.log(start / goal) / rate) if start > goal else 0
