"""A finished run's summary, in words."""

import textwrap
from collections.abc import Iterator

from torchnpg.theory.report import Verdict
from torchnpg.tracking.trainee import Summary

Lines = Iterator[tuple[str, str]]


def title(s: Summary) -> str:
    if "algorithm" not in s:
        return f"A run that is {s['status']}" if s["status"] != "finished" else "A finished run"
    eta = f", eta = {s['eta']:.4g}" if s["eta"] else ""
    return f"{s['algorithm']}, {s['policy']}: gamma = {s['gamma']:.6g}, tau = {s['tau']:.4g}{eta}"


def describe(s: Summary) -> str:
    lines = [*_results(s), *_methods(s), *_verdicts(s)] if "algorithm" in s else []
    lines += [("note", note) for note in s.get("notes", [])]
    lines += [("error", s["error"])] if "error" in s else []
    wrapped = (
        textwrap.fill(
            text,
            100,
            initial_indent=f"  {key:<11}",
            subsequent_indent=" " * 13,
            break_on_hyphens=False,
        )
        if key in ("held", "n/a")
        else f"  {key:<11}{text}"
        for key, text in lines
    )
    return "\n".join([title(s), *(line.replace("\0", " ") for line in wrapped)])


def _results(s: Summary) -> Lines:
    final = s["final"]
    if "states" in s:
        count = s["unreachable_states"]
        left_out = f"; {count:,} unreachable states are left out of the errors" * bool(count)
        yield "problem", f"{s['states']:,} states, {s['actions']:,} actions{left_out}"
    if "env" in s:
        yield "rollouts", f"{s['env']}: {s['env_steps']:,} transitions in {s['steps']:,} steps"
        for name, played in s["evaluation"].items():
            spread = f"{played['return']:.5g} +- {played['std']:.3g}"
            yield name, f"return {spread} over {played['episodes']} episodes on fresh seeds"
    if "value" in final:
        verdict = ""
        if "converged" in s and "target" not in s:
            verdict = ", converged" if s["converged"] else ", NOT converged"
        yield "result", f"V(rho) = {final['value']:.10g} after {s['steps']:,} steps{verdict}"
    if s.get("ending", {}).get("text"):
        yield "ending", s["ending"]["text"]
    if s.get("first_fall"):
        best = f"V(rho) = {s['best']['value']:.10g} at step {s['best']['step']:,}"
        yield "best", f"{best}; it first fell at step {s['first_fall']:,}"
    errors = {"V*(rho) - V(rho)": "error/value", "Q": "error/q", "log pi": "error/log_pi"}
    if shown := [f"{name} {final[tag]:.1e}" for name, tag in errors.items() if tag in final]:
        yield "errors", ", ".join(shown)
    if "return/unregularized" in final:
        yield (
            "reference",
            f"KL to it {final['kl/to_reference']:.4g}; return {final['return/unregularized']:.10g}",
        )
    if target := s.get("target"):
        verdict = "within" if target["reached"] else "NOT within"
        yield "target", f"true gap {target['gap']:.3g}, {verdict} epsilon = {target['epsilon']:g}"


def _methods(s: Summary) -> Lines:
    if s.get("fisher_form"):
        sampled = f" from {s['fisher_samples']:,} samples" if s["fisher_samples"] else ""
        form = "kernel over pairs" if s.get("solver") == "dual" else s["fisher_form"]
        solver = f", solver {s['solver']}" if s.get("solver") else ""
        yield (
            "Fisher",
            (
                f"{form}{sampled}, {s['parameters']:,} parameters{solver}; CG stopped short "
                f"{s['cg_stopped_short']} times; {s['rejected_steps']} steps rejected"
            ),
        )
    if links := s.get("derivation"):
        held = [name for name, link in links.items() if link["verdict"] == Verdict.HOLDS]
        yield (
            "derivation",
            f"held at the {s['checked_steps']:,} steps checked: {', '.join(held) or 'nothing'}",
        )
    if "largest_closed_form_gap" in s:
        yield "eq. (16)", f"largest gap to it in log pi: {s['largest_closed_form_gap'] or 0:.1e}"
    if "critic/delta" in s["final"]:
        yield (
            "critic",
            f"last delta {s['final']['critic/delta']:.3g}, {s['samples']:,} samples in all",
        )
    if rate := s.get("local_rate"):
        when = f"took over at step {rate['since']}" if rate["since"] else "did not take over"
        yield (
            "local rate",
            (
                f"{when}: the gap last shrank by {rate['measured']:.4g} a step, and alpha^2 = "
                f"{rate['predicted']:.4g}"
            ),
        )


def _verdicts(s: Summary) -> Lines:
    claims = s.get("claims", {})

    def names(verdict: Verdict, caveat: str | None = None) -> str:
        chosen = (
            name.replace(" ", "\0")  # so that no line ends inside a name
            for name, claim in claims.items()
            if claim["verdict"] == verdict and caveat in (None, claim["reason"])
        )
        return ", ".join(chosen)

    held = [claim["reason"] for claim in claims.values() if claim["verdict"] == Verdict.HOLDS]
    for caveat in sorted(set(held)):
        yield (
            ("held, but", f"{names(Verdict.HOLDS, caveat)}: {caveat}")
            if caveat
            else ("held", names(Verdict.HOLDS, ""))
        )
    if violated := names(Verdict.VIOLATED):
        yield "VIOLATED", violated
    for name, outcome in (s.get("derivation", {}) | s.get("later", {})).items():
        if outcome["verdict"] == Verdict.VIOLATED:
            yield "VIOLATED", f"{name}: {outcome['reason']}"
    if skipped := names(Verdict.NOT_APPLICABLE):
        yield "n/a", skipped
