"""The paper's Figure 1: PG and NPG on a bandit with three arms.

Many starting policies are run at once, as the states of one MDP with γ = 0.
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import COLOURS, panels, positive

from .options import BASIC, steps_of, taus_of, uses
from .results import ERROR_LOG_PI, Results, log_axis

_STARTS = [
    [0.02, 0.05, 0.93],
    [0.02, 0.9, 0.08],
    [0.9, 0.02, 0.08],
    [0.2, 0.02, 0.78],
    [0.015, 0.3, 0.685],
]
_COLOURS = {"PG": COLOURS[4], "NPG": COLOURS[1]}


@uses(*BASIC, "eta")
def run(config: Config, folder: Path, taus: list[float]) -> None:
    bandit = build_mdp(config)
    if (bandit.n_states, bandit.n_actions, bandit.gamma) != (1, 3, 0):
        raise ValueError(
            "Figure 1 is of a bandit with three arms and gamma = 0; try mdp.rewards=[1,0.5,0]"
        )
    taus = taus_of(config.tau, taus)
    eta = config.eta or 0.1
    results = Results(folder, "bandit")
    figure, axes = panels(len(taus), 3, size=(4.3, 3.9))
    for row, tau in enumerate(taus):
        optimum = npg.solve(bandit, tau).log_pi[0].cpu().numpy()
        for column, (name, colour) in enumerate(_COLOURS.items()):
            ax = axes[3 * row + column]
            errors = axes[3 * row + 2]
            _draw_flow(ax, bandit, name, tau)
            paths = _paths(bandit, name, tau, eta, steps_of(config.steps))
            for start, path in enumerate(paths):
                error = abs(path - optimum).max(1)
                columns = {"log_pi_1": path[:, 0], "log_pi_2": path[:, 1], "error/log_pi": error}
                results.add(f"{name} tau={tau:g}/start {start}", columns)
                ax.plot(
                    path[:, 0], path[:, 1], color=colour, marker="o", markevery=[0], linewidth=2
                )
                style = {"color": colour, "linestyle": "--" if name == "PG" else "-"}
                errors.plot(positive(error), label=None if start else name, **style)
            ax.plot(*optimum[:2], "*", color="black", markersize=13)
            title = f"({chr(97 + 3 * row + column)}) regularized {name}, τ = {tau:g}"
            ax.set(
                xlabel=r"$\log\pi(a_1)$",
                ylabel=r"$\log\pi(a_2)$",
                title=title,
                xlim=(-5, 0),
                ylim=(-5, 0),
            )
        log_axis(
            errors, "step", ERROR_LOG_PI, f"({chr(99 + 3 * row)}) error, τ = {tau:g}, η = {eta:g}"
        )
        errors.legend(frameon=False)
    results.finish(figure)


def _copies(bandit: npg.MDP, pi: Any) -> tuple[npg.MDP, npg.TabularPolicy]:
    count = len(pi)
    stay = scipy.sparse.kron(scipy.sparse.eye_array(count), np.ones((3, 1)), format="csr")
    mdp = npg.MDP(stay, bandit.r.expand(count, 3), 0.0, device=bandit.device)
    return mdp, npg.TabularPolicy(mdp, np.log(pi))


def _paths(bandit: npg.MDP, name: str, tau: float, eta: float, steps: int) -> np.ndarray:
    mdp, policy = _copies(bandit, _STARTS)
    # Each copy has the weight ρ(s) = 1/S in the plain gradient, which the Fisher matrix cancels.
    optimizer = (
        npg.NPG(policy, mdp, tau, eta)
        if name == "NPG"
        else npg.PolicyGradient(policy, mdp, tau, eta * mdp.n_states)
    )
    iterates = [optimizer.evaluate().log_pi]
    for _ in range(steps):
        optimizer.step()
        iterates.append(optimizer.evaluate().log_pi)
    return torch.stack(iterates, 1).cpu().numpy()


def _draw_flow(ax: Any, bandit: npg.MDP, name: str, tau: float) -> None:
    x, y = np.meshgrid(*[np.linspace(-5, 0, 120)] * 2)
    rest = 1 - np.exp(x) - np.exp(y)
    inside = rest > 1e-4
    mdp, policy = _copies(bandit, np.stack([np.exp(x), np.exp(y), rest], 2)[inside])
    w: Tensor = (
        npg.natural_gradient(mdp, policy, tau).direction
        if name == "NPG"
        else npg.policy_gradient(mdp, policy, tau)
    )
    velocity = np.full((*x.shape, 3), np.nan)
    velocity[inside] = npg.fisher(mdp, policy).scores_times(w).cpu().numpy()  # d log π/dt = ψᵀw
    style = {"color": COLOURS[5], "linewidth": 0.7, "density": 0.8, "arrowsize": 0.8}
    ax.streamplot(x, y, velocity[..., 0], velocity[..., 1], **style)
    edge = np.linspace(-5, -1e-3, 400)
    ax.fill_between(edge, np.log1p(-np.exp(edge)), 0, color="0.9", linewidth=0)
    ax.grid(False)
