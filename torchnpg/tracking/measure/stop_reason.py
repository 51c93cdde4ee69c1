"""Why an exact run ended where it did, and what to do about it."""

import math
from typing import Any

import numpy as np

from torchnpg.fisher_matrix.solvers.methods import traits_of
from torchnpg.mdp.tokens import TokenMDP
from torchnpg.theory.report import Verdict
from torchnpg.theory.trace import Trace
from torchnpg.tracking.learner import Series, Summary
from torchnpg.tracking.measure import budget
from torchnpg.values.evaluation import Evaluation

_CONVERGED = 1e-8  # A run has converged once ‖V* − V‖ is below this, or below its rounding.
_NEARLY = 1e-6  # A run is nearly there once its gap in V(ρ) is this share of the first gap.
_WINDOW = 10  # the last steps, over which progress is judged
_RATE_WITHIN = 0.05
_BETTER_CRITIC = "try other features or critic.weights"


def remedy_for_falls(traits: set[str]) -> str:
    remedy = "set max_kl=0.02, or lower eta" if "fisher" in traits else "lower eta"
    if "linear_critic" in traits:
        return f"The critic may mislead the steps: {_BETTER_CRITIC}. Or {remedy}"
    return f"The steps are too long for this policy: {remedy}"


def stop_reason(kind: str, what: str = "", advice: str = "") -> Summary:
    """Return the summary's "ending". Its "text" is `what` and the advice, its "next" the advice."""
    return {"kind": kind, "text": ". ".join(filter(None, [what, advice])), "next": advice}


def explain(
    summary: Summary, metrics: Series, now: Evaluation, trace: Trace | None, traits: set[str]
) -> Summary:
    """Return the summary's "best" and "notes", and with diagnostics its "ending" and "budget"."""
    taus = metrics.get("step/tau", np.empty(0))
    since = int(np.flatnonzero(taus == now.tau)[0]) if (taus == now.tau).any() else 0
    since = max(since, summary.get("model_since", 0))
    values = metrics["value"][since:]  # Values at another τ or on another model are not comparable.
    best = since + int(np.argmax(values))
    explanation: Summary = {
        "best": {"step": best, "value": float(values.max())},
        "notes": _notes(summary),
    }
    if "own_objective" in summary:
        del explanation["best"]
    if trace is not None:
        floor = max(_CONVERGED, metrics["error/rounding"][-1])
        explanation["converged"] = bool(metrics["error/v"][-1] <= floor)
        explanation["ending"] = stop_reason("converged")
        if not explanation["converged"]:
            explanation["ending"] = _reason(summary, metrics, now, trace, traits, best)
        error_budget = budget.summarised(metrics, trace, _steps_for_budget(explanation, metrics))
        if error_budget and explanation["ending"]["kind"] != "model changed":
            explanation["budget"] = error_budget
        rate = _local_rate(metrics)
        if rate:
            explanation["local_rate"] = rate
    return explanation


