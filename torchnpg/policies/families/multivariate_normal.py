"""The Gaussian with a full covariance."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributions, nn

from torchnpg.policies.families.base import Family
from torchnpg.policies.families.head import Head
from torchnpg.policies.families.normal import NormalHead


class MultivariateNormal(Family):
    """The Gaussian N(μ, LLᵀ), where z is μ followed by the lower triangle of L, row by row.

    For a change (dμ, dL), and the lower triangular E = L⁻¹dL, the Fisher metric is

        ‖L⁻¹dμ‖² + Σ_{i>j} E_ij² + 2 Σ_i E_ii².

    Each square is one row of the factor. `along` and `pull` apply them by triangular solves.
    """

    distribution = distributions.MultivariateNormal, distributions.LowRankMultivariateNormal

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return torch.cat([distribution.loc, _lower_entries(distribution.scale_tril)], -1)

    @classmethod
    def head(cls, log_std: Tensor) -> Head:
        return FullCovarianceHead(log_std)

    def factor(self) -> Tensor:
        units = torch.eye(self.z.shape[-1]).to(self.z)
        return torch.stack([self.pull(unit.expand_as(self.z)) for unit in units], 2)

    @cached_property
    def shares(self) -> Tensor:
        return torch.ones_like(self.z)

    def along(self, change: Tensor) -> Tensor:
        mean, triangle = self._split(change)
        both = self._solve(torch.cat([mean[..., None], triangle], -1))
        return torch.cat([both[..., 0], _lower_entries(both[..., 1:] * self._row_scales)], -1)

    def pull(self, u: Tensor) -> Tensor:
        mean, triangle = self._split(u)
        right_side = torch.cat([mean[..., None], triangle * self._row_scales], -1)
        both = torch.linalg.solve_triangular(self._cholesky.mT, right_side, upper=True)
        return torch.cat([both[..., 0], _lower_entries(both[..., 1:])], -1)

    def taken(self, actions: Tensor) -> Tensor:
        noise = self._noise(actions)
        outer = noise[..., :, None] * noise[..., None, :] - torch.eye(self._size).to(noise)
        return torch.cat([noise, _lower_entries(outer / self._row_scales)], -1)

    def kl(self, other: Self) -> Tensor:
        ratio = other._solve(self._cholesky)
        log_diagonal = ratio.diagonal(dim1=-2, dim2=-1).log()
        of_diagonal = ((2 * log_diagonal).expm1() / 2 - log_diagonal).sum(-1)
        of_rest = ratio.tril(-1).square().sum((-2, -1)) / 2
        return other._noise(self._mean).square().sum(-1) / 2 + of_diagonal + of_rest

    def to_distribution(self) -> distributions.Distribution:
        return distributions.MultivariateNormal(
            self._mean, scale_tril=self._cholesky, validate_args=False
        )

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        noise = torch.from_numpy(rng.standard_normal(self._mean.shape)).to(self.z)
        return (self._mean + (self._cholesky @ noise[..., None])[..., 0]).flatten(1).cpu().numpy()

    def marginal(self, entries: Tensor) -> distributions.Distribution:
        rows = self._cholesky[:, 0, entries]
        mean = self._mean[:, 0, entries]
        return distributions.MultivariateNormal(mean, rows @ rows.mT, validate_args=False)

    def rescaled(self, offset: Tensor, unit: Tensor) -> distributions.Distribution | None:
        if self.z.shape[1] > 1:
            return None
        mean = offset + unit * self._mean[:, 0]
        cholesky = unit[:, None] * self._cholesky[:, 0]
        return distributions.MultivariateNormal(mean, scale_tril=cholesky)

    def is_valid(self) -> Tensor:
        is_positive = self._cholesky.diagonal(dim1=-2, dim2=-1) > 0
        return super().is_valid() & is_positive.flatten(1).all(1)

    @property
    def _size(self) -> int:
        """The length m of μ, from d = m + m(m + 1)/2."""
        return (math.isqrt(9 + 8 * self.z.shape[-1]) - 3) // 2

    @property
    def _mean(self) -> Tensor:
        return self.z[..., : self._size]

    @cached_property
    def _cholesky(self) -> Tensor:
        return self._split(self.z)[1]

    @cached_property
    def _row_scales(self) -> Tensor:
        return self.z.new_ones(self._size, self._size).fill_diagonal_(math.sqrt(2))

    def _split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """Return the vector and the lower triangular matrix that are laid out as z is."""
        size = self._size
        rows, columns = torch.tril_indices(size, size, device=flat.device)
        triangle = flat.new_zeros(*flat.shape[:-1], size, size)
        triangle[..., rows, columns] = flat[..., size:]
        return flat[..., :size], triangle

    def _solve(self, right_side: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._cholesky, right_side, upper=False)

    def _noise(self, actions: Tensor) -> Tensor:
        """Return L⁻¹(a − μ), which is standard normal."""
        return self._solve((actions.reshape(self._mean.shape) - self._mean)[..., None])[..., 0]


class FullCovarianceHead(NormalHead):
    """The outputs are the means. It learns L = diag(σ)(I + C), for a strictly lower triangle C."""

    name = "full_covariance"

    def __init__(self, log_std: Tensor) -> None:
        super().__init__(log_std)
        size = len(log_std)
        self.coupling = nn.Parameter(log_std.new_zeros(size * (size - 1) // 2))

    def cholesky(self) -> Tensor:
        """Return L, for the covariance LLᵀ."""
        size = len(self.log_std)
        below = torch.tril_indices(size, size, -1, device=self.log_std.device)
        unit_triangle = torch.eye(size).to(self.log_std).index_put(tuple(below), self.coupling)
        return self.log_std.exp()[:, None] * unit_triangle

    def forward(self, means: Tensor) -> distributions.Distribution:
        return distributions.MultivariateNormal(
            means, scale_tril=self.cholesky(), validate_args=False
        )


def _lower_entries(matrices: Tensor) -> Tensor:
    rows, columns = torch.tril_indices(*matrices.shape[-2:], device=matrices.device)
    return matrices[..., rows, columns]
