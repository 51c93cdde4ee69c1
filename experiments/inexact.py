"""Theorem 2: the error floor against the critic's error δ, and against its samples."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import COLOURS, panels, positive

from .options import TRAINING, regularized, require_npg, uses
from .results import ERROR_LOG_PI, ERROR_Q, Results, curves, log_axis


@uses(*TRAINING)
def run(config: Config, folder: Path, deltas: list[float], samples: list[int]) -> None:
    require_npg(config, "torchnpg.ClosedFormNPG")
    mdp = build_mdp(config)
    results = Results(folder, "inexact")
    tau = regularized(config.tau)
    config = build_job(replace(config, tau=tau), mdp).config
    eta = config.eta or mdp.discounting.scale / tau

    def runs_with(critics: dict[str, npg.critics.Critic]) -> list[dict[str, np.ndarray]]:
        runs = curves(config, mdp, [tau], [eta], list(critics.values()))
        for name, run in zip(critics, runs, strict=True):
            results.add(
                name, {tag: run[tag] for tag in ("error/q", "error/log_pi", "critic/delta")}
            )
        return runs

    figure, (by_step, by_delta, by_samples) = panels(1, 3, size=(4.8, 4.7))
    for name, marker in {"worst-case": "o-", "random": "s:"}.items():
        runs = runs_with(
            {f"{name}/delta={d:g}": npg.critics.Noisy(d, name != "random") for d in deltas}
        )
        floors = {key: _floors(runs, f"error/{key}") for key in ("q", "log_pi")}
        bound = theory.error_floor(np.array(deltas), mdp.gamma, eta, tau).numpy()
        results.add(
            f"{name}/floors",
            {
                "delta": deltas,
                "floor/q": floors["q"],
                "floor/log_pi": floors["log_pi"],
                "C2": bound,
            },
        )
        by_delta.plot(
            deltas, floors["log_pi"], marker, color=COLOURS[0], label=f"log π, {name} noise"
        )
        by_delta.plot(deltas, floors["q"], marker, color=COLOURS[1], label=f"Q, {name} noise")
        if name == "worst-case":
            for delta, run in zip(deltas, runs, strict=True):
                by_step.plot(positive(run["error/log_pi"]), label=f"δ = {delta:g}")
    by_delta.plot(deltas, 2 * bound / tau, "--", color=COLOURS[0], label="$2C_2/τ$")
    by_delta.plot(deltas, positive(mdp.gamma * bound), "--", color=COLOURS[1], label="$γC_2$")

    for colour, critic in zip(
        COLOURS, (npg.critics.Generative, npg.critics.MonteCarlo), strict=False
    ):
        name = critic.__name__
        runs = runs_with({f"{name}/n={n}": critic(n) for n in samples})
        error = _floors(runs, "error/q")
        realized = _floors(runs, "critic/delta")
        results.add(
            f"{name}/floors",
            {"step": samples, "samples": samples, "floor/q": error, "delta": realized},
        )
        by_samples.plot(samples, error, "o-", color=colour, label=f"{name}: {ERROR_Q}")
        by_samples.plot(samples, realized, "s:", color=colour, label=f"{name}: realized δ")
    log_axis(by_step, "step", ERROR_LOG_PI, "Linear convergence to a floor")
    log_axis(by_delta, "δ", "error floor", "The floor against δ", x="log")
    log_axis(by_samples, "samples or rollouts per pair", "error floor", "Sampled critics", x="log")
    results.finish(figure)


def _floors(runs: list[dict[str, np.ndarray]], tag: str) -> np.ndarray:
    """Return the mean of a tag over the last third of each run."""
    return positive([run[tag][-max(1, len(run[tag]) // 3) :].mean() for run in runs])
