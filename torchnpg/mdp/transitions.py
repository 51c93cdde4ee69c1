"""The transition kernel as a matrix [S·A, S] with row s·A + a, stored dense or sparse.

Everything that depends on the storage is here. Rows of masked actions are zero.
"""

import math
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg.functional.kernel import DenseKernel, policy_chain

_FEW_ENTRIES = 2**15  # A sparse kernel of up to this size, zeros included, is quicker when dense.


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def csr_from_scipy(matrix: Any, device: torch.device) -> Tensor:
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64  # int32 is faster
    starts, columns, values = (
        torch.from_numpy(array).to(device)
        for array in (
            np.asarray(matrix.indptr, index),
            np.asarray(matrix.indices, index),
            matrix.data,
        )
    )
    return csr(starts, columns, values, matrix.shape)


def csr_to_scipy(matrix: Tensor) -> scipy.sparse.csr_array:
    """Return a SciPy view of a CSR tensor. On the CPU they share memory."""
    arrays = matrix.values(), matrix.col_indices(), matrix.crow_indices()
    return scipy.sparse.csr_array(
        tuple(array.detach().cpu().numpy() for array in arrays), shape=tuple(matrix.shape)
    )


class Entries(NamedTuple):
    """The entries of a kernel, each with its row s·A + a and its column."""

    pairs: Tensor
    next_states: Tensor
    probabilities: Tensor


class Transitions(ABC):
    """The products with the kernel that evaluation needs, for either storage."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.n_states = matrix.shape[1]
        self.n_actions = matrix.shape[0] // self.n_states

    @cached_property
    @tracked  # The result is cached, and autograd may need it later.
    def dense_kernel(self) -> DenseKernel | None:
        """The core's kernel, or None if P requires a gradient or is better left sparse."""
        is_large = self.matrix.layout != torch.strided and self.matrix.numel() > _FEW_ENTRIES
        if is_large or self.probabilities.requires_grad:
            return None
        P = self.matrix.to_dense().view(self.n_states, self.n_actions, -1)
        return DenseKernel(P, is_normalized=True)

    @property
    @abstractmethod
    def probabilities(self) -> Tensor:
        """The tensor in which the products are differentiable."""

    @abstractmethod
    def expect(self, v: Tensor) -> Tensor:
        """Return Σ_s' P(s'|s,a) v(s'), from [S] to [S, A]. It is differentiable."""

    @abstractmethod
    def push(self, mass: Tensor) -> Tensor:
        """Return Σ_{s,a} mass(s,a) P(s'|s,a), from [S, A] to [S]. It is differentiable."""

    @abstractmethod
    def expect_gradient(self, mass: Tensor, v: Tensor) -> Tensor:
        """Return the gradient of Σ mass·expect(v) in `probabilities`."""

    @abstractmethod
    def entries(self) -> Entries:
        """Return the entries that are not 0, or that have a gradient."""

    @abstractmethod
    def detach(self) -> "Transitions":
        """Return the same kernel without its autograd history."""

    @abstractmethod
    def dense_chain(self, pi: Tensor) -> Tensor:
        """Return P_π(s, s') = Σ_a π(a|s) P(s'|s,a) as a dense, differentiable matrix [S, S]."""

    @abstractmethod
    def chain(self, pi: Tensor) -> Tensor:
        """Return P_π in the kernel's own storage. If sparse, it omits actions of probability 0."""

    @abstractmethod
    def transposed_chain(self, pi: Tensor) -> Tensor:
        """Return P_πᵀ in the kernel's own storage."""

    @abstractmethod
    def to_csr(self) -> Tensor:
        """Return the non-zero entries as a CSR tensor."""

    @abstractmethod
    def graph(self) -> scipy.sparse.csr_array:
        """Return a matrix [S, S] with an entry wherever some action can move s to s'."""

    @property
    @abstractmethod
    def longest_row(self) -> int:
        """The most terms in one sum of `expect`."""

    @property
    @abstractmethod
    def longest_column(self) -> int:
        """The most terms in one sum of `push`."""


