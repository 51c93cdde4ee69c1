"""What each way to a natural gradient costs, in seconds on one core. Only their ratios matter.

`shape` is (N, K): states, and pairs in each. P is the number of parameters. Each cost is a count of
multiplications and of calls into torch. `experiment=choice` holds the result to measurements.
"""

import math
from collections.abc import Sequence

from torchnpg.fisher.solvers.cg import BASIS_ENTRIES

_CALL = 1e-5  # a small tensor operation
_MULTIPLY = 6e-11  # within a large matrix product
_READ = 6e-10  # a number, from memory


def product(shape: Sequence[int], P: int) -> float:
    """One iteration of CG, by a pass through the network and back."""
    N, K = shape
    return 60 * _CALL + 5 * N * P * _MULTIPLY + (25 * N * K + 40 * P) * _READ


def orthogonalising(P: int, products: float) -> float:
    """Each residual against those before it."""
    return products * min(products * P / 2, BASIS_ENTRIES) * _READ


def by_scores(shape: Sequence[int], P: int, products: float) -> float:
    """Forming Ψ, and iterating on it."""
    entries = shape[0] * shape[1] * P
    return 400 * _CALL + 25 * entries * _READ + products * (30 * _CALL + 2 * entries * _READ)


def by_matrix(shape: Sequence[int], P: int, products: float) -> float:
    """Forming F, and iterating on it."""
    entries = shape[0] * shape[1] * P
    forming = 900 * _CALL + entries * (3 * _READ + P * _MULTIPLY / 3) + 20 * P**2 * _READ
    return forming + products * (12 * _CALL + P**2 * _READ / 2)


def iterations(shape: Sequence[int], P: int, condition: float) -> float:
    """Of CG to a residual of 1e-10. `condition` is F's trace over the damping, and the count levels
    off towards F's rank. The constants are fitted to perceptrons."""
    (N, K), typical = shape, 1 + condition / math.sqrt(P)
    return 1 / (1 / (10.5 * min(K, 10) ** 0.36 * typical**0.29) + 1 / min(N * K, P))


def least(shape: Sequence[int], P: int) -> float:
    """Of measuring F's trace, and then of CG under a heavy damping."""
    return 400 * _CALL + 1.5 * iterations(shape, P, 0) * product(shape, P)


def factor(shape: Sequence[int], P: int) -> float:
    """A backward pass for each of a state's pairs, and the checks against autograd."""
    return (400 + 30 * shape[1]) * _CALL + 3 * product(shape, P)


def kernel(rows: int, columns: int, width: int, rest: int) -> float:
    """Of F's factor with itself, for Linear layers of `width` outputs in all, and `rest` more
    parameters, whose scores are formed."""
    each = 0.7 * (width + rest) * _MULTIPLY + 35 * _READ
    return rows * columns * each + 25 * rows * rest * _READ


def cholesky(rows: int) -> float:
    return rows**3 * _MULTIPLY / 10


def sketch(rows: int, landmarks: int) -> float:
    """Two products of the kernel's columns, and two eigendecompositions."""
    return (2 * rows + 12 * landmarks) * landmarks**2 * _MULTIPLY
