"""A natural gradient step on a batch. `NaturalGradient` and `SampledNPG` both take theirs here."""

from collections.abc import Callable

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg.algorithms.trust_region import Move, TrustRegion
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.forms import in_form
from torchnpg.fisher.jacobians import NetworkLogits
from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.cg import CGResult
from torchnpg.fisher.solvers.registry import SolverLike, find_solver


class BatchStep:
    """Makes F̂ for a batch, solves with it, and searches along the solution.

    Attributes:
        is_truncated: whether the solve is CG that is stopped after `cg_iterations`.
    """

    def __init__(self, solver: SolverLike, cg_iterations: int | None) -> None:
        self.solver = solver
        self.cg_iterations = cg_iterations
        self._resolved_solver = find_solver(solver)
        self.is_truncated = self._resolved_solver.iterative and bool(cg_iterations)

    def dtype(self, network_dtype: torch.dtype) -> torch.dtype:
        """Return the dtype to compute in. A solve that aims at the exact answer needs float64."""
        is_approximate = self.is_truncated or not self._resolved_solver.needs_float64
        return network_dtype if is_approximate else torch.float64

    def fisher(self, pairs: Pairs, network: NetworkLogits) -> Fisher:
        """Return the batch's F̂. It is matrix-free if the solver needs only its products."""
        return in_form(pairs, network, "matrix_free" if self._resolved_solver.iterative else "auto")

    def solve(self, F: Fisher, right_side: Tensor, damping: float) -> CGResult:
        """Return (F + damping·I)† g, for a gradient g [P] or for a target [N, K] that gives g."""
        solve = F.solve if right_side.ndim == 1 else F.fit
        result = solve(
            right_side, damping=damping, solver=self.solver, max_iterations=self.cg_iterations
        )
        check.require_finite(result.direction, "the natural gradient")
        return result

    @staticmethod
    def trust_region(max_kl: float | None, eta: float | None) -> TrustRegion:
        """Return a trust region that aims below `max_kl`, as the KL often exceeds its estimate."""
        return TrustRegion(max_kl, eta, aim=0.9, shrink=0.8, backtracks=20)

    @staticmethod
    def search(
        F: Fisher,
        direction: Tensor,
        region: TrustRegion,
        trial: Callable[[], tuple[float, float]],
        total_weight: float = 1.0,
        curvature: float | None = None,
    ) -> Move:
        """Move the network's parameters along `direction`, as far as the trust region allows.

        `trial` returns the gain and the KL at the present parameters. Its KL is weighted as F is,
        but divided by `total_weight`. `curvature` is wᵀF w, if that is known already.
        """
        curvature = F.curvature(direction) if curvature is None else curvature
        curvature = curvature / total_weight if total_weight else 0.0
        return region.search(F.logits.originals, direction, curvature, trial)
