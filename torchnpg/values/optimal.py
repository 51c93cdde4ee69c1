"""`solve`: the optimal soft values and policy, with a bound on their error."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.functional.optimum import differentiable_optimum
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.model import MDP
from torchnpg.values.episodic_optimum import backward_pass, undiscounted_optimum
from torchnpg.values.evaluation import kernel_of
from torchnpg.values.objective import Objective
from torchnpg.values.policy_iteration import OptimalValues, discounted_optimum


@dataclass(frozen=True)
class Solution:
    """The optimum of the regularized problem.

    Attributes:
        v, q: V*_τ [S] and Q*_τ [S, A], with -inf where masked.
        log_pi: log π*_τ [S, A]. At τ = 0 it is uniform over the actions that are best to
            within rounding.
        error_bound: no entry of `v` or `q` is further than this from the truth, rounding included.
        converged: whether `error_bound` is within the tolerance that was asked for.
        iterations: the rounds of policy improvement.
    """

    v: Tensor
    q: Tensor
    log_pi: Tensor
    error_bound: float
    converged: bool
    iterations: int

    def __repr__(self) -> str:
        S, A = self.q.shape
        return (
            f"Solution({S:,} states, {A:,} actions; V* from {self.v.min():.6g} to "
            f"{self.v.max():.6g}, within {self.error_bound:.1e}; "
            f"{'converged' if self.converged else 'NOT converged'})"
        )


def solve(
    mdp: MDP,
    tau: float,
    tol: float | None = 1e-10,
    max_iterations: int = 10_000,
    *,
    reference: Any = None,
) -> Solution:
    """Return V*_τ, Q*_τ and π*_τ to within `tol`, or with `tol=None` as closely as float64 allows.

    It warns if rounding keeps the bound above `tol`, and raises `ConvergenceError` if the
    iterations run out. With a `reference`, as for `evaluate`, π* ∝ π_ref·exp(Q*/τ). At γ = 1 it
    raises `ValueError` if the optimum is infinite from ρ. A trap that ρ can avoid is worth -inf.

    The result is differentiable in the model's P and r.
    """
    tau = check.nonnegative(tau, "tau")
    goal = 0.0 if tol is None else check.positive(tol, "tol")
    max_iterations = check.integer(max_iterations, "max_iterations")
    objective = Objective(mdp, reference, differentiable=True)
    shaped = objective.shaped(tau)
    mdp = shaped.detach()
    if mdp.layers is not None:
        optimum = backward_pass(mdp, tau)
    elif mdp.discounting.is_discounted:
        # The derivatives are only as accurate as the optimum at which they are taken.
        tolerance = 0.0 if shaped.requires_grad else goal
        optimum = discounted_optimum(mdp, tau, tolerance, max_iterations)
    else:
        optimum = undiscounted_optimum(mdp, tau, max_iterations)
    if shaped.requires_grad:
        optimum = _with_derivatives(optimum, shaped, tau)

    converged = tol is None or optimum.error_bound <= goal
    if not converged:
        warnings.warn(
            f"solve can verify an error of {optimum.error_bound:.1e} but not tol = {goal:g}: "
            f"float64 resolves no more at gamma = {mdp.gamma}",
            ConvergenceWarning,
            stacklevel=2,
        )
    q = objective.usual_q(optimum.q, tau)
    return Solution(
        optimum.v, q, optimum.log_pi, optimum.error_bound, converged, optimum.iterations
    )


def _with_derivatives(optimum: OptimalValues, mdp: MDP, tau: float) -> OptimalValues:
    """Return the same numbers, with their derivatives in a model that requires a gradient."""
    if optimum.v.isinf().any():
        raise ValueError("a trap's value of -inf has no derivative: solve mdp.without_traps()")
    ties = 2 * optimum.error_bound
    tracked = differentiable_optimum(kernel_of(mdp), mdp.masked_r, optimum.q, mdp.gamma, tau, ties)
    v, q, log_pi = (
        neginf_to_zero(x) - neginf_to_zero(x).detach() for x in tracked
    )  # Each is 0, but has a slope.
    return replace(optimum, v=optimum.v + v, q=optimum.q + q, log_pi=optimum.log_pi + log_pi)
