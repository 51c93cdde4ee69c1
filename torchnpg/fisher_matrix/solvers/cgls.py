"""CG on the factor √ν·Ψ of F (CGLS), whose condition number is the square root of F's."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnpg._inputs.checks import EPS
from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers.plain import on_products
from torchnpg.fisher_matrix.solvers.result import (
    TINY,
    CGResult,
    SolveOptions,
    relative_size,
    result_of,
)
from torchnpg.fisher_matrix.solvers.system import LinearSystem
from torchnpg.functional.cg import CGSolution, Product, ResidualBasis, dot

_FLOOR = 4 * EPS
_EXACT_FIT = 1e-12


def solve_and_verify(system: LinearSystem, tolerance: float = 1e-6) -> CGResult:
    """Iterate on F's factor, or else on F, and verify the answer to this relative error."""
    F = system.F
    options = system.options
    F.store(system.iterations)
    if F.factored:
        return system.verified(lambda target: fit(F, target, options), tolerance)
    return system.verified(lambda target: on_products(system, F.gradient(target)), tolerance)


def fit(
    F: Operator, target: Tensor, options: SolveOptions, start: Tensor | None = None
) -> CGResult:
    """Fit the target by the scores. `start` must lie in the range of F."""
    solution = _weighted_fit(F, F.pairs.nu.sqrt(), target, options, start)
    return result_of(solution, "cgls", formed_fisher=False)


def solve_with_equal_weights(system: LinearSystem) -> CGResult | None:
    """Return F†g if the scores can fit the target exactly, and otherwise None.

    All positive weights then give the same w. Equal weights find it however rare an action is,
    and leave the weighted solve little to do.
    """
    F = system.F
    target = system.right_side
    options = system.options
    F.store(system.iterations)
    equal = F.pairs.support.double()
    first = _weighted_fit(F, equal, target, options)
    misfit = equal * (F.scores_times(first.direction) - target)
    if (
        not first.converged
        or relative_size(misfit.view(-1), (equal * target).view(-1)) > _EXACT_FIT
    ):
        return None
    result = fit(F, target, options, first.direction)
    residuals = (*first.residuals.tolist(), *result.residuals)
    return replace(result, iterations=len(residuals), residuals=residuals)


def _weighted_fit(
    F: Operator, weights: Tensor, target: Tensor, options: SolveOptions, start: Tensor | None = None
) -> CGSolution:
    """Minimise ‖weights·(Ψw − target)‖² + damping·‖w‖²."""
    norm = F.norm_estimate(weights)  # The system is rescaled so that this norm is at most 1.
    scale = max(norm, math.sqrt(options.damping)) or 1.0
    weights = weights / scale
    return least_squares(
        lambda v: (weights * F.scores_times(v)).view(-1),
        lambda u: F.times_scores(weights * u.view(weights.shape)),
        (weights * target).reshape(-1),
        4 * norm / scale,  # with a margin for the estimate
        replace(options, damping=options.damping / scale / scale),
        start,
    )


def least_squares(
    B: Product,
    Bt: Product,
    b: Tensor,
    norm: float | Tensor,
    options: SolveOptions,
    start: Tensor | None = None,
) -> CGSolution:
    """Find the w of least norm that minimises ‖B w − b‖² + damping·‖w‖², by CGLS.

    That is CG on BᵀB, but it updates the misfit b − B w rather than the residual, and so does not
    square the rounding. With b [m] it solves one system, and with b [n, m] a batch of n.

    Args:
        norm: the Frobenius norm of B, as a number or [n, 1].
        start: a first w, which must lie in the range of Bᵀ.
    """
    damping = options.damping
    scale = b.abs().amax(-1, keepdim=True).clamp(min=TINY)
    if start is not None:  # b may have underflowed to 0 beside it
        scale = torch.maximum(scale, start.abs().amax(-1, keepdim=True))
    r = b / scale  # the misfit b − B x
    s = Bt(r)  # the residual Bᵀr − damping·x of the normal equations
    x = torch.zeros_like(s)
    first_size = dot(s, s).clamp(min=TINY)  # Each size is a squared norm.
    noise = (_FLOOR * norm) ** 2  # the squared rounding error of B times a unit vector
    floor = _FLOOR**2 * dot(r, r)  # the squared rounding error of b
    if start is not None:
        x = start / scale
        r = r - B(x)
        s = Bt(r) - damping * x
    size = previous_size = dot(s, s)
    basis = ResidualBasis(s, options.max_iterations) if s.ndim == 1 else None
    is_active = torch.ones_like(size, dtype=torch.bool)
    p = torch.zeros_like(s)  # the search direction
    raw_s = s  # s before it is orthogonalized against the basis
    sizes: list[Tensor] = []
    while True:
        misfit = dot(r, r)
        is_active &= size > torch.maximum(options.tol**2 * first_size, noise * misfit)
        if not damping:  # r must be more than its own rounding too.
            is_active &= misfit > floor + noise * dot(x, x)
        if not is_active.any() or len(sizes) == options.max_iterations:
            break
        p = torch.addcmul(s, torch.where(is_active, size / previous_size, 0.0), p)
        if basis and basis.count and size < EPS * dot(raw_s, raw_s):
            # The basis spans F's range, and rounding has left some of the residual inside it.
            basis.count = 0
            s = p = raw_s
            size = dot(s, s)
        Bp = B(p)
        curvature = dot(Bp, Bp) + damping * dot(p, p) if damping else dot(Bp, Bp)
        step = torch.where(is_active, size / curvature, 0.0)
        x = torch.addcmul(x, step, p)
        r = torch.addcmul(r, step, Bp, value=-1)
        raw_s = Bt(r).sub(x, alpha=damping) if damping else Bt(r)
        if basis:
            basis.add(s, size.sqrt())
        s = basis.orthogonalize(raw_s) if basis else raw_s
        previous_size = size
        size = dot(s, s)
        sizes.append(size)
    fresh = Bt(b / scale - B(x)) - damping * x
    return CGSolution(
        direction=x * scale,
        converged=(~is_active & size.isfinite())[..., 0],
        at_limit=(is_active | ~size.isfinite())[..., 0],
        residual=(dot(fresh, fresh) / first_size).sqrt()[..., 0],
        residuals=(torch.cat([size[..., :0], *sizes], -1) / first_size).sqrt(),
    )
