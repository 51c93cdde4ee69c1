"""An action space: the family that suits it, and the way from a drawn action to `env.step`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.policies.families import Bernoulli, Categorical, Normal, Samplable, padded

_UNBOUNDED = 1e9  # a bound beyond this is a way of writing infinity


class Actions:
    """A policy's actions are [N, G]: indices from 0, bits, or reals in the policy's own units.

    Args:
        rescale: for a Box, let the policy's −1 and 1 stand for the bounds. Where there is one
            bound, its 0 stands 1 inside it.

    Attributes:
        counts: the number of choices in each part of a Discrete or MultiDiscrete action.
        reach: for a Box, half of each range in the policy's units, or inf.
    """

    family: type[Samplable]

    def __init__(self, space: Any, rescale: bool = False) -> None:
        from gymnasium import spaces

        self.space, self.counts = space, list[int]()
        self.offset: Any = 0
        self.unit: Any = 1
        if isinstance(space, spaces.Discrete):
            self.family, self.counts, self.offset = Categorical, [int(space.n)], int(space.start)
        elif isinstance(space, spaces.MultiDiscrete):
            self.family, self.counts = Categorical, space.nvec.ravel().tolist()
            self.offset = space.start.ravel()
        elif isinstance(space, spaces.MultiBinary):
            self.family = Bernoulli
        elif isinstance(space, spaces.Box) and np.dtype(space.dtype).kind == "f":
            self.family = Normal
            self._bound(space.low.ravel().astype(float), space.high.ravel().astype(float), rescale)
        else:
            raise ValueError(
                f"actions in a {type(space).__name__} space are not supported: {space}. Wrap the "
                "environment so that they are Discrete, MultiDiscrete, MultiBinary or a Box of "
                "floats"
            )
        self.parts = math.prod(space.shape)
        self.is_single = isinstance(space, spaces.Discrete)
        self.is_continuous = self.family is Normal
        self.mask_size = sum(self.counts)
        self.outputs = self.mask_size or self.parts  # of a network that returns a bare tensor
        if not self.parts:
            raise ValueError(f"the action space {space} is empty")

    def _bound(self, low: np.ndarray, high: np.ndarray, rescale: bool) -> None:
        self._low, self._high = low, high
        below, above = low > -_UNBOUNDED, high < _UNBOUNDED
        low, high, both = np.where(below, low, 0), np.where(above, high, 0), below & above
        half = np.where(both & (high > low), (high - low) / 2, 1.0)
        if rescale:
            self.unit = half
            self.offset = np.select([both, below, above], [(low + high) / 2, low + 1, high - 1], 0)
        self.reach = np.where(both, half / self.unit, np.inf)

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        """A new array [N, *shape]. This is the only place where bounds are applied."""
        actions = self.offset + self.unit * actions
        if self.is_continuous:
            actions = actions.clip(self._low, self._high)
        return actions.astype(self.space.dtype).reshape(len(actions), *self.space.shape)

    def one(self, action: np.ndarray) -> Any:
        """A row of `for_env` as a single environment takes it."""
        return int(action) if self.is_single else np.array(action, self.space.dtype)

    def clipped(self, actions: np.ndarray) -> float:
        """The share of the entries that lie outside the bounds."""
        actions = self.offset + self.unit * actions
        return float(((actions < self._low) | (actions > self._high)).mean())

    def by_part(self, logits: Tensor) -> Tensor:
        """[N, Σ counts] → [N, G, the most], with -inf where a part has no such choice."""
        if len(set(self.counts)) == 1:
            return logits.unflatten(1, (self.parts, -1))
        return padded([part[:, None] for part in logits.split(self.counts, 1)])

    def flat(self, allowed: Tensor) -> Tensor:
        """The inverse of `by_part`."""
        return torch.cat([allowed[:, i, :count] for i, count in enumerate(self.counts)], 1)

    def policy(self, z: Tensor, mask: np.ndarray) -> Samplable:
        """From a network's flat output, and masks [N, Σ counts]."""
        z = z.unflatten(1, (self.parts, -1))
        if mask.all():
            return self.family.of(z)
        return self.family.of(z, self.by_part(torch.from_numpy(mask).to(z)) > 0)
