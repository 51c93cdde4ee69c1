"""The solver "dual", which solves over state-action pairs instead of parameters.

With F = BᵀB and g = Bᵀb, (BᵀB + λI)⁻¹Bᵀ = Bᵀ(BBᵀ + λI)⁻¹. The kernel BBᵀ has a row for each pair,
however large the network is. At λ = 0 its pseudoinverse gives the solution of least norm.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.factor import Factor, Rows
from torchnpg.fisher_matrix.jacobians import flatten
from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers import cgls, plain
from torchnpg.fisher_matrix.solvers.result import TINY, CGResult, SolveOptions, relative_size
from torchnpg.fisher_matrix.solvers.system import LinearSystem

_REFINEMENTS = 8
_MOST_SCORES = 2**26

Inverse = Callable[[Tensor], Tensor]


def solve(system: LinearSystem) -> CGResult:
    if not system.rows.count:  # F is 0, so there is no kernel to factorize.
        return cgls.solve_and_verify(system) if system.has_target else plain.solve_by_cg(system)
    dual = Dual(system.F, system.rows, system.factor, system.options)
    return system.verified(dual.fit) if system.has_target else dual.solve(system.gradient)


def fits(B: Factor) -> bool:
    """Return whether the scores that the kernel needs fit in memory."""
    return B.count * B.rest_size <= _MOST_SCORES


class Dual:
    """One factorization of BBᵀ + λI, for any number of right sides."""

    def __init__(self, F: Operator, rows: Rows, B: Factor, options: SolveOptions) -> None:
        check.require_memory(
            8 * B.count * (3 * B.count + B.rest_size),
            f"a dual solve over {B.count:,} pairs",
            "Use solver='auto'.",
        )
        self.F = F
        self.rows = rows
        self.B = B
        self.options = options
        self._float32_inverse: Inverse | None = None
        if options.damping and B.count >= costs.FLOAT32_KERNEL_ROWS and B.layers and not B.rest:
            squares = torch.stack([layer.row_squares() for layer in B.layers]).sum(0)
            self.norm = squares.sum().item()
            self._float32_inverse = _invert_in_float32(B, squares, options.damping)

    @cached_property
    def inverse(self) -> Inverse:
        kernel = self.B.kernel()
        self.norm = kernel.trace().item()  # at least ‖F‖
        return _inverse(kernel, self.options.damping)

    def fit(self, target: Tensor) -> CGResult:
        """Fit the target by the scores.

        A factorization in float32 is tried first, if there is one. Its answer is kept only if
        refining it in float64 meets the tolerance.
        """
        if self._float32_inverse:
            result = self._fit(target, self._float32_inverse)
            if result.residual <= self.options.tol:
                return result
        return self._fit(target, self.inverse)

    def _fit(self, target: Tensor, inverse: Inverse) -> CGResult:
        """Solve, and refine the solution.

        g comes from plain autograd, so the residual also checks the factor B.
        """
        B = self.B
        damping = self.options.damping
        pairs = self.F.pairs
        b = self.rows.targets(target)
        g = flatten(B.pull(pairs.pull(pairs.nu * target)))
        alpha = torch.zeros_like(b)
        w = torch.zeros_like(g)
        misfit = b
        residual = g
        best_size = torch.inf
        sizes: list[float] = []
        goal = self.options.tol * g.norm() / 2
        while len(sizes) < _REFINEMENTS and best_size > goal:
            change = inverse(misfit)  # the kernel squares B's condition; refining wins that back
            next_w = w + B.transposed(change)
            fitted = B.times(next_w) + damping * (alpha + change)
            next_residual = g - B.transposed(fitted)
            size = next_residual.norm().item()
            if not size < best_size / 2:
                break
            alpha = alpha + change
            w = next_w
            misfit = b - fitted
            residual = next_residual
            best_size = size
            sizes.append(size)
        return self._result(w, g, residual, sizes, self.norm**0.5 * b.norm().item())

    def solve(self, g: Tensor) -> CGResult:
        """Solve for any g by Woodbury's identity, or without damping as Bᵀ (BBᵀ)†² B g."""
        B = self.B
        damping = self.options.damping
        inverse = self.inverse
        w = torch.zeros_like(g)
        residual = g
        best_size = torch.inf
        sizes: list[float] = []
        while len(sizes) < _REFINEMENTS and best_size > self.options.tol * g.norm() / 2:
            alpha = inverse(B.times(residual))
            if damping:
                next_w = w + (residual - B.transposed(alpha)) / damping
            else:
                next_w = w + B.transposed(inverse(alpha))
            residual = g - B.transposed(B.times(next_w)) - damping * next_w
            size = residual.norm().item()
            if not size < best_size / 2:
                break
            w = next_w
            best_size = size
            sizes.append(size)
        residual = g - self.F.times(w) - damping * w
        return self._result(w, g, residual, sizes, g.norm().item())

    def _result(
        self, w: Tensor, g: Tensor, residual: Tensor, sizes: list[float], terms: float
    ) -> CGResult:
        """Judge the residual. Its rounding is relative to `terms`, the size of the terms of g."""
        floor = 64 * check.EPS * (terms + self.norm * w.norm().item())
        converged = residual.norm() <= max(self.options.tol * g.norm().item(), floor)
        status = "converged" if converged else "unverified"
        residuals = tuple(size / max(g.norm().item(), TINY) for size in sizes)
        size = relative_size(residual, g)
        return CGResult(w, status, len(sizes), size, "dual", residuals=residuals)


def _inverse(kernel: Tensor, damping: float) -> Inverse:
    """Invert the damped kernel by Cholesky, or on its range alone if it is singular to rounding."""
    diagonal = kernel.diagonal()
    empty = diagonal == 0  # the rows of masked actions
    diagonal.add_(damping).masked_fill_(empty, 1.0)
    lower, failed = torch.linalg.cholesky_ex(kernel)
    floor = 0.0 if damping else 1e-12
    if not failed and (lower.diagonal().square() > floor * diagonal).all():
        return partial(_by_cholesky, lower)
    diagonal.masked_fill_(empty, 0.0)
    values, vectors = torch.linalg.eigh(kernel)
    kept = values > len(values) * check.EPS * values[-1]
    values = values[kept]
    vectors = vectors[:, kept]
    return lambda b: vectors @ (b @ vectors / values)


def _invert_in_float32(B: Factor, squares: Tensor, damping: float) -> Inverse | None:
    """Invert the kernel in float32, which takes half the time, after scaling its diagonal to 1."""
    scale = (squares + damping).rsqrt()
    # Rows that are negligible beside the damping are set to 0, as subnormal numbers are slow.
    significant = squares > 1e-14 * damping
    kernel = B.in_float32(scale * significant).kernel().fill_diagonal_(1.0)
    lower, failed = torch.linalg.cholesky_ex(kernel)
    if failed or not lower.diagonal().min() > 1e-3:
        return None

    def inverse(b: Tensor) -> Tensor:
        b = scale.view(-1) * b
        size = b.abs().max().clamp(min=1e-300)
        unit = torch.nn.functional.hardshrink(b / size, 1e-20).float()
        return scale.view(-1) * size * _by_cholesky(lower, unit)

    return inverse


def _by_cholesky(lower: Tensor, b: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, b[:, None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[:, 0]