class DenseTransitions(Transitions):
    @property
    def probabilities(self) -> Tensor:
        return self.matrix

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseTransitions, (self.matrix,)  # without the CSR form, which torch cannot copy

    def expect(self, v: Tensor) -> Tensor:
        return (self.matrix @ v).view(self.n_states, self.n_actions)

    def push(self, mass: Tensor) -> Tensor:
        return mass.reshape(-1) @ self.matrix

    def expect_gradient(self, mass: Tensor, v: Tensor) -> Tensor:
        return mass.reshape(-1).outer(v)

    def entries(self) -> Entries:
        is_entry = (self.matrix != 0) | self.matrix.requires_grad
        pairs, next_states = is_entry.nonzero().T
        return Entries(pairs, next_states, self.matrix[is_entry])

    def detach(self) -> Transitions:
        return DenseTransitions(self.matrix.detach())

    def dense_chain(self, pi: Tensor) -> Tensor:
        return policy_chain(self.matrix.view(self.n_states, self.n_actions, -1), pi)

    def chain(self, pi: Tensor) -> Tensor:
        if pi.sign().mean() > 0.5:
            return self.dense_chain(pi)
        pairs = pi.reshape(-1).nonzero()[:, 0]  # read only the rows that the policy uses
        starts = torch.cat([pairs.new_zeros(1), pi.count_nonzero(1).cumsum(0)])
        return csr(starts, pairs, pi.reshape(-1)[pairs], (len(pi), pi.numel())) @ self.matrix

    def transposed_chain(self, pi: Tensor) -> Tensor:
        return self.chain(pi).T

    def to_csr(self) -> Tensor:
        return self._csr

    @cached_property
    def _csr(self) -> Tensor:
        matrix = scipy.sparse.csr_array(self.matrix.detach().cpu().numpy())
        return csr_from_scipy(matrix, self.matrix.device)

    def graph(self) -> scipy.sparse.csr_array:
        moves = self.matrix.view(self.n_states, self.n_actions, -1).sum(1) > 0
        return scipy.sparse.csr_array(moves.cpu().numpy())

    @property
    def longest_row(self) -> int:
        return self.n_states

    @property
    def longest_column(self) -> int:
        return self.n_states


