"""A finished run in words: what happened, whether to worry, and what to do next."""

import math
import textwrap
from collections.abc import Iterator

from torchnpg.theory.report import Verdict
from torchnpg.tracking.learner import Summary
from torchnpg.tracking.show.spreadsheets import table

Lines = Iterator[tuple[str, str]]  # each with its heading

_WIDTH = 100
_INDENT = 13
_COARSE = 1e-6  # a bound on rounding above which "converged" needs a caveat
_FORMS = {
    "explicit blocks": "F was formed exactly, as one block for each state",
    "explicit": "F was formed explicitly",
    "matrix-free": "F was matrix-free, used only through its products with vectors",
}
_CHECKS = {
    "advantages": "the advantages",
    "gradient": "the gradient",
    "fisher": "F",
    "solve": "the solve",
    "least norm": "the solution's least norm",
    "closed form": "the closed form of eq. (16)",
}


def title(s: Summary) -> str:
    if "algorithm" not in s:
        return f"A run that is {s['status']}" if s["status"] != "finished" else "A finished run"
    eta = f", eta = {s['eta']:.4g}" if s["eta"] else ""
    return f"{s['algorithm']}, {s['policy']}: gamma = {s['gamma']:.15g}, tau = {s['tau']:.4g}{eta}"


def describe(s: Summary) -> str:
    lines = [*_setup(s), *_rollouts(s), *_results(s)] if "algorithm" in s else []
    lines += [*_completions(s), *_derivation(s), *_claims(s)]
    lines += [("note", note) for note in s.get("notes", [])]
    advice = s.get("ending", {}).get("next")
    if advice:
        lines.append(("next", advice))
    if "error" in s:
        lines.append(("error", s["error"]))
    return "\n".join([title(s), *(_wrapped(heading, text) for heading, text in lines)])


def _wrapped(heading: str, text: str) -> str:
    """Wrap the first line of a text. The others may be commands to copy, so they are left whole."""
    first, *rest = text.split("\n")
    lines = textwrap.wrap(first, _WIDTH - _INDENT, break_long_words=False, break_on_hyphens=False)
    return f"  {heading:<{_INDENT - 3}} " + f"\n{' ' * _INDENT}".join(lines + rest)


def _setup(s: Summary) -> Lines:
    if "states" in s:
        text = f"{s['states']:,} states, {s['actions']:,} actions"
        if s["unreachable_states"]:
            text += f"; {s['unreachable_states']:,} unreachable states are left out of the errors"
        if s["gamma"] == 1 and "env" not in s:
            text += ". Rewards, KLs and F are summed over an episode"
        yield "problem", text
    sentences = []
    if s.get("fisher_form"):
        form = _FORMS.get(s["fisher_form"], f"F was {s['fisher_form']}")
        if s.get("solver") == "dual":
            form = "The step was solved with one unknown for each state-action pair"
        if s["fisher_samples"]:
            form += f", from {s['fisher_samples']:,} samples"
        solver = f" (solver {s['solver']})" if s.get("solver") else ""
        sentences.append(f"{s['parameters']:,} parameters. {form}{solver}")
        if s["cg_stopped_short"]:
            count = s["cg_stopped_short"]
            sentences.append(f"CG stopped short {count} times, so those directions are inexact")
    if s.get("approximate_solver"):
        sentences.append(
            f"The solver {s['approximate_solver']} need not give the natural gradient: cg/residual "
            "says how far it was from solving the system"
        )
    if s.get("rejected_steps"):
        sentences.append(f"The trust region rejected {s['rejected_steps']} of the steps")
    if "critic/delta" in s["final"]:
        samples = f", after {s['samples']:,} samples in all" if s["samples"] else ""
        sentences.append(
            f"The critic's last Q was off by up to {s['final']['critic/delta']:.3g}{samples}"
        )
    if sentences:
        yield "method", ". ".join(sentences)


def _rollouts(s: Summary) -> Lines:
    if "env" not in s:
        return
    yield "rollouts", f"{s['env']}: {s['env_steps']:,} transitions in {s['steps']:,} steps"
    for name, played in s["evaluation"].items():
        text = f"return {played['return']:.5g} +- {played['std']:.3g}"
        text += f" over {played['episodes']} episodes on fresh seeds"
        if played.get("truncated"):
            text += f"; {played['truncated']} lasted until the environment's time limit"
        if played.get("cut"):
            text += (
                f"; {played['cut']} had not ended and were stopped, so their returns are partial"
            )
        yield name, text
    best = s.get("best")
    if best:
        text = f"return {best['return']:.5g} at step {best['step']:,}"
        yield "best", f"{text}; load_policy(folder, best=True) gives it"


