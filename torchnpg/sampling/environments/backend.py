"""The interface through which a `Stream` steps single environments or a vector environment."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from torchnpg.sampling.environments.boundary import SEED_BITS, Boundary, EnvStep
from torchnpg.sampling.environments.wrappers import Normalisers

View = tuple[np.ndarray, np.ndarray]  # encoded observations and action masks


class Backend(ABC):
    """`count` sub-environments, all of whose values are checked by the `boundary`.

    Attributes:
        limit: the time limit of an episode, if one is known.
        can_cut: whether a sub-environment can be reset before its episode has ended.
        is_replayable: False once an episode under way can no longer be restored.
    """

    boundary: Boundary
    normalisers: Normalisers
    count: int
    limit: int | None
    can_cut = True
    is_replayable = True
    seed_bits = SEED_BITS

    @abstractmethod
    def reset(self, seed: int) -> View: ...

    @abstractmethod
    def step(self, actions: np.ndarray, wanted: np.ndarray) -> EnvStep:
        """Take one step. A sub-environment that is not `wanted` may be left where it is."""

    @abstractmethod
    def restart(self, ended: np.ndarray, cut: np.ndarray, view: View) -> None:
        """Reset the sub-environments that ended or were cut.

        Their new observations are written into `view`.
        """

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return what `restore` needs to get back to the episodes under way.

        It holds only tensors and plain values.
        """

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> View | None:
        """Get back to the episodes that a stream's `state` describes.

        It returns None if that fails.
        """

    @abstractmethod
    def close(self) -> None: ...

    def blank(self) -> View:
        layout = self.boundary.layout
        actions = self.boundary.actions
        obs = np.zeros((self.count, layout.stored), layout.dtype)
        return obs, np.ones((self.count, actions.mask_size), bool)
