"""The Gaussian with a diagonal covariance, plain or squashed by tanh."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributions, nn
from torch.nn.functional import pad

from torchnpg.policies.families.base import Family
from torchnpg.policies.families.head import Head


class Normal(Family):
    """The Gaussian. z is (μ, log σ), and M = diag(σ⁻², 2)."""

    distribution = distributions.Normal

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return torch.stack([distribution.loc, distribution.scale.log()], -1)

    def factor(self) -> Tensor:
        return torch.diag_embed(pad((-self.z[..., 1:]).exp(), (0, 1), value=math.sqrt(2)))

    def kl(self, other: Self) -> Tensor:
        shrink = self.z[..., 1] - other.z[..., 1]
        return (other._standard(self.z[..., 0]) ** 2 + (2 * shrink).expm1()) / 2 - shrink

    def taken(self, actions: Tensor) -> Tensor:
        noise = self._standard(actions)
        return torch.stack([noise, (noise**2 - 1) / math.sqrt(2)], 2)

    def log_prob(self, actions: Tensor) -> Tensor:
        return -(self._standard(actions) ** 2 + math.log(2 * math.pi)) / 2 - self.z[..., 1]

    def entropy(self) -> Tensor:
        return self.z[..., 1] + (1 + math.log(2 * math.pi)) / 2

    @classmethod
    def head(cls, log_std: Tensor) -> Head:
        return NormalHead(log_std)

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Normal(self.z[..., 0], self.scale(), validate_args=False)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        z = self.z.cpu().numpy()
        return z[..., 0] + np.exp(z[..., 1]) * rng.standard_normal(z.shape[:2])

    def mode(self) -> np.ndarray:
        return self.z[..., 0].cpu().numpy()

    def scale(self) -> Tensor:
        return self.z[..., 1].exp()

    def rescaled(self, offset: Tensor, unit: Tensor) -> distributions.Distribution:
        entries = distributions.Normal(offset + unit * self.z[..., 0], unit * self.scale())
        return distributions.Independent(entries, 1)

    def _standard(self, x: Tensor) -> Tensor:
        return (x - self.z[..., 0]) / self.z[..., 1].exp()


class NormalHead(Head):
    """The outputs are the means, and log σ is a learned vector."""

    name = "normal"
    log_std: nn.Parameter

    def __init__(self, log_std: Tensor) -> None:
        super().__init__(log_std)
        self.log_std = nn.Parameter(log_std)

    def forward(self, means: Tensor) -> distributions.Distribution:
        return distributions.Normal(means, self.log_std.exp(), validate_args=False)


class SquashedHead(NormalHead):
    """The action is tanh of a Gaussian variable, as in Soft Actor-Critic."""

    name = "squashed"

    def forward(self, means: Tensor) -> distributions.Distribution:
        tanh = distributions.TanhTransform()
        return distributions.TransformedDistribution(super().forward(means), tanh, False)
