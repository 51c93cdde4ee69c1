"""Conjugate gradients on a block-diagonal F, all blocks at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.cg import CGResult, Settings, least_squares, relative_size, status_of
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
        """Eq. (90) so scaled, [n, A]."""
        return (self.weighted * target[self.states].unsqueeze(1)).sum(2)


def fit(blocks: Iterable[Blocks], pairs: Pairs, target: Tensor, settings: Settings) -> CGResult:
    """Scaling rows changes no solution of F w = g, and CGLS from zero finds that of least norm."""
    results = [_fit_run(run, pairs, target, settings) for run in blocks]
    directions, converged, iterations, residuals = zip(*results, strict=True)
    direction = (torch.cat(directions) if len(results) > 1 else directions[0]).reshape(-1)
    status = status_of(all(converged))
    return CGResult(direction, status, max(iterations), max(residuals), "blocks")


def _fit_run(
    run: Blocks, pairs: Pairs, target: Tensor, settings: Settings
) -> tuple[Tensor, bool, int, float]:
    # Scaled rows would weigh damping, or a few samples, unevenly. F's factor √ν·Ψ serves there.
    factored = settings.damping > 0 or pairs.sampled
    if factored:
        root = pairs.nu[run.states].sqrt()
        matrix, b = root[:, :, None] * run.scores, root * target[run.states]
    else:
        matrix, b = run.matrix, run.right_side(target)
    # The state is the last axis from here on, so that every operation is vectorized over it.
    is_small = matrix.is_cpu and matrix.numel() <= _FEW

    def turned(x: Tensor) -> Any:
        axes = *range(1, x.ndim), 0
        return x.numpy().transpose(axes).copy() if is_small else x.permute(axes).contiguous()

    rows, b = turned(matrix), turned(b)

    def times(w: Tensor) -> Tensor:
        return np.einsum("ijn,jn->in", rows, w) if is_small else (rows * w).sum(1)

    def transposed(u: Tensor) -> Tensor:
        return np.einsum("ijn,in->jn", rows, u) if is_small else (rows * u[:, None]).sum(0)

    norm = (rows * rows).sum((0, 1)) ** 0.5
    w, converged, iterations = least_squares(times, transposed, b, norm, settings)
    left = b - times(w)
    if factored:
        residual = relative_size(transposed(left) - settings.damping * w, transposed(b))
    else:
        residual = relative_size(left, b)
        if not settings.exact:  # a solve that was cut short may be worse without the scaling
            scale = turned(run.scale)
            residual = max(residual, relative_size(left * scale, b * scale))
    return torch.from_numpy(w.T.copy()) if is_small else w.T, converged, iterations, residual
