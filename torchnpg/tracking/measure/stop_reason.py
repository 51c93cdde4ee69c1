"""How an exact run ended, read from its metrics, and what to do about it."""

import math
from typing import Any

import numpy as np

from torchnpg.fisher_matrix.solvers.methods import traits_of
from torchnpg.fisher_matrix.solvers.registry import is_approximate
from torchnpg.mdp.tokens import TokenMDP
from torchnpg.optimizers.base import PolicyOptimizer
from torchnpg.optimizers.critics import Exact, Linear
from torchnpg.optimizers.npg import NPG
from torchnpg.policies.softmax import TabularPolicy
from torchnpg.theory.report import Verdict
from torchnpg.theory.trace import Trace
from torchnpg.tracking.learner import Series, Summary
from torchnpg.tracking.measure import budget, other_rules
from torchnpg.values.evaluation import Evaluation

_CONVERGED = 1e-8  # A run has converged once ‖V* − V‖ is below this, or below its rounding.
_NEARLY = 1e-6  # A run is nearly there once its gap in V(ρ) is this share of the first gap.
_WINDOW = 10  # the last steps, over which progress is judged
_STALLED = 1e-3  # A run has stalled if a step closes less than this share of the gap.
_RATE_WITHIN = 0.05  # of the predicted rate's logarithm
SATURATING_KL = 1.0  # the KL of a step that may by itself have saturated the policy
_RESUME = "Resume with more steps"
_NEAR = 1.0  # the error in log π below which a policy is near the optimum


def ending(
    kind: str, what: str = "", advice: str = "", cause: str | None = None, why: str = ""
) -> Summary:
    """Return the summary's "ending". Its "text" is `what` and the advice, its "next" the advice.

    `cause` is None unless it has been confirmed, and then `why` puts it in words.
    """
    text = ". ".join(filter(None, [what, advice]))
    return {"kind": kind, "text": text, "next": advice, "cause": cause, "why": why}


def has_noisy_critic(optimizer: PolicyOptimizer) -> bool:
    """Return whether V is expected to fall at times, because Q is estimated."""
    return not isinstance(optimizer.critic, Exact | Linear)


def differs_by_its_critic(optimizer: PolicyOptimizer) -> bool:
    """Return whether an inexact critic is all that differs from one of the paper's updates."""
    group = optimizer.param_groups[0]
    is_inexact = group.get("samples") or is_approximate(group.get("solver", "auto"))
    return optimizer.critic != Exact() and not (other_rules.is_other_rule(optimizer) or is_inexact)


def better_critic(optimizer: PolicyOptimizer) -> str:
    if isinstance(optimizer.critic, Linear):
        return "Try other features or critic.weights"
    return "Use a more accurate critic, or lower eta"


def shorter_steps(optimizer: PolicyOptimizer) -> str:
    if not isinstance(optimizer, NPG):
        return "Lower eta"
    return "Lower eta, or " + (
        "max_kl" if optimizer.param_groups[0]["max_kl"] else "set max_kl=0.02"
    )


def of_falls(
    optimizer: PolicyOptimizer, overshoots: int, downhill_steps: int
) -> tuple[str, str | None, str]:
    """Return the advice, the cause and its words, from the numbers of the two kinds of fall."""
    shorter = shorter_steps(optimizer)
    if overshoots and optimizer.critic != Exact():
        why = "unclear: a step was too long, but the critic's error may have lengthened it"
        return f"{better_critic(optimizer)}. Or l{shorter[1:]}", None, why
    if overshoots and not downhill_steps:
        why = "the step size: V(rho) rose along the direction at first, but the step was too long"
        return shorter, "step size", why
    if downhill_steps and not overshoots:
        if differs_by_its_critic(optimizer):
            return better_critic(optimizer), "critic", "the critic: its error led the step downhill"
        return "", "update", "the update: its direction led downhill, so no step size would help"
    if downhill_steps:
        why = f"unclear: {overshoots} of the steps were too long, and {downhill_steps} led downhill"
        return shorter, None, why
    return "", None, ""


