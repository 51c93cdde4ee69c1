"""How time is weighted. It needs no torch, so the command can check a config at once."""

import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Horizon:
    """The weighting of time steps: by γᵗ, or at γ = 1 equally until the episode ends.

    The paper weights states by the distribution d = (1 − γ) Σ_t γᵗ Pr(s_t = s), eq. (6), so its
    formulas carry the factor 1 − γ. At γ = 1 the weights are the expected numbers of visits in an
    episode, which are not normalised, and the same formulas hold with 1 in the place of 1 − γ.
    """

    gamma: float

    @property
    def is_discounted(self) -> bool:
        return self.gamma < 1

    @property
    def scale(self) -> float:
        """The factor that turns discounted visits into state weights: 1 − γ, or 1 at γ = 1."""
        return 1 - self.gamma if self.is_discounted else 1.0

    @property
    def scale_text(self) -> str:
        """How a message writes `scale`, as in "eta is above (1 - gamma)/tau"."""
        return "(1 - gamma)" if self.is_discounted else "1"

    def weights(self, time: Any) -> Any:
        """Return γᵗ for a time step, or for a NumPy array or a tensor of them."""
        return self.gamma**time


def step_fraction(eta: float, tau: float, gamma: float) -> float:
    """Return ητ/(1−γ), the paper's 1 − α. It is at most 1 for an admissible η.

    It is snapped to 1 within the rounding of 1 − γ, so that η = 1, τ = 0.1, γ = 0.9 counts.
    """
    scale = Horizon(gamma).scale
    fraction = eta * tau / scale
    return 1.0 if abs(fraction - 1) <= 4 * sys.float_info.epsilon / scale else fraction
