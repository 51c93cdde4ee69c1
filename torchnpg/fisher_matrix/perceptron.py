"""A fast path for the commonest network, with the chain rule written out.

Its results are those of autograd, which spends as long on temporaries as on matrix products.
"""

from itertools import accumulate, combinations_with_replacement

import torch
from torch import Tensor, nn

from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.jacobians import Logits, NetworkLogits, agree, flatten, unflatten

_PROBE_ROWS = 64
_ELEMENTWISE = (nn.Tanh, nn.ReLU, nn.GELU, nn.ELU, nn.SiLU, nn.Sigmoid, nn.LeakyReLU)


class Perceptron:
    """The Jacobian of a perceptron, as each layer's inputs and each activation's slopes."""

    @classmethod
    def of(cls, policy: Logits) -> "Perceptron | None":
        """Return the fast path if it matches the network's logits and derivative, or None."""
        logits = policy.network
        if not (logits and _is_perceptron(logits)):
            return None
        try:
            fast = cls(logits)
            output = torch.addmm(fast.theta[-1], fast.inputs[-1], fast.weights[-1].T)
        except RuntimeError:  # the layers do not fit together without the net's own forward pass
            return None
        if output.shape != logits.outputs.shape or not agree(output, logits.outputs):
            return None
        # Every row goes through the same operations, so a few of them show the derivative.
        sample, sample_fast = logits, fast
        if len(output) > 4 * _PROBE_ROWS:
            rows = logits.observations[:: len(output) // _PROBE_ROWS]
            sample = NetworkLogits(
                logits.module, rows, logits.output, logits.theta, logits.originals
            )
            sample_fast = cls(sample)
        u = probe(sample.outputs.shape, output.device).to(output.dtype)
        return fast if agree(sample_fast.backward(u), flatten(sample.transposed(u))) else None

    def __init__(self, logits: NetworkLogits) -> None:
        self.theta = logits.theta
        self.weights = logits.theta[::2]
        self.inputs = [logits.observations]
        self.slopes = []
        activations = list(logits.module.children())[1::2]
        for weight, bias, activation in zip(
            self.weights, logits.theta[1::2], activations, strict=False
        ):
            z = torch.addmm(bias, self.inputs[-1], weight.T).requires_grad_()
            with torch.enable_grad():
                hidden = type(activation).forward(activation, z.clone())  # surely elementwise
                self.slopes.append(torch.autograd.grad(hidden.sum(), z)[0].contiguous())
            self.inputs.append(hidden.detach())
        self.buffers = [torch.empty_like(slope) for slope in self.slopes]

    def forward(self, vector: Tensor) -> Tensor:
        tangents = unflatten(vector, self.theta)
        change = None
        for i, (weight, x) in enumerate(zip(self.weights, self.inputs, strict=True)):
            hidden = i < len(self.slopes)
            z = torch.addmm(
                tangents[2 * i + 1], x, tangents[2 * i].T, out=self.buffers[i] if hidden else None
            )
            if change is not None:
                z.addmm_(change, weight.T)
            change = z.mul_(self.slopes[i]) if hidden else z
        return z

    def backward(self, u: Tensor) -> Tensor:
        gradients: list[Tensor] = []
        for i in reversed(range(len(self.weights))):
            gradients[:0] = u.T @ self.inputs[i], u.sum(0)
            if i:
                u = torch.mm(u, self.weights[i], out=self.buffers[i - 1]).mul_(self.slopes[i - 1])
        return flatten(gradients)

    @property
    def is_compact(self) -> bool:
        """Whether the temporaries of `add_gram` are no larger than the scores would be."""
        widest = max(max(weight.shape) for weight in self.weights)
        return widest**2 <= 2 * sum(p.numel() for p in self.theta)

    def add_gram(self, F: Tensor, states: Tensor, vectors: Tensor) -> None:
        """Add Σ (Jᵀc)(Jᵀc)ᵀ, over `states` and their `vectors` c, to F's upper triangle.

        In one layer Jᵀc is δ ⊗ x, and the input x is the same for each c of a state. So the sum
        over c is taken on the δ's alone, which divides the work by their number.
        """
        deltas = [vectors]
        for weight, slope in zip(self.weights[:0:-1], self.slopes[::-1], strict=True):
            deltas.insert(0, deltas[0] @ weight * slope[states, None])
        # The bias is the weight of one more input, which is 1.
        inputs = [nn.functional.pad(x[states], (0, 1), value=1.0) for x in self.inputs]
        ends = list(accumulate((p.numel() for p in self.theta), initial=0))
        for i, j in combinations_with_replacement(range(len(inputs)), 2):
            left = deltas[i].mT @ deltas[j]
            right = inputs[i][:, :, None] * inputs[j][:, None]
            block = (left.flatten(1).T @ right.flatten(1)).view(*left.shape[1:], *right.shape[1:])
            for a, rows in enumerate((slice(-1), slice(-1, None)), 2 * i):  # the weight, the bias
                for b, columns in enumerate((slice(-1), slice(-1, None)), 2 * j):
                    part = block[:, :, rows, columns].transpose(1, 2)
                    F[ends[a] : ends[a + 1], ends[b] : ends[b + 1]].view(part.shape).add_(part)


def _is_perceptron(logits: NetworkLogits) -> bool:
    """Return whether the net is distinct, trainable Linear layers with activations between them."""
    net = logits.module
    x = logits.observations
    if (
        type(net) is not nn.Sequential
        or not isinstance(x, Tensor)
        or x.ndim != 2
        or len(net) % 2 == 0
    ):
        return False
    layers = list(net)
    linear = layers[::2]
    activations = layers[1::2]
    return (
        len(list(net.children())) == len(layers)
        and all(type(layer) is nn.Linear for layer in linear)
        and all(type(layer) in _ELEMENTWISE for layer in activations)
        and list(map(id, logits.originals)) == [id(p) for x in linear for p in (x.weight, x.bias)]
    )