def _results(s: Summary) -> Lines:
    final = s["final"]
    ending = s.get("ending", {})
    if "value" in final:
        text = f"V(rho) = {final['value']:.10g} after {s['steps']:,} steps"
        if "converged" in s and "target" not in s:
            text += ", converged" if s["converged"] else ", NOT converged"
        if s.get("first_fall"):
            text += f"; it first fell at step {s['first_fall']:,}"
        if s.get("converged") and final.get("error/rounding", 0) > _COARSE:
            text += (
                f", but only to within {final['error/rounding']:.1e}: float64 resolves no more here"
            )
            if 0.999 < s["gamma"] < 1:
                text += ". If the episodes end, gamma = 1 is more accurate"
        yield "result", text
    if "return/unregularized" in final and "kl/to_reference" in final:
        text = f"{final['return/unregularized']:.10g} without the penalty"
        yield "return", f"{text}; the KL to the reference is {final['kl/to_reference']:.4g}"
    elif "return/unregularized" in final and s["tau"]:
        yield "return", f"{final['return/unregularized']:.10g} without the entropy bonus"
    target = s.get("target")
    if target:
        verdict = "within" if target["reached"] else "NOT within"
        yield "target", f"true gap {target['gap']:.3g}, {verdict} epsilon = {target['epsilon']:g}"
    errors = {"V(rho)": "error/value", "Q": "error/q", "log pi": "error/log_pi"}
    distances = [f"{_size(final[tag])} in {name}" for name, tag in errors.items() if tag in final]
    if distances:
        yield "errors", f"the distance from the optimum is {_listed(distances)}"
    if s.get("median_cosine") is not None:
        cosine = f"{s['median_cosine']:.3f}"
        yield "direction", f"the median cosine with the exact natural gradient was {cosine}"
    if ending.get("text"):
        yield "ending", ending["text"].removesuffix(f". {ending.get('next')}")
    if "budget" in s and ending["kind"] not in (
        "converged",
        "nearly there",
        "rare states",
        "target",
    ):
        yield "why", _cause(s, ending["kind"])
    rate = s.get("local_rate")
    if rate and rate["since"]:
        formula = "(1 - eta tau)^2" if s["gamma"] == 1 else "(1 - eta tau/(1 - gamma))^2"
        yield (
            "local rate",
            f"from step {rate['since']} on, the gap shrank as predicted near the optimum: last by "
            f"a factor of {rate['measured']:.4g} a step, against {formula} = "
            f"{rate['predicted']:.4g}",
        )


def _size(value: float | None) -> str:
    """Format an error. A stored summary holds None where it is infinite, as JSON has no inf."""
    return "infinite" if value is None or value == math.inf else f"{value:.1e}"


def _completions(s: Summary) -> Lines:
    if "completions" in s:
        header = ["prompt | completion", "reward", "probability", "optimal"]
        rows = [[x["text"], x["reward"], x["probability"], x["optimal"]] for x in s["completions"]]
        yield (
            "likeliest",
            f"completions, beside their probabilities under pi*:\n{table(header, rows)}",
        )


def _cause(s: Summary, kind: str) -> str:
    """Say which term of the error budget accounts for most of the gap."""
    budget = s["budget"]
    cause = budget["cause"]
    if cause == "steps":
        if kind == "needs more steps":
            return "too few steps: the policy is still moving towards pi*"
        return "the steps bring the policy closer to pi* in KL, but V(rho) does not show it yet"
    if cause == "curvature":
        text = "the steps are too long: the policy does not move as its linearisation predicts"
    elif cause == "critic":
        text = "the critic misjudges the actions that the optimal policy takes"
    elif not s.get("fisher_form"):
        text = "the update is not the natural gradient, and does too little for the optimal actions"
    else:
        text = "the steps do too little for the optimal actions, which the policy's features miss"
        if s["policy"] == "TabularPolicy":
            text = "the directions are inexact, and do too little for the optimal actions"
    text += f". In the error budget that is {budget[cause]:.3g}, for a gap of {budget['gap']:.3g}"
    if kind == "collapsed":
        return f"{text}, at step {budget['steps'][0]}"
    if cause == "curvature" or "state" not in budget:
        return text
    return f"{text}; {budget['state_share']:.0%} of it is in state {budget['state']}"


def _derivation(s: Summary) -> Lines:
    checks = s.get("derivation", {})
    held = []
    for name in _with_verdict(checks, Verdict.HOLDS):
        skipped = checks[name].get("skipped")
        caveat = f" (not checkable at {skipped} of them)" if skipped else ""
        held.append(_CHECKS.get(name, name) + caveat)
    if held:
        when = ""
        if "checked_steps" in s:
            count = s["checked_steps"]
            when = "at the step checked, " if count == 1 else f"at the {count:,} steps checked, "
        yield "checks", f"{when}{_listed(held)} agreed with an independent computation"
    for name in _with_verdict(checks, Verdict.NOT_APPLICABLE):
        if name not in ("least norm", "closed form"):  # These are only for exact, undamped steps.
            yield "unchecked", f"{_CHECKS.get(name, name)}: {checks[name]['reason']}"
    violated = _with_verdict(checks, Verdict.VIOLATED)
    for name in violated:
        yield "VIOLATED", f"{name}: {checks[name]['reason']}"
    if violated:
        yield "", "That is more than rounding explains, so do not trust these steps"


def _claims(s: Summary) -> Lines:
    claims = s.get("claims", {}) | s.get("later", {})
    if not claims:
        return
    held = _with_verdict(claims, Verdict.HOLDS)
    text = f"these held on this run: {', '.join(held)}" if held else "no claim could be checked"
    if "Lemma 6" in held and "largest_closed_form_gap" in s:
        text += (
            f". The steps were within {s['largest_closed_form_gap'] or 0:.1e} of eq. (16) in log pi"
        )
    if s.get("gamma") == 1:
        text += ". The rates of Theorems 1 to 4 need gamma < 1"
    if _with_verdict(claims, Verdict.NOT_APPLICABLE):
        text += (
            ". The other claims assume other settings, which is no fault; summary.json says which"
        )
    yield "theory", text
    caveats: dict[str, list[str]] = {}
    for name in held:
        if claims[name]["reason"]:
            caveats.setdefault(claims[name]["reason"], []).append(name)
    for reason, names in caveats.items():
        yield "held, but", f"{', '.join(names)}: {reason}"
    for name in _with_verdict(claims, Verdict.VIOLATED):
        yield "VIOLATED", f"{name}: {claims[name]['reason']}"


def _with_verdict(results: Summary, verdict: Verdict) -> list[str]:
    return [name for name, result in results.items() if result["verdict"] == verdict]


def _listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]
