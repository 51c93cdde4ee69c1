"""The Fisher matrix as products alone, for networks too large to form it."""

from functools import cached_property

from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.linearization import Autograd, Linearization
from torchnpg.fisher_matrix.perceptron import Perceptron


class MatrixFreeFisher(Fisher):
    """F through products with Ψ = cᵀJ, for the network's Jacobian J and the family's rows c."""

    form = "matrix-free"
    offers = frozenset({"scores"})

    @cached_property
    @tracked
    def _jacobian(self) -> Linearization:
        return Perceptron.of(self.logits) or Autograd(self.logits.network or self.logits)

    def scores_times(self, vector: Tensor) -> Tensor:
        moved = self._jacobian.forward(vector.detach().to(self.logits.dtype))
        return self.pairs.along(moved.double())

    def times_scores(self, weights: Tensor) -> Tensor:
        return self._jacobian.backward(self.pairs.pull(weights).to(self.logits.dtype)).double()
