"""Maximum-causal-entropy inverse RL: learning a reward by Adam, through `solve`."""

from pathlib import Path

import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import panels, positive

from .options import BASIC, regularized, steps_of, uses
from .results import Results, log_axis


def occupancy(mdp: npg.MDP, log_pi: Tensor) -> Tensor:
    """Return d(s)·π(a|s). It does not depend on the reward."""
    return npg.evaluate(mdp, log_pi, 0.0).visitation[:, None] * log_pi.exp()


def learn_reward(
    mdp: npg.MDP, expert: Tensor, tau: float, lr: float, steps: int, tolerance: float
) -> tuple[Tensor, dict[str, list[float]]]:
    """Return a reward whose soft optimum has the `expert`'s occupancy, and the curves on the way.

    Only the model's transitions are used. The loss is the negative log-likelihood of the expert's
    actions, whose gradient is the difference of the two occupancies, over τ.
    """
    reward = torch.zeros_like(mdp.r, requires_grad=True)
    adam = torch.optim.Adam([reward], lr)
    curves: dict[str, list[float]] = {"loss": [], "occupancy_error": []}
    while True:
        log_pi = npg.solve(mdp.with_rewards(reward), tau, tol=None).log_pi
        loss = -expert[mdp.mask] @ log_pi[mdp.mask]
        error = (occupancy(mdp, log_pi.detach()) - expert).abs().sum().item()
        curves["loss"].append(loss.item())
        curves["occupancy_error"].append(error)
        if error <= tolerance or len(curves["loss"]) > steps:
            return reward.detach(), curves
        adam.zero_grad()
        loss.backward()
        adam.step()


@uses(*BASIC)
def run(config: Config, folder: Path, lr: float, tolerance: float) -> bool:
    """The expert is the soft optimum of the model's own reward. Return whether it was matched."""
    mdp = build_mdp(config)
    tau = regularized(config.tau)
    best = npg.solve(mdp, tau, tol=None)
    expert = occupancy(mdp, best.log_pi)
    reward, curves = learn_reward(mdp, expert, tau, lr, steps_of(config.steps), tolerance)
    errors = curves["occupancy_error"]
    is_matched = errors[-1] <= tolerance
    verdict = "within" if is_matched else "NOT within"
    print(f"After {len(errors) - 1} steps, the occupancy is off by {errors[-1]:.1e}")
    print(f"That is {verdict} the tolerance of {tolerance:g}")

    results = Results(folder, "inverse")
    results.add("Adam", curves)
    figure, (by_step, rewards) = panels(1, 2, size=(5.2, 4.4))
    by_step.plot(positive(errors))
    log_axis(by_step, "step of Adam", r"$\|d\pi - d_E\pi_E\|_1$", "The occupancy's error")
    # A reward is determined only up to shaping by a potential, which leaves the advantage as it is.
    learned = npg.solve(mdp.with_rewards(reward), tau, tol=None)
    seen = mdp.mask & mdp.reachable[:, None]
    pairs = {
        "reward": (mdp.r, reward),
        "advantage, Q* − V*": (tau * best.log_pi, tau * learned.log_pi),
    }
    for (name, (true, found)), marker in zip(pairs.items(), "xo", strict=True):
        rewards.plot(true[seen].cpu(), found[seen].cpu(), marker, markersize=4, label=name)
    rewards.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    rewards.set(xlabel="true", ylabel="learned", title="What can be recovered")
    rewards.legend(frameon=False)
    results.finish(figure)
    return is_matched
