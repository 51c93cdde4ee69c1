"""The explicit Fisher matrix of a tabular policy: one A×A block for each state."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import torchnpg._legacy.names as old_names
import torchnpg.functional as fn
from torchnpg.fisher_matrix.base import Fisher, spectrum_of
from torchnpg.functional.batches import times
from torchnpg.functional.softmax import minus_mean

_STORED_ENTRIES = 2**25


@old_names.with_block_aliases
@dataclass(frozen=True)
class Blocks:
    """The scores [n, A, A] and the weights ν [n, A] of a range of n states."""

    states: slice
    scores: Tensor
    weights: Tensor

    @cached_property
    def matrix(self) -> Tensor:
        """Their blocks of F, [n, A, A]."""
        return fn.fisher_matrix(self.scores, self.weights)

    def right_side(self, target: Tensor) -> Tensor:
        """Return their part of the gradient, [n, A]."""
        return fn.policy_gradient(self.scores, self.weights, target[self.states])


class BlockFisher(Fisher):
    """A table's F, as one block for each state.

    The default solver forms its own blocks from `pairs`, with the same two functions of the core.
    The ones here serve `Step.fisher`, the checks and the other solvers.
    """

    form = "explicit blocks"
    offers = frozenset({"scores", "blocks"})
    multiplies_by_matrix = True
    _blocks: list[Blocks] | None = None

    def blocks(self) -> Iterator[Blocks]:
        """Yield F's blocks, a chunk of states at a time."""
        if self._blocks is None and len(self.pairs.chunks) == 1:
            self._blocks = list(map(self._form, self.pairs.chunks))
        return iter(self._blocks or map(self._form, self.pairs.chunks))

    def store(self, products: float = math.inf) -> None:
        if self.pairs.pi.numel() * self.pairs.pi.shape[1] <= _STORED_ENTRIES:
            self._blocks = list(self.blocks())

    def _form(self, states: slice) -> Blocks:
        return Blocks(states, fn.tabular_scores(self.pairs.pi[states]), self.pairs.nu[states])

    def checked_target(self, advantages: Any) -> Tensor:
        target = super().checked_target(advantages)
        # A constant in a state adds nothing to the exact gradient, but its rounding would.
        return target if self.pairs.sampled else minus_mean(target, self.pairs.pi)

    def times(self, vector: Tensor) -> Tensor:
        v = vector.view(self.pairs.pi.shape)
        return torch.cat([times(b.matrix, v[b.states]) for b in self.blocks()]).view(-1)

    def gradient(self, target: Tensor) -> Tensor:
        return torch.cat([b.right_side(target) for b in self.blocks()]).view(-1)

    def scores_times(self, vector: Tensor) -> Tensor:
        return minus_mean(vector.view(self.pairs.pi.shape), self.pairs.pi)

    def times_scores(self, weights: Tensor) -> Tensor:
        return (weights - self.pairs.pi * weights.sum(1, keepdim=True)).reshape(-1)

    def _dense(self) -> Tensor:
        F = torch.block_diag(*torch.cat([b.matrix for b in self.blocks()]))
        return (F + F.T) / 2  # The two triangles were rounded differently.

    def _eigenvalues(self) -> Tensor:
        return torch.cat([spectrum_of(b.matrix) for b in self.blocks()]).view(-1)

    @property
    def spectrum_cost(self) -> float:
        S, A = self.pairs.pi.shape
        return S * (A**3 + 2000 * A)
