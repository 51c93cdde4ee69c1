"""The Fisher matrix as products alone, for networks too large to form it."""

import torch
from torch import Tensor

from torchnpg.fisher.base import Fisher, Pairs
from torchnpg.fisher.jacobians import Logits
from torchnpg.fisher.linearization import linearize


class MatrixFreeFisher(Fisher):
    """Ψ = (I − 1πᵀ) J in each state, where J is the Jacobian of the logits."""

    form = "matrix-free"

    def __init__(self, pairs: Pairs, logits: Logits) -> None:
        super().__init__(pairs, logits.size)
        self._jacobian = linearize(logits)
        # Differences from the likeliest action keep their digits as its probability nears 1.
        self._likeliest = pairs.pi.argmax(1, keepdim=True)

    def scores_times(self, vector: Tensor) -> Tensor:
        moved = self._jacobian.forward(vector.detach())
        moved = moved - moved.gather(1, self._likeliest)
        return moved.sub_((self._pairs.pi * moved).sum(1, keepdim=True))

    def _times_scores(self, weights: Tensor) -> Tensor:
        u = torch.addcmul(weights, self._pairs.pi, weights.sum(1, keepdim=True), value=-1)
        u.scatter_(1, self._likeliest, 0.0)
        u.scatter_(1, self._likeliest, -u.sum(1, keepdim=True))
        return self._jacobian.backward(u)
