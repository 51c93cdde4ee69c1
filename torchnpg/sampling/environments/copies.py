"""Restoring an environment whose state cannot be saved, by playing its episode again."""

from typing import Any

import gymnasium
import numpy as np
import torch

_LONGEST = 100_000  # actions kept for one episode


class Replayable(gymnasium.Wrapper):
    """Seeds every episode and notes its actions, which is all that a seeded episode depends on."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self._seed, self._episode = 0, 0
        self._actions: list[int] | None = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._seed, self._episode = (self._seed, self._episode + 1) if seed is None else (seed, 0)
        return self._begin()

    def step(self, action: Any) -> Any:
        if self._actions is not None:
            self._actions.append(int(action))
            if len(self._actions) > _LONGEST:
                self._actions = None
        return self.env.step(int(action))

    def state_dict(self) -> dict[str, Any]:
        actions = None if self._actions is None else torch.tensor(self._actions, dtype=torch.int64)
        return {"seed": self._seed, "episode": self._episode, "actions": actions}

    def replay(self, state: dict[str, Any]) -> Any:
        """The observation that the noted actions lead to; None if they cannot be played."""
        if state["actions"] is None:
            return None
        self._seed, self._episode = state["seed"], state["episode"]
        observation, _ = self._begin()
        for action in state["actions"].tolist():
            observation, _, terminated, truncated, _ = self.step(action)
            if terminated or truncated:
                return None
        return observation

    def _begin(self) -> Any:
        self._actions = []
        (seed,) = np.random.SeedSequence([self._seed, self._episode]).generate_state(1)
        return self.env.reset(seed=int(seed))
