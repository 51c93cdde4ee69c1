"""Linear systems in I − γP_π for models too large to factorize without a thought.

Values solve x = b + γ P_π x, and visitations solve its transpose. P_π has the eigenvalue 1, with
the constant vector, which alone would hold plain sweeps to the rate γ and cost a factor 1/(1−γ)
in accuracy. So values are carried up to a constant, which is recovered at the end, and
visitations start with the right total mass.

Three methods are tried in turn, each until it proves slow: sweeps, BiCGSTAB, LU factorization.
Whichever gives the answer, the true residual decides when to stop.
"""

import math
from collections.abc import Callable
from functools import cached_property

import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchnpg._checks import EPS
from torchnpg._errors import ConvergenceError
from torchnpg.mdp.transitions import SparseTransitions, Transitions, csr_to_scipy

Operator = Callable[[Tensor], Tensor]

_SWEEPS_PER_CHECK = 3
_SWEEP_BUDGET = 120  # sweeps go on while their rate promises an end within this many more
_KRYLOV_ITERATIONS = 300  # between restarts
_QUICK_TO_FACTORIZE = 1500  # states


def sum_rounding(terms: int) -> float:
    """The relative error allowed for a weighted mean of so many terms and a few more operations.

    Independent rounding errors grow as the square root of their number.
    """
    return EPS * (4 + math.sqrt(terms))


def midrange(x: Tensor) -> tuple[float, float]:
    """The constant nearest to x in the max norm, and its distance from x."""
    low, high = (value.item() for value in torch.aminmax(x))
    return (high + low) / 2, (high - low) / 2


def pruned(pi: Tensor, gamma: float) -> Tensor:
    """π without actions so rare that its system's solution moves by under 2% of itself."""
    kept = torch.threshold(pi, 0.01 * (1 - gamma) / pi.shape[1], 0.0)
    return kept.div_(kept.sum(1, keepdim=True))


