"""A vector environment, whatever its autoreset mode and the form of its `info`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from torchnpg.sampling.environments import wrappers
from torchnpg.sampling.environments.backend import Backend, View
from torchnpg.sampling.environments.boundary import MASK, Boundary, EnvStep


class Storable(ABC):
    """A vector environment of ours, whose episodes are stored as they are."""

    max_episode_steps: int | None

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Vector(Backend):
    """Steps a Gymnasium vector environment, and hides the differences between its kinds."""

    def __init__(self, env: Any, boundary: Boundary) -> None:
        self.env = env
        self.boundary = boundary
        self.count = env.num_envs
        inner = env.unwrapped
        mode = getattr(inner, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = getattr(mode, "value", mode) or "NextStep"
        self._sub_envs = inner.envs if isinstance(inner, SyncVectorEnv) else []
        self._waiting = np.zeros(self.count, bool)
        self.normalisers = wrappers.Normalisers(self._sub_envs, env)
        # A wrapper, or a vector environment of another kind, may take a partial reset for a whole.
        self.can_cut = self._mode == "Disabled" or type(env) in (SyncVectorEnv, AsyncVectorEnv)
        self.limit = env.max_episode_steps if isinstance(env, Storable) else None
        self.limit = wrappers.time_limit(self._sub_envs[0]) if self._sub_envs else self.limit

        self._masks = wrappers.method_of(env, "action_masks")
        if self._masks is None and wrappers.workers_have(env, "action_masks"):
            self._masks = partial(inner.call, "action_masks")
        methods = [wrappers.method_of(sub_env, "action_masks") for sub_env in self._sub_envs]
        if self._masks is None and any(methods):
            self._masks = lambda: [method and method() for method in methods]

        # The wrappers that normalise rewards, each with the sub-environments that it serves.
        normalisers = enumerate(map(wrappers.reward_normaliser, self._sub_envs))
        self._raw: list[tuple[Any, Any]] = [(i, layer) for i, layer in normalisers if layer]
        if not self._raw and (layer := wrappers.reward_normaliser(env)):
            self._raw = [(slice(None), layer)]
        if wrappers.workers_have(env, "return_rms"):
            boundary.warn_once(
                "rewards are normalised inside the workers, so returns are reported as normalised. "
                "Put gymnasium.wrappers.vector.NormalizeReward around the vector environment"
            )

    def reset(self, seed: int) -> View:
        self._waiting = np.zeros(self.count, bool)
        observations, info = self.boundary.call(self.env, "reset", seed=seed)
        return self._view(observations, info, ~self._waiting)

    def step(self, actions: np.ndarray, wanted: np.ndarray) -> EnvStep:
        boundary = self.boundary
        raw = np.zeros(self.count)
        valid = ~self._waiting

        def note(place: Any, result: Any) -> Any:
            raw[place] += boundary.numbers(result[1], "reward", raw[place].size).squeeze()
            return result

        with ExitStack() as stack:
            for place, layer in self._raw:
                stack.enter_context(wrappers.step_hook_beneath(layer, partial(note, place)))
            if self._mode == "SameStep":
                stack.enter_context(
                    wrappers.step_hook_on(self._sub_envs, _with_own_last_observation)
                )
            observations, reward, terminated, truncated, info = boundary.call(
                self.env, "step", actions
            )
        reward = np.where(valid, boundary.numbers(reward, "reward", self.count), 0.0)
        terminated = valid & boundary.flags(terminated, "terminated", self.count)
        truncated = valid & boundary.flags(truncated, "truncated", self.count)
        ended = terminated | truncated
        restarted = ended & (self._mode == "SameStep")
        self._next = obs, mask = self._view(observations, info, ~ended | restarted)
        self._waiting = ended & (self._mode == "NextStep")
        obs = obs.copy()
        for i in restarted.nonzero()[0]:
            boundary.layout.write(_entry(info, i, "final_obs"), obs[i])
        boundary.layout.require_valid(obs)
        for i in valid.nonzero()[0].tolist() if boundary.watched else ():
            boundary.watch(_entry(info, i, "final_info") if restarted[i] else _row(info, i))
        raw = raw * valid if self._raw else reward
        return EnvStep(obs, mask, reward, raw, terminated, truncated, valid)

    def restart(self, ended: np.ndarray, cut: np.ndarray, view: View) -> None:
        obs, mask = view
        obs[ended] = self._next[0][ended]
        chosen = cut | (ended & (self._mode == "Disabled"))
        if chosen.any():
            result = self.boundary.call(self.env, "reset", options={"reset_mask": chosen.copy()})
            obs[chosen], mask[chosen] = (x[chosen] for x in self._view(*result, chosen))  # type: ignore[call-arg]

    def state_dict(self) -> dict[str, Any]:
        storable = isinstance(self.env, Storable) and self._mode == "Disabled"
        return {"model": self.env.state_dict()} if storable else {}

    def restore(self, state: dict[str, Any]) -> View | None:
        if not ("model" in state and isinstance(self.env, Storable)):
            return None
        self.env.load_state_dict(state["model"])
        return state["obs"].numpy().copy(), state["mask"].numpy().copy()

    def close(self) -> None:
        self.env.close()

    def _view(self, observations: Any, info: Any, acting: np.ndarray) -> View:
        """Return the encoded observations, with masks for the `acting` sub-environments."""
        obs = self.boundary.layout.encode(observations, self.count)
        mask = self.blank()[1]
        if isinstance(self.env, Storable):  # which may have many thousands of sub-environments
            mask[acting] = info[MASK][acting] if MASK in info else True
            return obs, mask
        in_observations = observations.get(MASK) if isinstance(observations, Mapping) else None
        from_method = self._masks() if self._masks else None
        for i in acting.nonzero()[0].tolist():
            sub_env = None if in_observations is None else {MASK: _at(in_observations, i)}
            method = None if from_method is None else partial(from_method.__getitem__, i)
            mask[i] = self.boundary.mask(sub_env, {MASK: _entry(info, i, MASK)}, method)
        return obs, mask


def _with_own_last_observation(result: Any) -> Any:
    """Copy an episode's last observation.

    Gymnasium reads it only after the reset, which may have changed it in place.
    """
    is_last = len(result) == 5 and (result[2] or result[3])
    return (copy.deepcopy(result[0]), *result[1:]) if is_last else result


def _at(batch: Any, i: int) -> Any:
    return tuple(part[i] for part in batch) if isinstance(batch, tuple) else batch[i]


def _entry(info: Any, i: int, key: str) -> Any:
    """Return sub-environment i's `info[key]`, or None, from a list of dicts or a dict of arrays."""
    if not isinstance(info, Mapping):
        return info[i].get(key) if info else None
    if key not in info or not info.get(f"_{key}", {i: True})[i]:
        return None
    value = info[key]
    if isinstance(value, Mapping):
        return _row(value, i)
    return value[i] if np.ndim(value) else value


def _row(info: Any, i: int) -> Any:
    if not isinstance(info, Mapping):
        return info[i] if info else None
    return {key: _entry(info, i, key) for key in info if not str(key).startswith("_")}
