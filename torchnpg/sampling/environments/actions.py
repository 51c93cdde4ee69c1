"""An action space, and the map from a policy's own units to the actions that `env.step` takes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.policies.families import padded


class ActionSpace:
    """A policy's actions are flat, [N, entries]: indices from 0, bits, or reals in its own units.

    The environment's action is offset + unit·action, clipped to the bounds.

    Args:
        rescale: for a Box, let the policy's −1 and 1 stand for the bounds. Where there is one
            bound, its 0 stands 1 inside it.
        infinite_bound: a bound of this size or more means none. So does the dtype's largest value.
        learn_constants: keep an entry whose bounds are equal among the policy's actions.

    Attributes:
        counts: the number of choices in each part of a Discrete or MultiDiscrete action.
        parts: the number of entries in the environment's action.
        free: [parts], False for the constant entries of a Box, which the policy leaves out.
        reach: for each free entry of a Box, half of its range in the policy's units, or inf.
    """

    is_stretched = False  # whether `map_onto_bounds` has been called

    def __init__(
        self,
        space: Any,
        rescale: bool = False,
        infinite_bound: float | None = None,
        learn_constants: bool = False,
    ) -> None:
        from gymnasium import spaces

        self.space = space
        self.counts: list[int] = []
        self.offset: Any = 0
        self.unit: Any = 1
        self.is_single = isinstance(space, spaces.Discrete)
        self.is_continuous = isinstance(space, spaces.Box) and np.dtype(space.dtype).kind == "f"
        if self.is_single:
            self.counts = [int(space.n)]
            self.offset = int(space.start)
        elif isinstance(space, spaces.MultiDiscrete):
            self.counts = space.nvec.ravel().tolist()
            self.offset = space.start.ravel()
        elif not (self.is_continuous or isinstance(space, spaces.MultiBinary)):
            raise ValueError(
                f"actions in a {type(space).__name__} space are not supported: {space}. Wrap the "
                "environment so that they are Discrete, MultiDiscrete, MultiBinary or a Box of "
                "floats"
            )
        self.parts = math.prod(space.shape)
        self.mask_size = sum(self.counts)
        self.outputs = self.mask_size or self.parts  # of a network that returns a bare tensor
        self.free = np.ones(self.parts, bool)
        if not self.parts:
            raise ValueError(f"the action space {space} is empty")
        if self.is_continuous:
            self._read_bounds(rescale, infinite_bound, learn_constants)

    def _read_bounds(self, rescale: bool, infinite: float | None, learn_constants: bool) -> None:
        self.low, self.high = (x.ravel().astype(float) for x in (self.space.low, self.space.high))
        # A float64 space is often made from float32's largest value.
        largest = min(float(np.finfo(self.space.dtype).max), float(np.finfo(np.float32).max))
        infinite = min(infinite or math.inf, largest * (1 - 1e-6))
        has_low = self.low > -infinite
        has_high = self.high < infinite
        low = np.where(has_low, self.low, 0)
        high = np.where(has_high, self.high, 0)
        self._has_low = has_low
        self._has_high = has_high
        self.is_bounded = has_low & has_high
        half = np.where(self.is_bounded & (high > low), (high - low) / 2, 1.0)
        self.offset = np.zeros(self.parts)
        self.unit = np.ones(self.parts)
        if rescale:
            cases = [self.is_bounded, has_low, has_high]
            self.offset = np.select(cases, [(low + high) / 2, low + 1, high - 1], 0)
            self.unit = half
        self.free = (self.high > self.low) | learn_constants
        self.reach = np.where(self.is_bounded, half / self.unit, np.inf)[self.free]

    def map_onto_bounds(self, least: np.ndarray, largest: np.ndarray) -> None:
        """Let these values of a policy with a bounded support stand for the bounds of a Box."""
        unit = np.where(self.high > self.low, self.high - self.low, 1.0) / (largest - least)
        self.is_stretched = True
        self.offset = self.low - unit * least
        self.unit = unit
        self.reach = ((largest - least) / 2)[self.free]

    def align_ends(self, least: np.ndarray, largest: np.ndarray) -> None:
        """Let the one finite end of a policy's support stand for the Box's bound on that side."""
        for end, bound, has_bound in (
            (least, self.low, self._has_low),
            (largest, self.high, self._has_high),
        ):
            is_aligned = np.isfinite(end) & has_bound
            self.offset[is_aligned] = (bound - self.unit * np.where(is_aligned, end, 0))[is_aligned]

    def with_constants(self, actions: np.ndarray, filler: float = 0.5) -> np.ndarray:
        """Return [N, parts] from the free entries, with `filler` at the constant ones."""
        if self.free.all():
            return actions
        whole = np.full((len(actions), self.parts), filler)
        whole[:, self.free] = actions
        return whole

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        """Return [N, *shape] from [N, parts]. This is the only place where bounds are applied."""
        actions = self.offset + self.unit * actions
        if self.is_continuous:
            actions = actions.clip(self.low, self.high)
        return actions.astype(self.space.dtype).reshape(len(actions), *self.space.shape)

    def one(self, action: np.ndarray) -> Any:
        """Return a row of `for_env` as a single environment takes it."""
        return int(action) if self.is_single else np.array(action, self.space.dtype)

    def clipped(self, actions: np.ndarray) -> float:
        """Return the share of the free entries of actions [N, parts] that are out of bounds."""
        actions = self.offset + self.unit * actions
        return float(((actions < self.low) | (actions > self.high))[:, self.free].mean())

    def by_part(self, logits: Tensor) -> Tensor:
        """Split logits [N, Σ counts] into [N, parts, max(counts)], padded with -inf."""
        if len(set(self.counts)) == 1:
            return logits.unflatten(1, (self.parts, -1))
        return padded([part[:, None] for part in logits.split(self.counts, 1)])

    def flat(self, allowed: Tensor) -> Tensor:
        """Undo `by_part`."""
        return torch.cat([allowed[:, i, :count] for i, count in enumerate(self.counts)], 1)

    def mask_by_part(self, mask: np.ndarray, device: torch.device) -> Tensor | None:
        """Return masks [N, Σ counts] in the shape of the logits, or None if all are allowed."""
        if mask.all() and len(set(self.counts)) <= 1:
            return None
        return self.by_part(torch.from_numpy(mask).to(device, torch.float32)) > 0
