"""Conjugate gradients for singular systems: on F itself, and on a factor B with F = BᵀB (CGLS).

Both start at zero, so every iterate lies in the range of F and the limit has minimum norm. Both
stop at a relative tolerance or at the rounding floor, whichever comes first: past the floor the
residual is noise outside that range, and further steps blow up on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._checks as check

Product = Callable[[Tensor], Tensor]

MAX_ITERATIONS = 1000
_FLOOR = 4 * check.EPS
_TINY = torch.finfo(torch.float64).tiny
BASIS_ENTRIES = 2**24  # 128 MB


@dataclass(frozen=True)
class CGResult:
    """The outcome of a solve. Every solver returns one, whether or not it is conjugate gradients.

    Attributes:
        direction: the solution w, flat.
        status: "converged"; "iteration limit"; "outside range" if no w solves the system;
            "unverified" if rounding may have left w far off, however small the residual; or
            "approximate" if a solver such as "kfac", or your own, left a residual above 1e-8.
        residual: ‖g − (F + damping·I) w‖ / ‖g‖, computed afresh from w. For the solvers "blocks"
            and "graded" it is that of the row-scaled system, for "blocks" in the worst state.
        solver: the method that ran: "blocks", "cgls", "graded", "dual", "nystrom", "cg", "pinv",
            or the name of another solver.
        reason: why that one ran.
    """

    direction: Tensor
    status: str
    iterations: int
    residual: float
    solver: str = "cg"
    reason: str = ""

    def __repr__(self) -> str:
        return (
            f"CGResult({self.solver}: {self.status} after {self.iterations} iterations, "
            f"residual {self.residual:.1e}, {len(self.direction):,} parameters)"
        )

    @property
    def converged(self) -> bool:
        return self.status == "converged"


@dataclass(frozen=True)
class SolveOptions:
    """The damping of a solve, and where its iterations stop."""

    damping: float
    tol: float
    max_iterations: int
    limited: bool  # whether the user set CG's tolerance or its iteration limit

    @property
    def exact(self) -> bool:
        """Whether the user asked for F†g itself."""
        return self.damping == 0 and not self.limited

    @classmethod
    def checked(
        cls, damping: float, tol: float | None, max_iterations: int | None
    ) -> "SolveOptions":
        """Validate the arguments of a solve, and fill in the defaults."""
        damping = check.nonnegative(damping, "damping")
        limited = tol is not None or max_iterations is not None
        if tol is None:
            tol = 1e-10 if damping else 0.0
        tol = check.nonnegative(tol, "the CG tolerance")
        if max_iterations is None:
            max_iterations = MAX_ITERATIONS
        return cls(damping, tol, check.integer(max_iterations, "the CG iteration limit"), limited)


@torch.no_grad()
def conjugate_gradient(
    F: Any,
    g: Any,
    *,
    damping: float = 0.0,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> CGResult:
    """Return (F + damping·I)† g for a positive semidefinite F: a matrix, or a function v → F v.

    Without damping, g must lie in the range of F, as a gradient does. By default the solve runs to
    the rounding floor, or with damping to a relative residual of 1e-10, within 1000 iterations.
    """
    options = SolveOptions.checked(damping, tol, max_iterations)
    g = check.as_tensor(g, "g")
    check.require_shape(g, (g.numel(),), "g", "[P]")
    product = F
    if not callable(F):
        F = check.as_tensor(F, "F", g.device)
        check.require_shape(F, (len(g), len(g)), "F", "[P, P]")
        check.require_finite(F, "F")
        product = F.mv
    return solve_by_products(product, g, options)


@torch.no_grad()
def solve_by_products(
    product: Product,
    g: Tensor,
    options: SolveOptions,
    quadratic: Callable[[Tensor], float] | None = None,
) -> CGResult:
    """Run conjugate gradients on (F + damping·I) w = g, where `product` is v → F v.

    `quadratic` is v → vᵀF v, which for a network costs half of a product. It is all that the last
    iteration needs, since the final residual is computed afresh.
    """

    def apply(v: Tensor) -> Tensor:
        return torch.add(product(v), v, alpha=options.damping)

    check.require_finite(g, "g")
    scale = g.abs().max().item()
    if scale == 0:
        return CGResult(g.clone(), "converged", 0, 0.0)
    g = g / scale
    x = torch.zeros_like(g)
    r = g.clone()
    p = g
    basis = _Basis(g, options.max_iterations)
    start = size = g.norm().item()
    best = x  # the iterate with the least residual so far
    best_size = size
    norm = 0.0  # an estimate of ‖F‖ from below

    def is_small(residual: float) -> bool:
        return residual <= max(options.tol * start, _FLOOR * (start + norm * x.norm().item()))

    status = "iteration limit"
    iterations = 0
    while iterations < options.max_iterations:
        length = p.norm().item()
        if quadratic and 0 < iterations == options.max_iterations - 1:
            Fp = None
            curvature = quadratic(p) + options.damping * length**2
        else:
            Fp = apply(p)
            norm = max(norm, Fp.norm().item() / length)
            curvature = p.dot(Fp).item()
        if not curvature > _FLOOR * norm * length**2:
            # What is left of r lies in the null space. It is rounding if it is small enough.
            x = best
            status = "converged" if best_size <= check.EPS**0.5 * start else "outside range"
            break
        iterations += 1
        x = torch.add(x, p, alpha=size**2 / curvature)
        if Fp is None:
            break
        basis.add(r, size)
        r = basis.orthogonalize(r.sub_(Fp, alpha=size**2 / curvature))
        previous_size = size
        size = r.norm().item()
        if size < best_size:
            best = x
            best_size = size
        if is_small(size):
            status = "converged"
            break
        p = torch.add(r, p, alpha=(size / previous_size) ** 2)

    size = (g - apply(x)).norm().item()
    if status == "iteration limit" and is_small(size):
        status = "converged"
    if status == "converged" and not size / start <= max(2 * options.tol, 1e-4):
        status = "outside range"  # x has grown until its own rounding hides the residual
    return CGResult(x * scale, status, iterations, size / start)


@np.errstate(all="ignore")
def least_squares(
    B: Product, Bt: Product, b: Any, norm: Any, options: SolveOptions, start: Tensor | None = None
) -> tuple[Any, bool, int]:
    """Find the w of least norm that minimises ‖B w − b‖² + damping·‖w‖², by CGLS.

    With b [m] it solves one system, and with b [m, n] a batch of n. `norm` is ‖B‖ in the Frobenius
    norm, and `start` must lie in the range of Bᵀ. Returns w, whether every system converged, and
    the number of iterations. A batch may be in NumPy, whose calls cost a third of torch's.
    """
    xp: Any = torch if isinstance(b, Tensor) else np
    damping = options.damping
    scale = _largest(b)
    if start is not None:  # b may have underflowed to 0 beside it
        scale = torch.maximum(scale, start.abs().amax(0))
    r = b / scale
    s = Bt(r)
    x = xp.zeros_like(s)
    size = _square(s)  # ‖s‖², for the residual s = Bᵀr − damping·x of the normal equations
    misfit = _square(r)  # ‖r‖², for the residual r = b − B x
    goal = options.tol**2 * size
    noise = (_FLOOR * norm) ** 2  # the squared rounding error of B times a unit vector
    floor = _FLOOR**2 * misfit  # the squared rounding error of b
    if start is not None:
        x = start / scale
        r = r - B(x)
        s = Bt(r) - damping * x
        size = _square(s)
        misfit = _square(r)
    basis = _Basis(s, options.max_iterations) if s.ndim == 1 else None
    active = True  # for each system, whether it has yet to converge
    p = s  # the search direction
    raw_s = s  # s before it is orthogonalized against the basis
    previous_size = None
    for iteration in range(options.max_iterations + 1):
        active &= size > xp.maximum(goal, noise * misfit)  # Bᵀr is more than its own rounding
        if not damping:
            active &= misfit > floor + noise * _square(x)  # and so is r
        is_done = not xp.count_nonzero(active)
        if is_done or iteration == options.max_iterations:
            break
        if previous_size is not None:
            p = _plus(s, xp.where(active, size / previous_size, 0.0), p)
        if basis:
            if basis.count and size < check.EPS * _square(raw_s):
                # The basis spans F's range, and rounding has left some of the residual inside it.
                basis.count = 0
                s = p = raw_s
                size = _square(raw_s)
            basis.add(s, size.sqrt())
        Bp = B(p)
        curvature = _square(Bp) + damping * _square(p) if damping else _square(Bp)
        step = xp.where(active, size / curvature, 0.0)
        x = _plus(x, step, p)
        r = _plus(r, -step, Bp)
        raw_s = _plus(Bt(r), -damping, x) if damping else Bt(r)
        s = basis.orthogonalize(raw_s) if basis else raw_s
        previous_size = size
        size = _square(s)
        misfit = _square(r)
    return x * scale, is_done and math.isfinite(size.sum()), iteration


def status_of(converged: bool) -> str:
    return "converged" if converged else "iteration limit"


@np.errstate(all="ignore")
def relative_size(residual: Any, right_side: Any) -> float:
    """Return ‖residual‖ / ‖right_side‖: for batches in the worst column, and 0 if both are 0."""
    scale = _largest(right_side)
    return math.sqrt((_square(residual / scale) / _square(right_side / scale).clip(min=1)).max())


def _largest(x: Any) -> Any:
    """Return the largest magnitude in each column, or a tiny positive number if all are 0."""
    if isinstance(x, Tensor):
        return x.abs().amax(0).clamp(min=_TINY)
    return abs(x).max(0, initial=_TINY)


def _square(x: Any) -> Any:
    """Return the squared norm of a vector, or of each column of a matrix."""
    if not isinstance(x, Tensor):
        return np.vecdot(x.T, x.T)
    return x.dot(x) if x.ndim == 1 else (x * x).sum(0)


def _plus(x: Any, factor: Any, y: Any) -> Any:
    """Return x + factor·y, in one pass over a tensor."""
    if not isinstance(x, Tensor):
        return x + factor * y
    return x.addcmul(factor, y) if isinstance(factor, Tensor) else x.add(y, alpha=factor)


class _Basis:
    """The past residuals, as many as fit in memory.

    Keeping new residuals orthogonal to them makes CG end in at most rank(F) steps, as it does in
    exact arithmetic.
    """

    def __init__(self, like: Tensor, iterations: int) -> None:
        capacity = min(iterations, len(like), BASIS_ENTRIES // len(like))
        self.vectors = like.new_empty((capacity, len(like)))
        self.count = 0

    def add(self, vector: Tensor, length: Any) -> None:
        if self.count < len(self.vectors):
            torch.div(vector, length, out=self.vectors[self.count])
            self.count += 1

    def orthogonalize(self, vector: Tensor) -> Tensor:
        if self.count == 0:
            return vector
        stored = self.vectors[: self.count]
        return torch.addmv(vector, stored.T, stored @ vector, alpha=-1)
