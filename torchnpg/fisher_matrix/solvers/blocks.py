"""The damped or sampled solve for a table, whose F has one A×A block for each state.

The core's scaling of rows does not serve here. It would weigh the damping unevenly, and an action
that was never drawn has no weight to divide by.
"""

from dataclasses import replace

import torchnpg.functional as fn
from torchnpg.fisher_matrix.solvers.cgls import least_squares
from torchnpg.fisher_matrix.solvers.fallbacks import WELL_CONDITIONED
from torchnpg.fisher_matrix.solvers.result import CGResult, relative_size, result_of
from torchnpg.fisher_matrix.solvers.system import LinearSystem
from torchnpg.functional.batches import times
from torchnpg.functional.cg import CGSolution
from torchnpg.functional.chunks import joined


def solve(system: LinearSystem) -> CGResult:
    """Run CG on the blocks if the damping makes that accurate, and otherwise on their factors."""
    F = system.F
    is_well_damped = bool(F.pairs.nu.max() < WELL_CONDITIONED * system.options.damping)
    method = _on_blocks if is_well_damped else _on_factors
    solutions = [method(system, states) for states in F.pairs.chunks]
    reason = "a table's F has one block for each state"
    return result_of(joined(solutions), "blocks", formed_fisher=is_well_damped, reason=reason)


def with_unscaled_residual(result: CGResult, system: LinearSystem) -> CGResult:
    """Return a result whose residual covers F's own rows too. A truncated solve may leave more."""
    gradient = system.gradient.view(system.F.pairs.pi.shape)
    left = gradient - system.F.times(result.direction).view_as(gradient)
    return replace(result, residual=max(result.residual, relative_size(left, gradient)))


def _on_blocks(system: LinearSystem, states: slice) -> CGSolution:
    options = system.options
    scores = fn.tabular_scores(system.F.pairs.pi[states])
    nu = system.F.pairs.nu[states]
    return fn.conjugate_gradient(
        fn.fisher_matrix(scores, nu),
        fn.policy_gradient(scores, nu, system.right_side[states]),
        damping=options.damping,
        tol=options.tol,
        max_iterations=options.max_iterations,
        reorthogonalize=False,
    )


def _on_factors(system: LinearSystem, states: slice) -> CGSolution:
    root = system.F.pairs.nu[states].sqrt()
    B = root[..., None] * fn.tabular_scores(system.F.pairs.pi[states])  # F = BᵀB
    b = root * system.right_side[states]
    norm = B.norm(dim=(1, 2))[:, None]
    return least_squares(lambda w: times(B, w), lambda u: times(B.mT, u), b, norm, system.options)
