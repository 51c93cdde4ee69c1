"""The natural gradient step, eq. (15). `NPG`, `NaturalGradient` and `SampledNPG` all solve here.

    solution = step.solve(F, right_side, damping)        w = (F + damping·I)† g
    move = step.move(F, solution.direction, ...)         θ ← θ + size·w

They differ in where F and the gradient come from, and in how they measure a trial step. `move` is
the search in a trust region. An `NPG` without one adds η·w itself.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.forms import in_form
from torchnpg.fisher_matrix.jacobians import NetworkLogits
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.fisher_matrix.solvers.registry import SolverLike, find_solver
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions
from torchnpg.fisher_matrix.solvers.system import LinearSystem
from torchnpg.optimizers.trust_region import Move, TrustRegion


class NaturalStep:
    """The checked settings of a step, with its two halves.

    Attributes:
        is_truncated: whether the solve is CG that is stopped after `cg_iterations`.
    """

    def __init__(
        self, solver: SolverLike, cg_iterations: int | None, cg_tol: float | None = None
    ) -> None:
        self._arguments = solver, cg_iterations, cg_tol
        self.solver = find_solver(solver)
        self.is_truncated = self.solver.iterative and bool(cg_iterations)
        self._undamped = SolveOptions.checked(0.0, cg_tol, cg_iterations)

    @classmethod
    def reuse_or_create(
        cls,
        last: "NaturalStep | None",
        solver: SolverLike,
        cg_iterations: int | None,
        cg_tol: float | None = None,
    ) -> "NaturalStep":
        """Return the `last` step if its settings are still these, and otherwise check them anew."""
        arguments = solver, cg_iterations, cg_tol
        return last if last and last._arguments == arguments else cls(*arguments)

    @untracked
    def solve(
        self, F: Fisher, right_side: Tensor, damping: float, start: Tensor | None = None
    ) -> CGResult:
        """Return (F + damping·I)† g, given a flat g or the scaled advantages that g is made of.

        Unless another solver was named, `run` is `solve` in `fisher_matrix/solvers/auto.py`.
        """
        return self.solver.run(LinearSystem(F, right_side, self.options(damping), start))

    def options(self, damping: float) -> SolveOptions:
        """Return what a solve with this damping is asked for."""
        if damping == 0:
            return self._undamped
        _, cg_iterations, cg_tol = self._arguments
        return SolveOptions.checked(damping, cg_tol, cg_iterations)

    @staticmethod
    def move(
        F: Fisher,
        direction: Tensor,
        region: TrustRegion,
        trial: Callable[[], tuple[float, float]],
        curvature: float | None = None,
        total_weight: float = 1.0,
    ) -> Move:
        """Move the policy's parameters along `direction`, as far as the trust region allows.

        Args:
            trial: returns the gain and the KL at the present parameters.
            curvature: wᵀF w for the direction w, if that is known already.
            total_weight: the factor by which F's weights exceed those of the KL.
        """
        check.require_finite(direction, "the natural gradient")
        if curvature is None:
            curvature = F.curvature(direction)
        curvature = curvature / total_weight if total_weight else 0.0
        return region.search(F.logits.originals, direction, curvature, trial)

    def batch_fisher(self, pairs: Pairs, network: NetworkLogits) -> Fisher:
        """Return a batch's F̂. It is matrix-free if the solver needs only its products."""
        return in_form(pairs, network, "matrix_free" if self.solver.iterative else "auto")

    def dtype(self, network_dtype: torch.dtype) -> torch.dtype:
        """Return the dtype to compute in. A solve that aims at the exact answer needs float64."""
        is_approximate = self.is_truncated or not self.solver.needs_float64
        return network_dtype if is_approximate else torch.float64
