"""How far to go along a natural gradient, for the exact step and the sampled one alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchnpg._runtime.undo import assign, undone_on_failure
from torchnpg.fisher_matrix.jacobians import unflatten


@dataclass(frozen=True)
class Move:
    """The outcome of a line search.

    Attributes:
        size: the multiple of the direction that was added to θ.
        gain, kl: the improvement and the KL divergence that it brought, if they were measured.
    """

    size: float
    gain: float = 0.0
    kl: float = 0.0
    backtracks: int = 0
    rejected: bool = False


@dataclass(frozen=True)
class TrustRegion:
    """A backtracking line search for a step of size at most η.

    It accepts the first step that does not lower the objective and keeps the KL within `max_kl`.

    Attributes:
        max_kl: None takes any step whose result is finite.
        aim: the first try is sized so that its predicted KL is this share of `max_kl`.
        shrink: the factor by which each backtrack multiplies the size.
        backtracks: the most backtracks before the step is rejected.
    """

    max_kl: float | None
    eta: float | None
    aim: float = 1.0
    shrink: float = 0.5
    backtracks: int = 12

    @classmethod
    def on_batch(cls, max_kl: float | None, eta: float | None) -> Self:
        """Return a region that aims below `max_kl`, as a batch's KL often exceeds its estimate."""
        return cls(max_kl, eta, aim=0.9, shrink=0.8, backtracks=20)

    def admits(self, gain: float, kl: float) -> bool:
        """Return whether a step with this gain and this KL is accepted."""
        within = self.max_kl is None or (gain >= 0 and kl <= self.max_kl)
        return within and math.isfinite(gain + kl)

    def first_size(self, curvature: float) -> float:
        """Return the size, at most η, whose predicted KL size²·curvature/2 is aim·max_kl."""
        if self.max_kl is None or not curvature > 0:
            return self.eta or 0.0
        return min(self.eta or math.inf, math.sqrt(2 * self.aim * self.max_kl / curvature))

    @torch.no_grad()
    def search(
        self,
        parameters: Sequence[Tensor],
        direction: Tensor,
        curvature: float,
        trial: Callable[[], tuple[float, float]],
    ) -> Move:
        """Move the parameters along `direction`, or put them back exactly.

        `curvature` is wᵀF w for the direction w. `trial` returns the gain and the KL of the
        parameters as they are when it is called.
        """
        directions = unflatten(direction, parameters)
        size = self.first_size(curvature)
        with undone_on_failure(parameters) as before:
            for backtracks in range(self.backtracks + 1):
                moved = [old + size * w for old, w in zip(before, directions, strict=True)]
                assign(parameters, moved)  # eq. (15)
                gain, kl = trial()
                if self.admits(gain, kl):
                    return Move(size, gain, kl, backtracks)
                size *= self.shrink
        assign(parameters, before)
        return Move(0.0, backtracks=self.backtracks, rejected=True)
