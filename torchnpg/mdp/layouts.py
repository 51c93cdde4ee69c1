"""Models from the arrays that other MDP libraries use."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnpg._inputs.checks import as_tensor, constant, warn_if_tracked
from torchnpg.mdp.model import MDP
from torchnpg.mdp.validation import is_sparse, require_size, to_scipy


def from_quantecon(
    R: Any, Q: Any, beta: float, s_indices: Any = None, a_indices: Any = None, **options: Any
) -> MDP:
    """Build a model from the arguments of QuantEcon's `DiscreteDP`. The `options` go to `MDP`.

    Either R[s, a] and Q[s, a, s'], with -inf for a missing action, or one row of R and Q (dense
    or sparse) for each pair listed in `s_indices` and `a_indices`.
    """
    if s_indices is None and a_indices is None:
        return MDP(Q, R, beta, **options)
    states = _indices(s_indices, "s_indices")
    actions = _indices(a_indices, "a_indices")
    rewards = constant(R, "R").numpy()
    rows = _coo(Q, "Q")
    if not states.shape == actions.shape == rewards.shape == rows.shape[:1]:
        raise ValueError("s_indices, a_indices, R and Q must have one row for each pair")
    S = rows.shape[1]
    A = int(actions.max()) + 1
    if states.max() >= S:
        raise ValueError(f"s_indices has state {states.max()}, but Q has {S} columns")
    require_size(S, A, rows.nnz)
    pairs = states * A + actions
    if len(np.unique(pairs)) < len(pairs):
        raise ValueError("s_indices and a_indices list a pair twice")
    r = np.full(S * A, -math.inf)
    r[pairs] = rewards
    P = scipy.sparse.coo_array((rows.data, (pairs[rows.row], rows.col)), shape=(S * A, S))
    return MDP(P, r.reshape(S, A), beta, **options)


def from_mdptoolbox(P: Any, R: Any, gamma: float, **options: Any) -> MDP:
    """Build a model from pymdptoolbox's arrays. The `options` go to `MDP`.

    P is P[a, s, s'] or a list of A sparse matrices. R is R[s], R[s, a], or laid out like P.
    """
    return MDP(_action_second(P, "P"), _action_second(R, "R", (1, 2)), gamma, **options)


def _action_second(array: Any, name: str, other_ranks: tuple[int, ...] = ()) -> Any:
    """Convert pymdptoolbox's layout [A, S, S] to ours, [S, A, S] or sparse [S·A, S].

    An array whose number of axes is in `other_ranks` is returned in the layout that it has.
    """
    if is_sparse(array) and other_ranks:
        return array
    if isinstance(array, list | tuple) or getattr(array, "dtype", None) == np.dtype(object):
        if any(is_sparse(matrix) for matrix in array):
            return _interleave([_coo(matrix, name) for matrix in array], name)
        array = list(array)
    if not is_sparse(array):
        array = _in_own_precision(array, name)
    if array.ndim in other_ranks:
        return array
    if array.ndim != 3 or array.shape[1] != array.shape[2]:
        raise ValueError(f"{name} must have shape [A, S, S], got {list(array.shape)}")
    return array.transpose(0, 1)


def _in_own_precision(array: Any, name: str) -> Tensor:
    """Convert to a tensor, keeping a narrow dtype so that `MDP` allows for its rounding."""
    if isinstance(array, Tensor) and array.is_floating_point():
        return array
    tensor = as_tensor(array, name)
    narrow = {"float16": torch.float16, "float32": torch.float32}
    return tensor.to(narrow.get(str(getattr(array, "dtype", "")), tensor.dtype))


def _interleave(matrices: list[scipy.sparse.coo_array], name: str) -> scipy.sparse.csr_array:
    """Stack one matrix [S, S] for each action into a matrix [S·A, S] with row s·A + a."""
    A = len(matrices)
    S = matrices[0].shape[0]
    if any(matrix.shape != (S, S) for matrix in matrices):
        raise ValueError(f"every matrix of {name} must have shape [S, S] = [{S}, {S}]")
    return scipy.sparse.vstack(matrices, format="csr")[np.arange(A * S).reshape(A, S).T.ravel()]


def _coo(matrix: Any, name: str) -> scipy.sparse.coo_array:
    warn_if_tracked(matrix, name)
    matrix = (
        to_scipy(matrix, name) if is_sparse(matrix) else as_tensor(matrix, name).numpy(force=True)
    )
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix here, got shape {list(matrix.shape)}")
    return scipy.sparse.coo_array(matrix)


def _indices(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "iu" or array.size == 0 or array.min() < 0:
        raise ValueError(f"{name} must be an array of whole numbers >= 0")
    return array.astype(np.int64)
