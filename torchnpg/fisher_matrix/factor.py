"""A factor B of F = BᵀB with few rows, and its kernel BBᵀ, without the scores where possible.

A row of B is J(s)ᵀc for a state s and a vector c of its family. In a Linear layer with the input
h(s) that is δ ⊗ h(s), where δ is c propagated back to the layer's output. So its part of the kernel
is (δδᵀ) ∘ (hhᵀ), and one backward pass for each c of a state gives every layer's δ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.jacobians import Logits, agree, flatten, gradients, unflatten
from torchnpg.fisher_matrix.pairs import Pairs

_CHUNK_ENTRIES = 2**22


class Rows:
    """The rows of F's factor: K combinations of each counted state's √ν·c, with the same F.

    An exact F drops the rows that its family can spare. A sampled F keeps those that were drawn.
    """

    def __init__(self, pairs: Pairs, states: Tensor | None = None) -> None:
        self._pairs = pairs
        self.states = pairs.counted.nonzero()[:, 0] if states is None else states
        self._family = pairs.family[self.states]
        self._kept = pairs.support[self.states]
        if not pairs.sampled:
            self._kept = self._kept & ~self._family.spare.flatten(1)
        self.width = int(self._kept.sum(1).max()) if len(self.states) else 0
        self.count = self.width * len(self.states)

    def vectors(self) -> Tensor:
        """Return the vector c of each row, [K, n, D]."""
        return self._combined(self._pairs.vectors(self.states))

    def targets(self, target: Tensor) -> Tensor:
        """Return the b [K·n] for which Bᵀb = Σ ν ψ·target."""
        return self._combined(target[self.states, :, None]).view(-1)

    def _combined(self, rows: Tensor) -> Tensor:
        rows = self._pairs.nu[self.states, :, None].sqrt() * rows
        if not self._pairs.sampled:
            rows = self._family.reflect(rows.unflatten(1, self._family.shares.shape[1:]))
            rows = rows.flatten(1, 2)
        order = self._kept.byte().argsort(dim=1, descending=True, stable=True)[:, : self.width]
        states = torch.arange(len(rows), device=rows.device)
        return (rows[states, order.T] * self._kept[states, order.T, None]).contiguous()


@dataclass(frozen=True)
class Layer:
    """A Linear layer: the places of its weight and bias in θ, h [n, in] and δ [K, n, out]."""

    weight: int | None
    bias: int | None
    inputs: Tensor
    deltas: Tensor

    def transposed(self, u: Tensor) -> dict[int, Tensor]:
        delta = (u[:, :, None] * self.deltas).sum(0)
        by_parameter = {} if self.weight is None else {self.weight: delta.T @ self.inputs}
        return by_parameter if self.bias is None else by_parameter | {self.bias: delta.sum(0)}

    def times(self, tangents: list[Tensor]) -> Tensor:
        change: Any = 0.0 if self.weight is None else self.inputs @ tangents[self.weight].T
        if self.bias is not None:
            change = change + tangents[self.bias]
        return (self.deltas * change).sum(2)

    def row_squares(self) -> Tensor:
        """Return this layer's part of the kernel's diagonal, [K, n]."""
        inputs = 0.0 if self.weight is None else self.inputs.square().sum(1)
        return self.deltas.square().sum(2) * (inputs + float(self.bias is not None))

    def input_kernel(self, other: "Layer") -> Tensor:
        if self.weight is None:
            return self.inputs.new_ones(())
        return (self.inputs @ other.inputs.T).add_(float(self.bias is not None))


@dataclass(frozen=True)
class Factor:
    """The factor B [K·n, P], held layer by layer.

    Attributes:
        pull: u ↦ Jᵀu by plain autograd, on the forward pass that the layers were read from.
        rest: the parameters outside `layers`, whose scores have to be formed.
    """

    logits: Logits
    pull: Callable[[Tensor], list[Tensor]]
    states: Tensor
    vectors: Tensor
    layers: list[Layer]
    rest: list[int]

    @classmethod
    def of(cls, logits: Logits, rows: Rows) -> "Factor":
        """Build the factor from one forward pass and a backward pass for each row of a state.

        A layer is kept only if its formula agrees with autograd on a random probe. The scores of a
        layer that is shared, applied twice or applied along a sequence are formed in full instead.
        """
        states = rows.states
        vectors = rows.vectors()
        output, pull, candidates = _linear_layers(logits, states, vectors)
        mix = probe(vectors.shape[:2], vectors.device)
        plain = pull(
            torch.zeros_like(output).index_put_((states,), (mix[..., None] * vectors).sum(0))
        )
        layers: list[Layer] = []
        covered: set[int] = set()
        for layer in candidates:
            by_formula = layer.transposed(mix)
            scale = layer.deltas.norm() * (1 + layer.inputs.abs().max())
            right = all(agree(gradient, plain[i], scale) for i, gradient in by_formula.items())
            if right and not covered & by_formula.keys():
                layers.append(layer)
                covered |= by_formula.keys()
        rest = [i for i, gradient in enumerate(plain) if i not in covered and gradient.any()]
        return cls(logits, pull, states, vectors, layers, rest)

    @property
    def count(self) -> int:
        return self.vectors.shape[0] * self.vectors.shape[1]

    @property
    def rest_size(self) -> int:
        return sum(self.logits.theta[i].numel() for i in self.rest)

    def take(self, index: Tensor) -> "Factor":
        """Return the factor that has the rows of these states alone."""
        layers = [
            replace(x, inputs=x.inputs[index], deltas=x.deltas[:, index]) for x in self.layers
        ]
        return replace(
            self, states=self.states[index], vectors=self.vectors[:, index], layers=layers
        )

    def in_float32(self, scale: Tensor) -> "Factor":
        """Return a float32 copy with each row times its `scale` [K, n].

        The copy serves only for the kernel of `layers`.
        """
        layers = [
            replace(x, inputs=x.inputs.float(), deltas=(x.deltas * scale[:, :, None]).float())
            for x in self.layers
        ]
        return replace(self, vectors=self.vectors.float(), layers=layers)

    def times(self, vector: Tensor) -> Tensor:
        """Return B v."""
        tangents = unflatten(vector, self.logits.theta)
        result = vector.new_zeros(self.count)
        for layer in self.layers:
            result += layer.times(tangents).view(-1)
        if self.rest:
            result += self._scores @ flatten([tangents[i] for i in self.rest])
        return result

    def transposed(self, u: Tensor) -> Tensor:
        """Return Bᵀu."""
        theta = self.logits.theta
        by_parameter = {}
        if self.rest:
            pulled = unflatten(u @ self._scores, [theta[i] for i in self.rest])
            by_parameter = dict(zip(self.rest, pulled, strict=True))
        for layer in self.layers:
            by_parameter |= layer.transposed(u.view(self.vectors.shape[:2]))
        for i, p in enumerate(theta):
            if i not in by_parameter:
                by_parameter[i] = torch.zeros_like(p)
        return flatten([by_parameter[i] for i in range(len(theta))])

    def kernel(self, other: "Factor | None" = None) -> Tensor:
        """Return B B_otherᵀ.

        Of the kernel BBᵀ itself, only the lower triangle is sure to be filled.
        """
        right = other or self
        K, n = self.vectors.shape[:2]
        if self.rest:
            kernel = self._scores @ right._scores.T
        else:
            kernel = self.vectors.new_zeros((self.count, right.count))
        blocks = kernel.view(K, n, K, -1)
        m = len(right.states)
        for one, two in zip(self.layers, right.layers, strict=True):
            inputs = one.input_kernel(two).expand(n, m)[:, None]
            for i in range(K):
                deltas = two.deltas[: K if other else i + 1].flatten(0, 1)
                products = (one.deltas[i] @ deltas.T).view(n, -1, m)
                blocks[i, :, : products.shape[1]].addcmul_(products, inputs)
        return kernel

    @cached_property
    def _scores(self) -> Tensor:
        K, n = self.vectors.shape[:2]
        scores = self.vectors.new_empty((K, n, self.rest_size))
        length = _CHUNK_ENTRIES // K
        for index in torch.arange(n, device=scores.device).split(length // self.rest_size + 1):
            vectors = self.vectors[:, index].transpose(0, 1)
            chunk = self.logits.pull_back(self.states[index], vectors, self.rest)
            scores[:, index] = chunk.transpose(0, 1)
        return scores.flatten(0, 1)


def _linear_layers(
    logits: Logits, states: Tensor, vectors: Tensor
) -> tuple[Tensor, Any, list[Layer]]:
    """Run one forward pass, and return its output, `Factor.pull` and the layers that it calls."""
    leaves = [p.detach().requires_grad_() for p in logits.theta]
    with torch.enable_grad(), _LinearCalls(leaves) as recorder:
        output = logits(leaves)
    calls = {places: call for places, call in recorder.calls.items() if len(call[1]) == len(output)}
    seeds = (torch.zeros_like(output).index_put_((states,), c) for c in vectors if calls)
    pulled = [gradients(output, [z for _, z in calls.values()], seed) for seed in seeds]
    layers = [
        Layer(weight, bias, h[states], torch.stack([deltas[i][states] for deltas in pulled]))
        for i, ((weight, bias), (h, _)) in enumerate(calls.items())
    ]
    return output, partial(gradients, output, leaves), layers


class _LinearCalls(TorchFunctionMode):
    """Records the input and output of each linear map of a batch [N, in] by trainable weights."""

    def __init__(self, leaves: list[Tensor]) -> None:
        super().__init__()
        self.place = {id(p): i for i, p in enumerate(leaves)}
        self.calls: dict[tuple[int | None, int | None], tuple[Tensor, Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is not torch.nn.functional.linear or not result.requires_grad:
            return result
        arguments = dict(zip(("input", "weight", "bias"), args, strict=False)) | (kwargs or {})
        places = self.place.get(id(arguments["weight"])), self.place.get(id(arguments.get("bias")))
        if places == (None, None) or result.ndim != 2:
            return result
        self.calls[places] = arguments["input"].detach(), result
        return result.clone()  # the next layer may work in place
