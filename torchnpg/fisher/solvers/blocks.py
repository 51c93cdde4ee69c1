"""Conjugate gradients on a block-diagonal F, all blocks at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.cg import (
    CGResult,
    SolveOptions,
    least_squares,
    relative_size,
    status_of,
)
from torchnpg.values.log_domain import probabilities

_FEW = 4096  # entries, up to which the cost of a call outweighs that of its arithmetic


@dataclass(frozen=True)
class Blocks:
    """The blocks of n states, with row i of each divided by exp(log_scale[i]).

    Attributes:
        matrix: [n, A, A], eq. (14) so scaled. It is weighted @ scores.
        weighted: [n, i, b], the factors ν_b ψ_b[i] so scaled.
        scores: [n, b, i].
    """

    states: slice
    log_scale: Tensor
    matrix: Tensor
    weighted: Tensor
    scores: Tensor

    @property
    def scale(self) -> Tensor:
        return probabilities(self.log_scale)

    def right_side(self, target: Tensor) -> Tensor:
        """Return the gradient of eq. (90) with the same scaling of rows, [n, A]."""
        return (self.weighted * target[self.states].unsqueeze(1)).sum(2)


def fit(blocks: Iterable[Blocks], pairs: Pairs, target: Tensor, options: SolveOptions) -> CGResult:
    """Solve block by block. Scaling rows changes no solution, and CGLS finds that of least norm."""
    results = [_fit_chunk(chunk, pairs, target, options) for chunk in blocks]
    directions, converged, iterations, residuals = zip(*results, strict=True)
    direction = (torch.cat(directions) if len(results) > 1 else directions[0]).reshape(-1)
    status = status_of(all(converged))
    return CGResult(direction, status, max(iterations), max(residuals), "blocks")


def _fit_chunk(
    chunk: Blocks, pairs: Pairs, target: Tensor, options: SolveOptions
) -> tuple[Tensor, bool, int, float]:
    # Scaled rows would weigh damping, or a few samples, unevenly. F's factor √ν·Ψ serves there.
    factored = options.damping > 0 or pairs.sampled
    if factored:
        root = pairs.nu[chunk.states].sqrt()
        matrix, b = root[:, :, None] * chunk.scores, root * target[chunk.states]
    else:
        matrix, b = chunk.matrix, chunk.right_side(target)
    # The state is the last axis from here on, so that every operation is vectorized over it.
    is_small = matrix.is_cpu and matrix.numel() <= _FEW

    def states_last(x: Tensor) -> Any:
        axes = *range(1, x.ndim), 0
        return x.numpy().transpose(axes).copy() if is_small else x.permute(axes).contiguous()

    rows, b = states_last(matrix), states_last(b)

    def times(w: Tensor) -> Tensor:
        return np.einsum("ijn,jn->in", rows, w) if is_small else (rows * w).sum(1)

    def transposed(u: Tensor) -> Tensor:
        return np.einsum("ijn,in->jn", rows, u) if is_small else (rows * u[:, None]).sum(0)

    norm = (rows * rows).sum((0, 1)) ** 0.5
    w, converged, iterations = least_squares(times, transposed, b, norm, options)
    left = b - times(w)
    if factored:
        residual = relative_size(transposed(left) - options.damping * w, transposed(b))
    else:
        residual = relative_size(left, b)
        if not options.exact:  # a solve that was cut short may be worse without the scaling
            scale = states_last(chunk.scale)
            residual = max(residual, relative_size(left * scale, b * scale))
    return torch.from_numpy(w.T.copy()) if is_small else w.T, converged, iterations, residual
