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
_CHECKS = {
    "advantages": "the advantages",
    "gradient": "the gradient",
    "fisher": "F",
    "solve": "the solve",
    "least norm": "its least norm",
    "closed form": "the closed form",
}


def title(summary: Summary) -> str:
    if "algorithm" not in summary:
        status = summary["status"]
        return "A finished run" if status == "finished" else f"A run that is {status}"
    eta = f", eta = {summary['eta']:.4g}" if summary["eta"] else ""
    settings = f"gamma = {summary['gamma']:.15g}, tau = {summary['tau']:.4g}{eta}"
    return f"{summary['algorithm']}, {summary['policy']}: {settings}"


def describe(summary: Summary) -> str:
    """Return a run's summary as the text that the command prints."""
    lines = []
    if "algorithm" in summary:
        lines += [*_setup(summary), *_rollouts(summary), *_results(summary)]
    lines += [*_completions(summary), *_derivation(summary), *_claims(summary)]
    lines += [("note", note) for note in summary.get("notes", [])]
    advice = summary.get("ending", {}).get("next")
    if advice:
        lines.append(("next", advice))
    if "error" in summary:
        lines.append(("error", summary["error"]))
    return "\n".join([title(summary), *(_wrapped(heading, text) for heading, text in lines)])


def _wrapped(heading: str, text: str) -> str:
    """Wrap the first line of a text. The others may be commands to copy, so they are left whole."""
    first, *rest = text.split("\n")
    lines = textwrap.wrap(first, _WIDTH - _INDENT, break_long_words=False, break_on_hyphens=False)
    return f"  {heading:<{_INDENT - 3}} " + f"\n{' ' * _INDENT}".join(lines + rest)


def _setup(summary: Summary) -> Lines:
    """Yield the lines on the problem and the method."""
    if "states" in summary:
        text = f"{summary['states']:,} states, {summary['actions']:,} actions"
        unreachable = summary["unreachable_states"]
        if unreachable:
            text += f"; {unreachable:,} unreachable states are left out of the errors"
        if summary["gamma"] == 1 and "env" not in summary:
            text += ". Rewards, KLs and F are summed over an episode"
        yield "problem", text
    sentences = []
    if summary.get("fisher_form"):
        sentences += [f"{summary['parameters']:,} parameters", *_methods(summary)]
        if summary["fisher_samples"]:
            sentences.append(f"The pairs were {summary['fisher_samples']:,} samples")
        if summary["cg_stopped_short"]:
            count = summary["cg_stopped_short"]
            sentences.append(f"CG stopped short {count} times, so those directions are inexact")
    if summary.get("approximate_solver"):
        sentences.append(
            f"The solver {summary['approximate_solver']} need not give the natural gradient: "
            "cg/residual says how far it was from solving the system"
        )
    if summary.get("rejected_steps"):
        sentences.append(f"The trust region rejected {summary['rejected_steps']} of the steps")
    if "critic/delta" in summary["final"]:
        samples = f", after {summary['samples']:,} samples in all" if summary["samples"] else ""
        sentences.append(
            f"The critic's last Q was off by up to {summary['final']['critic/delta']:.3g}{samples}"
        )
    if sentences:
        yield "method", ". ".join(sentences)


def _methods(summary: Summary) -> list[str]:
    """Say what each solve did, with the number of its steps unless it took them all."""
    methods = summary.get("methods")
    if not methods:  # An older summary names only the last solver.
        return [f"The last solver was {summary['solver']}"] if summary.get("solver") else []
    return [
        text if steps == summary["steps"] else f"{text} at {_counted(steps, 'step')}"
        for text, steps in methods.items()
    ]


def _rollouts(summary: Summary) -> Lines:
    """Yield the lines on a sampled run's transitions and evaluations."""
    if "env" not in summary:
        return
    steps = _counted(summary["steps"], "step")
    yield "rollouts", f"{summary['env']}: {summary['env_steps']:,} transitions in {steps}"
    for name, evaluation in summary["evaluation"].items():
        text = f"return {evaluation['return']:.5g} +- {evaluation['std']:.3g}"
        text += f" over {_counted(evaluation['episodes'], 'episode')} on fresh seeds"
        if evaluation.get("truncated"):
            text += f"; {evaluation['truncated']} lasted until the environment's time limit"
        cut = evaluation.get("cut")
        if cut:
            text += f"; {cut} had not ended and were stopped, so their returns are partial"
        yield name, text
    best = summary.get("best")
    if best:
        text = f"return {best['return']:.5g} at step {best['step']:,}"
        yield "best", f"{text}; load_policy(folder, best=True) gives it"


