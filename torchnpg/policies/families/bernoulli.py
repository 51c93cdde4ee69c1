"""Independent bits, for MultiBinary actions."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from torchnpg.functional import softmax
from torchnpg.policies.families.base import Family


class Bernoulli(Family):
    """A bit that is 1 with probability p. z is the logit of p, and M = p(1 − p)."""

    distribution = distributions.Bernoulli

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return distribution.logits[..., None]

    def factor(self) -> Tensor:
        return (self._log_both.sum(2) / 2).exp()[..., None, None]

    def kl(self, other: Self) -> Tensor:
        return softmax.kl(self._log_both, other._log_both)

    def taken(self, actions: Tensor) -> Tensor:
        sign = (2 * actions - 1)[..., None]
        return sign * (-sign * self.z / 2).exp()  # (a − p)/√(p(1 − p))

    def log_prob(self, actions: Tensor) -> Tensor:
        return logsigmoid((2 * actions - 1) * self.z[..., 0])

    def entropy(self) -> Tensor:
        return softmax.entropy(self._log_both)

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Bernoulli(logits=self.z[..., 0], validate_args=False)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        logits = self.z[..., 0].cpu().numpy()
        return (logits + rng.logistic(size=logits.shape) > 0).astype(np.int64)

    def mode(self) -> np.ndarray:
        return (self.z[..., 0] > 0).long().cpu().numpy()

    @property
    def _log_both(self) -> Tensor:
        return logsigmoid(torch.cat([-self.z, self.z], 2))
