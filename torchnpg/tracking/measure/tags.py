"""Every logged tag, with its formula, its charts and its source. A new metric is one entry.

A row is about the policy π after that many steps, or about the step that led to it from π_old.
Stars mark the optimum, and d is the discounted visitation from ρ. Norms are max norms over the
allowed actions of reachable states. At γ = 1, d counts the visits in an episode, and 1 − γ is 1.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.functional.softmax import kl, neginf_to_zero
from torchnpg.theory.columns import Column
from torchnpg.theory.lemmas import improvement_identity
from torchnpg.theory.report import Claim
from torchnpg.theory.rounding import value_error
from torchnpg.theory.theorems import linear_rate, proposition_1, theorem_3, theorem_4
from torchnpg.theory.trace import Trace
from torchnpg.tracking.measure.metric import Metric, Moment

HEADLINE_TAGS = ("value", "episode/return", "error/value", "error/q", "kl/to_optimal")
_RESOLVED = 100  # a ratio of errors is taken only of those this many times above their rounding


def is_about_our_optimum(tag: str) -> bool:
    """Return whether a tag says something only of a run that maximises V_τ(ρ)."""
    groups = ("error/", "bound/", "budget/", "lemma1/", "rate/", "approx/", "kl/to_optimal")
    return tag.startswith(groups) and tag != "error/unregularized"  # `epsilon` asks for that one.


def _bound(key: str) -> Callable[[Trace], Tensor | None]:
    """Return a function that gives a trace's bound on one error, by Theorem 1 or 2."""
    return lambda t: linear_rate(t)[key].rhs if len(t) > 1 and t.follows_xi else None


def _right_side(claim: Claim) -> Callable[[Trace], Tensor | None]:
    """Return a function that gives the right side of a claim's first comparison."""
    return lambda t: next((sides.rhs for sides in claim(t).comparisons), None)


def _ratio(column: Column, unit: Callable[[Trace], float]) -> Callable[[Trace], Tensor | None]:
    """Return a function that gives each error over the one before, while above rounding."""

    def series(trace: Trace) -> Tensor | None:
        if column not in trace or len(trace) < 2:
            return None
        error = trace[column]
        floor = _RESOLVED * value_error(trace) / unit(trace)
        return torch.where((error > floor)[1:], error[1:] / error[:-1], math.nan)

    return series


def _predicted(power: int) -> Callable[[Trace], Tensor | None]:
    """Return a function that gives α to this power at every step."""

    def series(trace: Trace) -> Tensor | None:
        if not (trace.follows_xi and len(trace) > 1):
            return None
        return torch.full((len(trace) - 1,), trace.setting.alpha**power, dtype=torch.float64)

    return series


def _solve_metric(
    tag: str, formula: str, of: Callable[[Any], Any], needs: str = "fisher"
) -> Metric:
    """Return a metric of the solve or the line search, for exact and sampled steps alike."""

    def value(moment: Moment) -> Any:
        return moment.step.cg and of(moment.step)

    return Metric(tag, formula, needs, of_step=value, of_rollouts=value, needs_rollouts="fisher")


def _unregularized(moment: Moment) -> Tensor:
    """Return E_d r/(1 − γ). The visitation is known already, so this needs no further solve."""
    evaluation = moment.evaluation
    mdp = moment.evaluation.mdp
    rewards = (evaluation.pi * neginf_to_zero(mdp.r)).sum(1)
    return evaluation.visitation @ rewards / mdp.discounting.scale


def _mean(values: tuple[float, ...]) -> float | None:
    return float(np.mean(values)) if values else None


def _by_learner(moment: Moment) -> None:
    """Return nothing, since the learner adds this tag to the row itself."""


