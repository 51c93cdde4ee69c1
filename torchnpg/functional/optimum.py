"""The soft Bellman optimality operator (Lemma 2), and the optimal values and policy."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpg.functional.batch_kernel import BatchKernel
from torchnpg.functional.batches import Setting, per_pair, per_state, rows_last
from torchnpg.functional.errors import ConvergenceError
from torchnpg.functional.kernel import Kernel
from torchnpg.functional.shapes import batch_shape
from torchnpg.functional.softmax import probabilities
from torchnpg.functional.updates import spi_update
from torchnpg.functional.values import action_values, state_values

_NEGLIGIBLE = -80.0  # exp is slow where it underflows, and a smaller weight adds nothing to 1.


class Optimum(NamedTuple):
    """The optimum of the regularized problem.

    Attributes:
        v: V*_τ [..., S].
        q: Q*_τ [..., S, A].
        log_pi: log π*_τ [..., S, A]. At τ = 0 it is uniform over the best actions.
    """

    v: Tensor
    q: Tensor
    log_pi: Tensor


def soft_bellman(kernel: Kernel, r: Tensor, q: Tensor, *, gamma: Setting, tau: Setting) -> Tensor:
    """Return T_τ(Q) = r + γ E_s'[τ log Σ_a' exp(Q(s', a')/τ)], eq. (36)."""
    return action_values(kernel, r, soft_maximum(q, tau), gamma=gamma)


def soft_maximum(q: Tensor, tau: Setting) -> Tensor:
    """Return τ log Σ_a exp(Q/τ) for Q [..., S, A], or at τ = 0 the maximum."""
    if isinstance(tau, Tensor):  # Some of the batch may have τ = 0.
        log_pi = spi_update(q, tau=tau)
        # V = Q − τ log π for every action of that policy, and so for the best one.
        return q.amax(-1) - per_state(tau, q) * log_pi.amax(-1)
    return soft_maximum_and_terms(q, tau)[0] if tau else q.amax(-1)


def soft_maximum_and_terms(q: Tensor, tau: float) -> tuple[Tensor, Tensor]:
    """Return the soft maximum at τ > 0, and the terms of its sum, scaled to a largest of 1."""
    top = q.detach().amax(-1, keepdim=True)
    terms = (q - top).div_(tau).clamp_(min=_NEGLIGIBLE).exp_()
    return top.squeeze(-1) + tau * terms.sum(-1).log(), terms


def solve(
    P: Tensor, r: Tensor, *, gamma: Setting, tau: Setting, max_iterations: int = 10_000
) -> Optimum:
    """Return V*_τ, Q*_τ and π*_τ, as closely as rounding allows, by soft policy iteration.

    The first and second derivatives are exact, and their cost does not depend on the iterations.
    Where actions tie at τ = 0, V* has no derivative, and that of the returned policy is given.

    Args:
        P, r: as for `evaluate`.
    """
    batch_shape(P=P, r=r, gamma=gamma, tau=tau)
    kernel = BatchKernel(P)
    r = rows_last(r)
    q, _, converged = soft_policy_iteration(kernel, r, gamma, tau, max_iterations)
    if not converged:
        raise ConvergenceError(f"solve has not converged after max_iterations = {max_iterations}")
    best = differentiable_optimum(kernel, r, q, gamma, tau, ties=2 * _rounding(q, tau))
    return Optimum(*(x.contiguous() for x in best))


@torch.no_grad()
def soft_policy_iteration(
    kernel: Kernel, r: Tensor, gamma: Setting, tau: Setting, max_iterations: int
) -> tuple[Tensor, int, bool]:
    """Repeat eq. (17) down to rounding. Return Q, the iterations, and whether they converged."""
    q = r
    for iteration in range(1, max_iterations + 1):
        v, q = _improved_values(kernel, r, q, gamma, tau)
        bellman_residual = (soft_maximum(q, tau) - v).abs().amax(-1)
        if not (bellman_residual > _rounding(q, tau)).any():
            return q.detach(), iteration, True
    return q.detach(), max_iterations, False


def differentiable_optimum(
    kernel: Kernel, r: Tensor, q: Tensor, gamma: Setting, tau: Setting, ties: Setting
) -> Optimum:
    """Return the optimum with its derivatives, given its Q as a constant.

    Soft policy iteration is Newton's method on the Bellman equation, and Theorem 3 shows its
    quadratic rate. If the model moves by ε, then one iteration from the old optimum is within O(ε²)
    of the new one, and two are within O(ε⁴). So two iterations have the optimum's own derivatives.
    """
    for _ in range(2):
        v, q = _improved_values(kernel, r, q, gamma, tau, ties)
    return Optimum(v, q, spi_update(q, tau=tau, ties=ties))


def _improved_values(
    kernel: Kernel, r: Tensor, q: Tensor, gamma: Setting, tau: Setting, ties: Setting = 0.0
) -> tuple[Tensor, Tensor]:
    """Take one step of soft policy iteration from Q, and return the new policy's V and Q."""
    log_pi = spi_update(q, tau=tau, ties=ties)  # eq. (17)
    v = state_values(kernel.solver(probabilities(log_pi), gamma), r, log_pi, tau=tau)  # eq. (11)
    return v, action_values(kernel, r, v, gamma=gamma)


def _rounding(q: Tensor, tau: Setting) -> Tensor:
    """Return a bound [...] on the rounding error of one Bellman backup of Q."""
    S, A = q.shape[-2:]
    magnitude = q.amax(-1, keepdim=True).abs() + per_pair(tau, q) * (1 + math.log(A))
    return torch.finfo(q.dtype).eps * (8 + math.sqrt(S + A)) * magnitude.detach().amax((-2, -1))
