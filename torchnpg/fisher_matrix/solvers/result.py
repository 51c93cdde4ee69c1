"""What a solve is asked for, and what it reports."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional.cg import MAX_ITERATIONS, CGSolution

TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class CGResult:
    """The outcome of a solve. Every solver returns one, whether or not it is conjugate gradients.

    Attributes:
        direction: the solution w, flat.
        status: "converged"; "iteration limit"; "outside range" if no w solves the system;
            "unverified" if rounding may have left w far off, however small the residual; or
            "approximate" if a solver such as "kfac", or your own, left a residual above 1e-8.
        residual: ‖g − (F + damping·I) w‖ / ‖g‖, computed afresh from w. For the solvers "blocks"
            and "graded" it is that of the rescaled system, for "blocks" in the worst state.
        solver: the method that ran: "blocks", "cgls", "graded", "dual", "nystrom", "cg", "pinv",
            or the name of another solver.
        reason: why that one ran.
        residuals: the relative residual after each iteration, as the method itself tracked it.
        formed_fisher: whether F was formed as a matrix, or as a table's blocks.
        warm_start: what the method would like as the `start` of the next, similar solve.
    """

    direction: Tensor
    status: str
    iterations: int
    residual: float
    solver: str = "cg"
    reason: str = ""
    residuals: tuple[float, ...] = ()
    formed_fisher: bool = False
    warm_start: Tensor | None = field(default=None, compare=False)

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


def result_of(solution: CGSolution, solver: str, formed_fisher: bool, reason: str = "") -> CGResult:
    """Report a solution of the core. For a batch of systems, each figure is the worst one's."""
    failure = "iteration limit" if solution.at_limit.any() else "outside range"
    status = "converged" if solution.converged.all() else failure
    history = solution.residuals.amax(0) if solution.residuals.ndim > 1 else solution.residuals
    direction = solution.direction.reshape(-1).clone()  # A copy is free of inference mode's limits.
    outcome = direction, status, len(history), solution.residual.max().item()
    return CGResult(*outcome, solver, reason, tuple(history.tolist()), formed_fisher)


def relative_size(residual: Tensor, right_side: Tensor) -> float:
    """Return ‖residual‖ / ‖right_side‖: for batches in the worst row, and 0 if both are 0."""
    scale = right_side.abs().amax(-1, keepdim=True).clamp(min=TINY)
    sizes = (residual / scale).norm(dim=-1) / (right_side / scale).norm(dim=-1).clamp(min=1)
    return sizes.max().item()
