"""A neural policy trained by NPG, by NPG with TRPO's usual settings, and by Adam."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchnpg as npg
from torchnpg.run import plots
from torchnpg.run.build import build_job, build_mdp
from torchnpg.run.config import Config
from torchnpg.run.report import table

from .shared import GAP, TRAINING, Results, log_axis, require_npg, steps_of, uses

_TRPO = {"damping": 0.1, "cg_iterations": 10, "max_kl": 0.01}


@uses(*TRAINING, "critic")
def run(config: Config, folder: Path, seeds: int, adam_steps: int, adam_lr: float) -> None:
    require_npg(config)
    mdp, results = build_mdp(config), Results(folder, "neural")
    if config.mdp.get("rho", "") is None:  # every state counts, as in the other problems
        mdp = build_mdp(replace(config, mdp=config.mdp | {"rho": "uniform"}))
    figure, (by_step, by_time) = plots.panels(1, 2, size=(5.2, 4.6))
    build_job(config, mdp).optimizer.step()  # torch.func loads slowly, once
    rows = []
    for colour, name in zip(plots.COLOURS, ("NPG", "TRPO settings", "Adam"), strict=False):
        finals: list[tuple[float, float]] = []
        for seed in range(config.seed, config.seed + max(seeds, 1)):
            algo = config.algo | (_TRPO if name == "TRPO settings" else {})
            optimizer = build_job(replace(config, seed=seed, algo=algo), mdp).optimizer
            if name == "Adam":
                adam = torch.optim.Adam(optimizer.policy.parameters(), adam_lr, maximize=True)
                gaps, seconds = _train(
                    optimizer, partial(_ascend, adam, optimizer), steps_of(adam_steps)
                )
            else:
                # TRPO's steps are cheaper, so it gets more of them.
                steps = steps_of(config.steps) * (1 if name == "NPG" else 4)
                gaps, seconds = _train(optimizer, optimizer.step, steps)
            results.add(f"{name}/seed={seed}", {"error/value": gaps, "seconds": seconds})
            style = {
                "color": colour,
                "alpha": 0.8,
                "linewidth": 1.2,
                "label": None if finals else name,
            }
            by_step.plot(np.arange(1, len(gaps)), plots.positive(gaps[1:]), **style)
            by_time.plot(seconds, plots.positive(gaps), **style)
            finals.append((gaps[-1], seconds[-1]))
        rows.append([name, len(gaps) - 1, *np.median(finals, 0).tolist()])
    print(table(["method", "steps", "median gap", "median seconds"], rows))
    log_axis(by_step, "step", GAP, "By steps, one line for each seed", x="log")
    log_axis(by_time, "seconds", GAP, "By time")
    results.finish(figure)


def _ascend(adam: torch.optim.Adam, problem: npg.PolicyOptimizer) -> None:
    adam.zero_grad()
    npg.evaluate(problem.mdp, problem.policy(), problem.param_groups[0]["tau"]).value.backward()
    adam.step()


def _train(
    optimizer: npg.PolicyOptimizer, step: Callable[[], object], steps: int
) -> tuple[list[float], list[float]]:
    """The gap after each step, and the time spent in steps so far."""
    mdp, tau = optimizer.mdp, optimizer.param_groups[0]["tau"]
    best = mdp.rho @ npg.solve(mdp, tau, tol=None).v
    gaps, seconds = [(best - optimizer.evaluate().value).item()], [0.0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npg.ConvergenceWarning)  # TRPO stops CG short on purpose
        for _ in range(steps):
            start = time.perf_counter()
            step()
            seconds.append(seconds[-1] + time.perf_counter() - start)
            gaps.append((best - optimizer.evaluate().value).item())
    return gaps, seconds
