"""What a finished run says about itself, in summary.json and on the screen."""

from typing import Any

from torchnpg import theory
from torchnpg.run.monitor import Monitor

_CONVERGED = 1e-8  # on ‖V* − V‖, unless rounding is larger


def summarize(monitor: Monitor, step: int, final: dict[str, float]) -> dict[str, Any]:
    job, mdp = monitor.job, monitor.job.mdp
    summary: dict[str, Any] = {
        "status": "finished",
        "steps": step,
        "states": mdp.n_states,
        "actions": mdp.n_actions,
        "unreachable_states": int((~mdp.reachable).sum()),
        "gamma": mdp.gamma,
        "tau": job.config.tau,
        "eta": job.config.eta,
        "algorithm": type(job.optimizer).__name__,
        "policy": type(job.optimizer.policy).__name__,
        "parameters": sum(p.numel() for p in job.optimizer.param_groups[0]["params"]),
        "fisher_form": monitor.fisher_form,
        "fisher_samples": job.config.algo.get("samples"),
        **monitor.totals,
        "final": final,
    }
    if job.target:
        gap, epsilon = monitor.gap_to_target, job.target.epsilon
        summary["target"] = {"epsilon": epsilon, "gap": gap, "reached": gap <= epsilon}
    if (trace := monitor.trace) is not None:
        summary["converged"] = final["error/v"] <= max(_CONVERGED, final["error/rounding"])
        if "closed_form_gap" in trace:
            summary["largest_closed_form_gap"] = trace["closed_form_gap"][1:].max().item()
        summary["claims"] = {
            name: {"verdict": str(report.verdict), "ratio": report.ratio, "reason": report.reason}
            for name, report in theory.check_all(trace).items()
        }
    return summary


def title(s: dict[str, Any]) -> str:
    eta = f", eta = {s['eta']:.4g}" if s["eta"] else ""
    return f"{s['algorithm']}, {s['policy']}: gamma = {s['gamma']:.6g}, tau = {s['tau']:.4g}{eta}"


def describe(s: dict[str, Any]) -> str:
    final = s["final"]
    lines = {"problem": f"{s['states']:,} states, {s['actions']:,} actions"}
    if s["unreachable_states"]:
        lines["problem"] += (
            f"; {s['unreachable_states']:,} unreachable states are left out of the errors"
        )
    lines["result"] = f"V(rho) = {final['value']:.10g} after {s['steps']:,} steps"
    if "converged" in s:
        if "target" not in s:
            lines["result"] += ", converged" if s["converged"] else ", NOT converged"
        errors = {"V*(rho) - V(rho)": "error/value", "Q": "error/q", "log pi": "error/log_pi"}
        lines["errors"] = ", ".join(
            f"{k} {final[tag]:.1e}" for k, tag in errors.items() if tag in final
        )
    if target := s.get("target"):
        verdict = "within" if target["reached"] else "NOT within"
        lines["target"] = f"true gap {target['gap']:.3g}, {verdict} epsilon = {target['epsilon']:g}"
    if s["fisher_form"]:
        sampled = f" from {s['fisher_samples']:,} samples" if s["fisher_samples"] else ""
        lines["Fisher"] = (
            f"{s['fisher_form']}{sampled}, {s['parameters']:,} parameters; CG stopped short "
            f"{s['cg_stopped_short']} times; {s['rejected_steps']} steps rejected"
        )
    if "largest_closed_form_gap" in s:
        lines["eq. (16)"] = f"largest gap to it in log pi: {s['largest_closed_form_gap']:.1e}"
    if "critic/delta" in final:
        lines["critic"] = f"last delta {final['critic/delta']:.3g}, {s['samples']:,} samples in all"
    for verdict, label in zip(theory.Verdict, ("held", "VIOLATED", "n/a"), strict=True):
        if names := [
            name for name, claim in s.get("claims", {}).items() if claim["verdict"] == verdict
        ]:
            lines[label] = ", ".join(names)
    return "\n".join([title(s), *(f"  {key:<9}{text}" for key, text in lines.items())])
