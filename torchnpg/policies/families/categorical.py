"""The softmax over finitely many actions."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributions
from torch.nn.functional import pad

from torchnpg.functional import softmax
from torchnpg.policies.families.base import Family


class Categorical(Family):
    """The softmax. z is log π, with -inf where masked, and M = diag π − ππᵀ.

    The rows of M are e_a − π, with the shares π. The shares are known as logarithms, and 1 − π is
    always summed from the other actions. That keeps a saturated softmax accurate.
    """

    distribution = distributions.Categorical, distributions.OneHotCategorical

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return distribution.logits

    @classmethod
    def of(cls, z: Tensor, mask: Tensor | None = None) -> Self:
        return cls(softmax.log_softmax(z if mask is None else torch.where(mask, z, -math.inf)))

    def factor(self) -> Tensor:
        rows = -self.shares[:, :, None, :] * (self.z > -math.inf)[..., None]
        diagonal = rows.diagonal(dim1=2, dim2=3).zero_()
        diagonal -= rows.sum(3)
        return rows

    def kl(self, other: Self) -> Tensor:
        return softmax.kl(self.z, other.z)

    @cached_property
    def shares(self) -> Tensor:
        return softmax.probabilities(self.z)

    @property
    def log_shares(self) -> Tensor:
        return self.z

    def along(self, change: Tensor) -> Tensor:
        change = change - change.gather(2, self._likeliest)
        return change.sub_((self.shares * change).sum(2, keepdim=True))

    def pull(self, u: Tensor) -> Tensor:
        u = torch.addcmul(u, self.shares, u.sum(2, keepdim=True), value=-1)
        u.scatter_(2, self._likeliest, 0.0)
        return u.scatter_(2, self._likeliest, -u.sum(2, keepdim=True))

    @property
    def spare(self) -> Tensor:
        return super().spare.scatter_(2, self._likeliest, True)

    def reflect(self, rows: Tensor) -> Tensor:
        """Apply the Householder reflection that zeroes the likeliest action's row.

        That is possible because the rows, weighted by √π, sum to 0.
        """
        root = self.shares.sqrt()[..., None]
        likeliest = self._likeliest[..., None]
        pivot = rows.take_along_dim(likeliest, 2) + (root * rows).sum(2, keepdim=True)
        return rows - root / (1 + root.gather(2, likeliest)) * pivot

    def taken(self, actions: Tensor) -> Tensor:
        return (actions[..., None] == torch.arange(self.z.shape[2]).to(actions)).to(self.z.dtype)

    def log_prob(self, actions: Tensor) -> Tensor:
        return self.z.gather(2, actions.long()[..., None])[..., 0]

    def entropy(self) -> Tensor:
        return softmax.entropy(self.z)

    def to_distribution(self) -> distributions.Distribution:
        return distributions.Categorical(logits=self.z, validate_args=False)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw by the Gumbel-max trick, which cannot pick an action of probability 0."""
        log_pi = self.z.cpu().numpy()
        return (log_pi + rng.gumbel(size=log_pi.shape)).argmax(2)

    def mode(self) -> np.ndarray:
        return self.z.cpu().numpy().argmax(2)

    def is_valid(self) -> Tensor:
        return self.z.amax(2).isfinite().all(1)

    @cached_property
    def _likeliest(self) -> Tensor:
        return self.z.argmax(2, keepdim=True)


def padded(parts: list[Tensor]) -> Tensor:
    """Join logits [N, Gᵢ, Aᵢ] as parts of one action, with -inf where a part has fewer choices."""
    most = max(z.shape[2] for z in parts)
    return torch.cat([pad(z, (0, most - z.shape[2]), value=-math.inf) for z in parts], 1)