def explain(
    summary: Summary,
    metrics: Series,
    now: Evaluation,
    trace: Trace | None,
    optimizer: PolicyOptimizer,
) -> Summary:
    """Return the summary's "best" and "notes", and with diagnostics its "ending" and "budget"."""
    since = _since(summary, metrics, now)
    values = metrics["value"][since:]  # Values at another τ or on another model are not comparable.
    best = since + int(np.argmax(values))
    explanation: Summary = {
        "best": {"step": best, "value": float(values.max())},
        "notes": _notes(summary, int(metrics["step"][-1])),
    }
    if "own_objective" in summary:
        del explanation["best"]
    if trace is not None:
        floor = max(_negligible(now), metrics["error/rounding"][-1])
        explanation["converged"] = bool(metrics["error/v"][-1] <= floor)
        explanation["ending"] = ending("converged")
        if not explanation["converged"]:
            explanation["ending"] = _reason(summary, metrics, now, trace, optimizer, best)
        error_budget = budget.summarised(metrics, trace, _steps_for_budget(explanation, metrics))
        if error_budget and explanation["ending"]["kind"] != "model changed":
            if explanation["ending"]["cause"] == "step size":
                error_budget["cause"] = "curvature"  # The other terms are then its consequences.
            explanation["budget"] = error_budget
        rate = _local_rate(metrics)
        if rate:
            explanation["local_rate"] = rate
    return explanation


def _negligible(now: Evaluation) -> float:
    """Return the error that counts as none. It shrinks with rewards that are tiny themselves."""
    return _CONVERGED * min(1.0, 1e3 * (now.mdp.reward_scale + now.tau))


