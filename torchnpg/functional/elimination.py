"""Solves with I − γ P_π for a large batch of small models.

LAPACK would spend most of its time on each matrix's overhead. Here the batch is the last axis, and
every operation runs along it. The matrix is diagonally dominant, so LU needs no pivoting.
"""

import torch
from torch import Tensor

from torchnpg.functional.batches import Setting, per_pair
from torchnpg.functional.cg import is_differentiated

_FEWEST_MATRICES = 256
_SIZES = range(8, 33)


def is_quicker(chain: Tensor, gamma: Setting) -> bool:
    """Return whether `Elimination` can take these arguments, and is quicker than LAPACK."""
    S = chain.shape[-1]
    if not (S in _SIZES and chain.numel() >= _FEWEST_MATRICES * S * S and chain.is_cpu):
        return False
    return not is_differentiated(chain, torch.as_tensor(gamma))


class Elimination:
    """The factors LU = I − γ P_π of matrices P_π [..., S, S]. Autograd cannot follow P_π or γ."""

    def __init__(self, chain: Tensor, gamma: Setting) -> None:
        scaled = per_pair(-gamma, chain) * chain
        lu = scaled.reshape(-1, chain.shape[-1] ** 2).T.contiguous()  # the quickest transposition
        lu = lu.view(*scaled.shape[-2:], *scaled.shape[:-2])
        lu.diagonal().add_(1)
        for k in range(len(lu) - 1):
            below = lu[k + 1 :]
            multipliers = below[:, k : k + 1].div_(lu[k, k])
            below[:, k + 1 :].addcmul_(multipliers, lu[k, k + 1 :], value=-1)
        self.lu = lu  # [S, S, ...]

    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        """Return (LU)⁻¹ b for vectors b [..., S], or with `transpose` (LU)⁻ᵀ b."""
        diagonal = self.lu.diagonal()
        if is_differentiated(b) or b.ndim > diagonal.ndim:
            return self._solve_by_lapack(b, transpose)
        x = (b + torch.zeros_like(diagonal)).movedim(-1, 0).contiguous()  # a copy, broadcast
        entries = x.unbind()
        pivots = diagonal.unbind(-1)
        columns = self.lu.unbind(0 if transpose else 1)
        for k, column in enumerate(columns):  # forward substitution
            if transpose:
                entries[k].div_(pivots[k])
            x[k + 1 :].addcmul_(column[k + 1 :], entries[k], value=-1)
        for k, column in reversed(list(enumerate(columns))):  # back substitution
            if not transpose:
                entries[k].div_(pivots[k])
            x[:k].addcmul_(column[:k], entries[k], value=-1)
        return x.movedim(0, -1).contiguous()

    def _solve_by_lapack(self, b: Tensor, transpose: bool) -> Tensor:
        """Return the same in a way that autograd can follow in b."""
        lu = self.lu.movedim((0, 1), (-2, -1))
        in_order = torch.arange(1, len(self.lu) + 1, dtype=torch.int32).expand(lu.shape[:-1])
        x = torch.linalg.lu_solve(lu, in_order.contiguous(), b.unsqueeze(-1), adjoint=transpose)
        return x.squeeze(-1)
