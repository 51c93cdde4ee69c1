"""Unregularized NPG with constant, geometric and adaptive steps, each under its published bound.

The first two are from Xiao (arXiv:2201.07443), and the third is from Johnson, Pike-Burke and
Rebeschini (2023). Here η is the step of mirror descent, π' ∝ π·exp(ηQ), which is our η/(1 − γ).
"""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import torchnpg as npg
from torchnpg import functional as fn
from torchnpg.command import Config
from torchnpg.tracking import panels, table

from .options import steps_of, uses
from .results import Results, draw_band, log_axis

GAMMA = 0.9
FLOOR = 1e-13  # Errors below this are rounding.


def constant(log_pi: Tensor, q: Tensor, eta: Tensor) -> Tensor:
    return log_pi + eta[:, None, None] * q


def geometric(log_pi: Tensor, q: Tensor, eta: Tensor, step: int, state: dict[str, Any]) -> Tensor:
    return constant(log_pi, q, eta / (1 - 1 / state["mismatch"]) ** step)


def adaptive(log_pi: Tensor, q: Tensor, step: int) -> Tensor:
    kl_to_greedy = -log_pi.gather(-1, q.argmax(-1, keepdim=True)).amin((1, 2))
    return constant(log_pi, q, kl_to_greedy / GAMMA ** (2 * step + 2))


def mismatch(P: Tensor, r: Tensor, rho: Tensor, state: dict[str, Any]) -> dict[str, Tensor]:
    """Measure ϑ = ‖d*/ρ‖∞/(1 − γ), once. The geometric steps read it from `state`."""
    if not state:
        best = fn.solve(P, r, gamma=GAMMA, tau=0.0).log_pi
        d = fn.evaluate(P, r, best, gamma=GAMMA, tau=0.0, rho=rho).visitation
        state["mismatch"] = (d / rho).amax(-1) / (1 - GAMMA)
    return {"mismatch": state["mismatch"]}


def error_and_bound(name: str, metrics: dict[str, np.ndarray], eta: float) -> tuple[Any, Any]:
    """Return the error that a rule's theorem is about, and its bound, both [models, steps + 1]."""
    k, gap, D0 = metrics["step"], metrics["error/value"], metrics["kl/to_optimal"][:, :1]
    if name == "constant":
        return gap, (D0 / (eta * (1 - GAMMA)) + 1 / (1 - GAMMA) ** 2) / (k + 1)
    if name == "adaptive":
        return metrics["error/v"], GAMMA**k * (metrics["error/v"][:, :1] + 1 / (1 - GAMMA))
    return gap, (1 - 1 / metrics["rule/mismatch"]) ** k * (gap[:, :1] + D0 / (eta * GAMMA))


def log_linear(mdp: npg.MDP, eta: float, steps: int) -> dict[str, np.ndarray]:
    """Take geometric steps through F. In a linear MDP they are the table's, so the bound holds."""
    ratio = mismatch(mdp.P, mdp.r, mdp.rho, {})["mismatch"].item()
    optimizer = npg.NPG(npg.LogLinearPolicy(mdp, mdp.features), mdp, 0.0, eta * (1 - GAMMA))

    def schedule(optimizer: npg.NPG, step: int) -> None:
        optimizer.eta = eta * (1 - GAMMA) / (1 - 1 / ratio) ** step

    metrics = npg.train(optimizer, steps, schedule=schedule, progress=False).metrics
    return metrics | {"rule/mismatch": np.full(steps + 1, ratio)}


@uses("eta", "steps", "seed")
def run(config: Config, folder: Path, models: int, linear_models: int, accuracy: float) -> bool:
    """Return whether every run stayed under its bound."""
    if min(models, linear_models) < 1:
        raise ValueError("experiment.models and experiment.linear_models must be at least 1")
    eta, steps = config.eta or 1.0, steps_of(config.steps)
    mdps = [npg.problems.garnet(gamma=GAMMA, seed=config.seed + i) for i in range(models)]
    updates = [constant, geometric, adaptive]
    study = npg.study(mdps, steps, tau=0, eta=eta, update=updates, metrics=mismatch, progress=False)
    runs = {
        name: {tag: x[:, 0, 0, index] for tag, x in study.metrics.items()}
        for index, name in enumerate(study.axes["update"])
    }
    linear = [npg.problems.linear(gamma=GAMMA, seed=config.seed + i) for i in range(linear_models)]
    each = [log_linear(mdp, eta, steps) for mdp in linear]
    runs["geometric, log-linear"] = {tag: np.stack([x[tag] for x in each]) for tag in each[0]}

    # Eq. (25) gives the τ at which regularized NPG reaches the same accuracy in the original MDP.
    tau = npg.tau_for_epsilon(mdps[0], accuracy)
    soft = npg.study(mdps, steps, tau=tau, fraction=0.5, progress=False).metrics
    best = (runs["constant"]["value"] + runs["constant"]["error/value"])[:, :1]
    gaps = {name: x["error/value"] for name, x in runs.items()}
    gaps[f"regularized, τ = {tau:.1e}"] = best - soft["return/unregularized"][:, 0, 0]

    results = Results(folder, "step_sizes")
    figure, (by_bound, by_gap) = panels(1, 2, size=(5.2, 4.8))
    rows = []
    for name, gap in gaps.items():
        line = draw_band(by_gap, gap.clip(min=FLOOR), name)
        columns = {"error/value": np.median(gap, 0)}
        above = None
        if name in runs:
            error, bound = error_and_bound(name, runs[name], eta)
            above = int((~(error <= bound + FLOOR)).any(1).sum())
            draw_band(by_bound, error.clip(min=FLOOR), name)
            by_bound.plot(np.median(bound, 0), ":", color=line.get_color())
            columns |= {"error": np.median(error, 0), "bound": np.median(bound, 0)}
        reached = np.where((gap <= accuracy).any(1), (gap <= accuracy).argmax(1), np.inf)
        rows.append([name, len(gap), above, float(np.median(reached))])
        results.add(name, columns)
    print(table(["steps", "models", "above the bound", f"median steps to {accuracy:g}"], rows))
    by_gap.axhline(accuracy, color="grey", linewidth=0.8)
    log_axis(by_bound, "step", "error", "Each rule under its bound (dotted)", floor=FLOOR)
    log_axis(by_gap, "step", r"$V^*(\rho) - V(\rho)$", "Beside regularized NPG", "symlog", FLOOR)
    by_gap.set_xlim(left=0)
    results.finish(figure)
    return not any(row[2] for row in rows)