class SparseTransitions(Transitions):
    """A constant CSR matrix.

    If P requires a gradient, `tracked` has its entries with their autograd history. Those include
    any zeros that were stored, which `matrix` leaves out.
    """

    def __init__(self, matrix: Tensor, tracked: Entries | None = None) -> None:
        super().__init__(matrix)
        self._tracked = tracked
        self._csr_arrays = matrix.crow_indices(), matrix.col_indices(), matrix.values()
        self._lengths = matrix.crow_indices().diff()

    def __reduce__(self) -> tuple[Any, ...]:
        # torch cannot deep-copy a CSR tensor.
        return SparseTransitions.from_scipy, (csr_to_scipy(self.matrix), self.matrix.device)

    @property
    def probabilities(self) -> Tensor:
        return self._tracked.probabilities if self._tracked else self._csr_arrays[2]

    @classmethod
    def from_scipy(cls, matrix: Any, device: torch.device) -> "SparseTransitions":
        return cls(csr_from_scipy(matrix, device))

    def expect(self, v: Tensor) -> Tensor:
        return self._product(v, False).view(self.n_states, self.n_actions)

    def push(self, mass: Tensor) -> Tensor:
        return self._product(mass.reshape(-1), True)

    def _product(self, vector: Tensor, transpose: bool) -> Tensor:
        return _SparseProduct.apply(vector, self.probabilities, self, transpose)

    def expect_gradient(self, mass: Tensor, v: Tensor) -> Tensor:
        pairs, next_states, _ = self.entries()
        return mass.reshape(-1)[pairs] * v[next_states]

    def entries(self) -> Entries:
        if self._tracked:
            return self._tracked
        pairs = torch.repeat_interleave(self._lengths).long()
        return Entries(pairs, self._csr_arrays[1].long(), self.probabilities)

    def detach(self) -> Transitions:
        return SparseTransitions(self.matrix)

    def dense_chain(self, pi: Tensor) -> Tensor:
        pairs, cells = self._cells
        flows = pi.reshape(-1)[pairs] * self.probabilities
        flat = pi.new_zeros(self.n_states**2).index_add(0, cells, flows)
        return flat.view(self.n_states, self.n_states)

    def chain(self, pi: Tensor) -> Tensor:
        # The chosen rows of one state are laid end to end, so a column may repeat within a row.
        pairs = pi.reshape(-1).nonzero()[:, 0]
        weights = pi.reshape(-1).index_select(0, pairs)
        starts, columns, values = self._csr_arrays
        if self._padded:
            columns, values = (table.index_select(0, pairs) for table in self._padded)
            values *= weights[:, None]
            offsets = torch.arange(0, values.numel() + 1, self.longest_row, device=pi.device)
        else:
            lengths = self._lengths.index_select(0, pairs)
            offsets = torch.cat([pairs.new_zeros(1), lengths.cumsum(0)])
            owner = torch.repeat_interleave(lengths)
            entries = (starts.index_select(0, pairs) - offsets[:-1]).index_select(0, owner)
            entries += torch.arange(len(owner), device=pi.device)
            columns = columns.index_select(0, entries)
            values = values.index_select(0, entries).mul_(weights.index_select(0, owner))
        if len(pairs) > self.n_states:
            chosen = pi.sign().sum(1).cumsum(0).long()
            offsets = offsets.index_select(0, torch.cat([chosen.new_zeros(1), chosen]))
        shape = (self.n_states, self.n_states)
        return csr(offsets.to(starts.dtype), columns.view(-1), values.view(-1), shape)

    def transposed_chain(self, pi: Tensor) -> Tensor:
        pi = pi.reshape(-1)
        matrix = self._transposed
        starts = matrix.crow_indices()
        pairs = matrix.col_indices()
        values = matrix.values()
        if pi.sign().mean() < 0.8:
            kept = (pi > 0).index_select(0, pairs)
            starts = torch.cat([starts.new_zeros(1), kept.cumsum(0, dtype=starts.dtype)])[starts]
            entries = kept.nonzero()[:, 0]
            pairs, values = pairs.index_select(0, entries), values.index_select(0, entries)
        sources = pairs.div(self.n_actions, rounding_mode="trunc")
        return csr(starts, sources, pi.index_select(0, pairs).mul_(values), (self.n_states,) * 2)

    def to_csr(self) -> Tensor:
        return self.matrix

    def graph(self) -> scipy.sparse.csr_array:
        matrix = csr_to_scipy(self.matrix)
        arrays = matrix.data, matrix.indices, matrix.indptr[:: self.n_actions].copy()
        return scipy.sparse.csr_array(arrays, shape=(self.n_states, self.n_states))

    @cached_property
    def longest_row(self) -> int:
        return int(self._lengths.max())

    @cached_property
    def longest_column(self) -> int:
        return int(self._transposed.crow_indices().diff().max())

    @cached_property
    @tracked
    def _cells(self) -> tuple[Tensor, Tensor]:
        """The pair of each entry, and its place in a flat [S, S] matrix."""
        pairs, next_states, _ = self.entries()
        return pairs, pairs // self.n_actions * self.n_states + next_states

    @cached_property
    def _padded(self) -> tuple[Tensor, Tensor] | None:
        """Columns and values as tables [S·A, longest row], unless padding would waste much."""
        _, columns, values = self._csr_arrays
        shape = len(self._lengths), self.longest_row
        if len(values) == math.prod(shape):
            return columns.view(shape), values.view(shape)
        if math.prod(shape) > min(1.25 * len(values), 2**31 - 1):
            return None
        used = torch.arange(shape[1], device=values.device) < self._lengths[:, None]
        own_state = torch.arange(shape[0], device=values.device) // self.n_actions
        filler = own_state.to(columns.dtype)[:, None].expand(shape)
        padded_columns = filler.masked_scatter(used, columns)
        padded_values = values.new_zeros(shape).masked_scatter(used, values)
        return padded_columns, padded_values

    @cached_property
    def _transposed(self) -> Tensor:
        # Kept, because torch's product with a transposed CSR tensor is a hundred times slower.
        return csr_from_scipy(csr_to_scipy(self.matrix).T.tocsr(), self.matrix.device)


class _SparseProduct(torch.autograd.Function):
    """Computes P v or Pᵀ v. Each is the other's derivative."""

    @staticmethod
    def forward(
        vector: Tensor, probabilities: Tensor, kernel: SparseTransitions, transpose: bool
    ) -> Tensor:
        return (kernel._transposed if transpose else kernel.matrix) @ vector.contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        vector, probabilities, ctx.kernel, ctx.transpose = inputs
        if probabilities.requires_grad:
            ctx.save_for_backward(vector)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        by_probability = None
        if ctx.needs_input_grad[1]:
            (vector,) = ctx.saved_tensors
            mass, v = (vector, grad) if ctx.transpose else (grad, vector)
            by_probability = ctx.kernel.expect_gradient(mass, v)
        return ctx.kernel._product(grad, not ctx.transpose), by_probability, None, None
