"""The solver "diagonal", which approximates F by its diagonal."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.factor import Rows
from torchnpg.fisher_matrix.operator import Operator

_EXACT_ENTRIES = 2**28  # With more entries than this in the scores, the diagonal is estimated.
_CHUNK_ENTRIES = 2**22
_PROBES = 64


def solve(F: Operator, gradient: Tensor, damping: float) -> Tensor:
    return divided(gradient, diagonal_of(F, list(range(len(F.logits.theta)))), damping)


def divided(gradient: Tensor, eigenvalues: Tensor, damping: float, eps: float = 0.0) -> Tensor:
    """Return gradient/(eigenvalues + damping).

    Without damping, the result is 0 where an eigenvalue is at most `eps` times the largest.
    """
    sums = eigenvalues + damping
    return torch.where(sums > (0.0 if damping else eps * sums.max()), gradient / sums, 0.0)


def diagonal_of(F: Operator, indices: list[int]) -> Tensor:
    """Return F's diagonal over these parameters: exact, or for a large F an unbiased estimate."""
    sizes = [p.numel() for p in F.logits.theta]
    size = sum(sizes[i] for i in indices)
    states, width = F.pairs.pi.shape
    if states * width * max(size, F.pairs.family.z[0].numel()) <= _EXACT_ENTRIES:
        return sum(_squared_scores(F, indices, size), F.pairs.nu.new_zeros(size))
    # For z with independent entries of variance 1, (Ψᵀ√ν z)² has the mean diag(ΨᵀνΨ).
    root = F.pairs.nu.sqrt()
    products = (
        F.times_scores(root * probe(root.shape, root.device, seed)) for seed in range(_PROBES)
    )
    by_parameter = sum(product.square() for product in products).split(sizes)  # type: ignore[union-attr]
    return torch.cat([by_parameter[i] for i in indices]) / _PROBES


def _squared_scores(F: Operator, indices: list[int], size: int) -> Iterator[Tensor]:
    """Yield Σ ν ψ² over these parameters, for one chunk of states at a time."""
    counted = F.pairs.counted.nonzero()[:, 0]
    length = max(1, _CHUNK_ENTRIES // (F.pairs.pi.shape[1] * size))
    for states in counted.split(length) if len(counted) else ():
        vectors = Rows(F.pairs, states).vectors().transpose(0, 1)
        yield F.logits.pull_back(states, vectors, indices).double().square().sum((0, 1))
