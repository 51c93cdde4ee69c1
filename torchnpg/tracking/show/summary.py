"""A finished run's summary, in about 15 lines of 100 columns. summary.json has the rest."""

import textwrap
from collections.abc import Iterator

from torchnpg.theory.report import Verdict
from torchnpg.tracking.trainee import Summary

Lines = Iterator[tuple[str, str]]
_HEIGHT, _WIDTH, _INDENT = 15, 100, 13
_SPARE = ("local rate", "problem", "held, but")  # left out, in this order, to keep to that height
_CAUSES = {
    "fit": "the fit's share of the transfer term",
    "critic": "the critic's share of the transfer term",
    "curvature": "the curvature of a long step",
}


def title(s: Summary) -> str:
    if "algorithm" not in s:
        return f"A run that is {s['status']}" if s["status"] != "finished" else "A finished run"
    eta = f", eta = {s['eta']:.4g}" if s["eta"] else ""
    return f"{s['algorithm']}, {s['policy']}: gamma = {s['gamma']:.6g}, tau = {s['tau']:.4g}{eta}"


def describe(s: Summary) -> str:
    lines = [*_setup(s), *_rollouts(s), *_results(s)] if "algorithm" in s else []
    lines += [*_checks(s), *(("note", note) for note in s.get("notes", []))]
    lines += [("next", advice)] if (advice := s.get("ending", {}).get("next")) else []
    lines += [("error", s["error"])] if "error" in s else []
    for dropped in (_SPARE[:count] for count in range(len(_SPARE) + 1)):
        text = "\n".join([title(s), *(_wrapped(*x) for x in lines if x[0] not in dropped)])
        if text.count("\n") < _HEIGHT:
            break
    return text


def _wrapped(key: str, text: str) -> str:
    """Lines after the first are left whole, since they may be commands to copy."""
    first, *rest = text.split("\n")
    lines = textwrap.wrap(first, _WIDTH - _INDENT, break_long_words=False, break_on_hyphens=False)
    return f"  {key:<{_INDENT - 3}} " + f"\n{' ' * _INDENT}".join(lines + rest)


def _setup(s: Summary) -> Lines:
    if "states" in s:
        count = s["unreachable_states"]
        left_out = f"; {count:,} unreachable states are left out of the errors" * bool(count)
        yield "problem", f"{s['states']:,} states, {s['actions']:,} actions{left_out}"
    parts = []
    if s.get("fisher_form"):
        sampled = f" from {s['fisher_samples']:,} samples" if s["fisher_samples"] else ""
        form = "kernel over pairs" if s.get("solver") == "dual" else s["fisher_form"]
        solver = f", solver {s['solver']}" if s.get("solver") else ""
        parts += [f"{s['parameters']:,} parameters, F {form}{sampled}{solver}"]
        parts += [f"CG stopped short {s['cg_stopped_short']} times"] * bool(s["cg_stopped_short"])
        parts += [f"{s['rejected_steps']} of the steps rejected"] * bool(s["rejected_steps"])
    if "critic/delta" in s["final"]:
        samples = f", {s['samples']:,} samples in all" * bool(s["samples"])
        parts += [f"critic's last delta {s['final']['critic/delta']:.3g}{samples}"]
    if parts:
        yield "method", "; ".join(parts)


def _rollouts(s: Summary) -> Lines:
    if "env" in s:
        yield "rollouts", f"{s['env']}: {s['env_steps']:,} transitions in {s['steps']:,} steps"
        for name, played in s["evaluation"].items():
            spread = f"{played['return']:.5g} +- {played['std']:.3g}"
            short = played.get("cut", 0) + played.get("truncated", 0)
            limited = f"; a limit cut {short} short" * bool(short)
            yield (
                name,
                f"return {spread} over {played['episodes']} episodes on fresh seeds{limited}",
            )
        if best := s.get("best"):
            found = f"return {best['return']:.5g} at step {best['step']:,}"
            yield "best", f"{found}; load_policy(folder, best=True) gives it"


