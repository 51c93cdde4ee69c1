"""Linear systems in I − γP_π, for discounted models that are too large for a dense solve.

Values solve x = b + γ P_π x, and visitations solve its transpose. P_π has the eigenvalue 1, with
the constant vector, which alone would hold plain sweeps to the rate γ and cost a factor 1/(1−γ)
in accuracy. So values are carried up to a constant, which is recovered at the end, and
visitations start with the right total mass.

The true residual decides when to stop. Corrections come from a cheaper system, without the rarest
actions, by three methods in turn, each until it proves slow: sweeps, BiCGSTAB, LU factorization.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from torchnpg._horizon import Horizon
from torchnpg._inputs.checks import EPS
from torchnpg.functional.errors import ConvergenceError
from torchnpg.mdp.transitions import SparseTransitions, Transitions, csr_to_scipy
from torchnpg.mdp.validation import sum_rounding
from torchnpg.values.implicit import ImplicitSolver

Operator = Callable[[Tensor], Tensor]

_SWEEPS_PER_CHECK = 3
_SWEEP_BUDGET = 120  # sweeps go on while their rate promises full accuracy within this many
_KRYLOV_ITERATIONS = 300  # between restarts
_REDUCTION = 1e-6  # No single correction is asked to shrink the residual by more than this factor.
QUICK_TO_FACTORIZE = 1500  # Up to this many states, LU factorization is quicker than BiCGSTAB.


def midrange(x: Tensor) -> tuple[float, float]:
    """Return the constant nearest to x in the max norm, and its distance from x."""
    low, high = (value.item() for value in torch.aminmax(x))
    return (high + low) / 2, (high - low) / 2


def pruned(pi: Tensor, horizon: float) -> Tensor:
    """Return π without the actions that have under a 1% chance to come up in `horizon` steps."""
    kept = torch.threshold(pi, 0.01 / (horizon * pi.shape[1]), 0.0)
    return kept.div_(kept.sum(1, keepdim=True))


@dataclass(frozen=True)
class Chain:
    """The Markov chain of a policy, which multiplies vectors by γ P_π or by its transpose."""

    kernel: Transitions
    pi: Tensor
    gamma: float
    transpose: bool = False
    matrix: Tensor | None = None

    @property
    def scale(self) -> float:
        return Horizon(self.gamma).scale

    def built(self) -> "Chain":
        """Return the same chain with its matrix formed, if that makes its products faster."""
        if self.transpose:
            return replace(self, matrix=self.kernel.transposed_chain(self.pi))
        if isinstance(self.kernel, SparseTransitions) and self.pi.sign().mean() > 0.6:
            return self  # If most actions are used, forming the matrix saves no time.
        return replace(self, matrix=self.kernel.chain(self.pi))

    def sweep(self, b: Tensor, x: Tensor, sign: float = 1.0) -> Tensor:
        """Return b + sign·γ P_π x."""
        if self.matrix is not None:
            return torch.addmv(b, self.matrix, x, alpha=sign * self.gamma)
        if self.transpose:
            moved = self.kernel.push(self.pi * x[:, None])
        else:
            moved = self.kernel.expect(x).mul_(self.pi).sum(1)
        return torch.add(b, moved, alpha=sign * self.gamma)

    def measure(self, residual: Tensor) -> tuple[float, float]:
        """Return a residual's constant part, and its size in the norm in which sweeps contract.

        That norm is ℓ₁ for masses, and half the span for values.
        """
        return (0.0, residual.abs().sum().item()) if self.transpose else midrange(residual)

    def sweeps(self, b: Tensor) -> Iterator[tuple[Tensor, float]]:
        """Yield ever better solutions of x = b + γ P_π x, each with the size of its last change."""
        x = b
        while True:
            for _ in range(_SWEEPS_PER_CHECK):
                before = x
                x = self.sweep(b, x)
            yield x, self.measure(x - before)[1]


class IterativeSolver(ImplicitSolver):
    """The linear systems of a policy in a large discounted model."""

    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        return Resolvent(Chain(self.transitions, self.pi.detach(), self.gamma, transpose)).solve(b)

    def visits(self, rho: Tensor) -> Tensor:
        visits = super().visits(rho)
        return visits * (rho.sum() / Horizon(self.gamma).scale / visits.sum())  # the known total


class Resolvent:
    """Solves x = b + γ P_π x, or x = b + γ P_πᵀ x for a transposed chain."""

    def __init__(self, chain: Chain, factorize: bool = False) -> None:
        self.chain = chain
        kernel = chain.kernel
        terms = kernel.longest_column if chain.transpose else kernel.longest_row
        self._rounding = sum_rounding(terms + kernel.n_actions)
        self._methods = [Resolvent._sweeps, Resolvent._bicgstab, Resolvent._factorization]
        if factorize:
            del self._methods[:2]
        elif kernel.n_states <= QUICK_TO_FACTORIZE:
            del self._methods[1]

    @property
    def factorized(self) -> bool:
        return len(self._methods) == 1

    def solve(self, b: Tensor, tolerance: float = 0.0) -> Tensor:
        """Return the solution, to a residual of `tolerance` or to rounding, whichever is larger."""
        chain = self.chain
        b_scale = b.abs().max().item()
        x = b / chain.scale if chain.transpose else b
        best = x
        best_size = math.inf
        method = None
        while True:
            if chain.transpose:
                scale = x.abs().sum().item()
            else:
                middle, spread = midrange(x)
                x = x - middle
                scale = spread + b_scale
            swept = chain.sweep(b, x)
            residual = swept - x
            level, size = chain.measure(residual)
            target = max(tolerance, self._rounding * scale)
            if size <= target:
                return swept + level * chain.gamma / chain.scale

            if not size < best_size / 2 and method == self._methods[0]:
                del self._methods[0]
            if not self._methods:
                raise ConvergenceError(
                    f"policy evaluation stalled at a residual of {size:.1e}, above {target:.1e}, "
                    f"with gamma = {chain.gamma}"
                )
            if size < best_size or method is None:
                best = x
                best_size = size
                best_residual = residual.sub_(level)
            method = self._methods[0]
            x = best + method(
                self, best_residual, min(max(0.3 * target / best_size, _REDUCTION), 0.05)
            )

    def _sweeps(self, b: Tensor, reduction: float) -> Tensor:
        size = start = self.chain.measure(b)[1]
        for checks, (x, change) in enumerate(self._pruned_chain.sweeps(b)):
            if change <= reduction * start:
                return x
            rate = change / size
            size = change
            if checks >= 2 and not rate < EPS ** (_SWEEPS_PER_CHECK / _SWEEP_BUDGET):
                break  # The sweeps are too slow. The first two rates are too erratic to judge by.
        del self._methods[0]
        return x

    def _bicgstab(self, b: Tensor, reduction: float) -> Tensor:
        return bicgstab(lambda x: self._pruned_chain.sweep(x, x, -1.0), b, reduction)

    def _factorization(self, b: Tensor, reduction: float) -> Tensor:
        return self._factors(b)

    @cached_property
    def _pruned_pi(self) -> Tensor:
        return pruned(self.chain.pi, 1 / self.chain.scale)

    @cached_property
    def _pruned_chain(self) -> Chain:
        return replace(self.chain, pi=self._pruned_pi, matrix=None).built()

    @cached_property
    def _factors(self) -> Operator:
        P = self.chain.kernel.chain(self._pruned_pi)
        gamma = self.chain.gamma
        if P.layout == torch.strided:
            system = torch.eye(len(P), dtype=P.dtype, device=P.device) - gamma * P
            lu, pivots = torch.linalg.lu_factor(system.T if self.chain.transpose else system)
            return lambda b: torch.linalg.lu_solve(lu, pivots, b[:, None])[:, 0]
        # torch has no sparse LU. SciPy's works on CPU tensors in place, and copies any others.
        system = scipy.sparse.eye_array(P.shape[0]) - gamma * csr_to_scipy(P)
        # The system is diagonally dominant, so it needs no pivoting.
        factors = scipy.sparse.linalg.splu(
            system.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=4
        )
        mode = "T" if self.chain.transpose else "N"
        return lambda b: torch.from_numpy(factors.solve(b.cpu().numpy(), mode)).to(b.device)


def bicgstab(apply: Operator, b: Tensor, reduction: float) -> Tensor:
    """Run van der Vorst's BiCGSTAB from zero. It may stop early, so check its result."""
    x = torch.zeros_like(b)
    r = b.clone()
    p = b.clone()
    # Against b itself the method breaks down at once on chains, whose residuals move away from b.
    shadow = torch.arange(len(b), dtype=b.dtype, device=b.device).mul_(math.e).frac_().add_(0.5)
    shadow *= b.sign() + (b == 0)
    rho = shadow.dot(r).item()
    start = r.dot(r).item()
    peak = reduction * b.abs().max()
    for _ in range(_KRYLOV_ITERATIONS):
        v = apply(p)
        along = shadow.dot(v).item()
        if along == 0 or rho == 0:
            break
        alpha = rho / along
        x.add_(p, alpha=alpha)
        t = apply(r.sub_(v, alpha=alpha))
        length = t.dot(t).item()
        if length == 0 or (omega := t.dot(r).item() / length) == 0:
            break
        x.add_(r, alpha=omega)
        size = r.sub_(t, alpha=omega).dot(r).item()
        if not size < 1e16 * start or (size < reduction**2 * start and r.abs().max() < peak):
            break
        earlier = rho
        rho = shadow.dot(r).item()
        p = torch.add(r, p.sub_(v, alpha=omega), alpha=rho / earlier * alpha / omega)
    return x
