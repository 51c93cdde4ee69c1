"""The Fisher matrix as products alone, for networks too large to form it."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchnpg.fisher.base import Fisher, Pairs
from torchnpg.fisher.jacobians import Logits, flatten, unflatten


class MatrixFreeFisher(Fisher):
    """Runs the forward pass once and keeps its graph, so that no product repeats it.

    Jᵀu is a backward pass. It is linear in u, so J v is a backward pass through that one.
    """

    form = "matrix-free"

    def __init__(self, pairs: Pairs, logits: Logits) -> None:
        super().__init__(pairs, logits.size)
        self._theta = [p.detach().requires_grad_() for p in logits.theta]
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):  # the others differentiate once
            self._output = logits(self._theta)
        # Differences from the likeliest action keep their digits as its probability nears 1.
        self._likeliest = pairs.pi.argmax(1, keepdim=True)

    def scores_times(self, vector: Tensor) -> Tensor:
        u, used, pulled = self._transpose_graph
        parts = unflatten(vector, self._theta)
        try:
            (moved,) = torch.autograd.grad(pulled, u, [parts[i] for i in used], retain_graph=True)
        except RuntimeError as error:
            raise ValueError(
                f"the matrix-free form needs a twice differentiable policy: {error}"
            ) from error
        moved = moved - moved.gather(1, self._likeliest)
        return moved.sub_((self._pairs.pi * moved).sum(1, keepdim=True))

    def _times_scores(self, weights: Tensor) -> Tensor:
        u = torch.addcmul(weights, self._pairs.pi, weights.sum(1, keepdim=True), value=-1)
        u.scatter_(1, self._likeliest, 0.0)
        u.scatter_(1, self._likeliest, -u.sum(1, keepdim=True))
        return flatten(
            torch.autograd.grad(
                self._output, self._theta, u, retain_graph=True, materialize_grads=True
            )
        )

    @cached_property
    @torch.inference_mode(False)
    def _transpose_graph(self) -> tuple[Tensor, list[int], list[Tensor]]:
        u = torch.zeros_like(self._output, requires_grad=True)
        pulled = torch.autograd.grad(
            self._output, self._theta, u, create_graph=True, allow_unused=True
        )
        used = [i for i, part in enumerate(pulled) if part is not None]
        return u, used, [pulled[i] for i in used]
