"""How far the usual approximations are from the exact natural gradient, and what that costs."""

import itertools
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_job
from torchnpg.tracking import COLOURS, panels, positive, table

from .options import BASIC, regularized, require_npg, steps_of, uses
from .results import GAP, Results, log_axis

_METHODS = ("exact F", "K-FAC", "diagonal", "empirical Fisher", "truncated CG")
_TUNING_SEED = 1000  # added to `seed`, so that it is not one of those that are reported


@dataclass(frozen=True)
class Curves:
    """One run, step by step. The cosine is with F†∇V at that run's own policy, in F's metric."""

    gap: np.ndarray
    cosine: np.ndarray
    seconds: np.ndarray


@uses(*BASIC, "eta", "policy", "features", "max_kl")
def run(
    config: Config,
    folder: Path,
    seeds: int,
    dampings: list[float],
    samples: int,
    cg_iterations: int,
) -> None:
    """Train with each approximation of F.

    Each uses the damping that leaves it the least gap on another seed.
    """
    require_npg(config)
    if seeds < 1 or not dampings or min(dampings) <= 0:
        raise ValueError("this experiment needs at least one seed, and dampings above 0")
    config = replace(config, tau=regularized(config.tau), steps=steps_of(config.steps))
    results = Results(folder, "fishers")
    rows = []
    figure, axes = panels(1, 2, size=(5.6, 4.8))
    for colour, method in zip(COLOURS, _METHODS, strict=False):
        train = partial(_train, config, method, samples, cg_iterations)
        damping = min(dampings, key=lambda x: train(x, config.seed + _TUNING_SEED, False).gap[-1])
        runs = [train(damping, config.seed + seed, True) for seed in range(seeds)]
        gap = np.median([x.gap for x in runs], 0)
        cosine = np.median([x.cosine for x in runs], 0)
        shares = [x.gap[-1] / x.gap[0] for x in runs]
        milliseconds = 1000 * float(np.median([x.seconds for x in runs]))
        spread = [float(f(shares)) for f in (np.median, np.min, np.max)]
        rows.append(
            [method, damping, float(cosine[0]), float(np.median(cosine)), milliseconds, *spread]
        )
        results.add(method, {"error/value": gap, "audit/cosine": [np.nan, *cosine]})
        axes[0].plot(positive(gap), color=colour, label=method)
        axes[1].plot(np.arange(1, len(gap)), cosine, color=colour)
    header = ["F", "damping", "first cosine", "median cosine", "ms a solve"]
    print(table([*header, "share of the gap left: median", "least", "most"], rows))
    log_axis(axes[0], "step", GAP, f"The gap, median of {seeds} seeds")
    axes[1].set(xlabel="step", ylabel="cosine in F's metric", title="Against the undamped F†∇V")
    results.finish(figure)


def _train(
    config: Config,
    method: str,
    samples: int,
    iterations: int,
    damping: float,
    seed: int,
    audit: bool,
) -> Curves:
    base = build_job(replace(config, seed=seed)).optimizer
    mdp = base.mdp
    policy = base.policy
    tau = base.tau
    draws = itertools.count(seed * 10**6)

    def empirical(F: npg.Fisher, gradient: Tensor, damping: float) -> Tensor:
        sampled = npg.fisher(mdp, policy, samples=samples, seed=next(draws))
        return sampled.solve(gradient, damping=damping).direction

    ways: dict[str, dict[str, Any]] = {
        "exact F": {"solver": "auto"},
        "K-FAC": {"solver": "kfac"},
        "diagonal": {"solver": "diagonal"},
        "empirical Fisher": {"solver": empirical},
        "truncated CG": {"solver": "cg", "cg_iterations": iterations, "form": "matrix_free"},
    }
    optimizer = _Timed(policy, mdp, tau, base.eta, damping, config.max_kl, **ways[method])
    best = float(mdp.rho @ npg.solve(mdp, tau).v)
    gaps = [best - float(optimizer.evaluate().value)]
    cosines = []
    seconds = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npg.ConvergenceWarning)  # Their error is what is measured.
        for _ in range(config.steps or 0):
            exact = npg.natural_gradient(mdp, policy, tau).direction if audit else None
            step = optimizer.step()
            assert step.fisher and step.cg
            if exact is not None:
                cosines.append(_cosine(step.fisher, step.cg.direction, exact))
            gaps.append(best - float(optimizer.evaluate().value))
            seconds.append(optimizer.seconds)
    return Curves(np.array(gaps), np.array(cosines), np.array(seconds))


class _Timed(npg.NPG):
    """NPG that keeps the seconds of its last solve."""

    seconds = 0.0

    def direction(self, F: npg.Fisher, target: Tensor, damping: float) -> npg.CGResult:
        started = time.perf_counter()
        result = super().direction(F, target, damping)
        self.seconds = time.perf_counter() - started
        return result


def _cosine(F: npg.Fisher, one: Tensor, other: Tensor) -> float:
    root = F.pairs.nu.sqrt()
    one, other = ((root * F.scores_times(x)).flatten() for x in (one, other))
    return float(one @ other / (one.norm() * other.norm()))
