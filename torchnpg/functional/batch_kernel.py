"""A quicker `DenseKernel` for a large batch of small models. It gives the same answers."""

import torch
from torch import Tensor

from torchnpg.functional.batches import (
    Setting,
    outer_products,
    per_pair,
    per_state,
    rows_last,
    times,
)
from torchnpg.functional.cg import is_differentiated
from torchnpg.functional.kernel import (
    DenseKernel,
    DenseSolver,
    LinearSolver,
    around_the_mean,
    policy_chain,
    row_sums_of,
)

_FEWEST_MODELS = 200  # With fewer, or with other numbers of states, LAPACK is as quick.
_STATES = range(8, 33)
_SMALLEST_FOR_BLAS = 400  # multiplications
_MANY_PAIRS = 2**12


class BatchKernel(DenseKernel):
    """The `Kernel` of a tensor P [..., S, A, S]. For a small batch it is `DenseKernel`."""

    def expect(self, v: Tensor) -> Tensor:
        if v.ndim == 1 or self.P.shape[:-3] != v.shape[:-1]:  # One P may serve many v.
            return rows_last(super().expect(v))
        pairs = self.P.flatten(-3, -2)
        shape = self.P.shape[:-1]
        return around_the_mean(lambda x: rows_last(times(pairs, x).view(shape)), v, self.row_sums)

    def solver(self, pi: Tensor, gamma: Setting) -> LinearSolver:
        S, A = pi.shape[-2:]
        is_many_small = S in _STATES and pi.numel() >= _FEWEST_MODELS * S * A and pi.is_cpu
        if is_many_small and not is_differentiated(self.P, pi, torch.as_tensor(gamma)):
            row_sums = 1.0 if self.is_normalized else row_sums_of(pi * self.row_sums)
            moves = self._chain(per_pair(gamma, pi) * pi)
            return Elimination(moves, 1 - per_state(gamma, pi) * row_sums)
        chain = self._chain(pi)
        return DenseSolver(chain, gamma, 1.0 if self.is_normalized else row_sums_of(chain))

    def _chain(self, pi: Tensor) -> Tensor:
        """Return P_π.

        BLAS takes only products of some size, and torch's own loop is slow. So several states make
        one product, with their policies in a block-diagonal matrix.
        """
        P = self.P
        S, A = pi.shape[-2:]
        if P.shape[:-1] != pi.shape or pi.numel() < _MANY_PAIRS or A * S >= _SMALLEST_FOR_BLAS:
            return policy_chain(P, pi.contiguous())
        counts = [n for n in (5, 4, 3, 2, 7) if S % n == 0 and n * n * A * S >= _SMALLEST_FOR_BLAS]
        if not counts:
            return outer_products(pi.unsqueeze(-2), P).squeeze(-2)
        blocks = pi.reshape(-1, counts[0], A).mT.diag_embed(dim1=1, dim2=2).flatten(2)
        return torch.bmm(blocks, P.reshape(-1, counts[0] * A, S)).view(*pi.shape[:-1], S)


class Elimination:
    """The factors LU = I − γ P_π, by the elimination of Grassmann, Taksar and Heyman.

    LAPACK would spend most of its time on each matrix's overhead. Here the batch is the last axis,
    and every operation runs along it. The matrix is diagonally dominant, so no rows are exchanged.
    A pivot, 1 minus the weight of staying, would lose a factor 1/(1 − γ) of its accuracy. So it is
    summed from the weights of leaving. Nothing is ever subtracted, and no solve needs refining.

    Args:
        moves: γ P_π, [..., S, S]. Autograd cannot follow it.
        exits: the row sums of I − γ P_π, which are 1 − γ, as a number or [..., S].
    """

    def __init__(self, moves: Tensor, exits: Setting) -> None:
        *batch, S, _ = moves.shape
        table = moves.new_empty((S, S + 1, *batch))
        table[:, :S] = moves.movedim((-2, -1), (0, 1))
        table[:, S].movedim(0, -1)[:] = exits
        self.pivots = []
        for k, row in enumerate(table):
            leaving = row[k + 1 :]
            self.pivots.append(leaving.sum(0))
            below = table[k + 1 :]
            below[:, k + 1 :].addcmul_(below[:, k : k + 1].div_(self.pivots[k]), leaving)
        self.factors = table[:, :S]  # −L below the diagonal, and −U above it

    def values(self, reward: Tensor) -> Tensor:
        return self._solve(reward, transpose=False)

    def visits(self, rho: Tensor) -> Tensor:
        return self._solve(rho, transpose=True)

    def _solve(self, b: Tensor, transpose: bool) -> Tensor:
        """Return (LU)⁻¹ b for vectors b [..., S], or with `transpose` (LU)⁻ᵀ b."""
        if is_differentiated(b) or b.ndim >= self.factors.ndim:
            return self._solve_by_lapack(b, transpose)
        copy = b + torch.zeros_like(self.pivots[0]).unsqueeze(-1)  # one b for each matrix
        x = copy.movedim(-1, 0).contiguous()
        entries = x.unbind()
        columns = self.factors.unbind(0 if transpose else 1)
        for k, column in enumerate(columns):  # forward substitution
            if transpose:
                entries[k].div_(self.pivots[k])
            x[k + 1 :].addcmul_(column[k + 1 :], entries[k])
        for k, column in reversed(list(enumerate(columns))):  # back substitution
            if not transpose:
                entries[k].div_(self.pivots[k])
            x[:k].addcmul_(column[:k], entries[k])
        return x.movedim(0, -1).contiguous()

    def _solve_by_lapack(self, b: Tensor, transpose: bool) -> Tensor:
        """Return the same in a way that autograd can follow in b."""
        lu = -self.factors.movedim((0, 1), (-2, -1))
        lu = lu.diagonal_scatter(torch.stack(self.pivots, -1), 0, -2, -1)
        in_order = torch.arange(1, lu.shape[-1] + 1, dtype=torch.int32).expand(lu.shape[:-1])
        x = torch.linalg.lu_solve(lu, in_order.contiguous(), b.unsqueeze(-1), adjoint=transpose)
        return x.squeeze(-1)
