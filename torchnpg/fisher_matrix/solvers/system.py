"""The linear system that a solver is given, and the check on an undamped solution."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor, nn

from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.factor import Factor, Rows
from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions

Solve = Callable[[Tensor], CGResult]

_FEWEST_ITERATIONS = 30  # CG almost always takes more than this.


@dataclass
class LinearSystem:
    """The system (F + damping·I) w = g, with the quantities that its solvers' costs depend on.

    As in `pairs.py`, there are N states, K rows (or actions) for each, and P parameters.

    Attributes:
        right_side: the gradient g [P], or a target y [N, K] that stands for g = Σ ν ψ·y. A target
            is better, since forming g has already lost the rare actions to rounding.
        start: a direction that is probably close to the solution.
    """

    F: Operator
    right_side: Tensor
    options: SolveOptions
    start: Tensor | None = None

    @property
    def has_target(self) -> bool:
        return self.right_side.ndim == 2

    @property
    def is_network(self) -> bool:
        """Whether the policy is anything but a linear function of fixed features."""
        return self.F.logits.features is None

    @cached_property
    def gradient(self) -> Tensor:
        return self.F.gradient(self.right_side) if self.has_target else self.right_side

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.F.pairs)

    @cached_property
    def factor(self) -> Factor:
        return Factor.of(self.F.logits, self.rows)

    def solved_by(self, invert: Solve) -> CGResult:
        """Apply a function of a gradient to this system, and verify its answer if possible."""
        if not self.has_target:
            return invert(self.gradient)
        return self.verified(lambda target: invert(self.F.gradient(target)))

    def verified(self, fit: Solve, tolerance: float = 1e-6) -> CGResult:
        """Fit the target, and mark an undamped result "unverified" if a test solve fails.

        A small residual says nothing of directions that only rare pairs determine. But adding Ψz to
        the target must add z to the answer, for a z in F's range that weighs all pairs alike.
        """
        F = self.F
        target = self.right_side
        result = fit(target)
        if not (self.options.exact and result.converged):
            return result
        z = F.times_scores(probe(target.shape, target.device) * F.pairs.support)
        if not (z.any() and (target * F.pairs.support).any()):
            return result
        size = result.direction.norm().item() or target.abs().max().item()
        z = z * (size / z.norm())
        error = (fit(target + F.scores_times(z)).direction - z - result.direction).norm()
        return result if error <= tolerance * size else replace(result, status="unverified")

    @cached_property
    def condition(self) -> float:
        """F's trace over the damping, or inf where measuring it could not change the solver."""
        F = self.F
        options = self.options
        if options.limited or not (options.damping and self.is_network):
            return math.inf
        if F.form_is_free and self.dual_cost < costs.least(F.pairs.pi.shape, F.shape[0]):
            return math.inf
        return F.trace_estimate / options.damping

    @cached_property
    def iterations(self) -> float:
        """The number of iterations that CG is expected to take."""
        pi = self.F.pairs.pi
        size = self.F.shape[0]
        if self.condition == math.inf:
            rank = min(pi.numel(), size)
            return min(max(rank, _FEWEST_ITERATIONS), self.options.max_iterations)
        return costs.iterations(pi.shape, size, self.condition)

    @property
    def dual_cost(self) -> float:
        """The cost of forming and factorizing the kernel BBᵀ, or inf if it is too large."""
        count = self.rows.count
        if not 0 < count <= costs.MOST_KERNEL_ROWS:
            return math.inf
        in_float32 = self.options.damping and count >= costs.FLOAT32_KERNEL_ROWS
        return (0.65 if in_float32 else 1.0) * (self.kernel_cost(count) + costs.cholesky(count))

    def kernel_cost(self, columns: int) -> float:
        """Return the cost of F's factor B, and of this many columns of the kernel BBᵀ."""
        layers = [
            module for module in self.F.logits.module.modules() if isinstance(module, nn.Linear)
        ]
        width = sum(layer.out_features for layer in layers)
        in_layers = sum(p.numel() for x in layers for p in x.parameters() if p.requires_grad)
        others = max(self.F.shape[0] - in_layers, 0)
        passes = costs.factor(self.F.pairs.pi.shape, self.F.shape[0])
        return passes + costs.kernel(self.rows.count, columns, width, others)
