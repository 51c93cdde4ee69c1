"""What stands in for the natural gradient of a network, beside the exact one and the optimum."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import torchnpg as npg
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import COLOURS, panels, positive, table

from .options import TRAINING, require_npg, steps_of, uses
from .results import GAP, Results, log_axis

_METHODS: dict[str, dict[str, Any]] = {
    "NPG": {},
    "TRPO settings": {"damping": 0.1, "cg_iterations": 15, "max_kl": 0.01},
    "diagonal Fisher": {"_target_": f"{__name__}.Diagonal"},
    "empirical Fisher": {"_target_": f"{__name__}.Empirical"},
    "Adam": {},
}
_ANGLES = 10  # in a run, since each takes an undamped solve


class Diagonal(npg.NPG):
    """NPG with F's diagonal in the place of F."""

    def direction(self, F: npg.Fisher, target: Tensor, damping: float) -> npg.CGResult:
        w = F.gradient(target) / (F.to_dense().diagonal() + damping).clamp(min=1e-300)
        return npg.CGResult(w, "converged", 0, 0.0, "diagonal")


class Empirical(npg.NPG):
    """NPG with the second moment of the pairs' gradients, Σ ν (yψ)(yψ)ᵀ, scaled to F's size."""

    def direction(self, F: npg.Fisher, target: Tensor, damping: float) -> npg.CGResult:
        at = self.evaluate()
        policy = self.policy
        assert isinstance(policy, npg.NeuralPolicy)
        weights = at.visitation[:, None] * at.pi * target.square()
        if not weights.any():
            return super().direction(F, target, damping)
        s, a = (weights > 0).nonzero().T
        batch = {"weights": weights[s, a] / weights.sum(), "actions": a, "mask": self.mdp.mask[s]}
        moment = npg.module_fisher(
            policy.net, policy.observations[s], output=policy.output, **batch
        )
        return moment.solve(F.gradient(target), damping=damping, solver="dual")


@uses(*TRAINING, "critic")
def run(config: Config, folder: Path, seeds: int, adam_steps: int, adam_lr: float) -> None:
    require_npg(config)
    mdp = build_mdp(config)
    results = Results(folder, "neural")
    if config.mdp.get("rho", "") is None:  # every state counts, as in the other problems
        mdp = build_mdp(replace(config, mdp=config.mdp | {"rho": "uniform"}))
    figure, (by_angle, by_step, by_time) = panels(1, 3, size=(4.8, 4.9))
    policy = build_job(config, mdp).optimizer.policy

    def train(name: str, seed: int, steps: int) -> dict[str, np.ndarray]:
        changed = replace(config, seed=seed, algo=config.algo | _METHODS[name])
        optimizer = build_job(changed, mdp).optimizer
        step = adam_step(optimizer, adam_lr) if name == "Adam" else optimizer.step
        return _train(optimizer, step, steps)

    rows = []
    unverified = 0
    for colour, name in zip(COLOURS, _METHODS, strict=False):
        if name == "empirical Fisher" and not isinstance(
            getattr(policy, "observations", None), Tensor
        ):
            print("The empirical Fisher is left out: here it needs a network on one array")
            continue
        steps = steps_of(adam_steps if name == "Adam" else config.steps)
        if name == "TRPO settings":  # its damping makes for slow progress, so it gets more steps
            steps *= 4
        train(name, config.seed, 1)  # each method uses parts of torch that load slowly, once
        finals: list[tuple[float, ...]] = []
        for seed in range(config.seed, config.seed + max(seeds, 1)):
            curve = train(name, seed, steps)
            unverified += int(curve.pop("unverified").sum())
            results.add(f"{name}/seed={seed}", curve)
            gaps = positive(curve["error/value"])
            angles = curve["angle"]
            style = {
                "color": colour,
                "alpha": 0.8,
                "linewidth": 1.2,
                "label": None if finals else name,
            }
            known = np.flatnonzero(~np.isnan(angles))
            by_angle.plot(known, angles[known], marker=".", **style)
            by_step.plot(np.arange(1, len(gaps)), gaps[1:], **style)
            by_time.plot(curve["seconds"][1:], gaps[1:], **style)
            finals.append((curve["error/value"][-1], curve["seconds"][-1], np.nanmedian(angles)))
        rows.append([name, len(gaps) - 1, *np.median(finals, 0).tolist()])
    print(table(["method", "steps", "median gap", "median seconds", "median angle"], rows))
    if unverified:
        print(f"{unverified} angles are left out: the undamped direction could not be verified")
    by_angle.set(xlabel="step", ylabel="degrees, in F's metric", xscale="log", ylim=(0, None))
    by_angle.set_title("The step's angle to the exact F†∇V")
    log_axis(by_step, "step", GAP, "By steps, one line for each seed", x="log")
    log_axis(by_time, "seconds", GAP, "By time", x="log")
    results.finish(figure)


def adam_step(problem: npg.PolicyOptimizer, lr: float) -> Callable[[], float]:
    """Return a function that takes a step of Adam on the exact gradient.

    That function returns the value before its step.
    """
    adam = torch.optim.Adam(problem.policy.parameters(), lr, maximize=True)

    def step() -> float:
        adam.zero_grad()
        value = npg.evaluate(problem.mdp, problem.policy(), problem.tau).value
        value.backward()
        adam.step()
        return value.item()

    return step


def _train(
    optimizer: npg.PolicyOptimizer, step: Callable[[], Any], steps: int
) -> dict[str, np.ndarray]:
    """Return the gap and the time spent after each step, and at some steps the angle."""
    mdp = optimizer.mdp
    policy = optimizer.policy
    tau = optimizer.tau
    best = mdp.rho @ npg.solve(mdp, tau, tol=None).v
    gaps, seconds, unverified = np.zeros((3, steps + 1))
    angles = np.full(steps + 1, math.nan)
    measured = np.geomspace(1, steps, _ANGLES).round()

    def theta() -> Tensor:
        return (
            parameters_to_vector(p for p in policy.parameters() if p.requires_grad)
            .detach()
            .double()
        )

    gaps[0] = best - optimizer.evaluate().value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npg.ConvergenceWarning)  # TRPO stops CG short on purpose
        for t in range(1, steps + 1):
            if t in measured:
                before = theta()
                F = npg.fisher(mdp, policy)
                exact = npg.natural_gradient(mdp, policy, tau)
            start = time.perf_counter()
            step()
            seconds[t] = seconds[t - 1] + time.perf_counter() - start
            gaps[t] = best - optimizer.evaluate().value
            if t in measured:
                unverified[t] = not exact.converged
                angles[t] = (
                    _angle(F, theta() - before, exact.direction) if exact.converged else math.nan
                )
    return {"error/value": gaps, "seconds": seconds, "angle": angles, "unverified": unverified}


def _angle(F: npg.Fisher, u: Tensor, w: Tensor) -> float:
    cosine = u @ (F @ w) / (u @ (F @ u) * (w @ (F @ w))).sqrt()
    return math.degrees(cosine.clamp(-1, 1).arccos())
