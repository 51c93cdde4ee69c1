"""The Gamma distribution as a family of actions, added from outside the package."""

import torch
from torch import Tensor, distributions

import torchnpg as npg


class Gamma(npg.Family):
    """z = (α, β), the shape and the rate. Its Fisher is M = [[ψ′(α), −1/β], [−1/β, α/β²]]."""

    distribution = distributions.Gamma

    @staticmethod
    def parameters(distribution: distributions.Gamma) -> Tensor:
        return torch.stack([distribution.concentration, distribution.rate], -1)

    def factor(self) -> Tensor:
        """Two rows c with Σ c cᵀ = M."""
        shape, rate = self.z.unbind(-1)
        first = torch.stack([-shape.rsqrt(), shape.sqrt() / rate], -1)
        second = torch.stack([(shape.polygamma(1) - 1 / shape).sqrt(), 0 * rate], -1)
        return torch.stack([first, second], -2)

    def kl(self, other: "Gamma") -> Tensor:
        one, two = (distributions.Gamma(*x.z.unbind(-1)) for x in (self, other))
        return distributions.kl_divergence(one, two)
