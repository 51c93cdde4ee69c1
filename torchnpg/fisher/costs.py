"""What each way to a natural gradient costs, in seconds on one core. Only their ratios matter.

`shape` is (N, K): states, and pairs in each. P is the number of parameters. Each cost is a count of
multiplications and of calls into torch. `experiment=choice` holds the result to measurements.
"""

from collections.abc import Sequence

_CALL = 1e-5  # a few small tensor operations
_MULTIPLY = 6e-11  # within a matrix product
_READ = 5e-10  # a number, from memory


def product(shape: Sequence[int], P: int) -> float:
    """One iteration of CG, by a pass through the network and back."""
    N, K = shape
    return 25 * _CALL + 3 * N * P * _MULTIPLY + (20 * N * K + 20 * P) * _READ


def by_scores(shape: Sequence[int], P: int, products: float) -> float:
    """Forming Ψ, and iterating on it."""
    entries = shape[0] * shape[1] * P
    return 400 * _CALL + 20 * entries * _READ + products * (15 * _CALL + 2 * entries * _READ)


def by_matrix(shape: Sequence[int], P: int, products: float) -> float:
    """Forming F, and iterating on it."""
    forming = by_scores(shape, P, 0) + shape[0] * shape[1] * P**2 * _MULTIPLY / 2
    return forming + products * (10 * _CALL + P**2 * _READ)


def iterations(rank: int, trace: float, damping: float) -> float:
    """Of CG to a residual of 1e-10, which takes about one for each eigenvalue above the damping."""
    return min(rank, 12 * (1 + trace / damping) ** 0.25) if damping else rank


def kernel(rows: int, columns: int, width: int, rest: int) -> float:
    """Of F's factor with itself, for Linear layers of `width` outputs in all, and `rest` more
    parameters, whose scores are formed."""
    return rows * columns * ((width + rest) * _MULTIPLY + 4 * _READ) + 20 * rows * rest * _READ


def cholesky(rows: int) -> float:
    return rows**3 * _MULTIPLY / 6 + 10 * rows**2 * _READ
