"""Estimates of what each solver costs, in seconds on one core. Only their ratios matter.

`shape` is (N, K): the number of states, and of pairs in each. P is the number of parameters. Each
cost is a count of multiplications and of calls into torch. `experiment=choice` compares the
resulting choice with measurements.
"""

import math
from collections.abc import Sequence

from torchnpg.functional.cg import BASIS_ENTRIES

MOST_KERNEL_ROWS = 8192  # Such a kernel takes 0.5 GB.
FLOAT32_KERNEL_ROWS = 1024  # From this size on, a damped kernel is first factorized in float32.
_CALL = 1e-5  # a small tensor operation
_MULTIPLY = 6e-11  # within a large matrix product
_READ = 6e-10  # a number, from memory


def product(shape: Sequence[int], P: int) -> float:
    """Return the cost of one iteration of CG, which is a pass through the network and back."""
    N, K = shape
    return 60 * _CALL + 5 * N * P * _MULTIPLY + (25 * N * K + 40 * P) * _READ


def orthogonalising(P: int, products: float) -> float:
    """Return the cost of making each of CG's residuals orthogonal to the earlier ones."""
    return products * min(products * P / 2, BASIS_ENTRIES) * _READ


def by_scores(shape: Sequence[int], P: int, products: float) -> float:
    """Return the cost of forming the score matrix Ψ and iterating on it."""
    entries = shape[0] * shape[1] * P
    return 400 * _CALL + 25 * entries * _READ + products * (30 * _CALL + 2 * entries * _READ)


def by_matrix(shape: Sequence[int], P: int, products: float) -> float:
    """Return the cost of forming F and iterating on it."""
    entries = shape[0] * shape[1] * P
    forming = 900 * _CALL + entries * (3 * _READ + P * _MULTIPLY / 3) + 20 * P**2 * _READ
    return forming + products * (12 * _CALL + P**2 * _READ / 2)


def iterations(shape: Sequence[int], P: int, condition: float) -> float:
    """Return the iterations that CG needs for a residual of 1e-10.

    `condition` is F's trace over the damping. The count levels off towards F's rank, and its
    constants are fitted to perceptrons.
    """
    N, K = shape
    typical = 1 + condition / math.sqrt(P)
    return 1 / (1 / (10.5 * min(K, 10) ** 0.36 * typical**0.29) + 1 / min(N * K, P))


def least(shape: Sequence[int], P: int) -> float:
    """Return the least that CG can cost: measuring F's trace, then a heavily damped solve."""
    return 400 * _CALL + 1.5 * iterations(shape, P, 0) * product(shape, P)


def factor(shape: Sequence[int], P: int) -> float:
    """Return the cost of F's factor: a backward pass for each pair of a state, and its checks."""
    return (400 + 30 * shape[1]) * _CALL + 3 * product(shape, P)


def kernel(rows: int, columns: int, width: int, rest: int) -> float:
    """Return the cost of a block of the kernel BBᵀ.

    The Linear layers have `width` outputs in all. The scores of `rest` more parameters are formed.
    """
    each = 0.7 * (width + rest) * _MULTIPLY + 35 * _READ
    return rows * columns * each + 25 * rows * rest * _READ


def cholesky(rows: int) -> float:
    return rows**3 * _MULTIPLY / 10


def sketch(rows: int, landmarks: int) -> float:
    """Return the cost of a Nyström sketch: two matrix products and two eigendecompositions."""
    return (2 * rows + 12 * landmarks) * landmarks**2 * _MULTIPLY
