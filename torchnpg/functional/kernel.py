"""What the paper needs of the transitions: the expectation P v, and solves with I − γ P_π.

P_π(s, s') = Σ_a π(a|s) P(s'|s, a) is the policy's transition matrix. A dense P is the plain case,
and is written here. A sparse model, or one with γ = 1, supplies its own `Kernel`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torchnpg.functional.batches import Setting, per_pair, per_state, times


class LinearSolver(Protocol):
    """The two linear systems of one policy. Both solutions are differentiable."""

    def values(self, reward: Tensor) -> Tensor:
        """Return (I − γ P_π)⁻¹ reward, the discounted sum of a reward [..., S] from each state."""

    def visits(self, rho: Tensor) -> Tensor:
        """Return (I − γ P_πᵀ)⁻¹ ρ, the discounted number of visits to each state."""


class Expectation(Protocol):
    """The transition probabilities of a model, as a product."""

    def expect(self, v: Tensor) -> Tensor:
        """Return Σ_s' P(s'|s, a) v(s'), from [..., S] to [..., S, A]."""


class Kernel(Expectation, Protocol):
    """All that the core needs of a model's transitions."""

    def solver(self, pi: Tensor, gamma: Any) -> LinearSolver:
        """Return the linear systems of the policy π [..., S, A]."""


class DenseKernel:
    """The `Kernel` of a tensor P [..., S, A, S].

    Args:
        is_normalized: whether the rows of P, and of each π, are known to sum to 1.
    """

    def __init__(self, P: Tensor, is_normalized: bool = False) -> None:
        self.P = P
        self.is_normalized = is_normalized
        self.row_sums = 1.0 if is_normalized else row_sums_of(P)

    def expect(self, v: Tensor) -> Tensor:
        product = torch.matmul if v.ndim == 1 else partial(torch.einsum, "...sat,...t->...sa")
        return around_the_mean(partial(product, self.P), v, self.row_sums)

    def solver(self, pi: Tensor, gamma: Setting) -> LinearSolver:
        chain = policy_chain(self.P, pi)
        return DenseSolver(chain, gamma, 1.0 if self.is_normalized else row_sums_of(chain))


class DenseSolver:
    """The `LinearSolver` of a dense matrix P_π [..., S, S], by one LU factorization.

    The matrix I − γ P_π is nearly singular along the constant vector, so a plain solve loses a
    factor 1/(1 − γ) of accuracy. Each method wins that back from the known `row_sums` of P_π.
    """

    def __init__(self, chain: Tensor, gamma: Setting, row_sums: Setting = 1.0) -> None:
        self.chain = chain
        self.gamma = per_state(gamma, chain)
        self.system_row_sums = 1 - self.gamma * row_sums
        identity = torch.eye(chain.shape[-1], dtype=chain.dtype, device=chain.device)
        system = identity - per_pair(gamma, chain) * chain
        # The transpose is factorized. It is column-major, as LAPACK wants, and diagonally dominant,
        # so LU never pivots.
        self.lu, self.pivots, _ = torch.linalg.lu_factor_ex(system.mT)

    def values(self, reward: Tensor) -> Tensor:
        v = self.plain_solve(reward)
        # One step of iterative refinement, in which the large common level does not cancel.
        level = v.detach().mean(-1, keepdim=True)
        spread = v - level
        expected = times(self.chain, spread)
        residual = reward - spread + self.gamma * expected - level * self.system_row_sums
        return v + self.plain_solve(residual)

    def visits(self, rho: Tensor) -> Tensor:
        visits = self.plain_solve(rho, transpose=True)
        # Summing (I − γ P_πᵀ) x = ρ over the states gives (1 − γ) Σx = Σρ. Rescale x to match.
        total = (visits * self.system_row_sums).sum(-1, keepdim=True)
        return visits * (rho.sum(-1, keepdim=True) / total)

    def plain_solve(self, b: Tensor, transpose: bool = False) -> Tensor:
        """Return (I − γ P_π)⁻¹ b, or with `transpose` (I − γ P_πᵀ)⁻¹ b, as LU gives it."""
        x = torch.linalg.lu_solve(self.lu, self.pivots, b.unsqueeze(-1), adjoint=not transpose)
        return x.squeeze(-1)


def policy_chain(P: Tensor, pi: Tensor) -> Tensor:
    """Return P_π [..., S, S] for a dense P."""
    if pi.ndim == 2 and P.numel() <= 2**15:  # At this size einsum's slow loop would dominate.
        return (pi.unsqueeze(-1) * P).sum(-2)
    return torch.einsum("...sa,...sat->...st", pi, P)


def around_the_mean(
    expect: Callable[[Tensor], Tensor], v: Tensor, row_sums: Setting = 1.0
) -> Tensor:
    """Return `expect(v)`, with v's mean set aside so that its rounding stays out of the sums."""
    level = v.detach().mean(-1, keepdim=True)
    return expect(v - level) + level.unsqueeze(-1) * row_sums


def row_sums_of(matrix: Tensor) -> Tensor:
    """Return the sums over the last axis. One that is 1 up to rounding counts as exactly 1."""
    sums = matrix.sum(-1)
    excess = sums.detach() - 1
    is_rounding = excess.abs() <= 64 * torch.finfo(matrix.dtype).eps
    return sums - torch.where(is_rounding, excess, 0.0)
