"""The solver "auto": form F and run conjugate gradients, wherever that is accurate.

That is the core's method, for a table and for a log-linear policy. A bare gradient, as in the
default step from rollouts, goes to plain CG on products with F. The rest goes to `fallbacks`.

A result's `solver` names a method, not a file. "blocks" solves each state's block of F, and "cg"
the whole of F. If one of the core's two natural gradients ran, the result's `reason` names it.
"""

from dataclasses import replace

import torch
from torch import Tensor

import torchnpg.functional as fn
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.fisher_matrix.solvers import blocks, fallbacks, plain
from torchnpg.fisher_matrix.solvers.result import CGResult, result_of
from torchnpg.fisher_matrix.solvers.system import LinearSystem

_RARE = 1e-8  # times the largest weight
_PLAIN = "forming F and running CG on it is accurate here"


def solve(system: LinearSystem) -> CGResult:
    """Return (F + damping·I)† g, by the plainest method that is accurate for this system."""
    F = system.F
    if not system.has_target:
        return replace(plain.solve_by_products(system), reason="only the gradient was given")
    if "blocks" in F.offers:
        return _solve_table(system)
    if "log-linear" in F.offers:
        return _solve_damped(system) if system.options.damping else _solve_log_linear(system)
    return fallbacks.solve(system)


def _solve_table(system: LinearSystem) -> CGResult:
    """Solve with each state's block of F."""
    pairs = system.F.pairs
    options = system.options
    if options.damping or pairs.chosen is not None:
        return blocks.solve(system)
    with torch.inference_mode():  # Each of the many small operations then costs a third less.
        solution = fn.tabular_natural_gradient(
            log_pi=pairs.log_pi,
            d=pairs.weights,
            target=system.right_side,
            reachable=pairs.visited,
            tol=options.tol,
            max_iterations=options.max_iterations,
        )
    reason = f"{_PLAIN}, by tabular_natural_gradient"
    result = result_of(solution, "blocks", formed_fisher=True, reason=reason)
    return blocks.with_unscaled_residual(result, system) if options.limited else result


def _solve_log_linear(system: LinearSystem) -> CGResult:
    """Solve with the whole of F, and fall back unless the core verifies its answer."""
    pairs = system.F.pairs
    if system.options.limited:
        return fallbacks.solve(system, failures="a tolerance or an iteration limit was given; ")
    if _rests_on_rare_pairs(pairs, system.F.shape[0]):
        return fallbacks.solve(system, failures="some pairs are too rare to show in F; ")
    nu = pairs.nu
    if pairs.span > fallbacks.MILDLY_SATURATED and not pairs.sampled:  # ν spans more than e³⁰
        # The plain d is accurate only to 1e-16 in absolute terms, but even rarer states may count.
        accurate_d = pairs.log_weights.exp()
        nu = accurate_d[:, None] * pairs.pi
    scores = _scores(system)
    with torch.inference_mode():  # as for a table
        solution = fn.log_linear_natural_gradient(scores, nu.flatten(), system.right_side.flatten())
    if not solution.converged:
        return fallbacks.solve(system, failures="CG on F gave no verified answer; ")
    reason = f"{_PLAIN}, by log_linear_natural_gradient"
    return result_of(solution, "cg", formed_fisher=True, reason=reason)


def _solve_damped(system: LinearSystem) -> CGResult:
    """Solve with the whole of a log-linear F, if the damping keeps it well conditioned."""
    scores = _scores(system)
    nu = system.F.pairs.nu.flatten()
    F = fn.fisher_matrix(scores, nu)
    if not F.trace() < fallbacks.WELL_CONDITIONED * system.options.damping:
        return fallbacks.solve(system, failures="the damping is too small for CG on F; ")
    gradient = fn.policy_gradient(scores, nu, system.right_side.flatten())
    return replace(plain.run_cg(F, gradient, system.options), reason=_PLAIN)


def _scores(system: LinearSystem) -> Tensor:
    """Return a log-linear policy's scores, a row for each pair, and 0 if it never occurs."""
    pairs = system.F.pairs
    features = system.F.logits.features
    assert features is not None
    return fn.log_linear_scores(pairs.pi, features).mul_(pairs.support[..., None]).flatten(0, 1)


def _rests_on_rare_pairs(pairs: Pairs, n_parameters: int) -> bool:
    """Return whether some pairs are too rare to show in F, and the rest too few to determine w.

    Each pair gives one equation for w, so it takes as many common pairs as there are parameters.
    """
    # The score of a state's likeliest action follows from those of its other actions.
    nu = pairs.nu[pairs.support.scatter(1, pairs.pi.argmax(1, keepdim=True), False)]
    common = int((nu > _RARE * nu.max()).sum()) if len(nu) else 0
    return common < len(nu) and common < n_parameters
