"""Sub-environments as one stream of transitions, with the length and return of each episode."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchnpg._inputs.checks as check
from torchnpg.sampling.environments.backend import Backend
from torchnpg.sampling.environments.boundary import require_choice
from torchnpg.sampling.environments.wrappers import Statistics, same_statistics

_SAVED = ("obs", "mask", "time", "episode_return", "cut_at")


@dataclass(frozen=True)
class Transition:
    """One step of every sub-environment.

    Attributes:
        raw: the reward before any wrapper has normalised it. Returns are sums of these.
        next_obs: the encoded observation that the action led to, even if a reset followed.
        ended: terminated, truncated, or cut short to stagger the sub-environments.
        valid: False for a sub-environment that spent the step on a reset, which is no transition.
        finished: ended, but not cut. `returns` and `lengths` are of these episodes, in order.
    """

    reward: np.ndarray
    raw: np.ndarray
    next_obs: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    valid: np.ndarray
    finished: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


class Stream:
    """The episodes under way. `obs`, `mask`, `time` and `episode_return` describe each one so far.

    Where episodes have one length and outlast a batch, sub-environments that begin together would
    show each batch a single slice of the episode. So they are staggered: once, sub-environment i of
    n has its episode cut at i/n of that length, and the critic bootstraps as after any truncation.

    Attributes:
        horizon: the steps of each sub-environment in a batch. With None they are not staggered.
        is_unbroken: False once a restored run may have left the path of the run that was saved.
    """

    def __init__(self, backend: Backend, horizon: int | None = None) -> None:
        self.backend = backend
        self.horizon = horizon
        self.count = backend.count
        self.layout = backend.boundary.layout
        self.actions = backend.boundary.actions
        self.is_unbroken = True
        self._running = self._begun = False
        self._saved: dict[str, Any] | None = None

    def reset(self, seed: int) -> None:
        self.drop()
        self.obs, self.mask = self.backend.reset(seed)
        self.time = np.zeros(self.count, np.int64)
        self.episode_return = np.zeros(self.count)
        self.cut_at = np.zeros(self.count, np.int64)  # 0 for never
        self._stagger(self.backend.limit if self.backend.can_cut else None, self.time == 0)
        self._running = self._begun = True

    def drop(self) -> None:
        """Forget the episodes under way."""
        if self._saved and self._saved.get("statistics"):
            self.backend.normalisers.impose(self._saved["statistics"])
        self._running = False
        self._saved = None

    def resume(self, seed: int) -> None:
        """Continue the current or the loaded episodes, or else reset with `seed`."""
        state = self._saved
        view = self.backend.restore(state) if state else None
        if state and view:
            self.obs, self.mask = view
            self.time = state["time"].numpy().copy()
            self.episode_return = state["episode_return"].numpy().copy()
            self.cut_at = state["cut_at"].numpy().copy()
            self._running = True
            self._saved = None
            if state["statistics"] and not same_statistics(state["statistics"], self.statistics()):
                self._break("the normalising wrappers could not be restored exactly")
        elif state is not None:
            self._break("the episodes under way could not be restored, so new ones are started")
        if not self._running:
            self.reset(seed)

    def _break(self, message: str) -> None:
        self.is_unbroken = False
        warnings.warn(message, stacklevel=5)

    def allowed(self) -> np.ndarray:
        """Return `mask`, after checking that it leaves each sub-environment an action."""
        require_choice(self.mask, self.actions)
        return self.mask

    def step(self, actions: np.ndarray, wanted: np.ndarray | None = None) -> Transition:
        """Step each `wanted` sub-environment, with actions in the environment's own form."""
        wanted = np.ones(self.count, bool) if wanted is None else wanted.copy()
        out = self.backend.step(actions, wanted)
        if not np.isfinite(out.reward).all():
            i = int(np.isfinite(out.reward).argmin())
            raise ValueError(
                f"the environment gave a reward of {check.describe(out.reward[i])} at step "
                f"{self.time[i] + 1} of an episode; it must be finite"
            )
        time = self.time + out.valid
        episode_return = self.episode_return + out.raw
        finished = out.terminated | out.truncated
        cut = (time == self.cut_at) & out.valid & ~finished
        self.obs = out.obs
        self.mask = out.mask
        self.time = time
        self.episode_return = episode_return
        ended = finished | cut
        if ended.any():
            self.obs = out.obs.copy()
            self.backend.restart(finished, cut, (self.obs, self.mask))
            self.time = np.where(ended, 0, time)
            self.episode_return = np.where(ended, 0.0, episode_return)
            self.cut_at = np.where(ended, 0, self.cut_at)
            if 2 * finished.sum() > self.count and np.ptp(time[finished]) == 0:
                self._stagger(int(time[finished][0]), finished)
        return Transition(
            reward=out.reward,
            raw=out.raw,
            next_obs=out.obs,
            terminated=out.terminated,
            ended=ended,
            valid=out.valid,
            finished=finished,
            returns=episode_return[finished],
            lengths=time[finished],
        )

    def _stagger(self, length: int | None, together: np.ndarray) -> None:
        if self.horizon and length and length > self.horizon and (count := together.sum()) > 1:
            if self.backend.can_cut:
                self.cut_at[together] = np.arange(count) * length // count
            else:
                self.backend.boundary.warn_once(
                    f"the sub-environments move in step through episodes of {length} steps, so a "
                    "batch sees one slice of them, and this vector environment cannot reset one "
                    "alone. Pass a function that makes a single environment, or raise batch_size"
                )

    def statistics(self) -> Statistics:
        """Return the moments of the normalising wrappers."""
        return (self._saved or {}).get("statistics") or self.backend.normalisers.read()

    def state_dict(self) -> dict[str, Any] | None:
        """Return the state of the episodes under way, or None before the first reset."""
        if self._saved is not None or not self._begun:
            return self._saved
        state: dict[str, Any] = {"statistics": self.statistics()}
        if self._running:
            state |= {key: torch.tensor(getattr(self, key)) for key in _SAVED}
            state |= self.backend.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """Keep a state for `resume`, which is the first to touch the environment."""
        if state and "obs" in state:
            stored = (*state["mask"].shape, self.layout.values(state["obs"]).shape[1])
            expected = (self.count, self.actions.mask_size, self.layout.size)
            if stored != expected:
                raise ValueError(
                    f"the state has (sub-environments, actions, observed numbers) = {stored}, but "
                    f"this agent has {expected}"
                )
        self._running = False
        self._begun = state is not None
        self._saved = state