_RATE = "tau admissible exact_steps"
_DECLARED = [
    Metric(
        "value",
        "V_τ(ρ)",
        of_state=lambda m: m.evaluation.value,
        overview="plain",
    ),
    Metric(
        "entropy",
        "E_d of the entropy of π. From rollouts: the mean over the batch's states.",
        of_trace=Column.ENTROPY,
        of_rollouts=lambda m: m.step.entropy,
    ),
    Metric(
        "return/unregularized",
        "The discounted return from ρ, without the entropy bonus or the penalty on the KL",
        of_state=_unregularized,
        overview="plain",
    ),
    # Errors
    Metric(
        "error/value",
        "V*(ρ) − V(ρ). Rounding can make it slightly negative.",
        of_trace=Column.GAP,
        chart=("V(rho)",),
        overview="log10",
    ),
    Metric("error/q", "‖Q* − Q‖", of_trace=Column.ERROR_Q, chart=("Q",), overview="log10"),
    Metric("error/v", "‖V* − V‖", of_trace=Column.ERROR_V, chart=("V",)),
    Metric(
        "error/log_pi",
        "‖log π* − log π‖",
        "tau",
        Column.ERROR_LOG_PI,
        chart=("log policy",),
        overview="log10",
    ),
    Metric(
        "error/rounding",
        "A bound on the rounding in error/q and error/v. They level off below it.",
        of_trace=value_error,
        chart=("Q", "V"),
    ),
    Metric(
        "error/unregularized",
        "With epsilon: max_s V*(s) − V(s) in the original MDP",
        "target",
        of_state=lambda m: m.gap_to_target,
        overview="log10",
    ),
    # Bounds
    *(
        Metric(
            f"bound/{key}",
            f"{factor}·(C₁(1−ητ)^(step−1) + C₂), a bound on error/{key}: Theorem 1 for exact "
            "steps, where C₂ = 0, and otherwise Theorem 2 with the largest δ so far"
            + (", carried over to V as in eq. (24), corrected" if key == "v" else ""),
            "tau admissible discounted",
            _bound(key),
            chart=(chart,),
            from_start=True,
        )
        for key, factor, chart in (
            ("q", "γ", "Q"),
            ("v", "(2+γ)", "V"),
            ("log_pi", "2/τ", "log policy"),
        )
    ),
    Metric(
        "bound/bellman",
        "‖T_τQ − Q‖/(1−γ), a bound on error/q that does not need Q*",
        of_trace=lambda t: t[Column.BELLMAN_RESIDUAL] / t.mdp.discounting.scale,
        needs="discounted",
        chart=("Q",),
    ),
    Metric(
        "bound/npg",
        "For comparison with another update rule: Theorem 1's bound on error/q for exact NPG from "
        "the same start, with the run's η if the theorem covers it, and otherwise with (1−γ)/τ",
        "other_rule tau discounted",
        of_step=lambda m: m.npg_bound,
        chart=("Q",),
        from_start=True,
    ),
    *(
        Metric(tag, formula, needs, _right_side(claim), chart=(chart,), from_start=True)
        for tag, formula, needs, claim, chart in (
            (
                "bound/bandit",
                "Proposition 1's bound on error/log_pi",
                f"{_RATE} bandit",
                proposition_1,
                "log policy",
            ),
            (
                "bound/cpi",
                "Theorem 4's bound on error/value",
                "exact_steps cpi",
                theorem_4,
                "V(rho)",
            ),
            (
                "bound/quadratic",
                "Theorem 3's bound on error/value",
                "exact_steps cpi spi",
                theorem_3,
                "V(rho)",
            ),
        )
    ),
    Metric("lemma1/lhs", "V(ρ) − V_old(ρ)", "exact", Column.IMPROVEMENT, chart=("Lemma 1",)),
    Metric(
        "lemma1/rhs",
        "The right side of eq. (32). For exact NPG it equals lemma1/lhs.",
        "eta",
        lambda t: improvement_identity(t).rhs if len(t) > 1 and t.eta else None,
        chart=("Lemma 1",),
    ),
    # Local rates
    Metric(
        "rate/value",
        "error/value over its value a step earlier, while it is well above rounding",
        "rates",
        _ratio(Column.GAP, lambda t: 1.0),
    ),
    Metric(
        "rate/log_pi",
        "The same ratio for the largest spread of log π* − log π over a state's actions",
        "rates tau",
        _ratio(Column.SPREAD_LOG_PI, lambda t: t.tau),
    ),
    Metric(
        "rate/value_predicted",
        "α², the limit of rate/value, for α = 1 − ητ/(1−γ)",
        _RATE,
        _predicted(2),
    ),
    Metric("rate/log_pi_predicted", "α, the limit of rate/log_pi", _RATE, _predicted(1)),
    # Divergences
    Metric(
        "kl/to_optimal",
        "E_d* KL(π* ‖ π). At τ = 0, π* is uniform over the best actions.",
        of_trace=Column.KL_TO_OPTIMAL,
        overview="plain",
    ),
    Metric(
        "kl/step",
        "E_d_old KL(π_old ‖ π), which max_kl limits. From rollouts: over the batch's states.",
        of_trace=Column.KL_STEP,
        of_rollouts=lambda m: m.step.kl,
        overview="plain",
    ),
    Metric(
        "kl/to_closed_form",
        "E_d_old KL(π ‖ π_closed), where π_closed is eq. (16) from π_old with the exact Q",
        "eta",
        Column.KL_TO_CLOSED_FORM,
    ),
    Metric(
        "kl/to_reference",
        "E_d KL(π ‖ π_ref), so that value = return − τ·this/(1−γ). From rollouts: over the batch.",
        "reference",
        of_state=lambda m: (
            m.evaluation and m.evaluation.visitation @ kl(m.evaluation.log_pi, m.reference)
        ),
        of_rollouts=lambda m: m.step.kl_to_reference,
        needs_rollouts="reference",
        overview="plain",
    ),
    # The derivation
    Metric(
        "fisher/closed_form_gap",
        "‖log π − log π_closed‖, with the critic's Q̂ in eq. (16)",
        "eta",
        Column.CLOSED_FORM_GAP,
        overview="log10",
        overview_needs="exact_steps",
    ),
    Metric(
        "fisher/residual",
        "‖(F + λI)w − ∇V‖/‖∇V‖, with F the Hessian of the KL and ∇V by autograd. Near the optimum "
        "the denominator stops at the least size that is known to eight digits.",
        "fisher diagnostics",
        of_step=lambda m: m.certificate and m.certificate.residual,
        of_rollouts=lambda m: m.certificate and m.certificate.residual,
        needs_rollouts="diagnostics",
    ),
    Metric(
        "gradient/autograd_gap",
        "‖eq. (90) − ∇V by autograd‖, over the same denominator as fisher/residual",
        "fisher diagnostics",
        of_step=lambda m: m.certificate and m.certificate.gradient_gap,
        of_rollouts=lambda m: m.certificate and m.certificate.gradient_gap,
        needs_rollouts="diagnostics",
    ),
    Metric(
        "fisher/rank",
        "The number of F's eigenvalues above P·ε times the largest, where they are cheap to find",
        "fisher diagnostics",
        of_step=lambda m: None if m.spectrum is None else len(m.spectrum),
    ),
    Metric(
        "fisher/condition",
        "The largest of those eigenvalues over the least",
        "fisher diagnostics",
        of_step=lambda m: (
            m.spectrum[0] / m.spectrum[-1] if m.spectrum is not None and len(m.spectrum) else None
        ),
    ),
    # The solve and the step
    _solve_metric(
        "cg/iterations",
        "The solve's iterations; for a direct solver, its refinements",
        lambda step: step.cg.iterations,
    ),
    _solve_metric(
        "cg/residual",
        "The solve's own relative residual. For an exact, undamped table: row-scaled, in its "
        "worst state.",
        lambda step: step.cg.residual,
    ),
    _solve_metric(
        "cg/converged",
        "1 if the solve reached a verified direction, else 0",
        lambda step: step.cg.converged,
    ),
    _solve_metric(
        "step/size",
        "The multiple of F†∇V that was taken: η, or less with max_kl",
        lambda step: step.size,
    ),
    _solve_metric(
        "step/backtracks",
        "How often the trust region shortened the step",
        lambda step: step.backtracks,
        "max_kl",
    ),
    _solve_metric(
        "step/rejected",
        "1 if the trust region undid the step",
        lambda step: step.rejected,
        "max_kl",
    ),
    Metric(
        "step/damping",
        "λ in F + λI",
        "damping",
        of_step=lambda m: m.step.system and m.step.system.settings.damping,
    ),
    Metric(
        "step/tau", "τ, once it or η has changed", "changed", of_step=lambda m: m.evaluation.tau
    ),
    Metric(
        "step/eta",
        "η, once it or τ has changed",
        "changed",
        of_step=lambda m: m.step.origin.rule.get("eta"),
    ),
    # The error budget
    *(
        Metric(f"budget/{term}", formula, "exact", Column(f"budget_{term}"))
        for term, formula in {
            "eta": "The η of the budget: the multiple of the direction w that the step took",
            "contraction": "(1 − ητ/(1−γ))·Φ_old, where Φ is kl/to_optimal",
            "gap": "V*(ρ) − V_old(ρ)",
            "transfer": "E (A/(1−γ) − ψᵀw) over d*·π*: the advantage that the step misses",
            "transfer_critic": "The critic's share of it: E (A − Â)/(1−γ) over d*·π*",
            "transfer_fit": "The fit's share of it: E (Â/(1−γ) − ψᵀw) over d*·π*",
            "curvature": "E (η·ψᵀw − (log π − log π_old)) over d*·π*",
            "residual": "Φ − (contraction − η·gap + η·transfer + curvature), which is rounding",
        }.items()
    ),
    # Approximation
    Metric(
        "approx/compatible_error",
        "E (A − (1−γ)ψᵀw)² over d_old·π_old, for the direction w and π_old's true advantage",
        "fisher",
        Column.COMPATIBLE_ERROR,
    ),
    Metric(
        "approx/transfer_error", "E (A − (1−γ)ψᵀw)² over d*·π*", "fisher", Column.TRANSFER_ERROR
    ),
    Metric("approx/mismatch", "‖d*/d‖. It is inf if d underflows.", of_trace=Column.MISMATCH),
    Metric(
        "approx/effective_delta",
        "The least δ for which the step is eq. (26)",
        "eta",
        Column.EFFECTIVE_DELTA,
    ),
    Metric("critic/delta", "‖Q̂ − Q‖", "critic", Column.CRITIC_DELTA),
    Metric(
        "critic/samples", "The transitions sampled so far", "critic", of_step=lambda m: m.samples
    ),
    # Rollouts
    Metric("env_steps", "The transitions collected so far", of_rollouts=lambda m: m.step.env_steps),
    Metric(
        "episode/return",
        "The mean sum of rewards of the episodes that ended in the batch: no discount, no entropy",
        of_rollouts=lambda m: _mean(m.step.returns),
        overview="plain",
    ),
    Metric(
        "episode/length",
        "Their mean number of steps",
        of_rollouts=lambda m: _mean(m.step.lengths),
        overview="plain",
    ),
    Metric(
        "evaluation/return",
        "The mean raw return of greedy episodes in other environments, on the same seeds each time",
        of_rollouts=_by_learner,
        needs_rollouts="evaluated",
        overview="plain",
    ),
    Metric(
        "policy/scale",
        "The geometric mean of σ over the batch and the action's entries, in the policy's units",
        of_rollouts=lambda m: m.step.scale,
        needs_rollouts="continuous",
    ),
    Metric(
        "policy/clipped",
        "The share of the drawn actions' entries that lay outside the bounds",
        of_rollouts=lambda m: m.step.clipped,
        needs_rollouts="continuous",
    ),
    Metric(
        "critic/explained_variance",
        "1 − Var(target − V̂)/Var(target) on the batch, before the critic is fitted to it",
        of_rollouts=lambda m: m.step.explained_variance,
    ),
    Metric(
        "audit/cosine",
        "uᵀF w/√(uᵀF u · wᵀF w) for the update u, the exact natural gradient w and the exact F. "
        "Beyond 1,000 state-action pairs, at every 25th step.",
        needs="other_rule diagnostics",
        of_step=lambda m: m.cosine,
        of_rollouts=lambda m: m.step.cosine,
        needs_rollouts="model diagnostics",
        overview="plain",
    ),
    Metric(
        "time/steps_per_second",
        "The batch's transitions over the seconds spent collecting them and learning",
        of_rollouts=lambda m: m.samples / m.step.seconds,
    ),
]
METRICS = {metric.tag: metric for metric in _DECLARED}
