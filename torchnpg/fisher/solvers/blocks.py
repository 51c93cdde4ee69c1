"""The solve for a tabular policy, whose F has one A×A block for each state.

Each block is a small least-squares problem, and CGLS runs on all of them at once. The rows of an
undamped block are rescaled first, so that a rare action's equation is not lost to rounding.
"""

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

_FEW = 4096  # Up to this many entries, NumPy is used, since its calls cost less than torch's.


@dataclass(frozen=True)
class Blocks:
    """The blocks of n states, with row i of each divided by exp(log_scale[i]).

    Attributes:
        matrix: [n, A, A], the scaled blocks of eq. (14), equal to weighted @ scores.
        weighted: [n, i, b], the scaled factors ν_b ψ_b[i], for each logit i and action b.
        scores: [n, b, i], the scores ψ_b[i] = ∂ log π(b|s)/∂θ(s, i), which are not scaled.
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
    """Return (F + damping·I)† g for the gradient g of this target, one chunk of states at a time.

    Scaling the rows does not change the set of solutions, and CGLS finds the one of least norm.
    """
    results = [_fit_chunk(chunk, pairs, target, options) for chunk in blocks]
    directions, converged, iterations, residuals = zip(*results, strict=True)
    direction = (torch.cat(directions) if len(results) > 1 else directions[0]).reshape(-1)
    status = status_of(all(converged))
    return CGResult(direction, status, max(iterations), max(residuals), "blocks")


def _fit_chunk(
    chunk: Blocks, pairs: Pairs, target: Tensor, options: SolveOptions
) -> tuple[Tensor, bool, int, float]:
    """Return the directions [n, A], whether all converged, the iterations and the residual."""
    # A damped or sampled system uses F's factor √ν·Ψ, since scaled rows would weigh it unevenly.
    factored = options.damping > 0 or pairs.sampled
    if factored:
        root = pairs.nu[chunk.states].sqrt()
        matrix = root[:, :, None] * chunk.scores
        b = root * target[chunk.states]
    else:
        matrix = chunk.matrix
        b = chunk.right_side(target)
    # The state is the last axis from here on, so that every operation is vectorized over it.
    is_small = matrix.is_cpu and matrix.numel() <= _FEW

    def states_last(x: Tensor) -> Any:
        axes = *range(1, x.ndim), 0
        return x.numpy().transpose(axes).copy() if is_small else x.permute(axes).contiguous()

    rows = states_last(matrix)
    b = states_last(b)

    def times(w: Tensor) -> Tensor:
        return np.einsum("ijn,jn->in", rows, w) if is_small else (rows * w).sum(1)

    def transposed(u: Tensor) -> Tensor:
        return np.einsum("ijn,in->jn", rows, u) if is_small else (rows * u[:, None]).sum(0)

    norm = (rows * rows).sum((0, 1)) ** 0.5
    w, converged, iterations = least_squares(times, transposed, b, norm, options)
    misfit = b - times(w)
    if factored:
        residual = relative_size(transposed(misfit) - options.damping * w, transposed(b))
    else:
        residual = relative_size(misfit, b)
        if not options.exact:  # A truncated solve may have a larger residual in the unscaled rows.
            scale = states_last(chunk.scale)
            residual = max(residual, relative_size(misfit * scale, b * scale))
    directions = torch.from_numpy(w.T.copy()) if is_small else w.T
    return directions, converged, iterations, residual
