"""The Beta distribution, whose support is an interval, so that no action is clipped."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributions

from torchnpg.policies.families.base import Family
from torchnpg.policies.families.head import Head

_MARGIN = 1e-15  # A sample is kept this far from 0 and 1, where its log-density is not finite.


class Beta(Family):
    """The Beta distribution on [0, 1], with z = (log α, log β).

    With the trigamma function ψ₁, and t = ψ₁(α + β),

        M = [[α²(ψ₁(α) − t), −αβt], [−αβt, β²(ψ₁(β) − t)]].
    """

    distribution = distributions.Beta

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return torch.stack([distribution.concentration1, distribution.concentration0], -1).log()

    @classmethod
    def head(cls, log_std: Tensor) -> Head:
        return BetaHead(log_std)

    def factor(self) -> Tensor:
        """Return the upper Cholesky factor of M."""
        alpha, beta = self.z.exp().unbind(-1)
        shared = torch.polygamma(1, alpha + beta)
        first = alpha * (torch.polygamma(1, alpha) - shared).sqrt()
        mixed = -alpha * beta * shared / first
        second = (beta**2 * (torch.polygamma(1, beta) - shared) - mixed**2).sqrt()
        return torch.stack([first, mixed, torch.zeros_like(first), second], -1).unflatten(
            -1, (2, 2)
        )

    def kl(self, other: Self) -> Tensor:
        return distributions.kl_divergence(self.to_distribution(), other.to_distribution())

    def taken(self, actions: Tensor) -> Tensor:
        concentrations = self.z.exp()
        expected = concentrations.digamma() - concentrations.sum(-1, keepdim=True).digamma()
        observed = torch.stack([actions.log(), (-actions).log1p()], -1)
        score = concentrations * (observed - expected)
        first = score[..., 0] / self._factor[..., 0, 0]
        second = (score[..., 1] - first * self._factor[..., 0, 1]) / self._factor[..., 1, 1]
        return torch.stack([first, second], -1)

    def to_distribution(self) -> distributions.Distribution:
        alpha, beta = self.z.exp().unbind(-1)
        return distributions.Beta(alpha, beta, validate_args=False)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        concentrations = self.z.exp().cpu().numpy()
        return rng.beta(concentrations[..., 0], concentrations[..., 1]).clip(_MARGIN, 1 - _MARGIN)


class BetaHead(Head):
    """α and β are 1 + exp(output), so that the density has one peak and is finite at the bounds."""

    name = "beta"

    def __init__(self, log_std: Tensor) -> None:
        super().__init__(log_std)
        self.outputs = 2 * len(log_std)

    def forward(self, outputs: Tensor) -> distributions.Distribution:
        alpha, beta = (1 + outputs.exp()).chunk(2, dim=1)
        return distributions.Beta(alpha, beta, validate_args=False)
