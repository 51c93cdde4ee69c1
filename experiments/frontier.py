"""Return against KL to a reference as τ varies: the exact frontier, and where two classes land."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp, build_reference, construct
from torchnpg.tracking import COLOURS, panels, table

from .options import BASIC, steps_of, taus_of, uses
from .results import Results, log_axis

_CURVE_POINTS = 60


@uses(*BASIC, "reference", "features")
def run(config: Config, folder: Path, taus: list[float], width: int) -> None:
    mdp = build_mdp(config)
    results = Results(folder, "frontier")
    taus = taus_of(config.tau, taus)
    reference = build_reference(config, mdp)
    reference = "uniform" if reference is None else reference
    if config.features:
        observations = construct(config.features, {"mdp": mdp, "seed": config.seed})
    elif mdp.grid:
        observations = npg.features.coordinates(mdp)
    else:
        observations = npg.features.random(mdp, 4, config.seed)
    classes = {
        "log-linear": lambda: npg.LogLinearPolicy(mdp, npg.features.per_action(mdp, observations)),
        "neural": lambda: npg.mlp_policy(mdp, observations, width, seed=config.seed),
    }

    def points(values: Any, policy_at: Any) -> dict[str, Any]:
        measured = [_point(mdp, reference, tau, policy_at(tau)) for tau in values]
        return {"tau": values} | {key: [x[key] for x in measured] for key in measured[0]}

    def optimum(tau: float) -> Tensor:
        return npg.solve(mdp, tau, tol=None, reference=reference).log_pi

    figure, (plane, by_tau) = panels(1, 2, size=(5.6, 4.8))
    curve = points(np.geomspace(min(taus) / 2, 4 * max(taus), _CURVE_POINTS), optimum)
    exact = points(taus, optimum)
    axes = ("kl/to_reference", "return/unregularized")
    results.add("exact frontier", curve)
    plane.plot(*(curve[key] for key in axes), color="black", label="exact frontier")
    for tau, *place in zip(taus, *(exact[key] for key in axes), strict=True):
        plane.plot(*place, ".", color="black")
        offset = {"xytext": (-4, 6), "textcoords": "offset points", "ha": "right"}
        plane.annotate(f"τ = {tau:g}", place, fontsize="x-small", **offset)
    rows: list[list[Any]] = [["exact", *row] for row in zip(*exact.values(), strict=True)]
    for colour, marker, (name, make) in zip(COLOURS, "so", classes.items(), strict=False):
        trained = {tau: _trained(mdp, make(), reference, tau, config.steps) for tau in taus}
        landed = points(taus, trained.get)
        results.add(name, landed)
        style = {"color": colour, "marker": marker, "fillstyle": "none", "label": name}
        plane.plot(*(landed[key] for key in axes), linestyle="", markersize=8, **style)
        by_tau.plot(taus, np.maximum(landed["error/value"], 1e-14), **style)
        rows += [[name, *row] for row in zip(*landed.values(), strict=True)]
    rows.sort(key=lambda row: -row[1])
    print(table(["policy", "tau", "KL to the reference", "return", "objective's gap"], rows))
    plane.set(
        xlabel=r"$E_d\,\mathrm{KL}(\pi\,\|\,\pi_{ref})$",
        ylabel="return",
        title="No policy lies above the line",
    )
    plane.legend(frameon=False)
    log_axis(by_tau, "τ", "gap in return − τ·KL/(1−γ)", "How far each class falls short", x="log")
    results.finish(figure)


def _trained(mdp: npg.MDP, policy: Any, reference: Any, tau: float, steps: int | None) -> Tensor:
    eta = mdp.discounting.scale / (2 * tau)
    optimizer = npg.NPG(policy, mdp, tau, eta, "auto", 0.02, reference=reference)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npg.ConvergenceWarning)  # where it lands is measured
        for _ in range(steps_of(steps)):
            optimizer.step()
    return optimizer.evaluate().log_pi


@torch.no_grad()
def _point(mdp: npg.MDP, reference: Any, tau: float, log_pi: Tensor) -> dict[str, float]:
    plain, soft = (npg.evaluate(mdp, log_pi, t, reference=reference).value for t in (0.0, tau))
    best = mdp.rho @ npg.solve(mdp, tau, tol=None, reference=reference).v
    return {
        "kl/to_reference": float(plain - soft) * mdp.discounting.scale / tau,
        "return/unregularized": float(plain),
        "error/value": float(best - soft),
    }
