"""Proximal policy optimization from rollouts."""

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._inputs.settings import flag
from torchnpg.optimizers.adam import adam_step, fitting_state, loss_gradients
from torchnpg.optimizers.ppo import clipped_objective
from torchnpg.sampling.experience import Experience
from torchnpg.sampling.rules.base import Update, UpdateRule

_ADAM_EPS = 1e-5


class PPO(UpdateRule):
    """Adam on the clipped objective, over shuffled minibatches, with Stable-Baselines3's defaults.

    The objective of a minibatch is the mean of min(ρÂ, clip(ρ)Â) − τ·KL(π ‖ π_old). The advantages
    Â are those of the soft reward, so τ and a reference mean what they do for NPG. The KL term
    turns the −τ log π_old within Â into the entropy of the new policy.

    Args:
        lr: Adam's step size.
        clip: ρ = π/π_old gains nothing beyond 1 ± clip.
        epochs: the passes over each batch.
        normalize_advantages: standardise them within each minibatch, and scale the KL term alike.
        max_grad_norm: clip each gradient to this norm.
    """

    def __init__(
        self,
        lr: float = 3e-4,
        clip: float = 0.2,
        epochs: int = 10,
        minibatch_size: int = 64,
        normalize_advantages: bool = True,
        max_grad_norm: float | None = 0.5,
    ) -> None:
        self.lr = check.positive(lr, "lr")
        self.clip = check.positive(clip, "clip")
        self.epochs = check.integer(epochs, "epochs")
        self.minibatch_size = check.integer(minibatch_size, "minibatch_size")
        self.normalize_advantages = flag(normalize_advantages, "normalize_advantages")
        self.max_grad_norm = None
        if max_grad_norm is not None:
            self.max_grad_norm = check.positive(max_grad_norm, "max_grad_norm")

    def loss(self, experience: Experience, indices: np.ndarray) -> Tensor:
        """Return the negative of the objective on these transitions."""
        policy = experience.policy(indices)
        log_probs = policy.log_prob(experience.actions[indices]).sum(1)
        advantages = experience.advantages[indices]
        tau = experience.tau
        if self.normalize_advantages and len(indices) > 1:
            deviation = advantages.std().item() + 1e-8
            advantages = (advantages - advantages.mean()) / deviation
            tau = tau / deviation
        log_ratio = log_probs - experience.old_log_probs[indices]
        objective = clipped_objective(log_ratio, advantages, self.clip)
        if tau:
            objective = objective - tau * policy.kl(experience.old_policy[indices]).sum(1)
        weights = experience.total_weight * len(experience.weights) * experience.weights[indices]
        return -(weights * objective).mean()

    def update(self, experience: Experience, rng: np.random.Generator) -> Update:
        parameters = experience.parameters
        size = self.minibatch_size
        self.state["adam"] = fitting_state(self.state.get("adam"), parameters)
        for _ in range(self.epochs):
            order = rng.permutation(len(experience.actions))
            for start in range(0, len(order), size):
                loss = self.loss(experience, order[start : start + size])
                gradients = self._clipped(loss_gradients(loss, parameters))
                adam_step(parameters, gradients, self.state["adam"], self.lr, _ADAM_EPS)
        with torch.no_grad():
            ratio = (experience.log_probs() - experience.old_log_probs).exp()
        return Update(
            metrics={"clip_fraction": ((ratio - 1).abs() > self.clip).double().mean().item()}
        )

    def _clipped(self, gradients: list[Tensor]) -> list[Tensor]:
        if self.max_grad_norm is None:
            return gradients
        norm = torch.cat([g.reshape(-1) for g in gradients]).norm().item()
        factor = self.max_grad_norm / (norm + 1e-6)
        return [g * factor for g in gradients] if factor < 1 else gradients
