"""Copies of an environment as a stream of transitions, with the books kept on their episodes."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchnpg._checks as check
from torchnpg.sampling.environments.backend import Backend
from torchnpg.sampling.environments.boundary import require_choice
from torchnpg.sampling.environments.wrappers import Statistics

_SAVED = ("codes", "mask", "time", "earned", "cut_at")


@dataclass(frozen=True)
class Transition:
    """One step of every copy.

    Attributes:
        raw: the reward before any wrapper has normalised it. Returns are sums of these.
        following: the codes of the observation that the action led to, even if a reset followed.
        ended: terminated, truncated, or cut short to put the copies out of step.
        valid: False for a copy that spent the step on a reset, which is no transition.
        finished: ended, but not cut. `returns` and `lengths` are of these episodes, in order.
    """

    reward: np.ndarray
    raw: np.ndarray
    following: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    valid: np.ndarray
    finished: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


class Stream:
    """`codes`, `mask`, `time` and `earned` describe each copy's episode so far.

    Where episodes have one length and outlast a batch, copies that begin together would show each
    batch a single slice of the episode. So they are put out of step: once, copy i of n has its
    episode cut at i/n of that length, and continued by the critic as after any truncation.

    Attributes:
        horizon: the steps in a batch; None leaves the copies in step.
    """

    def __init__(self, backend: Backend, horizon: int | None = None) -> None:
        self.backend, self.horizon, self.count = backend, horizon, backend.count
        self.layout, self.actions = backend.boundary.layout, backend.boundary.actions
        self._running = self._begun = False
        self._saved: dict[str, Any] | None = None

    def reset(self, seed: int) -> None:
        self.drop()
        self.codes, self.mask = self.backend.reset(seed)
        self.time, self.earned = np.zeros(self.count, np.int64), np.zeros(self.count)
        self.cut_at = np.zeros(self.count, np.int64)  # 0 for never
        self._stagger(self.backend.limit if self.backend.can_cut else None, self.time == 0)
        self._running = self._begun = True

    def drop(self) -> None:
        """Forget the episodes under way."""
        if self._saved and self._saved.get("statistics"):
            self.backend.normalisers.impose(self._saved["statistics"])
        self._running, self._saved = False, None

    def resume(self, seed: int) -> None:
        """Go on from where the episodes are, or from a loaded state; failing those, from `seed`."""
        if (state := self._saved) is not None and (view := self.backend.restore(state)):
            self.codes, self.mask = view
            self.time, self.earned = (state[key].numpy().copy() for key in ("time", "earned"))
            self.cut_at = state.get("cut_at", 0 * state["time"]).numpy().copy()
            self._running, self._saved = True, None
        elif state is not None:
            message = "the episodes under way could not be restored, so new ones are started"
            warnings.warn(message, stacklevel=4)
        if not self._running:
            self.reset(seed)

    def allowed(self) -> np.ndarray:
        """`mask`, once it is known to leave each copy an action."""
        require_choice(self.mask, self.actions)
        return self.mask

    def step(self, actions: np.ndarray, wanted: np.ndarray | None = None) -> Transition:
        """`actions` [copies, G] are in the policy's own terms."""
        wanted = np.ones(self.count, bool) if wanted is None else wanted.copy()
        out = self.backend.step(self.actions.for_env(actions), wanted)
        if not np.isfinite(out.reward).all():
            i = int(np.isfinite(out.reward).argmin())
            raise ValueError(
                f"the environment gave a reward of {check.describe(out.reward[i])} at step "
                f"{self.time[i] + 1} of an episode; it must be finite"
            )
        time, earned = self.time + out.valid, self.earned + out.raw
        finished = out.terminated | out.truncated
        cut = (time == self.cut_at) & out.valid & ~finished
        self.codes, self.mask, self.time, self.earned = out.codes, out.mask, time, earned
        if (ended := finished | cut).any():
            self.codes = out.codes.copy()
            self.backend.restart(finished, cut, (self.codes, self.mask))
            self.time, self.earned = np.where(ended, 0, time), np.where(ended, 0.0, earned)
            self.cut_at = np.where(ended, 0, self.cut_at)
            if 2 * finished.sum() > self.count and np.ptp(time[finished]) == 0:
                self._stagger(int(time[finished][0]), finished)
        figures = out.terminated, ended, out.valid, finished, earned[finished], time[finished]
        return Transition(out.reward, out.raw, out.codes, *figures)

    def _stagger(self, length: int | None, together: np.ndarray) -> None:
        if self.horizon and length and length > self.horizon and (count := together.sum()) > 1:
            if self.backend.can_cut:
                self.cut_at[together] = np.arange(count) * length // count
            else:
                self.backend.boundary.tell(
                    f"the copies move in step through episodes of {length} steps, so a batch sees "
                    "one slice of them, and this vector environment cannot restart one copy alone. "
                    "Pass a function that makes a single environment, or raise batch_size"
                )

    def statistics(self) -> Statistics:
        """Of the wrappers that normalise."""
        return (self._saved or {}).get("statistics") or self.backend.normalisers.read()

    def state_dict(self) -> dict[str, Any] | None:
        """The episodes under way; None before the first."""
        if self._saved is not None or not self._begun:
            return self._saved
        state: dict[str, Any] = {"statistics": self.statistics()}
        if self._running:
            state |= {key: torch.tensor(getattr(self, key)) for key in _SAVED}
            state |= self.backend.state_dict()
        return state

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """The environment itself is not touched until `resume`."""
        if state and "codes" in state:
            found = (*state["mask"].shape, self.layout.values(state["codes"]).shape[1])
            if found != (own := (self.count, self.actions.mask_size, self.layout.size)):
                raise ValueError(
                    f"the state has (copies, actions, observed numbers) = {found}, but this agent "
                    f"has {own}"
                )
        self._running, self._begun, self._saved = False, state is not None, state
