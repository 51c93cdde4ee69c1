"""What an update rule is given, and what it returns."""

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._attributes as attributes
from torchnpg.fisher.solvers.cg import CGResult
from torchnpg.policies.families import Family
from torchnpg.policies.functional import trainable
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.settings import Settings
from torchnpg.theory.certificate import Certificate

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


@dataclass(frozen=True)
class Update:
    """What a rule reports of one update. Every field is optional.

    Attributes:
        kl: the weighted mean of KL(before ‖ after). If it is None, the agent measures it.
        cg, size, backtracks, rejected: the solve and the line search of a natural gradient step.
        metrics: further numbers to log, each under the tag "rule/<its key>".
    """

    kl: float | None = None
    cg: CGResult | None = None
    size: float | None = None
    backtracks: int = 0
    rejected: bool = False
    certificate: Certificate | None = None
    metrics: dict[str, float] = field(default_factory=dict)


class UpdateRule(ABC):
    """A way to change the policy's parameters, given a batch with advantages.

    A subclass writes `update`. What it keeps in the dict `self.state`, as tensors and plain values,
    is checkpointed, resumed, and put back if a step fails. As in a torch optimizer, a parameter may
    be a key, and a missing key gets an empty dict.

    Attributes:
        settings_used: the `Settings` of the natural gradient step that this rule follows too. The
            agent warns if one of the others is set.
        moves_normalization: whether `update` moves the standardisation of the observations itself.
            Otherwise the agent moves it to the running moments after each update.
    """

    settings_used: tuple[str, ...] = ()
    moves_normalization = False

    @abstractmethod
    def update(self, experience: Experience, rng: np.random.Generator) -> Update | None:
        """Change `experience.parameters` in place. Autograd is on.

        `rng` and the global generators are seeded for this step, so that a run resumes exactly.
        """

    @cached_property
    def state(self) -> dict[Any, Any]:
        return defaultdict(dict)

    def state_dict(self) -> dict[Any, Any]:
        return {key: copy.deepcopy(value) for key, value in self.state.items()}

    def load_state_dict(self, state: dict[Any, Any]) -> None:
        self.state = defaultdict(dict, {key: copy.deepcopy(x) for key, x in state.items()})

    def hyperparameters(self) -> dict[str, Any]:
        """Return the attributes that are plain values. A resumed run must have the same."""
        return attributes.hyperparameters(self)
