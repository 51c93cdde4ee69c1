"""A vector environment as a stream of checked transitions, whatever its autoreset mode."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchnpg._checks as check
from torchnpg.sampling.environments.codes import Layout
from torchnpg.sampling.environments.sources import count_actions

_SAVED = ("codes", "mask", "time", "earned")


@dataclass(frozen=True)
class Transition:
    """One step of every copy.

    Attributes:
        following: the codes of the observation that the action led to, even if a reset followed.
        valid: False for a copy that spent the step on a reset, which is no transition.
        returns, lengths: those of the episodes in `ended`, in order.
    """

    reward: np.ndarray
    following: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    valid: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


class Stream:
    """`codes`, `mask`, `time` and `earned` describe each copy's episode so far."""

    def __init__(self, env: Any) -> None:
        self.env, self.layout = env, Layout(env.single_observation_space)
        self.shape = env.num_envs, count_actions(env.single_action_space)
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = getattr(mode, "value", mode) or "NextStep"
        self._first_action = int(env.single_action_space.start)
        self._running = False
        self._saved: dict[str, Any] | None = None

    def reset(self, seed: int) -> None:
        self._running, self._saved = False, None
        observations, info = self.env.reset(seed=seed)
        self.codes, self.mask = self.layout.codes(observations), self._mask_in(info)
        self.time, self.earned = np.zeros(self.shape[0], np.int64), np.zeros(self.shape[0])
        self.waiting = np.zeros(self.shape[0], bool)
        self._running = True

    def resume(self, seed: int) -> None:
        """Go on from where the episodes are, or from a loaded state; failing those, from `seed`."""
        if self._saved is not None:
            self._running = self._restore(self._saved)
            self._saved = None
            if not self._running:
                warnings.warn(
                    "the episodes under way could not be restored, so new ones are started",
                    stacklevel=4,
                )
        if not self._running:
            self.reset(seed)

    def step(self, actions: np.ndarray) -> Transition:
        observations, reward, terminated, truncated, info = self.env.step(
            actions + self._first_action
        )
        valid = ~self.waiting
        reward = np.where(valid, np.asarray(reward, np.float64), 0.0)
        if not np.isfinite(reward).all():
            i = int(np.flatnonzero(~np.isfinite(reward))[0])
            raise ValueError(
                f"the environment gave a reward of {check.describe(reward[i])} at step "
                f"{self.time[i] + 1} of an episode; it must be finite"
            )
        terminated = np.asarray(terminated, bool) & valid
        ended = terminated | (np.asarray(truncated, bool) & valid)
        codes = following = self.layout.codes(observations)
        mask = self._mask_in(info)
        if self._mode == "NextStep":
            self.waiting = ended
            mask[ended] = True  # the next action is ignored
        elif ended.any() and self._mode == "SameStep":
            following = codes.copy()
            for row in np.flatnonzero(ended):
                following[row] = self.layout.codes(info["final_obs"][row], batched=False)[0]
        elif ended.any():
            observations, info = self.env.reset(options={"reset_mask": ended.copy()})
            codes = np.where(ended[:, None], self.layout.codes(observations), codes)
            mask[ended] = self._mask_in(info)[ended]

        time, earned = self.time + valid, self.earned + reward
        self.codes, self.mask = codes, mask
        self.time, self.earned = np.where(ended, 0, time), np.where(ended, 0.0, earned)
        return Transition(reward, following, terminated, ended, valid, earned[ended], time[ended])

    def state_dict(self) -> dict[str, Any] | None:
        """The episodes under way, or None if the environment has no way back to them."""
        if self._saved is not None or not self._running:
            return self._saved
        from torchnpg.sampling.environments.copies import Replayable
        from torchnpg.sampling.environments.model_env import ModelVectorEnv

        state: dict[str, Any] = {key: torch.tensor(getattr(self, key)) for key in _SAVED}
        if type(self.env) is ModelVectorEnv and self._mode == "Disabled":
            return state | {"model": self.env.state_dict()}
        copies = getattr(self.env, "envs", [None])
        if all(isinstance(copy, Replayable) for copy in copies):
            return state | {"episodes": [copy.state_dict() for copy in copies]}
        return None

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """The environment itself is not touched until `resume`."""
        if state is not None:
            found = (*state["mask"].shape, state["codes"].shape[1])
            if found != (own := (*self.shape, self.layout.size)):
                raise ValueError(
                    f"the state has (copies, actions, observed numbers) = {found}, but this agent "
                    f"has {own}"
                )
        self._running, self._saved = False, state

    def _restore(self, state: dict[str, Any]) -> bool:
        self.codes, self.mask, self.time, self.earned = (
            state[key].cpu().numpy().copy() for key in _SAVED
        )
        self.waiting = np.zeros(self.shape[0], bool)
        if "model" in state:
            if not hasattr(self.env, "load_state_dict"):
                return False
            self.env.load_state_dict(state["model"])
            return True
        copies = getattr(self.env, "envs", [None])
        if not all(hasattr(copy, "replay") for copy in copies):
            return False
        for copy, episode, codes in zip(copies, state["episodes"], self.codes, strict=True):
            seen = copy.replay(episode)
            if seen is None or not np.array_equal(self.layout.codes(seen, False)[0], codes):
                return False
        return True

    def _mask_in(self, info: dict[str, Any]) -> np.ndarray:
        mask = np.ones(self.shape, bool)
        if "action_mask" in info:
            present = np.asarray(info.get("_action_mask", mask[:, 0]))
            given = np.asarray(info["action_mask"])[present]
            given = np.array(given.tolist()) if given.dtype == object else given
            if given.shape[1:] != self.shape[1:]:
                raise ValueError(
                    f'info["action_mask"] must have one entry for each of the {self.shape[1]} '
                    f"actions, got shape {list(given.shape[1:])}"
                )
            mask[present] = given != 0
        return mask
