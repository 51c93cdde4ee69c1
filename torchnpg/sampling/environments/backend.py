"""What a stream asks of the environments that it steps."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from torchnpg.sampling.environments.boundary import SEED_BITS, Boundary, Outcome
from torchnpg.sampling.environments.wrappers import Normalisers

View = tuple[np.ndarray, np.ndarray]  # codes and masks


class Backend(ABC):
    """`count` copies of an environment, all of whose values have passed the `boundary`.

    Attributes:
        limit: the time limit of an episode, if one is known.
        can_cut: whether a copy can be started again before its episode has ended.
    """

    boundary: Boundary
    normalisers: Normalisers
    count: int
    limit: int | None
    can_cut = True
    seed_bits = SEED_BITS

    @abstractmethod
    def reset(self, seed: int) -> View: ...

    @abstractmethod
    def step(self, actions: np.ndarray, wanted: np.ndarray) -> Outcome:
        """A copy that is not `wanted` may be left where it is."""

    @abstractmethod
    def restart(self, ended: np.ndarray, cut: np.ndarray, view: View) -> None:
        """Begin the next episode of those copies, and write what they show into `view`."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """A way back to the episodes under way, in tensors and plain values, if there is one."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> View | None:
        """None if the episodes cannot be had again as the stream's `state` describes them."""

    @abstractmethod
    def close(self) -> None: ...

    def blank(self) -> View:
        layout, actions = self.boundary.layout, self.boundary.actions
        codes = np.zeros((self.count, layout.stored), layout.dtype)
        return codes, np.ones((self.count, actions.mask_size), bool)
