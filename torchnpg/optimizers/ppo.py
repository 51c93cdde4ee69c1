"""Proximal policy optimization on a known model, with exact expectations."""

from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.adam import adam_state, adam_step, loss_gradients
from torchnpg.optimizers.base import PolicyOptimizer, Step, built_in
from torchnpg.optimizers.critics import Critic
from torchnpg.values.evaluation import Evaluation, scaled_advantage

DEFAULT_ETA = 0.01


def clipped_objective(log_ratio: Tensor, advantages: Tensor, clip: float) -> Tensor:
    """Return min(ρ·A, clip(ρ, 1 − ε, 1 + ε)·A) for each entry, where ρ = π/π_old and ε = `clip`."""
    ratio = log_ratio.exp()
    return torch.minimum(ratio * advantages, ratio.clamp(1 - clip, 1 + clip) * advantages)


@built_in
class PPO(PolicyOptimizer):
    """PPO (Schulman et al., 2017): each step is `epochs` steps of Adam on the clipped objective

        E_{s∼d} [E_{a∼π_old} min(ρ·A_τ, clip(ρ)·A_τ) − τ·KL(π ‖ π_old)],    ρ = π/π_old.

    The soft advantage A_τ holds −τ log π_old, and the KL term turns that into the entropy of π. At
    π = π_old the objective's gradient is (1 − γ)·∇V_τ, so τ and a reference mean what they do for
    NPG.

    Args:
        eta: Adam's step size.
        clip: the ε of the clipping. Moving ρ beyond 1 ± ε does not raise the objective.
    """

    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        tau: float,
        eta: float = DEFAULT_ETA,
        clip: float = 0.2,
        epochs: int = 10,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        super().__init__(
            policy,
            mdp,
            tau=tau,
            critic=critic,
            seed=seed,
            reference=reference,
            lr=check.positive(eta, "eta"),
            clip=check.positive(clip, "clip"),
            epochs=check.integer(epochs, "epochs"),
        )

    @torch.enable_grad()
    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        group = self.param_groups[0]
        mdp = evaluation.mdp
        advantages = mdp.discounting.scale * scaled_advantage(evaluation, q)
        old_log_pi = evaluation.log_pi.masked_fill(~mdp.mask, 0)
        parameters = group["params"]
        for p in parameters:
            if not self.state[p]:
                self.state[p] = {key: x for key, (x,) in adam_state([p]).items()}
        moments = {
            key: [self.state[p][key] for p in parameters] for key in self.state[parameters[0]]
        }
        # `load_state_dict` casts the step counts to the parameters' dtype, but Adam needs float32.
        moments["state_steps"] = [count.float() for count in moments["state_steps"]]
        for _ in range(group["epochs"]):
            log_pi = self.policy()
            log_ratio = log_pi.masked_fill(~mdp.mask, 0) - old_log_pi
            clipped = evaluation.pi * clipped_objective(log_ratio, advantages, group["clip"])
            objective = clipped - evaluation.tau * log_pi.exp() * log_ratio
            loss = -evaluation.visitation @ objective.sum(1)
            adam_step(parameters, loss_gradients(loss, parameters), moments, group["lr"])
        for p, count in zip(parameters, moments["state_steps"], strict=True):
            self.state[p]["state_steps"] = count
        return Step()
