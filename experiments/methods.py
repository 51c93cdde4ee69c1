"""Regularized NPG, unregularized NPG, PPO and plain policy gradient, compared over seeds."""

import math
import statistics
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchnpg as npg
from torchnpg.command import Config, build_job
from torchnpg.tracking import table

from .options import BASIC, regularized, steps_of, uses

_TITLES = {
    "npg": "regularized NPG",
    "unregularized": "unregularized NPG",
    "ppo": "PPO",
    "pg": "policy gradient",
}
# Each method tries six step sizes, about a factor of 3 apart, on the same seeds.
_GRIDS = {
    "npg": (0.1, 0.3, 1, 3, 10, 30),
    "unregularized": (0.1, 0.3, 1, 3, 10, 30),
    "ppo": (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1),
    "pg": (0.1, 0.3, 1, 3, 10, 30),
}
_TUNING_SEEDS = (1000, 1001, 1002)  # added to `seed`, so that they are not those of the comparison


@uses(*BASIC, "policy", "features", "damping", "max_kl", "compare", "plot")
def run(config: Config, folder: Path, seeds: int, etas: dict[str, float] | None) -> None:
    """Train each method on `seeds` seeds, and write the report. With no `etas`, tune them first."""
    config = replace(config, tau=regularized(config.tau), steps=steps_of(config.steps))
    if etas is not None and (config.mdp.get("env"), config.tau) != ("FrozenLake", 0.001):
        print("These step sizes were tuned for other settings. To tune anew: experiment.etas=null")
    etas = _tuned(config) if etas is None else etas
    if etas.keys() != _TITLES.keys() or seeds < 1:
        raise ValueError(
            f"give at least one seed, and a step size for each of {', '.join(_TITLES)}"
        )
    runs = {
        f"{title}, η = {etas[method]:g}": [
            _train(config, method, etas[method], seed, folder / method / f"seed={seed}")
            for seed in range(config.seed, config.seed + seeds)
        ]
        for method, title in _TITLES.items()
    }
    comparison = npg.compare(runs, **vars(config.compare))
    comparison.save(folder, comparison.plot(**vars(config.plot)))
    print(comparison)
    print(f"Wrote report.pdf, report.tex, report.png and report.csv in {folder}")


def _tuned(config: Config) -> dict[str, float]:
    """Return each method's step size with the best return, averaged over steps and over seeds."""
    scores = {
        method: [
            statistics.fmean(
                _mean_return(config, method, eta, config.seed + x) for x in _TUNING_SEEDS
            )
            for eta in grid
        ]
        for method, grid in _GRIDS.items()
    }
    rows = [[_TITLES[x], *row] for x in _GRIDS for row in zip(_GRIDS[x], scores[x], strict=True)]
    print(table(["method", "eta", "mean return while training"], rows))
    return {x: _GRIDS[x][scores[x].index(max(scores[x]))] for x in _GRIDS}


def _mean_return(config: Config, method: str, eta: float, seed: int) -> float:
    try:
        return float(_train(config, method, eta, seed, None).metrics["return/unregularized"].mean())
    except ValueError:  # The steps have diverged.
        return -math.inf


def _train(config: Config, method: str, eta: float, seed: int, folder: Path | None) -> npg.Run:
    """Only regularized NPG has a temperature. Both kinds of NPG have the config's trust region."""
    changes: dict[str, Any] = {
        "eta": eta,
        "seed": seed,
        "tau": config.tau if method == "npg" else 0.0,
    }
    if method in ("ppo", "pg"):
        name = "PPO" if method == "ppo" else "PolicyGradient"
        changes |= {"algo": {"_target_": f"torchnpg.{name}"}, "damping": 0.0, "max_kl": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"V\(rho\) fell")  # The figure shows that.
        job = build_job(replace(config, **changes))
        options = {"pictures": False, "progress": False, "diagnostics": folder is not None}
        return npg.train(job.optimizer, job.steps, folder, **options)  # type: ignore[arg-type]