def _steps_for_budget(explanation: Summary, metrics: Series) -> slice:
    """Return the steps whose error budget explains the gap.

    They are the last steps, or after a collapse the step by which half of the loss had happened.
    """
    gaps = metrics["error/value"]
    if explanation["ending"]["kind"] == "collapsed":
        best = explanation["best"]["step"]
        lost = gaps[best:] - gaps[best]
        worst = best + int(np.argmax(lost >= lost[-1] / 2))
        return slice(worst, worst + 1)
    return slice(len(gaps) - min(_WINDOW, len(gaps) // 2), len(gaps))


def _reason(
    summary: Summary, metrics: Series, now: Evaluation, trace: Trace, traits: set[str], best: int
) -> Summary:
    """Return the stop reason of a run that has not converged. `best` is its best step."""
    gaps = metrics["error/value"].copy()
    worst_error = metrics["error/v"][-1]
    gap = gaps[-1]
    window = min(_WINDOW, len(gaps) // 2)
    if since := summary.get("model_since", 0):
        if len(gaps) - since <= window:
            what = f"the model last changed at step {since}, too late to say why a gap remains"
            return stop_reason("model changed", what)
        gaps[:since] = gaps[since]  # The present problem starts there.
    if gap <= max(_NEARLY * gaps[0], _CONVERGED):
        if worst_error < 1e-4 or worst_error < 1e3 * gap:
            return stop_reason(
                "nearly there",
                f"nearly there: V*(rho) - V(rho) is {gap:.1e}, from {gaps[0]:.1e} at the start, "
                f"and no state's value is off by more than {worst_error:.1e}",
            )
        state = int(((trace.setting.optimum.v - now.v) * now.mdp.reachable).argmax())
        advice = "To train on every state, start uniformly: mdp.rho=uniform"
        if isinstance(now.mdp, TokenMDP):
            advice = ""  # A completion always starts from a prompt.
        return stop_reason(
            "rare states",
            "optimal from rho, but wrong in states that the policy rarely visits. The worst is "
            f"state {now.mdp.state_names[state]}, whose value is off by {worst_error:.1e} and "
            f"whose visitation is {now.visitation[state]:.1e}",
            advice,
        )
    if gap > 2 * gaps[best] and summary["first_fall"] is not None:
        return stop_reason(
            "collapsed",
            f"collapsed: the gap was {gaps[best]:.3g} at its best, step {best}, and is {gap:.3g}",
            remedy_for_falls(traits),
        )
    if "target" in summary and summary["target"]["reached"]:
        return stop_reason("target")
    progress = gaps[-1 - window] - gap
    is_table = summary["policy"] == "TabularPolicy"
    floor = f"at the floor that the critic's error sets (Theorem 2); the best step was {best}"
    noisy = "critic" in traits and "linear_critic" not in traits
    if noisy and window > 1 and progress <= 0.5 * gap and gap < 0.5 * gaps[0]:
        return stop_reason("critic", floor, "Give the critic more samples, or lower eta")
    if window > 1 and (not is_table or "linear_critic" in traits):
        recent = gaps[-1 - window :]
        still = np.ptp(recent) <= 1e-3 * min(gap, abs(gaps[0] - gap))
        if still and _last(metrics, "approx/effective_delta", 1) > _CONVERGED:
            if is_table:
                return stop_reason("critic", floor, _BETTER_CRITIC.capitalize())
            return _stationary(metrics, window, traits)
        rises = np.diff(recent)
        wavers = (rises > 0).sum() > window / 3 or rises.max() > gap / 2
        if (wavers or progress < 0) and summary["first_fall"]:
            return stop_reason(
                "unstable",
                f"the value {'rises and falls' if rises.min() < 0 else 'is falling'}; "
                f"the best step was {best}, within {gaps[best]:.3g} of the optimum",
                remedy_for_falls(traits),
            )
    if progress > 0:
        pace = f" fell from {gaps[-1 - window]:.2e} to {gap:.2e} in the last {window}"
    else:
        pace = f" is {gap:.2e}"
    return stop_reason(
        "needs more steps", f"needs more steps: V*(rho) - V(rho){pace}", "Resume with more steps"
    )


def _stationary(metrics: Series, window: int, traits: set[str]) -> Summary:
    """Return the stop reason of a policy that has stopped moving short of the optimum."""
    what = "stationary"
    transfer = _last(metrics, "approx/transfer_error", math.nan)
    if not math.isnan(transfer):
        compatible = metrics["approx/compatible_error"][-1]
        what += (
            ": the policy has stopped moving. Its scores fit the advantages with a squared "
            f"error of {compatible:.1e} in the states that it visits, and of {transfer:.1e} in "
            "those that pi* visits"
        )
    if "linear_critic" in traits:
        return stop_reason("stationary", what, f"More steps will not help; {_BETTER_CRITIC}")
    if metrics.get("step/rejected", np.zeros(1))[-window:].all():
        return stop_reason(
            "stationary", what, "The trust region rejects every step: try more damping"
        )
    return stop_reason(
        "stationary", what, "More steps will not help; richer features or a wider network may"
    )


def _notes(summary: Summary) -> list[str]:
    """Return the summary's notes on inexact solves, and on a change of the update."""
    notes = []
    outcomes = (
        summary.get("derivation", {}).get("closed form"),
        summary.get("claims", {}).get("Lemma 6"),
    )
    is_textbook = traits_of(summary["solver"]).is_textbook
    if is_textbook and any(x and x["verdict"] == Verdict.VIOLATED for x in outcomes):
        notes.append(
            f"the steps left the closed form: solver={summary['solver']} cannot see actions that "
            "have become rare. Use algo.solver=auto, or a larger tau"
        )
    elif count := summary["unverified_steps"]:
        advice = "Set damping=auto"
        if is_textbook or summary["policy"] == "TabularPolicy":
            advice += ", or algo.solver=auto"
        notes.append(
            f"{count} undamped directions cannot be verified (unverified): F was too "
            f"ill-conditioned for float64. {advice}"
        )
    if "model_since" in summary:
        notes.append(
            "the model changed during the run, so each row is measured on the model of its time. "
            f"The last one holds from step {summary['model_since']}"
        )
    if summary["change"] and "own_objective" not in summary:
        notes.append(f"{summary['change']}, so the bounds that count from the start stop there")
    return notes


def _local_rate(metrics: Series) -> dict[str, Any] | None:
    """Find the step from which the gap's ratio stays near α², for as long as it can be measured."""
    if "rate/value_predicted" not in metrics:
        return None
    measured = metrics["rate/value"]
    predicted = metrics["rate/value_predicted"]
    steps = np.flatnonzero((predicted > 0) & ~np.isnan(measured))
    if len(steps) == 0:
        return None
    far = steps[abs(measured[steps] / predicted[steps] - 1) > _RATE_WITHIN]
    near = steps[steps > far.max(initial=0)]
    return {
        "since": int(near[0]) if len(near) > 1 else None,
        "measured": float(measured[steps[-1]]),
        "predicted": float(predicted[steps[-1]]),
    }


def _last(metrics: Series, tag: str, otherwise: float) -> float:
    return float(metrics[tag][-1]) if tag in metrics else otherwise
