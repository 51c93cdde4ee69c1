"""The solver "kfac": Kronecker-factored approximate curvature (Martens and Grosse, 2015).

In a Linear layer a score is δ ⊗ x, for the layer's input x and the gradient δ at its output. K-FAC
drops F's blocks between layers, and takes x and δ to be independent within one:

    F_layer ≈ G ⊗ A,    G = Σ ν δδᵀ,    A = the weighted mean of xxᵀ.

The bias is the weight of one more input, which is 1. A convolution is a Linear layer on patches
(Grosse and Martens, 2016). There, and along a sequence, G sums over the positions and A averages
over them. The damping is added to G ⊗ A exactly, through the eigenvectors of both.

Every other parameter gets F's diagonal. So does a layer that is called twice, a weight that is also
used in another way, and a grouped convolution.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.factor import Rows
from torchnpg.fisher_matrix.jacobians import agree, flatten, gradients, unflatten
from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.fisher_matrix.solvers.diagonal import diagonal_of, divided

_CONVOLUTIONS = (functional.conv1d, functional.conv2d, functional.conv3d)
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
# G takes one backward pass for each row of a state. With more rows, as in a language model, it is
# estimated without bias from a few random combinations of them.
_MOST_ROWS = 128
_RANDOM_ROWS = 8


@dataclass(frozen=True)
class LayerCall:
    """One call of a Linear or convolutional layer.

    Attributes:
        places: the indices in θ of its trainable weight and bias.
        inputs: [N, positions, in], with a last column of 1 if the bias is trainable.
        output: its result, within the autograd graph.
    """

    places: tuple[int, ...]
    inputs: Tensor
    output: Tensor
    is_convolution: bool

    def by_position(self, delta: Tensor) -> Tensor:
        """Return a gradient at the output as [N, positions, out]."""
        delta = delta.movedim(1, -1) if self.is_convolution else delta
        return delta.reshape(*self.inputs.shape[:2], -1)

    def joined(self, by_parameter: list[Tensor]) -> Tensor:
        """Return this layer's entries of a vector as one matrix [out, in], with the bias last."""
        return torch.cat(
            [by_parameter[i].reshape(len(by_parameter[i]), -1) for i in self.places], 1
        )


def solve(F: Operator, gradient: Tensor, damping: float) -> Tensor:
    """Return (F_K-FAC + damping·I)†·gradient."""
    by_parameter = unflatten(gradient, F.logits.theta)
    solved: dict[int, Tensor] = {}
    eps = 10 * torch.finfo(F.logits.dtype).eps
    for layer, G, A in kronecker_factors(F):
        g_values, g_vectors = torch.linalg.eigh(G)
        a_values, a_vectors = torch.linalg.eigh(A)
        rotated = g_vectors.T @ layer.joined(by_parameter) @ a_vectors
        eigenvalues = g_values.clamp(min=0).outer(a_values.clamp(min=0))
        direction = g_vectors @ divided(rotated, eigenvalues, damping, eps) @ a_vectors.T
        widths = [by_parameter[i][0].numel() for i in layer.places]
        solved |= zip(layer.places, direction.split(widths, 1), strict=True)
    others = [i for i in range(len(by_parameter)) if i not in solved]
    if others:
        other_gradients = [by_parameter[i] for i in others]
        direction = divided(flatten(other_gradients), diagonal_of(F, others), damping)
        solved |= zip(others, unflatten(direction, other_gradients), strict=True)
    return flatten([solved[i] for i in range(len(by_parameter))])


