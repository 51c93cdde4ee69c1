"""A known model as a Gymnasium environment, single and vectorised."""

import json
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

import torchnpg._inputs.checks as check
from torchnpg.mdp.model import MDP
from torchnpg.sampling.environments.simulator import Simulator
from torchnpg.sampling.environments.vector import Storable

Info = dict[str, Any]


class _Model:
    """What the two forms share: the model, how a state is observed, and the time limit."""

    def _describe(self, mdp: MDP, observations: Any, limit: int | None) -> spaces.Space:
        if not isinstance(mdp, MDP):
            raise ValueError(f"mdp must be an MDP, got {type(mdp).__name__}")
        self.mdp = mdp
        self._simulator = Simulator(mdp)
        self._masks = self._simulator.mask.astype(np.int8)  # as Discrete.sample takes them
        self.max_episode_steps = (
            None if limit is None else check.integer(limit, "max_episode_steps")
        )
        self.observations = None if observations is None else _checked(observations, mdp.n_states)
        table = self.observations
        if table is None:
            return spaces.Discrete(mdp.n_states)
        if table.dtype == np.uint8:
            return spaces.Box(0, 255, table.shape[1:], np.uint8)
        low = table.min()
        high = table.max()
        return spaces.Box(low, high if high > low else low + 1, table.shape[1:], table.dtype.type)

    def _observe(self, states: np.ndarray) -> np.ndarray:
        return states.copy() if self.observations is None else self.observations[states]

    def _out_of_time(self, elapsed: Any) -> Any:
        return elapsed >= (self.max_episode_steps or np.inf)


class ModelEnv(_Model, gymnasium.Env):
    """A known model as one environment. `info` has the `state`'s index and its `action_mask`."""

    def __init__(self, mdp: MDP, observations: Any = None, limit: int | None = None) -> None:
        self.observation_space = self._describe(mdp, observations, limit)
        self.action_space = spaces.Discrete(mdp.n_actions)
        arguments = {"mdp": mdp, "observations": self.observations, "limit": limit}
        self.spec = EnvSpec(
            "torchnpg/MDP-v0",
            f"{__name__}:ModelEnv",
            kwargs=arguments,
            vector_entry_point=f"{__name__}:ModelVectorEnv",
        )
        self._state: np.ndarray | None = None
        self._elapsed = 0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self._state = self._simulator.start(1, self.np_random)
        self._elapsed = 0
        return self._observe(self._state)[0], self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        actions = np.asarray(action).reshape(-1)
        self._state, reward = self._simulator.step(self._current(), actions, self.np_random)
        self._elapsed += 1
        terminated = bool(self._simulator.terminal[self._state[0]])
        truncated = not terminated and bool(self._out_of_time(self._elapsed))
        return self._observe(self._state)[0], float(reward[0]), terminated, truncated, self._info()

    def action_masks(self) -> np.ndarray:
        """Return the current action mask, as sb3-contrib's MaskablePPO expects."""
        return self._simulator.mask[self._current()][0]

    def _current(self) -> np.ndarray:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        return self._state

    def _info(self) -> Info:
        return {"state": int(self._current()[0]), "action_mask": self._masks[self._current()][0]}


class ModelVectorEnv(_Model, VectorEnv, Storable):
    """A known model as a vector environment that steps by NumPy, in any of the autoreset modes."""

    def __init__(
        self,
        mdp: MDP,
        observations: Any = None,
        limit: int | None = None,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.num_envs = check.integer(num_envs, "num_envs")
        if not isinstance(autoreset_mode, AutoresetMode):
            check.one_of(autoreset_mode, "autoreset_mode", [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self.single_observation_space = self._describe(mdp, observations, limit)
        self.single_action_space = spaces.Discrete(mdp.n_actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._states = np.full(self.num_envs, -1)
        self._elapsed = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        chosen = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        self._restart(chosen)
        return self._observe(self._states), self._info(chosen)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Info]:
        waiting = self._ended
        if self._states.min() < 0:
            raise gymnasium.error.ResetNeeded("call reset before step")
        if waiting.any():
            if self.autoreset_mode is AutoresetMode.DISABLED:
                raise gymnasium.error.ResetNeeded(
                    "reset the sub-environments that ended, by reset_mask"
                )
            actions = np.where(waiting, self._masks[self._states].argmax(1), actions)
        self._states, reward = self._simulator.step(
            self._states, np.asarray(actions), self.np_random
        )
        self._elapsed += 1
        if waiting.any():
            self._restart(waiting)
            reward[waiting] = 0.0
        terminated = self._simulator.terminal[self._states] & ~waiting
        truncated = self._out_of_time(self._elapsed) & ~terminated
        self._ended = ended = terminated | truncated
        final: Info = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            last = np.full(self.num_envs, None, object)
            for i, observation in zip(
                np.flatnonzero(ended), self._observe(self._states[ended]), strict=True
            ):
                last[i] = observation
            final = {"final_obs": last, "final_info": self._info(ended)}
            final |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
            self._restart(ended)
        info = self._info(np.ones(self.num_envs, bool)) | final
        return self._observe(self._states), reward, terminated, truncated, info

    def state_dict(self) -> dict[str, Any]:
        return {
            "states": torch.tensor(self._states),
            "elapsed": torch.tensor(self._elapsed),
            "ended": torch.tensor(self._ended),
            "random": json.dumps(self.np_random.bit_generator.state),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._states, self._elapsed, self._ended = (
            state[key].cpu().numpy().copy() for key in ("states", "elapsed", "ended")
        )
        self.np_random.bit_generator.state = json.loads(state["random"])

    def _restart(self, chosen: np.ndarray) -> None:
        self._states[chosen] = self._simulator.start(int(chosen.sum()), self.np_random)
        self._elapsed[chosen] = 0
        self._ended = self._ended & ~chosen

    def _info(self, present: np.ndarray) -> Info:
        return {
            "state": self._states.copy(),
            "_state": present.copy(),
            "action_mask": self._masks[self._states],
            "_action_mask": present.copy(),
        }


def _checked(observations: Any, n_states: int) -> np.ndarray:
    """Return a copy [S, ...] of the observations, in their own dtype if Gymnasium has it."""
    values = check.as_tensor(observations, "observations", "cpu").detach()
    if values.ndim == 0 or len(values) != n_states or values.numel() == 0:
        raise ValueError(f"observations must have {n_states} rows, got shape {list(values.shape)}")
    check.require_finite(values, "observations")
    original = observations if isinstance(observations, torch.Tensor) else np.asarray(observations)
    dtype = str(original.dtype).removeprefix("torch.")
    if dtype not in ("uint8", "float32"):
        dtype = "int64" if "int" in dtype else "float64"
    return (values[:, None] if values.ndim == 1 else values).numpy().astype(dtype, order="C")
