"""Preconditioned CG, for damped systems with too many pairs and too many parameters to factorize.

The scores of a sample of states span most of what is large in F. On that span the preconditioner
inverts F + λI exactly, which is a Nyström sketch, and on the rest it is a constant.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

import torchnpg.functional as fn
from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.factor import Factor
from torchnpg.fisher_matrix.solvers.result import TINY, CGResult, relative_size, result_of
from torchnpg.fisher_matrix.solvers.system import LinearSystem
from torchnpg.functional.cg import Product

_LANDMARKS = 1536  # the most rows of B in the sketch
_SCORE_WORK = 2**36  # the most multiplications with scores of parameters outside Linear layers

_FEWEST_STATES = 32  # A sketch of fewer states spans too little of F to save iterations.


def cost(system: LinearSystem) -> float:
    """Return the estimated seconds of `solve`, or inf where a sketch would not help."""
    F = system.F
    rows = system.rows
    if "matrix" in F.offers and not F.form_is_free:
        return math.inf
    size = landmarks(rows.count, rows.width)
    if not size or size < _FEWEST_STATES * rows.width:
        return math.inf
    iterating = system.iterations / 3 * costs.product(F.pairs.pi.shape, F.shape[0])
    return system.kernel_cost(size) + costs.sketch(rows.count, size) + iterating


def solve(system: LinearSystem) -> CGResult:
    """Run preconditioned CG on the damped system, from a multiple of `system.start` if given."""
    F = system.F
    g = system.gradient
    options = system.options
    w = torch.zeros_like(g)
    rest = g
    if system.start is not None and system.start.any():  # Its best multiple is never worse than 0.
        product = F.times(system.start).add(system.start, alpha=options.damping)
        share = system.start.dot(g) / system.start.dot(product)
        w = share * system.start
        rest = g - share * product
    left = max(relative_size(rest, g), TINY)
    solution = fn.conjugate_gradient(
        F.times,
        rest,
        damping=options.damping,
        tol=options.tol / left,
        max_iterations=options.max_iterations,
        precondition=_preconditioner(system.factor, options.damping),
    )
    whole = solution._replace(
        direction=w + solution.direction,
        residual=left * solution.residual,
        residuals=left * solution.residuals,
    )
    result = result_of(whole, "nystrom", formed_fisher=False)
    return replace(result, warm_start=result.direction)


def landmarks(rows: int, width: int) -> int:
    """Return the number of rows in the sketch, which holds whole states of `width` rows each."""
    return min(_LANDMARKS, rows // 4) // width * width if width else 0


def _preconditioner(B: Factor, damping: float) -> Product:
    """Return a function that approximates r → (F + damping·I)⁻¹ r, from a sample of states."""
    K, n = B.vectors.shape[:2]
    affordable = _SCORE_WORK // max(B.count * B.rest_size, 1)
    count = min(landmarks(B.count, K), affordable) // K
    if count == 0:
        return lambda r: r
    # States are drawn without replacement, each by its weight in F.
    uniform = (probe((n,), B.vectors.device) / 3**0.5 + 1) / 2
    sample = B.take((B.vectors.square().sum((0, 2)) / -uniform.log()).topk(count).indices)
    values, vectors = torch.linalg.eigh(sample.kernel())
    kept = values > 1e-10 * values[-1].abs()
    if not kept.any():
        return lambda r: r
    whiten = vectors[:, kept] / values[kept].sqrt()  # Q = sampleᵀ·whiten is orthonormal
    sketch = whiten.new_zeros((whiten.shape[1],) * 2)  # QᵀF Q
    for index in torch.arange(n, device=whiten.device).split(max(count, 256)):
        part = B.take(index).kernel(sample) @ whiten
        sketch.addmm_(part.T, part)
    values, vectors = torch.linalg.eigh(sketch)
    whiten = whiten @ vectors
    values = values.clamp(min=0) + damping

    def coordinates(r: Tensor) -> Tensor:
        return sample.times(r) @ whiten

    def precondition(r: Tensor) -> Tensor:
        inside = coordinates(r)
        outside = (r - sample.transposed(whiten @ inside)) / values[0]
        # Projecting twice keeps it positive definite, though Q is orthonormal only to rounding.
        return outside + sample.transposed(whiten @ (inside / values - coordinates(outside)))

    return precondition
