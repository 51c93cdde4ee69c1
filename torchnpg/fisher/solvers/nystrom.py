"""Preconditioned CG, for damped systems with too many pairs and too many parameters to factorize.

The scores of a sample of states span most of what is large in F. On that span the preconditioner
inverts F + λI exactly, which is a Nyström sketch, and on the rest it is a constant.
"""

import math

import torch
from torch import Tensor

from torchnpg._random import probe
from torchnpg.fisher.factor import Factor
from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers.cg import CGResult, Product, Settings, relative_size, status_of

_LANDMARKS = 1536  # rows of B
_SCORE_WORK = 2**36  # multiplications with the scores of parameters outside Linear layers


def fit(F: Operator, B: Factor, g: Tensor, settings: Settings, start: Tensor | None) -> CGResult:
    def apply(v: Tensor) -> Tensor:
        return torch.add(F.times(v), v, alpha=settings.damping)

    precondition = _preconditioner(B, settings.damping)
    x, r = torch.zeros_like(g), g
    if start is not None and start.any():  # its best multiple is never worse than 0
        moved = apply(start)
        share = start.dot(g) / start.dot(moved)
        x, r = share * start, g - share * moved
    goal, p, size, iterations = settings.tol * g.norm(), x, math.inf, 0
    while r.norm() > goal and iterations < settings.max_iterations:
        z = precondition(r)
        size, before = r.dot(z).item(), size
        p = torch.add(z, p, alpha=size / before)
        moved = apply(p)
        step = size / p.dot(moved).item()
        x, r = torch.add(x, p, alpha=step), torch.add(r, moved, alpha=-step)
        iterations += 1
    residual = relative_size(g - apply(x), g)
    return CGResult(x, status_of(bool(r.norm() <= goal)), iterations, residual, "nystrom")


def landmarks(rows: int, width: int) -> int:
    """The rows in the sketch. They are those of whole states, each of which has `width`."""
    return min(_LANDMARKS, rows // 4) // width * width if width else 0


def _preconditioner(B: Factor, damping: float) -> Product:
    K, n = B.vectors.shape[:2]
    affordable = _SCORE_WORK // max(B.count * B.rest_size, 1)
    if (count := min(landmarks(B.count, K), affordable) // K) == 0:
        return lambda r: r
    # States are drawn without replacement, each by its weight in F.
    uniform = (probe((n,), B.vectors.device) / 3**0.5 + 1) / 2
    sample = B.take((B.vectors.square().sum((0, 2)) / -uniform.log()).topk(count).indices)
    values, vectors = torch.linalg.eigh(sample.kernel())
    if not (kept := values > 1e-10 * values[-1].abs()).any():
        return lambda r: r
    whiten = vectors[:, kept] / values[kept].sqrt()  # Q = sampleᵀ·whiten is orthonormal
    sketch = whiten.new_zeros((whiten.shape[1],) * 2)  # QᵀF Q
    for index in torch.arange(n, device=whiten.device).split(max(count, 256)):
        part = B.take(index).kernel(sample) @ whiten
        sketch.addmm_(part.T, part)
    values, vectors = torch.linalg.eigh(sketch)
    whiten, values = whiten @ vectors, values.clamp(min=0) + damping

    def coordinates(r: Tensor) -> Tensor:
        return sample.times(r) @ whiten

    def precondition(r: Tensor) -> Tensor:
        inside = coordinates(r)
        outside = (r - sample.transposed(whiten @ inside)) / values[0]
        # Projecting twice keeps it positive definite, though Q is orthonormal only to rounding.
        return outside + sample.transposed(whiten @ (inside / values - coordinates(outside)))

    return precondition