def _results(s: Summary) -> Lines:
    final, ending = s["final"], s.get("ending", {})
    if "value" in final:
        verdict = ""
        if "converged" in s and "target" not in s:
            verdict = ", converged" if s["converged"] else ", NOT converged"
        fell = f"; it first fell at step {s['first_fall']:,}" if s.get("first_fall") else ""
        yield "result", f"V(rho) = {final['value']:.10g} after {s['steps']:,} steps{verdict}{fell}"
    if "return/unregularized" in final:
        yield (
            "reference",
            f"KL to it {final['kl/to_reference']:.4g}; return {final['return/unregularized']:.10g}",
        )
    if target := s.get("target"):
        verdict = "within" if target["reached"] else "NOT within"
        yield "target", f"true gap {target['gap']:.3g}, {verdict} epsilon = {target['epsilon']:g}"
    errors = {"V*(rho) - V(rho)": "error/value", "Q": "error/q", "log pi": "error/log_pi"}
    if shown := [f"{name} {final[tag]:.1e}" for name, tag in errors.items() if tag in final]:
        yield "errors", ", ".join(shown)
    if "budget" in s and ending["kind"] not in (
        "converged",
        "nearly there",
        "rare states",
        "target",
    ):
        yield "main cause", _cause(s["budget"], ending["kind"])
    if ending.get("text"):
        yield "ending", ending["text"].removesuffix(f". {ending.get('next')}")
    if (rate := s.get("local_rate")) and rate["since"]:
        shrank = f"the gap last shrank by {rate['measured']:.4g} a step"
        predicted = f"alpha^2 = {rate['predicted']:.4g}"
        yield "local rate", f"took over at step {rate['since']}: {shrank}, and {predicted}"


def _cause(budget: Summary, kind: str) -> str:
    if (cause := budget["cause"]) == "steps":
        if kind == "needs more steps":
            return "too few steps: the policy is still moving towards pi*"
        return "distance: the steps reduce KL(pi* || pi), but V(rho) does not show it yet"
    text = f"{_CAUSES[cause]}, {budget[cause]:.3g}"
    if kind == "collapsed":
        return f"{text}, at step {budget['steps'][0]}"
    if cause == "curvature" or "state" not in budget:
        return text
    return f"{text}; {budget['state_share']:.0%} of the term is in state {budget['state']}"


def _checks(s: Summary) -> Lines:
    links, claims = s.get("derivation", {}), s.get("claims", {}) | s.get("later", {})

    def names(outcomes: Summary, verdict: Verdict) -> list[str]:
        return [name for name, outcome in outcomes.items() if outcome["verdict"] == verdict]

    if links:
        when = f" at the {s['checked_steps']:,} steps checked" if "checked_steps" in s else ""
        parts = [
            name + f" (n/a at {links[name].get('skipped')})" * ("skipped" in links[name])
            for name in names(links, Verdict.HOLDS)
        ]
        yield "derivation", f"held{when}: {', '.join(parts) or 'nothing'}"
    held = names(claims, Verdict.HOLDS)
    if claims:
        count = len(names(claims, Verdict.NOT_APPLICABLE))
        text = f"{len(held)} held, {count} do not apply (see summary.json)"
        if "Lemma 6" in held and "largest_closed_form_gap" in s:
            text += f"; within {s['largest_closed_form_gap'] or 0:.1e} of eq. (16) in log pi"
        yield "claims", text
    if weak := [name for name in held if claims[name]["reason"]]:
        reasons = {claims[name]["reason"] for name in weak}
        why = reasons.pop() if len(reasons) == 1 else "their bounds are too loose to show much"
        yield "held, but", f"{_some(weak)}: {why}"
    if violated := names(s.get("claims", {}), Verdict.VIOLATED):
        yield "VIOLATED", ", ".join(violated)
    for name in names(others := links | s.get("later", {}), Verdict.VIOLATED):
        yield "VIOLATED", f"{name}: {others[name]['reason']}"


def _some(names: list[str]) -> str:
    return ", ".join(names[:2]) + f" and {len(names) - 2} more" * (len(names) > 2)
