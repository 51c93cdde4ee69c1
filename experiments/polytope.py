"""The values that the policies of a two-state MDP can have (Dadashi et al., 2019), with paths."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

import torchnpg as npg
from torchnpg import functional as fn
from torchnpg.command import Config
from torchnpg.tracking import COLOURS, panels

from .options import regularized, steps_of, uses
from .results import Results

GAMMA = 0.9
MDP = npg.MDP(
    [[[0.7, 0.3], [0.99, 0.01]], [[0.2, 0.8], [0.99, 0.01]]], [[-0.45, -0.1], [0.5, 0.5]], GAMMA
)
STARTS = [[0.02, 0.02], [0.02, 0.98], [0.98, 0.02], [0.3, 0.5]]  # π(action 0) in each state
Update = Callable[[Tensor], Tensor]


def policies(first_action: Tensor) -> Tensor:
    return torch.stack([first_action, 1 - first_action], -1).log()


def values(log_pi: Tensor, tau: float = 0.0) -> fn.Values:
    return fn.evaluate(MDP.P, MDP.r, log_pi, gamma=GAMMA, tau=tau)


def updates(tau: float, eta: float) -> dict[str, Update]:
    """Return each method's map from the logits θ to the next ones, for a batch of starts."""

    def policy_gradient(theta: Tensor) -> Tensor:
        """It takes ten times NPG's η, since F's entries are at most about 0.1."""
        gradient = torch.func.grad(lambda x: values(fn.log_softmax(x)).value.sum())(theta)
        return theta + 10 * eta * gradient

    return {
        "policy gradient": policy_gradient,
        "NPG": lambda x: fn.npg_step(MDP.P, MDP.r, x, gamma=GAMMA, tau=0.0, eta=eta),
        "regularized NPG": lambda x: fn.npg_step(MDP.P, MDP.r, x, gamma=GAMMA, tau=tau, eta=eta),
        "soft policy iteration": lambda x: fn.spi_update(values(fn.log_softmax(x), tau).q, tau=tau),
    }


def paths(update: Update, steps: int) -> Tensor:
    """Return the unregularized values along the path from each start, [starts, steps + 1, 2]."""
    thetas = [policies(torch.tensor(STARTS, dtype=torch.float64))]
    for _ in range(steps):
        thetas.append(update(thetas[-1]))
    return values(fn.log_softmax(torch.stack(thetas, 1))).v


@uses("tau", "eta", "steps")
def run(config: Config, folder: Path) -> None:
    tau = regularized(config.tau)
    grid = torch.linspace(0, 1, 60, dtype=torch.float64)
    surface = values(policies(torch.cartesian_prod(grid, grid))).v.view(60, 60, 2)
    results = Results(folder, "polytope")
    figure, axes = panels(2, 2, size=(4.0, 3.6))
    for ax, (name, update) in zip(axes, updates(tau, config.eta or 0.02).items(), strict=True):
        for first, second in pairwise(surface):  # strips of policies
            ax.fill(*torch.cat([first, second.flip(0)]).T, color="0.88", linewidth=0.5)
        for start, path in enumerate(paths(update, steps_of(config.steps))):
            results.add(f"{name}/start {start}", {"v_0": path[:, 0], "v_1": path[:, 1]})
            every = 1 if name == "soft policy iteration" else 10
            ax.plot(*path.T, ".-", color=COLOURS[start], linewidth=1, markersize=4, markevery=every)
            ax.plot(*path[0], "o", color=COLOURS[start], markerfacecolor="white")
        goal = fn.solve(
            MDP.P, MDP.r, gamma=GAMMA, tau=0.0 if name in ("policy gradient", "NPG") else tau
        )
        ax.plot(*values(goal.log_pi).v, "*", color="black", markersize=11)
        ax.set(xlabel="$V(s_0)$", ylabel="$V(s_1)$", title=name)
        ax.grid(False)
    results.finish(figure)
