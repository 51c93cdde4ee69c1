"""A batch with its advantages, as an update rule is given it."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.policies.families import Family
from torchnpg.policies.softmax import trainable
from torchnpg.sampling.actor import Actor

_ALL = slice(None)


@dataclass(frozen=True)
class Experience:
    """A batch of N transitions with their advantages. Its tensors are in float64.

    Attributes:
        actor: the policy to update.
        old_policy: the distributions that acted.
        actions: their samples, flat, before any bijection or bound was applied.
        advantages: [N], by GAE on the soft reward r − τ log π, or r − τ log(π/π_ref).
        weights: [N], summing to 1: equal, or with weighting="discounted" proportional to γᵗ.
        total_weight: the batch's total discount weight, relative to that of recent batches.
        obs, mask: the encoded observations and the action masks, as `actor.policy` takes them.
        rows: for each transition, its row in `obs` and `mask`. Equal states may share a row.
        time: for each transition, the number of steps since its episode began.
        step, env_steps: the numbers of updates and of transitions before this batch.
        certify: whether the rule should check its own step, if it can.
    """

    actor: Actor
    settings: Settings
    tau: float
    old_policy: Family
    actions: Tensor
    advantages: Tensor
    weights: Tensor
    total_weight: float
    time: np.ndarray
    obs: np.ndarray
    mask: np.ndarray
    rows: np.ndarray
    step: int
    env_steps: int
    certify: bool

    @property
    def parameters(self) -> list[nn.Parameter]:
        """The policy's trainable parameters θ."""
        return trainable(self.actor.network)

    def copy(self) -> "Experience":
        """Return the same batch in arrays of its own, which a user's rule may change in place."""
        names = ("actions", "advantages", "weights", "time", "obs", "mask", "rows")
        copies = {name: copy.deepcopy(getattr(self, name)) for name in names}
        return replace(self, old_policy=type(self.old_policy)(self.old_policy.z.clone()), **copies)

    @cached_property
    def old_log_probs(self) -> Tensor:
        """The log-probability of each action under `old_policy`, [N]."""
        return self.old_policy.log_prob(self.actions).sum(1)

    @cached_property
    def _features(self) -> Tensor:
        return self.actor.features(
            torch.from_numpy(self.obs).to(self.actor.device), self.actor.dtype
        )

    def policy(self, indices: Any = _ALL) -> Family:
        """Return the policy's present distributions at these transitions, differentiable in θ."""
        rows = self.rows[indices]
        z = self.actor.parameters_from(self._features[torch.as_tensor(rows)])
        return self.actor.distributions(z.cpu(), self.mask[rows])

    def log_probs(self, indices: Any = _ALL) -> Tensor:
        """Return the present log-probabilities of the actions taken, differentiable in θ."""
        return self.policy(indices).log_prob(self.actions[indices]).sum(1)
