"""Converting users' arrays to checked float64 tensors, with errors that name the bad entry."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnpg._inputs.checks import EPS, as_tensor, describe, first, require_memory, require_shape
from torchnpg.mdp.transitions import (
    DenseTransitions,
    Entries,
    SparseTransitions,
    Transitions,
    csr_from_scipy,
)

SUM_TOLERANCE = 1e-5  # admits probabilities that were rounded to six decimals
Where = Callable[[int], str]  # row s·A + a → "state …, action …"


def require_size(n_states: int, n_actions: int, n_entries: int) -> None:
    """Refuse a sparse model that could not be trained here. The costs are measured peaks."""
    require_memory(
        250 * n_states * n_actions + 60 * n_entries,
        f"a model of {n_states:,} states, {n_actions:,} actions and {n_entries:,} transitions",
    )


def epsilon_of(array: Any) -> float:
    """Return the machine epsilon of an array's dtype, or float64's if it has no floating dtype."""
    dtype = getattr(array, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return float(np.finfo(dtype).eps)
    return EPS


def sum_tolerance(eps: float, terms: int) -> float:
    """Return how far from 1 a sum of probabilities may be, if their dtype has this epsilon.

    Each was rounded to its dtype, after a normalisation that summed them in at least float32.
    """
    summation = min(eps, torch.finfo(torch.float32).eps) * math.sqrt(terms)
    return max(SUM_TOLERANCE, 2 * eps + summation)


def is_sparse(array: Any) -> bool:
    if isinstance(array, Tensor):
        return array.layout != torch.strided
    return scipy.sparse.issparse(array)


def dimensions(P: Any) -> tuple[int, int]:
    """Return the numbers of states and actions, from the shape of a dense or sparse P."""
    shape = list(P.shape)
    if is_sparse(P):
        if len(shape) != 2 or 0 in shape or shape[0] % shape[1]:
            raise ValueError(f"a sparse P must have shape [S*A, S], got {shape}")
        return shape[1], shape[0] // shape[1]
    if len(shape) != 3 or 0 in shape or shape[0] != shape[2]:
        has_action_first = len(shape) == 3 and shape[1] == shape[2]
        hint = ". For P[a, s, s'] use from_mdptoolbox" if has_action_first else ""
        raise ValueError(f"a dense P must have shape [S, A, S], got {shape}{hint}")
    return shape[0], shape[1]


def to_scipy(array: Any, name: str) -> scipy.sparse.csr_array:
    """Return a float64 CSR copy of a sparse matrix, with repeated entries added up."""
    if isinstance(array, Tensor):
        entries = array.detach().cpu().to_sparse_coo().coalesce()
        values = as_tensor(entries.values(), name).numpy()
        indices = entries.indices().numpy()
        array = scipy.sparse.coo_array((values, tuple(indices)), shape=tuple(array.shape))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real, got {array.dtype}")
    matrix = scipy.sparse.csr_array(array, dtype=np.float64, copy=True)
    matrix.check_format(full_check=True)
    matrix.sum_duplicates()
    return matrix


def checked_names(names: Iterable[Any] | None, count: int, what: str) -> list[str] | None:
    if names is None:
        return None
    result = [str(name) for name in names]
    if len(result) != count:
        raise ValueError(f"{what} must have {count} entries, got {len(result)}")
    if len(set(result)) != count:
        twice = next(a for a, b in pairwise(sorted(result)) if a == b)
        raise ValueError(f"{what} must be distinct, but {twice!r} is repeated")
    return result


def sum_rounding(terms: int) -> float:
    """Return the relative error of a weighted mean of so many terms and a few more operations.

    Independent rounding errors grow as the square root of their number.
    """
    return EPS * (4 + math.sqrt(terms))


def checked_mask(mask: Any, shape: tuple[int, int], device: torch.device) -> Tensor:
    if mask is None:
        return torch.ones(shape, dtype=torch.bool, device=device)
    values = as_tensor(mask, "mask", device)
    require_shape(values, shape, "mask", "[S, A]")
    if ((values != 0) & (values != 1)).any():
        raise ValueError("mask must hold only True (allowed) and False")
    return (values == 1).contiguous()


def checked_distribution(values: Any, size: int, name: str, device: torch.device) -> Tensor:
    if values is None:
        return torch.full((size,), 1 / size, dtype=torch.float64, device=device)
    result = as_tensor(values, name, device)
    require_shape(result, (size,), name, "[S]")
    if not (result >= 0).all():
        (index,) = first(~(result >= 0))
        raise ValueError(f"{name}[{index}] is {describe(result[index])}, not a probability")
    total = result.sum()
    if not abs(total - 1) <= sum_tolerance(epsilon_of(values), size):
        raise ValueError(f"{name} must sum to 1, but it sums to {describe(total)}")
    return result / _divisor(total)


def checked_transitions(P: Any, mask: Tensor, where: Where, eps: float) -> Transitions:
    """Return P with its masked rows zeroed and the others normalised.

    `eps` is the rounding unit of the dtype in which P was given.
    """
    allowed = mask.view(-1)
    tolerance = sum_tolerance(eps, len(mask))
    if not is_sparse(P):
        matrix = torch.where(allowed[:, None], P.reshape(len(allowed), -1), 0.0)
        if not (matrix >= 0).all():
            row, column = first(~(matrix >= 0))
            raise _not_a_probability(where(row), matrix[row, column])
        matrix /= _row_divisors(matrix.sum(1), allowed, where, tolerance)[:, None]
        return DenseTransitions(matrix.contiguous())

    sparse = to_scipy(P, "P")
    sparse.data[np.repeat(~allowed.cpu().numpy(), np.diff(sparse.indptr))] = 0
    sparse.eliminate_zeros()
    bad = np.flatnonzero(~(sparse.data >= 0))
    if len(bad):
        row = int(np.searchsorted(sparse.indptr, bad[0], side="right")) - 1
        raise _not_a_probability(where(row), sparse.data[bad[0]])
    divisors = _row_divisors(torch.from_numpy(sparse.sum(axis=1)), allowed.cpu(), where, tolerance)
    sparse.data /= np.repeat(divisors.numpy(), np.diff(sparse.indptr))
    tracked = _tracked_entries(P, allowed) if isinstance(P, Tensor) and P.requires_grad else None
    return SparseTransitions(csr_from_scipy(sparse, mask.device), tracked)


def _tracked_entries(P: Tensor, allowed: Tensor) -> Entries:
    """Return the normalised entries of a sparse P's allowed rows, with their autograd history."""
    stored = P.to_sparse_coo().coalesce().to(allowed.device)
    is_kept = allowed[stored.indices()[0]]
    pairs, next_states = stored.indices()[:, is_kept]
    probabilities = stored.values().double()[is_kept]
    sums = probabilities.new_zeros(len(allowed)).index_add(0, pairs, probabilities)
    return Entries(pairs, next_states, probabilities / _divisor(sums)[pairs])


def _not_a_probability(place: str, value: Tensor | float) -> ValueError:
    return ValueError(f"P has a negative or undefined probability at {place}: {describe(value)}")


def _row_divisors(sums: Tensor, allowed: Tensor, where: Where, tolerance: float) -> Tensor:
    """Return what to divide each row of P by, after checking that the allowed rows sum to 1."""
    bad = allowed & ~((sums - 1).abs() <= tolerance)
    if bad.any():
        (row,) = first(bad)
        hint = "; mask the action if it is unavailable" if sums[row] == 0 else ""
        raise ValueError(
            f"the probabilities of {where(row)} sum to {describe(sums[row])}, not 1{hint}"
        )
    return torch.where(allowed, _divisor(sums), 1.0)


def _divisor(total: Tensor) -> Tensor:
    # A sum that is 1 up to rounding is left alone, so that a saved model loads bit for bit.
    # It keeps its derivative, since a larger change of the input would be normalised.
    excess = total.detach() - 1
    return total - excess * (excess.abs() <= 4 * EPS)
