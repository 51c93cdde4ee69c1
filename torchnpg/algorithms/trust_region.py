"""How far to go along a natural gradient, for the exact step and the sampled one alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpg.fisher.jacobians import unflatten


@dataclass(frozen=True)
class Move:
    """The outcome of a line search.

    Attributes:
        size: the multiple of the direction that was added to θ.
        gain, kl: the improvement and the KL divergence that it brought.
    """

    size: float
    gain: float
    kl: float
    backtracks: int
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
        before = [p.clone() for p in parameters]
        directions = unflatten(direction, parameters)
        size = self.first_size(curvature)
        move = None
        try:
            for backtracks in range(self.backtracks + 1):
                for p, old, w in zip(parameters, before, directions, strict=True):
                    p.copy_(old + size * w)
                gain, kl = trial()
                if self.admits(gain, kl):
                    move = Move(size, gain, kl, backtracks)
                    break
                size *= self.shrink
        finally:
            if move is None:
                for p, old in zip(parameters, before, strict=True):
                    p.copy_(old)
        return move or Move(0.0, 0.0, 0.0, self.backtracks, rejected=True)


def adapted_boost(boost: float, backtracks: int) -> float:
    """Return the next factor on an automatic damping, after a step with so many backtracks.

    Many backtracks mean that the direction uses parameters in which the network is far from
    linear. More damping turns it away from them.
    """
    if backtracks > 2:
        return min(4 * boost, 1e6)
    return boost if backtracks else max(boost / 2, 1e-2)
