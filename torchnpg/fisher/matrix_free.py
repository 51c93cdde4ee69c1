"""The Fisher matrix as products alone, for networks too large to form it."""

from functools import cached_property

from torch import Tensor

from torchnpg._modes import tracked
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.linearization import Linearization, linearize


class MatrixFreeFisher(Fisher):
    """F through products with Ψ = cᵀJ, for the network's Jacobian J and the family's rows c."""

    form = "matrix-free"
    offers = frozenset({"scores"})

    @cached_property
    @tracked
    def _jacobian(self) -> Linearization:
        return linearize(self.logits)

    def scores_times(self, vector: Tensor) -> Tensor:
        moved = self._jacobian.forward(vector.detach().to(self.logits.dtype))
        return self.pairs.along(moved.double())

    def times_scores(self, weights: Tensor) -> Tensor:
        return self._jacobian.backward(self.pairs.pull(weights).to(self.logits.dtype)).double()
