"""A linear-quadratic problem as a vector environment."""

import json
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from torchnpg.lqr import Problem
from torchnpg.sampling.environments.vector import Storable


class LQRVectorEnv(VectorEnv, Storable):
    """An LQR problem with a Gaussian start and noise. `reset_mask` resets its sub-environments."""

    def __init__(self, problem: Problem, num_envs: int, limit: int) -> None:
        self.num_envs = num_envs
        self.max_episode_steps = limit
        self.metadata = {"autoreset_mode": AutoresetMode.DISABLED}
        self._A, self._B, self._Q, self._R = (
            x.numpy() for x in (problem.A, problem.B, problem.Q, problem.R)
        )
        self._noise = _root(problem.noise)
        self._start = _root(problem.start)
        self.single_observation_space, self.single_action_space = (
            spaces.Box(-np.inf, np.inf, (size,), np.float64) for size in self._B.shape
        )
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._x = np.zeros((num_envs, len(self._A)))
        self._elapsed = np.zeros(num_envs, np.int64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        chosen = (options or {}).get("reset_mask", slice(None))
        self._x[chosen] = self.np_random.standard_normal(self._x[chosen].shape) @ self._start
        self._elapsed[chosen] = 0
        return self._x.copy(), {}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        x = self._x
        u = actions
        reward = -(x @ self._Q * x).sum(1) - (u @ self._R * u).sum(1)
        noise = self.np_random.standard_normal(x.shape) @ self._noise
        self._x = x @ self._A.T + u @ self._B.T + noise
        self._elapsed = self._elapsed + 1
        truncated = self._elapsed == self.max_episode_steps
        return self._x.copy(), reward, np.zeros_like(truncated), truncated, {}

    def state_dict(self) -> dict[str, Any]:
        random = json.dumps(self.np_random.bit_generator.state)
        return {
            "x": torch.tensor(self._x),
            "elapsed": torch.tensor(self._elapsed),
            "random": random,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._x, self._elapsed = (state[key].numpy().copy() for key in ("x", "elapsed"))
        self.np_random.bit_generator.state = json.loads(state["random"])


def _root(covariance: torch.Tensor) -> np.ndarray:
    """Return an S with SᵀS = covariance, which may be singular."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp(min=0).sqrt()).T.numpy()