class Resolvent:
    """Solves x = b + γ P_π x, or x = b + γ P_πᵀ x with `transpose`."""

    def __init__(
        self, transitions: Transitions, pi: Tensor, gamma: float, transpose: bool = False
    ) -> None:
        self.transitions, self.pi, self.gamma, self.transpose = transitions, pi, gamma, transpose
        terms = transitions.longest_column if transpose else transitions.longest_row
        self._rounding = sum_rounding(terms + transitions.n_actions)
        self._chain: Tensor | None = None
        if transpose:
            self._chain = transitions.transposed_chain(pi)
        elif not isinstance(transitions, SparseTransitions) or pi.count_nonzero() <= 0.6 * pi.numel():
            self._chain = transitions.chain(pi)  # otherwise building it costs more than it saves
        self.factorized = False

    def sweep(self, b: Tensor, x: Tensor, scale: float = 1.0) -> Tensor:
        """b + scale·γ P_π x, or the same with the transpose."""
        if self._chain is not None:
            return torch.addmv(b, self._chain, x, alpha=scale * self.gamma)
        moved = self.transitions.expect(x).mul_(self.pi).sum(1)
        return torch.add(b, moved, alpha=scale * self.gamma)

    def solve(self, b: Tensor, tolerance: float = 0.0, factorize: bool = False) -> Tensor:
        """The solution, to a residual of `tolerance` or to rounding, whichever is larger."""
        methods = [self._sweeps, self._bicgstab, self._factorization]
        if self.transitions.n_states <= _QUICK_TO_FACTORIZE:
            methods.remove(self._bicgstab)
        if factorize:
            methods = methods[-1:]
        b_scale = b.abs().max().item()
        x = b / (1 - self.gamma) if self.transpose else b
        best, previous, since = x, math.inf, 0
        while True:
            if self.transpose:
                level, swept = 0.0, self.sweep(b, x)
                residual = swept - x
                size, scale = residual.abs().sum().item(), x.abs().sum().item()
            else:
                middle, spread = midrange(x)
                x = x - middle
                swept = self.sweep(b, x)
                level, size = midrange(residual := swept - x)
                residual, scale = residual.sub_(level), spread + b_scale
            target = max(tolerance, self._rounding * scale)
            if size <= target:
                return swept + level * self.gamma / (1 - self.gamma)

            rate = size / previous
            if methods[0] == self._sweeps:
                hopeful = rate < 1 and size * rate ** (_SWEEP_BUDGET / _SWEEPS_PER_CHECK) <= target
                hopeful |= since < 3 and rate < 1  # the first rates say little
            else:
                hopeful = rate < 0.5
            if not hopeful:
                del methods[0]
                if not methods:
                    raise ConvergenceError(
                        f"policy evaluation stalled at a residual of {size:.1e}, above "
                        f"{target:.1e}, with gamma = {self.gamma}"
                    )
                if not rate < 1 and since > 0:
                    x, previous, since = best, math.inf, 0
                    continue
            best, previous, since = x, size, since + 1
            x = x + methods[0](residual, target / size)

    def _sweeps(self, residual: Tensor, reduction: float) -> Tensor:
        correction = residual
        for _ in range(_SWEEPS_PER_CHECK - 1):
            correction = self.sweep(residual, correction)
        return correction

    def _bicgstab(self, residual: Tensor, reduction: float) -> Tensor:
        return bicgstab(lambda x: self.sweep(x, x, -1.0), residual, min(max(0.3 * reduction, 1e-9), 0.05))

    def _factorization(self, residual: Tensor, reduction: float) -> Tensor:
        self.factorized = True
        return self._factors(residual)

    @cached_property
    def _factors(self) -> Operator:
        chain = self.transitions.chain(pruned(self.pi, self.gamma))
        if chain.layout == torch.strided:
            system = torch.eye(len(chain), dtype=chain.dtype, device=chain.device) - self.gamma * chain
            lu, pivots = torch.linalg.lu_factor(system.T if self.transpose else system)
            return lambda b: torch.linalg.lu_solve(lu, pivots, b[:, None])[:, 0]
        # torch has no sparse LU. SciPy's works on CPU tensors in place, and copies any others.
        system = scipy.sparse.eye_array(len(self.pi)) - self.gamma * csr_to_scipy(chain)
        # The system is diagonally dominant, so it needs no pivoting.
        factors = scipy.sparse.linalg.splu(system.tocsc(), diag_pivot_thresh=0, relax=1, panel_size=4)
        mode = "T" if self.transpose else "N"
        return lambda b: torch.from_numpy(factors.solve(b.cpu().numpy(), mode)).to(b.device)


def bicgstab(apply: Operator, b: Tensor, reduction: float) -> Tensor:
    """Van der Vorst's BiCGSTAB from zero. It may stop early; the caller checks the result."""
    x, r, p = torch.zeros_like(b), b.clone(), b.clone()
    # Against b itself the method breaks down at once on chains, whose residuals move away from b.
    shadow = torch.arange(len(b), dtype=b.dtype, device=b.device).mul_(math.e).frac_().add_(0.5)
    shadow *= b.sign() + (b == 0)
    rho, start = shadow.dot(r).item(), r.dot(r).item()
    peak = reduction * b.abs().max()
    for _ in range(_KRYLOV_ITERATIONS):
        v = apply(p)
        if (along := shadow.dot(v).item()) == 0 or rho == 0:
            break
        alpha = rho / along
        x.add_(p, alpha=alpha)
        t = apply(r.sub_(v, alpha=alpha))
        if (length := t.dot(t).item()) == 0 or (omega := t.dot(r).item() / length) == 0:
            break
        x.add_(r, alpha=omega)
        size = r.sub_(t, alpha=omega).dot(r).item()
        if not size < 1e16 * start or (size < reduction**2 * start and r.abs().max() < peak):
            break
        rho, earlier = shadow.dot(r).item(), rho
        p = torch.add(r, p.sub_(v, alpha=omega), alpha=rho / earlier * alpha / omega)
    return x