def _since(summary: Summary, metrics: Series, now: Evaluation) -> int:
    """Return the first step at the present τ and on the present model."""
    taus = metrics.get("step/tau", np.empty(0))
    other = np.flatnonzero(taus != now.tau)  # It is NaN until τ or η first changes.
    since = min(int(other[-1]) + 1, len(taus) - 1) if len(other) else 0
    return max(since, summary.get("model_since", 0))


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
    summary: Summary,
    metrics: Series,
    now: Evaluation,
    trace: Trace,
    optimizer: PolicyOptimizer,
    best: int,
) -> Summary:
    """Return the stop reason of a run that has not converged. `best` is its best step."""
    gaps = metrics["error/value"].copy()
    worst_error = metrics["error/v"][-1]
    gap = gaps[-1]
    window = min(_WINDOW, len(gaps) // 2)
    if since := _since(summary, metrics, now):
        if len(gaps) - since <= window and gap > _negligible(now):
            when = f"last changed at step {since}, too late to say why a gap remains"
            if since == summary.get("model_since"):
                return ending("model changed", f"the model {when}", _RESUME)
            return ending("needs more steps", f"tau or eta {when}", _RESUME)
        gaps[:since] = gaps[since]  # The present problem starts there.
    if gap <= max(_NEARLY * gaps[0], _negligible(now)):
        if worst_error < 1e-4 or worst_error < 1e3 * gap:
            return ending(
                "nearly there",
                f"nearly there: V*(rho) - V(rho) is {gap:.1e}, from {gaps[0]:.1e} at the start, "
                f"and no state's value is off by more than {worst_error:.1e}",
            )
        state = int(((trace.setting.optimum.v - now.v) * now.mdp.reachable).argmax())
        advice = "To train on every state, start uniformly: mdp.rho=uniform"
        if isinstance(now.mdp, TokenMDP):
            advice = ""  # A completion always starts from a prompt.
        return ending(
            "rare states",
            "optimal from rho, but wrong in states that the policy rarely visits. The worst is "
            f"state {now.mdp.state_names[state]}, whose value is off by {worst_error:.1e} and "
            f"whose visitation is {now.visitation[state]:.1e}",
            advice,
        )
    falls = of_falls(optimizer, summary["overshoots"], summary["downhill_steps"])
    if gap > 2 * gaps[best] and summary["first_fall"] is not None:
        what = f"the gap was {gaps[best]:.3g} at its best, step {best}, and is {gap:.3g}"
        return ending("collapsed", f"collapsed: {what}", *falls)
    if "target" in summary and summary["target"]["reached"]:
        return ending("target")

    recent = gaps[-1 - window :]
    is_noisy = has_noisy_critic(optimizer)
    is_still = window > 1 and np.ptp(recent) <= 1e-3 * min(gap, abs(gaps[0] - gap))
    if is_still or (is_noisy and _wavers(gaps[len(gaps) // 2 :])):
        what = f"the gap {'has settled at' if is_still else 'wavers around'} {recent.mean():.3g}"
        if _improves_but_for_its_critic(optimizer, now):
            why = "the critic's error sets this floor (Theorem 2): an exact critic would converge"
            what += f"; the best step was {best}"
            return ending("critic", what, better_critic(optimizer), "critic", why)
        is_table = summary["policy"] == "TabularPolicy"
        is_at_rest = _last(metrics, "approx/effective_delta", 1) > _CONVERGED and not is_table
        if is_at_rest or optimizer.critic != Exact():
            return ending("stationary", f"stationary: {what}")
    rises = np.diff(recent)
    is_unsteady = (rises > 0).sum() > window / 3 or rises.max(initial=0) > gap / 2
    if summary["first_fall"] and (is_unsteady or recent[0] < gap):
        what = f"the value {'rises and falls' if rises.min() < 0 else 'is falling'}; "
        what += f"the best step was {best}, within {gaps[best]:.3g} of the optimum"
        return ending("unstable", what, *falls)
    if is_noisy:  # Its pace shows only over many steps.
        recent = gaps[len(gaps) // 2 - 1 :]
    return _by_pace(recent, metrics, optimizer.param_groups[0].get("max_kl"))


def _wavers(gaps: np.ndarray) -> bool:
    """Return whether these gaps rise about as much as they fall."""
    changes = np.diff(gaps)
    return len(changes) >= _WINDOW // 2 and -changes.sum() < np.abs(changes).sum() / 3


def _improves_but_for_its_critic(optimizer: PolicyOptimizer, now: Evaluation) -> bool:
    """Return whether the paper proves that this run would converge with an exact critic."""
    group = optimizer.param_groups[0]
    is_admitted = (optimizer.eta or 0) * now.tau <= now.mdp.discounting.scale * (1 + 1e-9)
    is_plain = not any(group.get(key) for key in ("damping", "max_kl", "cg_iterations", "cg_tol"))
    is_table = type(optimizer.policy) is TabularPolicy
    return is_table and is_admitted and is_plain and differs_by_its_critic(optimizer)


def _by_pace(gaps: np.ndarray, metrics: Series, max_kl: float | None) -> Summary:
    """Return the ending of a run by how fast these last gaps have fallen."""
    count = len(gaps) - 1
    gap = gaps[-1]
    if not count:
        return ending("needs more steps", f"needs more steps: the gap is {gap:.2e}", _RESUME)
    steps = "the last step" if count == 1 else f"the last {count} steps"
    share = 1 - gap / gaps[0]
    if share > _STALLED * count:
        what = f"needs more steps: the gap fell from {gaps[0]:.3e} to {gap:.3e} in {steps}"
        return ending("needs more steps", what, _RESUME)
    if share < -_STALLED * count:
        return ending("unstable", f"the gap rose from {gaps[0]:.3e} to {gap:.3e} in {steps}")
    change = f"{'fell' if share > 0 else 'rose'} by {100 * abs(share):.2g}%"
    what = f"stalled: the gap is {gap:.2e}, and {change if share else 'did not change'} in {steps}"
    if metrics.get("step/rejected", np.zeros(1))[-count:].all():
        what += ". The trust region rejected each of them"
        return ending("stalled", what, "Try more damping")
    moves = np.nan_to_num(metrics["kl/step"])
    what += f". The last step had a KL of {moves[-1]:.1e}"
    if moves.max() > SATURATING_KL:
        what += f", and step {moves.argmax()} one of {moves.max():.2g}"
    distances = metrics["kl/to_optimal"][-1 - count :]
    if distances[-1] < (1 - _STALLED * count) * distances[0] < math.inf:
        what += f". The KL from pi* still fell, from {distances[0]:.3g} to {distances[-1]:.3g}"
        return ending("stalled", what, "More steps may help")
    if max_kl and moves[-1] > max_kl / 4:
        return ending("stalled", f"{what}, which max_kl limits", "Raise max_kl")
    return ending("stalled", what)


def _notes(summary: Summary, steps: int) -> list[str]:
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
            f"At {count} of {steps} steps F was too ill-conditioned to solve accurately. {advice}"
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
    """Find the step from which the policy is near the optimum and the gap's ratio near α²."""
    if "rate/value_predicted" not in metrics:
        return None
    measured = metrics["rate/value"]
    predicted = metrics["rate/value_predicted"]
    steps = np.flatnonzero((predicted > 0) & ~np.isnan(measured))
    if len(steps) == 0:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        is_close = abs(np.log(measured[steps]) / np.log(predicted[steps]) - 1) <= _RATE_WITHIN
    far = steps[~(is_close & (metrics["error/log_pi"][steps] < _NEAR))]
    near = steps[steps > far.max(initial=0)]
    return {
        "since": int(near[0]) if len(near) > 1 else None,
        "measured": float(measured[steps[-1]]),
        "predicted": float(predicted[steps[-1]]),
    }


def _last(metrics: Series, tag: str, otherwise: float) -> float:
    return float(metrics[tag][-1]) if tag in metrics else otherwise