def _results(summary: Summary) -> Lines:
    """Yield the lines on the final value, its errors, and why the run ended there."""
    final = summary["final"]
    ending = summary.get("ending", {})
    if "value" in final:
        text = f"V(rho) = {final['value']:.10g} after {_counted(summary['steps'], 'step')}"
        if "converged" in summary and "target" not in summary:
            text += ", converged" if summary["converged"] else ", NOT converged"
        if summary.get("first_fall"):
            text += f"; it first fell at step {summary['first_fall']:,}"
        if summary.get("converged") and final.get("error/rounding", 0) > _COARSE:
            text += (
                f", but only to within {final['error/rounding']:.1e}: float64 resolves no more here"
            )
            if 0.999 < summary["gamma"] < 1:
                text += ". If the episodes end, gamma = 1 is more accurate"
        if "return/unregularized" in final and summary["tau"] and "kl/to_reference" not in final:
            text += f"; {final['return/unregularized']:.6g} without entropy"
        yield "result", text
    if "return/unregularized" in final and "kl/to_reference" in final:
        text = f"{final['return/unregularized']:.10g} without the penalty"
        yield "return", f"{text}; the KL to the reference is {final['kl/to_reference']:.4g}"
    if "own_objective" in summary:
        text = f"the rule maximises {summary['own_objective']}, and not V(rho). So no distance "
        yield "objective", text + "from our optimum is logged, and no claim of the paper is checked"
    own = [f"{tag[5:]} = {_own(x)}" for tag, x in final.items() if tag.startswith("rule/")]
    if own:
        yield "its own", ", ".join(own)
    target = summary.get("target")
    if target:
        verdict = "within" if target["reached"] else "NOT within"
        yield "target", f"true gap {target['gap']:.3g}, {verdict} epsilon = {target['epsilon']:g}"
    errors = {"V(rho)": "error/value", "Q": "error/q", "log pi": "error/log_pi"}
    distances = [f"{_size(final[tag])} in {name}" for name, tag in errors.items() if tag in final]
    in_log_pi = final.get("error/log_pi", 0.0)
    is_same_policy = in_log_pi is not None and in_log_pi < 1e-3
    if distances and not (summary.get("converged") and is_same_policy):
        yield "errors", f"the distance from the optimum is {_listed(distances)}"
    if summary.get("median_cosine") is not None:
        cosine = f"{summary['median_cosine']:.3f}"
        yield "direction", f"the median cosine with the exact natural gradient was {cosine}"
    if ending.get("text"):
        yield "ending", ending["text"].removesuffix(f". {ending.get('next')}")
    if ending.get("why"):
        yield "why", ending["why"]


def _size(value: float | None) -> str:
    """Format an error. A stored summary holds None where it is infinite, as JSON has no inf."""
    return "infinite" if value is None or value == math.inf else f"{value:.1e}"


def _own(value: float | None) -> str:
    return "infinite" if value is None else f"{value:.6g}"


def _completions(summary: Summary) -> Lines:
    if "completions" in summary:
        header = ["prompt | completion", "reward", "probability", "optimal"]
        completions = summary["completions"]
        rows = [[x["text"], x["reward"], x["probability"], x["optimal"]] for x in completions]
        yield (
            "likeliest",
            f"completions, beside their probabilities under pi*:\n{table(header, rows)}",
        )


def _derivation(summary: Summary) -> Lines:
    """Yield the lines on the checks of the gradient, F and the solve."""
    checks = summary.get("derivation", {})
    held = []
    for name in _with_verdict(checks, Verdict.HOLDS):
        skipped = checks[name].get("skipped")
        caveat = f" (not checkable at {skipped} of them)" if skipped else ""
        if name == "solve" and summary.get("unverified_steps"):
            caveat = f"'s residual{caveat}"  # A small one need not mean an accurate direction.
        held.append(_CHECKS.get(name, name) + caveat)
    if held:
        count = summary.get("checked_steps")
        when = f" at {_counted(count, 'step')}" if count else ""
        yield "checks", f"verified{when}: {_listed(held)}"
    for name in _with_verdict(checks, Verdict.NOT_APPLICABLE):
        if name not in ("least norm", "closed form"):  # These are only for exact, undamped steps.
            yield "unchecked", f"{_CHECKS.get(name, name)}: {checks[name]['reason']}"
    violated = _with_verdict(checks, Verdict.VIOLATED)
    for name in violated:
        yield "VIOLATED", f"{name}: {checks[name]['reason']}"
    if violated:
        yield "", "That is more than rounding explains, so do not trust these steps"


def _claims(summary: Summary) -> Lines:
    """Yield the lines on which of the paper's claims held."""
    claims = summary.get("claims", {}) | summary.get("later", {})
    if not claims:
        return
    held = _with_verdict(claims, Verdict.HOLDS)
    count = len(held) + len(_with_verdict(claims, Verdict.VIOLATED))
    text = f"{len(held)} of the {count} claims that apply to this run held"
    if len(held) == count:
        text = f"all {count} claims that apply to this run held" if count > 1 else "1 claim held"
    text = f"{text}; summary.json names them" if count else "no claim could be checked"
    if summary.get("gamma") == 1:
        text += ". The rates of Theorems 1 to 4 need gamma < 1"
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


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
