"""The solver "auto": form F and run conjugate gradients, wherever that is accurate.

That is the core's method, for a table and for a log-linear policy. Everything else, such as a
network, goes to `fallbacks`.
"""

from dataclasses import replace

import torch

import torchnpg.functional as fn
from torchnpg.fisher_matrix.solvers import blocks, fallbacks, plain
from torchnpg.fisher_matrix.solvers.result import CGResult, result_of
from torchnpg.fisher_matrix.solvers.system import LinearSystem

_PLAIN = "forming F and running CG on it is accurate here"


def solve(system: LinearSystem) -> CGResult:
    """Return (F + damping·I)† g, by the plainest method that is accurate for this system."""
    F = system.F
    if system.right_side.ndim == 1:
        return replace(plain.solve_by_products(system), reason="only the gradient was given")
    if "blocks" in F.offers:
        return _solve_table(system)
    if "log-linear" in F.offers and not system.options.limited:
        result = _solve_log_linear(system)
        if result.converged:
            return result
        return fallbacks.solve(system, failures="CG on F gave no verified answer; ")
    return fallbacks.solve(system)


def _solve_table(system: LinearSystem) -> CGResult:
    """Solve with each state's block of F, for a chunk of states at a time."""
    pairs = system.F.pairs
    options = system.options
    if options.damping or pairs.chosen is not None:
        return blocks.solve(system)
    with torch.inference_mode():  # Each of the many small operations then costs a third less.
        solutions = [
            fn.tabular_natural_gradient(
                pairs.log_pi[states],
                pairs.weights[states],
                system.right_side[states],
                reachable=pairs.visited[states],
                tol=options.tol,
                max_iterations=options.max_iterations,
            )
            for states in pairs.chunks
        ]
    result = result_of(solutions, "blocks", formed_fisher=True, reason=_PLAIN)
    return blocks.with_unscaled_residual(result, system) if options.limited else result


def _solve_log_linear(system: LinearSystem) -> CGResult:
    """Solve with the whole of F. The result has converged only if the core has verified it."""
    pairs = system.F.pairs
    features = system.F.logits.features
    assert features is not None
    scores = fn.log_linear_scores(pairs.pi, features).mul_(pairs.support[..., None])
    nu = pairs.nu
    if pairs.span > fallbacks.MILDLY_SATURATED and not pairs.sampled:
        nu = pairs.log_weights.exp()[:, None] * pairs.pi  # Even the rarest states may count.
    solution = fn.log_linear_natural_gradient(
        scores.flatten(0, 1),
        nu.flatten(),
        system.right_side.flatten(),
        damping=system.options.damping,
    )
    return result_of([solution], "cg", formed_fisher=True, reason=_PLAIN)
