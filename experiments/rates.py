"""Theorem 1: linear rates over η and τ, and iteration counts that hardly grow with the states."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import panels, positive

from .options import TRAINING, regularized, require_npg, taus_of, uses
from .results import ERROR_Q, Results, curves, log_axis


@uses(*TRAINING, "critic")
def run(
    config: Config,
    folder: Path,
    fractions: list[float],
    taus: list[float],
    sizes: list[int],
    accuracy: float,
) -> None:
    require_npg(config, "torchnpg.ClosedFormNPG")
    mdp = build_mdp(config)
    results = Results(folder, "rates")
    tau = regularized(config.tau)
    taus = taus_of(config.tau, taus)
    etas = (
        [f * mdp.discounting.scale / tau for f in fractions] if config.eta is None else [config.eta]
    )
    eta = mdp.discounting.scale / max(taus) if config.eta is None else config.eta
    figure, axes = panels(1, 3, size=(4.8, 4.7))
    critic = build_job(replace(config, tau=tau), mdp).optimizer.critic
    sweeps = {f"τ = {tau:g}": ([tau], etas), f"η = {eta:.3g}": (taus, [eta])}
    for panel, (fixed, settings) in enumerate(sweeps.items()):
        runs = curves(config, mdp, *settings, [critic])
        for (run_tau, run_eta), metrics in zip(itertools.product(*settings), runs, strict=True):
            error = metrics["error/q"]
            bound = metrics.get("bound/q", np.full_like(error, np.nan))
            results.add(
                f"by {('eta', 'tau')[panel]}/tau={run_tau:g},eta={run_eta:.3g}",
                {"error/q": error, "bound/q": bound},
            )
            label = f"τ = {run_tau:g}" if panel else f"η = {run_eta:.3g}"
            (line,) = axes[panel].plot(positive(error), label=label)
            axes[panel].plot(positive(bound), "--", color=line.get_color())
        log_axis(axes[panel], "step", ERROR_Q, f"{fixed}; Theorem 1's bounds dashed")

    for fraction in (0.5, 1.0):
        problems = (
            npg.problems.garnet(S, gamma=mdp.gamma, seed=config.seed).to(config.device)
            for S in sizes
        )
        taken, promised = zip(
            *(_count(problem, tau, fraction, accuracy) for problem in problems), strict=True
        )
        results.add(
            f"by states/fraction={fraction:g}",
            {"step": sizes, "states": sizes, "iterations": taken, "promised": promised},
        )
        (line,) = axes[2].plot(sizes, positive(taken), "o-", label=f"η = {fraction:g}·(1−γ)/τ")
        axes[2].plot(sizes, promised, "--", color=line.get_color())
    log_axis(
        axes[2],
        "states of a Garnet",
        f"steps to an error of {accuracy:g}",
        "Steps taken, and promised (dashed)",
        x="log",
    )
    results.finish(figure)


def _count(mdp: npg.MDP, tau: float, fraction: float, accuracy: float) -> tuple[int, int]:
    eta = fraction * mdp.discounting.scale / tau
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, tau, eta)
    trace = theory.Trace(mdp, [optimizer.evaluate()], tau=tau, eta=eta)
    promised = theory.predicted_iterations(trace, accuracy).q or 0
    while trace["error_q"][-1] > accuracy and len(trace) <= promised:
        optimizer.step()
        trace.append(optimizer.evaluate())
    return len(trace) - 1, promised
