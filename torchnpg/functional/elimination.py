"""The `LinearSolver` of a large batch of small models.

LAPACK would spend most of its time on each matrix's overhead. Here the batch is the last axis, and
every operation runs along it. I − γ P_π is diagonally dominant, so LU needs no pivoting.
"""

import torch
from torch import Tensor

from torchnpg.functional.batches import Setting
from torchnpg.functional.cg import is_differentiated

_FEWEST_MODELS = 200
_STATES = range(8, 33)


def is_quicker(P: Tensor, pi: Tensor, gamma: Setting) -> bool:
    """Return whether `Elimination` can take these arguments, and is quicker than LAPACK."""
    S, A = pi.shape[-2:]
    is_many_small = S in _STATES and pi.numel() >= _FEWEST_MODELS * S * A and pi.is_cpu
    return is_many_small and not is_differentiated(P, pi, torch.as_tensor(gamma))


class Elimination:
    """The factors LU = I − γ P_π, by the elimination of Grassmann, Taksar and Heyman.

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
