"""The policy as it acts in an agent's environments, under the masks of a model and a reference."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.policies.families import Family
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.environments.boundary import MASK
from torchnpg.sampling.environments.sources import Source
from torchnpg.sampling.reference import Reference


class BehaviourPolicy:
    """An actor on a stream's observations, which in a known MDP are the indices of states.

    Attributes:
        state_obs: for a known MDP, the encoded observation that the actor sees in each state.
    """

    def __init__(self, actor: Actor, source: Source, reference: Any) -> None:
        self.actor = actor
        self.mdp = source.mdp
        self.state_obs: np.ndarray | None = None
        if self.mdp is not None:
            sees_index = source.observations is None
            observations = np.arange(self.mdp.n_states) if sees_index else source.observations
            self.state_obs = actor.layout.encode(observations)
        self.reference = None
        if reference is not None:
            self.reference = Reference(reference, actor, self.mdp, self.state_obs)

        # The actor is used on its own after training, and must keep to the same masks then.
        if self.mdp is None:
            actor.allowed = self.reference.allowed if self.reference else None
        elif source.observations is None:
            actor.allowed = MaskTable(self._allowed_in_model())
        elif not self._allowed_in_model().all():
            actor.outside_masks = [f'info["{MASK}"]']

    def __call__(self, obs: np.ndarray, mask: np.ndarray) -> Family:
        return self.actor.policy(self.observations(obs), self.allowed(obs, mask))

    def for_env(self, samples: np.ndarray) -> np.ndarray:
        return self.actor.for_env(samples)

    def reference_at(self, obs: np.ndarray, mask: np.ndarray) -> Family | None:
        return self.reference(obs, mask) if self.reference else None

    def observations(self, obs: np.ndarray) -> np.ndarray:
        """Return what the actor and the critic see, for a stream's encoded observations."""
        return obs if self.state_obs is None else self.state_obs[obs[:, 0].astype(np.int64)]

    def allowed(self, obs: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return a stream's masks without the actions that the reference rules out."""
        return self.reference.allowed(obs, mask) if self.reference else mask

    @property
    def log_reference(self) -> Tensor | None:
        if self.mdp is None or self.reference is None or self.reference.table is None:
            return None
        return self.reference.table.to(self.mdp.device, copy=True)

    @torch.no_grad()
    def log_pi(self) -> Tensor:
        if self.mdp is None or self.state_obs is None:
            raise ValueError("log_pi needs a known MDP; call agent.policy(observations) for logits")
        policy = self.actor.policy(self.state_obs, self._allowed_in_model(), torch.float64)
        return policy.z[:, 0].to(self.mdp.device)

    def _allowed_in_model(self) -> np.ndarray:
        assert self.mdp is not None
        reference = self.log_reference
        return (self.mdp.mask if reference is None else reference > -math.inf).cpu().numpy()


class MaskTable:
    """The allowed actions [S, A] of a policy that sees the index of a known MDP's state."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table

    def __call__(self, obs: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return mask & self.table[obs[:, 0].astype(np.int64)]
