"""Four ways to apply F†, each against the closed form, along the closed form's own iterates."""

import math
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import panels, table

from .options import BASIC, steps_of, taus_of, uses
from .results import Results, log_axis

_SOLVERS: dict[str, dict[str, Any]] = {
    "torchnpg": {"solver": "auto"},
    "plain CG": {"solver": "cg"},
    "damped CG": {"solver": "cg", "damping": 0.1, "cg_iterations": 15},  # TRPO's recipe
    "pinv": {"solver": "pinv"},
}
_MOST_PARAMETERS = 1000


@uses(*BASIC, "eta")
def run(config: Config, folder: Path, taus: list[float]) -> None:
    mdp = build_mdp(config)
    results = Results(folder, "solvers")
    taus = taus_of(config.tau, taus)
    if mdp.mask.numel() > _MOST_PARAMETERS:
        warnings.warn(
            f"pinv of {mdp.mask.numel():,} parameters at every step is slow", stacklevel=1
        )
    worst: dict[str, list[float]] = {name: [] for name in _SOLVERS}
    for tau in taus:
        eta = mdp.discounting.scale / tau if config.eta is None else config.eta
        policy = npg.TabularPolicy(mdp)
        optimizer = npg.ClosedFormNPG(policy, mdp, tau, eta)
        gaps: dict[str, list[float]] = {name: [] for name in _SOLVERS}
        for _ in range(steps_of(config.steps)):
            before = optimizer.evaluate().log_pi
            directions = _directions(mdp, policy, tau)
            optimizer.step()
            for name, w in zip(_SOLVERS, directions, strict=True):
                moved = (before + eta * w.view_as(before)).log_softmax(1)
                gap = (
                    (moved - optimizer.evaluate().log_pi)[mdp.mask & mdp.reachable[:, None]]
                    .abs()
                    .max()
                )
                gaps[name].append(gap.nan_to_num(math.inf, math.inf).item())
        for name in _SOLVERS:
            results.add(f"{name}/tau={tau:g}", {"fisher/closed_form_gap": gaps[name]})
            worst[name].append(max(gaps[name]))
    print(table(["tau", *map(str, taus)], [[name, *values] for name, values in worst.items()]))

    figure, (ax,) = panels(size=(6.5, 4.5))
    for marker, (name, values) in zip("osD^", worst.items(), strict=True):
        ax.plot(taus, [min(max(value, 1e-17), 1e8) for value in values], marker=marker, label=name)
    title = "Worst one-step gap to eq. (16); above 1e8 is drawn at 1e8"
    log_axis(ax, "τ", r"$\|\log\pi - \log\pi_{closed}\|_\infty$", title, x="log", floor=1e-18)
    ax.invert_xaxis()
    results.finish(figure)


def _directions(mdp: npg.MDP, policy: npg.TabularPolicy, tau: float) -> list[Tensor]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npg.ConvergenceWarning)  # their failure is what is measured
        return [
            npg.natural_gradient(mdp, policy, tau, **how).direction for how in _SOLVERS.values()
        ]
