"""Why an exact run ended where it did, and what to do about it."""

import math
from typing import Any

import numpy as np

from torchnpg.theory.report import Verdict
from torchnpg.theory.trace import Trace
from torchnpg.tracking.trainee import Series, Summary
from torchnpg.values.evaluation import Evaluation

_CONVERGED = 1e-8  # on ‖V* − V‖, unless rounding is larger
_NEARLY = 1e-6  # of the first gap in V(ρ)
_WINDOW = 10  # the last steps, over which progress is judged
_RATE_WITHIN = 0.05


def remedy_for_falls(is_npg: bool) -> str:
    if is_npg:
        return "The steps are too long for this policy: set max_kl=0.02, or lower eta"
    return "The steps are too long for this policy: lower eta"


def explain(
    summary: Summary, metrics: Series, now: Evaluation, trace: Trace | None, traits: set[str]
) -> Summary:
    """The summary's "best" and "notes"; with diagnostics "converged", "ending", "local_rate"."""
    taus = metrics.get("step/tau", np.empty(0))
    since = int(np.flatnonzero(taus == now.tau)[0]) if (taus == now.tau).any() else 0
    values = metrics["value"][since:]  # values at another τ are not comparable
    best = since + int(np.argmax(values))
    found: Summary = {
        "best": {"step": best, "value": float(values.max())},
        "notes": _notes(summary),
    }
    if trace is not None:
        floor = max(_CONVERGED, metrics["error/rounding"][-1])
        found["converged"] = bool(metrics["error/v"][-1] <= floor)
        kind, text = "converged", ""
        if not found["converged"]:
            kind, text = _ending(summary, metrics, now, trace, traits, best)
        found["ending"] = {"kind": kind, "text": text}
        if rate := _local_rate(metrics):
            found["local_rate"] = rate
    return found


def _ending(
    summary: Summary, metrics: Series, now: Evaluation, trace: Trace, traits: set[str], best: int
) -> tuple[str, str]:
    gaps, worst_error = metrics["error/value"], metrics["error/v"][-1]
    gap, window = gaps[-1], min(_WINDOW, len(gaps) // 2)
    if gap <= max(_NEARLY * gaps[0], _CONVERGED):
        if worst_error < 1e-4 or worst_error < 1e3 * gap:
            return "nearly there", (
                f"nearly there: V*(rho) - V(rho) is {gap:.1e}, from {gaps[0]:.1e} at the start, "
                f"and no state's value is off by more than {worst_error:.1e}"
            )
        state = int(((trace.setting.optimum.v - now.v) * now.mdp.reachable).argmax())
        return "rare states", (
            "optimal from rho, but wrong in states that the policy rarely visits. The worst is "
            f"state {now.mdp.state_names[state]}, whose value is off by {worst_error:.1e} and "
            f"whose visitation is {now.visitation[state]:.1e}. To train on every state, start "
            "uniformly: mdp.rho=uniform"
        )
    if "critic" not in traits and gap > 2 * gaps[best] and summary["first_fall"] is not None:
        return "collapsed", (
            f"collapsed: the best step was {best}, within {gaps[best]:.3g} of the optimum, and the "
            f"last is {gap:.3g} from it. {remedy_for_falls('fisher' in traits)}"
        )
    if "target" in summary and summary["target"]["reached"]:
        return "target", ""
    progress = gaps[-1 - window] - gap
    if "critic" in traits and window > 1 and progress <= 0.5 * gap and gap < 0.5 * gaps[0]:
        return "critic", (
            f"at the floor that the critic's error sets (Theorem 2); the best step was {best}. "
            "Give the critic more samples, or lower eta"
        )
    if window > 1 and summary["policy"] != "TabularPolicy":
        if (
            abs(progress) <= 1e-3 * min(gap, gaps[0] - gap)
            and _last(metrics, "approx/effective_delta", 1) > _CONVERGED
        ):
            return "stationary", _stationary(metrics, gap, window)
        if (np.diff(gaps[-1 - window :]) > 0).sum() > window / 3 and summary["first_fall"]:
            return "unstable", (
                f"the value rises and falls; the best step was {best}, within {gaps[best]:.3g} of "
                f"the optimum. {remedy_for_falls('fisher' in traits)}"
            )
    pace = (
        f" fell from {gaps[-1 - window]:.2e} to {gap:.2e} in the last {window}"
        if progress > 0
        else f" is {gap:.2e}"
    )
    return "needs more steps", f"needs more steps: V*(rho) - V(rho){pace}. Resume with more steps"


def _stationary(metrics: Series, gap: float, window: int) -> str:
    text = (
        f"stationary, at the limit of this policy class or a local optimum in it: V(rho) stays "
        f"{gap:.3g} below the optimum."
    )
    if not math.isnan(transfer := _last(metrics, "approx/transfer_error", math.nan)):
        own = metrics["approx/compatible_error"][-1]
        text += (
            f" The approximation error of the advantage is {own:.2e} "
            f"where the policy goes, and {transfer:.2e} where the optimal policy goes."
        )
    if metrics.get("step/rejected", np.zeros(1))[-window:].all():
        return f"{text} The trust region rejects every step: try more damping"
    return f"{text} More steps will not help; richer features or a wider network may"


def _notes(summary: Summary) -> list[str]:
    notes = []
    outcomes = (
        summary.get("derivation", {}).get("closed form"),
        summary.get("claims", {}).get("Lemma 6"),
    )
    if summary["solver"] in ("cg", "pinv") and any(
        x and x["verdict"] == Verdict.VIOLATED for x in outcomes
    ):
        notes.append(
            f"the steps left the closed form: solver={summary['solver']} cannot see actions that "
            "have become rare. Use algo.solver=auto, or a larger tau"
        )
    elif count := summary["unverified_steps"]:
        notes.append(
            f"{count} undamped directions cannot be vouched for (unverified): F was too "
            "ill-conditioned for float64. Set damping=auto"
            + ", or algo.solver=auto"
            * (summary["solver"] in ("cg", "pinv"))
        )
    if summary["change"]:
        notes.append(f"{summary['change']}, so the bounds that count from the start stop there")
    return notes


def _local_rate(metrics: Series) -> dict[str, Any] | None:
    """The step from which the gap's ratio stays near α², for as long as it can be measured."""
    if "rate/value" not in metrics:
        return None
    measured, predicted = metrics["rate/value"], metrics["rate/value_predicted"]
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