@torch.enable_grad()
def kronecker_factors(F: Operator) -> list[tuple[LayerCall, Tensor, Tensor]]:
    """Return each layer that K-FAC applies to, with its G and A in float64."""
    network = F.logits.network or F.logits
    leaves = [p.detach().requires_grad_() for p in network.theta]
    with _CallRecorder(leaves, len(F.pairs.weights)) as calls:
        output = network(leaves)
    layers = _verified(calls.layers, output, leaves)
    if not layers:
        return []
    sums: list[Any] = [0.0] * len(layers)
    for seed in _seeds(F.pairs):
        deltas = gradients(output, [layer.output for layer in layers], seed)
        for i, (layer, delta) in enumerate(zip(layers, deltas, strict=True)):
            rows = layer.by_position(delta).flatten(0, 1)
            sums[i] += (rows.T @ rows).double()
    factors = []
    for layer, G in zip(layers, sums, strict=True):
        weights = _position_weights(F.pairs, layer.inputs.shape[1]).to(layer.inputs.dtype)
        rows = (weights.sqrt()[..., None] * layer.inputs).flatten(0, 1)
        factors.append((layer, G, (rows.T @ rows).double()))
    return factors


def _seeds(pairs: Pairs) -> Iterator[Tensor]:
    """Yield vectors c [N, D] at the network's output, whose ccᵀ sum to its Fisher matrix."""
    states, width = pairs.pi.shape
    if width <= _MOST_ROWS:
        yield from Rows(pairs, torch.arange(states, device=pairs.pi.device)).vectors()
        return
    root = (pairs.nu / _RANDOM_ROWS).sqrt()
    for seed in range(_RANDOM_ROWS):
        yield pairs.pull(root * probe(root.shape, root.device, seed).sign())


def _position_weights(pairs: Pairs, positions: int) -> Tensor:
    """Return weights [N, positions] that sum to 1. A padded token has none."""
    weights = pairs.weights[:, None].expand(-1, positions)
    if pairs.chosen is not None:
        by_part = pairs.nu.view(pairs.family.shares.shape).sum(2)
        weights = (
            by_part if by_part.shape[1] == positions else by_part.sum(1, True).expand_as(weights)
        )
    return weights / weights.sum()


def _verified(layers: list[LayerCall], output: Tensor, leaves: list[Tensor]) -> list[LayerCall]:
    """Keep the layers for which δ ⊗ x is the whole gradient of their parameters, on a probe."""
    seed = probe(output.shape, output.device) * output.isfinite()
    whole = gradients(output, leaves, seed)
    deltas = gradients(output, [layer.output for layer in layers], seed) if layers else []
    calls = Counter(place for layer in layers for place in layer.places)
    kept = []
    for layer, delta in zip(layers, deltas, strict=True):
        product = layer.by_position(delta).flatten(0, 1).T @ layer.inputs.flatten(0, 1)
        scale = delta.norm() * layer.inputs.abs().max()
        if all(calls[i] == 1 for i in layer.places) and agree(product, layer.joined(whole), scale):
            kept.append(layer)
    return kept


class _CallRecorder(TorchFunctionMode):
    """Records each linear map and convolution by trainable parameters, on a batch of N states."""

    def __init__(self, leaves: list[Tensor], states: int) -> None:
        super().__init__()
        self.place = {id(p): i for i, p in enumerate(leaves)}
        self.states = states
        self.layers: list[LayerCall] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is not functional.linear and func not in _CONVOLUTIONS:
            return result
        arguments = dict(zip(_ARGUMENTS, args, strict=False)) | (kwargs or {})
        x = arguments.pop("input").detach()
        weight = arguments.pop("weight")
        bias = arguments.pop("bias", None)
        is_plain = (
            arguments.get("groups", 1) == 1
            and min(weight.ndim, x.ndim) > 1
            and len(x) % self.states == 0
        )
        if id(weight) not in self.place or not is_plain:
            return result
        if func in _CONVOLUTIONS:  # Convolving with the identity lays out the patches.
            identity = torch.eye(weight[0].numel()).to(weight).view(-1, *weight.shape[1:])
            x = func(x, identity, None, **arguments).movedim(1, -1)
        x = x.reshape(self.states, -1, x.shape[-1])
        places = [self.place[id(weight)]]
        if id(bias) in self.place:
            x = functional.pad(x, (0, 1), value=1.0)
            places.append(self.place[id(bias)])
        self.layers.append(LayerCall(tuple(places), x, result, func in _CONVOLUTIONS))
        return result.clone()  # The next layer may work in place.
