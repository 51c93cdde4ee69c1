"""Products J v and Jᵀu with the Jacobian of a policy's output, from one kept forward pass."""

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor, nn

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.jacobians import Logits, agree, backward, flatten, unflatten
from torchnpg.policies.softmax import is_stock


class OnceDifferentiable(ValueError):
    """The policy has an operation whose backward pass autograd cannot differentiate."""

    @classmethod
    def of(cls, module: nn.Module, error: RuntimeError) -> "OnceDifferentiable":
        cause = str(error).rstrip(".")
        if any(isinstance(layer, nn.EmbeddingBag) for layer in module.modules()):
            cause += (
                ". Its EmbeddingBag has no second derivative, so use Embedding and a mean or sum"
            )
        return cls(
            f"the matrix-free form needs a twice differentiable policy: {cause}. The solver pinv "
            "needs only first derivatives"
        )


class Linearization(Protocol):
    def forward(self, vector: Tensor) -> Tensor:
        """Return J v [N, D] for v [P]."""

    def backward(self, u: Tensor) -> Tensor:
        """Return Jᵀu [P] for u [N, D]."""


class Autograd:
    """The Jacobian by autograd. Jᵀu is a backward pass, and J v is a backward pass through it."""

    def __init__(self, logits: Logits) -> None:
        self.logits = logits
        self.theta, self.output = logits.graph

    def forward(self, vector: Tensor) -> Tensor:
        return self._through(*self._transpose, vector)

    def backward(self, u: Tensor) -> Tensor:
        return flatten(self.logits.transposed(u))

    def require_twice_differentiable(self) -> None:
        self._transpose  # noqa: B018

    def _through(self, u: Tensor, pulled: dict[int, Tensor], vector: Tensor) -> Tensor:
        tangents = unflatten(vector, self.theta)
        return backward(list(pulled.values()), [u], [tangents[i] for i in pulled])[0]

    @cached_property
    @tracked
    def _transpose(self) -> tuple[Tensor, dict[int, Tensor]]:
        """A probe u, and Jᵀu as a differentiable function of it."""
        u = (probe(self.output.shape, self.output.device) * self.output.isfinite()).requires_grad_()
        try:
            gradients = backward([self.output], self.theta, [u], create_graph=True)
            pulled = {
                i: gradient.to_dense()
                for i, gradient in enumerate(gradients)
                if gradient is not None
            }
            if not is_stock(self.logits.module):
                self._require_transposes(u, pulled)
        except RuntimeError as error:
            raise OnceDifferentiable.of(self.logits.module, error) from error
        return u, pulled

    def _require_transposes(self, u: Tensor, pulled: dict[int, Tensor]) -> None:
        """Compare uᵀ(J v) with (Jᵀu)ᵀv on a probe.

        A backward pass that leaves the graph, as one in NumPy does, would otherwise lose terms in
        silence.
        """
        v = probe((self.logits.size,), u.device, seed=1).to(self.logits.dtype)
        moved = self._through(u, pulled, v)
        along = unflatten(v, self.theta)
        back = torch.stack([(part * along[i]).sum() for i, part in pulled.items()]).sum()
        if not agree((u * moved).sum(), back, moved.norm()):
            raise RuntimeError("a backward pass in it is not itself differentiable")
