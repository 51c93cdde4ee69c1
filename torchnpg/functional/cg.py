"""The pseudoinverse of eq. (15), by conjugate gradients (CG).

CG starts at 0, so every iterate lies in the range of F, and the limit is the solution of least
norm, F†g. It must stop once the residual is as small as its own rounding error. What is left then
lies partly outside that range, and further iterations would blow up on it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.linalg import vector_norm

from torchnpg.functional.batches import times

Product = Callable[[Tensor], Tensor]

MAX_ITERATIONS = 1000
_MANY = 2**13  # With more entries than this, testing a mask is quicker than applying it.
_LARGEST_RESIDUAL = 1e-4  # Beyond this, a residual is not put down to an ill-conditioned F.
BASIS_ENTRIES = 2**24  # The past residuals take at most 128 MB.


class CGSolution(NamedTuple):
    """The outcome of a batch of solves.

    Attributes:
        direction: the solution w, [..., K].
        converged: [...], whether w is within the tolerance, or as close as rounding allows.
            For an ill-conditioned F, rounding may leave a residual of up to 1e-4.
        at_limit: [...], whether the iterations ran out first.
        residual: [...], ‖g − (F + damping·I) w‖/‖g‖, computed afresh from w.
        residuals: [..., iterations], that ratio after each iteration, by CG's own recurrence.
    """

    direction: Tensor
    converged: Tensor
    at_limit: Tensor
    residual: Tensor
    residuals: Tensor


def conjugate_gradient(
    F: Tensor | Product,
    g: Tensor,
    *,
    damping: float = 0.0,
    tol: float | Tensor = 0.0,
    max_iterations: int = MAX_ITERATIONS,
    reorthogonalize: bool = True,
    precondition: Product | None = None,
) -> CGSolution:
    """Return (F + damping·I)† g for a positive semidefinite F, and g [..., K] in its range.

    Each system of a batch stops by itself. The derivative is that of the exact solution.

    Args:
        F: a matrix [..., K, K], or a function v ↦ F v. Only a matrix can be differentiated.
        tol: the relative residual at which to stop, as a number or [...].
        reorthogonalize: keep each residual orthogonal to the earlier ones. CG then ends within
            rank(F) iterations, as it would in exact arithmetic.
        precondition: a function r ↦ approximately (F + damping·I)⁻¹ r, for a damped system. It
            takes the place of `reorthogonalize`.
    """
    if isinstance(F, Tensor):
        g = _broadcast_against(F, g)
        product = partial(times, F.detach())
    else:
        product = partial(_undifferentiated, F, g)
    if damping:
        product = partial(_damped, product, damping)
    basis = ResidualBasis(g, max_iterations) if reorthogonalize and not precondition else None
    tol = tol[..., None] if isinstance(tol, Tensor) else tol
    solution = _iterate(product, g.detach(), tol, max_iterations, basis, precondition)
    if isinstance(F, Tensor) and is_differentiated(F, g):
        return solution._replace(direction=with_derivative(solution.direction, F, g, damping))
    return solution


def _iterate(
    product: Product,
    g: Tensor,
    tol: float | Tensor,
    max_iterations: int,
    basis: "ResidualBasis | None",
    precondition: Product | None,
) -> CGSolution:
    """Run the iterations. A number that each system has for itself is held as [..., 1].

    With the residual r, its preconditioned form z, and rz = rᵀz, one iteration is

        p ← z + (rz / previous rz)·p,    step = rz / pᵀF p,    w ← w + step·p,    r ← r − step·F p.

    The other lines decide when each system stops.
    """
    eps = torch.finfo(g.dtype).eps
    tiny = torch.finfo(g.dtype).tiny
    scale = g.abs().amax(-1, keepdim=True).clamp_(min=tiny)
    g = g / scale  # Its squares now neither underflow nor overflow.

    w = best_w = torch.zeros_like(g)
    r = g  # the residual
    size = best_size = _norm(r)
    g_norm = size.clamp(min=tiny)
    goal = (tol + 4 * eps) * g_norm
    is_large = size > goal
    is_active = is_large.clone()
    zero = torch.zeros_like(size)
    F_norm = zero  # the largest ‖F p‖/‖p‖ so far, which estimates ‖F‖
    p = w  # the search direction
    previous_rz = size
    residuals: list[Tensor] = []
    while len(residuals) < max_iterations and is_active.any():
        z = precondition(r) if precondition else r
        rz = dot(r, z) if precondition else size * size
        p = torch.addcmul(z, _where(is_active, rz / previous_rz, zero), p) if residuals else z
        previous_rz = rz

        Fp = product(p)
        curvature = dot(p, Fp)
        p_norm = size if p is r else _norm(p)
        F_norm = torch.fmax(F_norm, _norm(Fp) / p_norm)
        F_rounding = F_norm * (4 * eps)
        # If F has no curvature along p, then all that is left of r lies in its null space.
        is_active &= curvature > F_rounding * p_norm * p_norm
        step = _where(is_active, rz / curvature, zero)  # A system that has stopped may have 0/0.
        w = torch.addcmul(w, step, p)
        if basis:
            basis.add(r, size)
        r = torch.addcmul(r, step, Fp, value=-1)
        if basis:
            r = _where(is_active, basis.orthogonalize(r), r)

        size = _norm(r)
        residuals.append(size)
        best_w = _where(size <= best_size, w, best_w)
        best_size = torch.fmin(size, best_size)
        is_large = size > torch.addcmul(goal, F_rounding, _norm(w))
        is_active &= is_large

    w = _where(is_active, w, best_w)  # A system that has stopped may have last stepped on noise.
    residual = _norm(g - product(w)) / g_norm
    # If g is outside F's range, the loop stops too: for lack of curvature while the residual is
    # still large, or after w has grown until its own rounding hides the residual.
    is_solved = (residual <= eps**0.5) | (~is_large & (residual <= 2 * tol + _LARGEST_RESIDUAL))
    return CGSolution(
        direction=w * scale,
        converged=(is_solved & ~is_active).squeeze(-1),
        at_limit=is_active.squeeze(-1),
        residual=residual.squeeze(-1),
        residuals=torch.cat(residuals, -1) / g_norm if residuals else size[..., :0],
    )


def with_derivative(w: Tensor, F: Tensor, g: Tensor, damping: float = 0.0) -> Tensor:
    """Return w = (F + damping·I)† g, with its derivatives in F and g taken from that formula.

    Autograd through CG's iterations would be wrong. CG may stop after one iteration, or after none
    if g = 0, where a system that is slightly different needs many.
    """
    identity = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
    noise = torch.finfo(F.dtype).eps ** 0.8  # Smaller singular values belong to the null space.
    formula = times(torch.linalg.pinv(F + damping * identity, rtol=noise), g)
    return w + (formula - formula.detach())


def is_differentiated(*tensors: Tensor) -> bool:
    """Return whether autograd follows any of these tensors, in reverse or in forward mode."""
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
        return True
    return any(unpack_dual(x).tangent is not None for x in tensors)


def _broadcast_against(F: Tensor, g: Tensor) -> Tensor:
    """Check the shapes, and return one g for each matrix of the batch."""
    if F.shape[-2:] != g.shape[-1:] * 2 or g.ndim == 0:
        raise ValueError(f"F {list(F.shape)} and g {list(g.shape)} are not [K, K] and [K]")
    return g if g.shape == F.shape[:-1] else torch.broadcast_tensors(g, F[..., 0])[0]


def _undifferentiated(F: Product, g: Tensor, v: Tensor) -> Tensor:
    """Return F v, and refuse to drop a gradient in silence."""
    Fv = F(v)
    if is_differentiated(Fv, g):
        raise ValueError("CG can be differentiated only if F is a matrix. Use torch.no_grad()")
    return Fv


def _damped(product: Product, damping: float, v: Tensor) -> Tensor:
    return torch.add(product(v), v, alpha=damping)


def _where(condition: Tensor, x: Tensor, otherwise: Tensor) -> Tensor:
    """Return `torch.where`, with no pass over the vectors if the condition holds throughout."""
    if condition.numel() == 1:
        return x if condition else otherwise
    return x if x.numel() > _MANY and condition.all() else torch.where(condition, x, otherwise)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """Return the inner products of vectors [..., K], as [..., 1]."""
    return x.dot(y).unsqueeze(0) if x.ndim == 1 else (x * y).sum(-1, keepdim=True)


def _norm(x: Tensor) -> Tensor:
    """Return the lengths of vectors [..., K]. Torch's own is very slow after `rows_last`."""
    return vector_norm(x, dim=-1, keepdim=True) if x.stride(-1) == 1 else dot(x, x).sqrt_()


class ResidualBasis:
    """The past residuals, scaled to length 1. It keeps as many as `BASIS_ENTRIES` allows."""

    def __init__(self, g: Tensor, iterations: int) -> None:
        capacity = min(iterations, g.shape[-1], BASIS_ENTRIES // max(g.numel(), 1))
        self.vectors = g.detach().new_empty((*g.shape[:-1], capacity, g.shape[-1]))
        self.count = 0

    def add(self, residual: Tensor, length: Tensor) -> None:
        """Keep a residual of this length, if there is room for it."""
        if self.count < self.vectors.shape[-2]:
            torch.div(residual, length, out=self.vectors.select(-2, self.count))
            self.count += 1

    def orthogonalize(self, residual: Tensor) -> Tensor:
        """Return the part of a residual that lies outside the basis."""
        stored = self.vectors.narrow(-2, 0, self.count)
        if residual.ndim == 1:  # A single system needs one call fewer.
            return torch.addmv(residual, stored.T, stored.mv(residual), alpha=-1)
        return residual - times(stored.mT, times(stored, residual))
