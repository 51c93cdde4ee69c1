"""Products J v and Jᵀu with the Jacobian of all the logits, from one forward pass that is kept."""

from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchnpg.fisher.jacobians import Logits, flatten, unflatten
from torchnpg.fisher.perceptron import Perceptron


class Linearization(Protocol):
    def forward(self, vector: Tensor) -> Tensor:
        """J v: [P] → [N, A]."""

    def backward(self, u: Tensor) -> Tensor:
        """Jᵀu: [N, A] → [P]."""


def linearize(logits: Logits) -> Linearization:
    return Perceptron.of(logits) or _Autograd(logits)


class _Autograd:
    """Jᵀu is a backward pass. It is linear in u, so J v is a backward pass through that one."""

    def __init__(self, logits: Logits) -> None:
        self.theta = [p.detach().requires_grad_() for p in logits.theta]
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):  # the others differentiate once
            self.output = logits(self.theta)

    def forward(self, vector: Tensor) -> Tensor:
        u, pulled = self._transpose
        parts = unflatten(vector, self.theta)
        try:
            seeds = [parts[i] for i in pulled]
            return torch.autograd.grad(list(pulled.values()), u, seeds, retain_graph=True)[0]
        except RuntimeError as error:
            message = f"the matrix-free form needs a twice differentiable policy: {error}"
            raise ValueError(message) from error

    def backward(self, u: Tensor) -> Tensor:
        return flatten(
            torch.autograd.grad(
                self.output, self.theta, u, retain_graph=True, materialize_grads=True
            )
        )

    @cached_property
    @torch.inference_mode(False)
    def _transpose(self) -> tuple[Tensor, dict[int, Tensor]]:
        u = torch.zeros_like(self.output, requires_grad=True)
        pulled = torch.autograd.grad(
            self.output, self.theta, u, create_graph=True, allow_unused=True
        )
        return u, {i: part for i, part in enumerate(pulled) if part is not None}
