"""Soft policy evaluation (Section 2.1): V, Q, the advantage and the visitation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpg.functional.batch_kernel import BatchKernel
from torchnpg.functional.batches import Setting, one_minus, per_pair, per_state, rows_last
from torchnpg.functional.kernel import Expectation, LinearSolver
from torchnpg.functional.shapes import batch_shape
from torchnpg.functional.softmax import minus_max, minus_mean, neginf_to_zero, probabilities


class Values(NamedTuple):
    """The soft values of a policy.

    Attributes:
        v: V_τ^π [..., S].
        q: Q_τ^π [..., S, A].
        advantage: A_τ^π [..., S, A].
        visitation: d_ρ^π [..., S].
        value: V_τ^π(ρ) [...], the objective of eq. (8).
    """

    v: Tensor
    q: Tensor
    advantage: Tensor
    visitation: Tensor
    value: Tensor


def evaluate(
    P: Tensor, r: Tensor, log_pi: Tensor, *, gamma: Setting, tau: Setting, rho: Tensor | None = None
) -> Values:
    """Return the soft values of the policy log π, by eqs. (6), (11) and (61).

    Args:
        P: the transition probabilities, [..., S, A, S].
        r, log_pi: [..., S, A].
        rho: the start distribution, [..., S]. By default it is uniform.
    """
    batch = batch_shape(P=P, r=r, log_pi=log_pi, rho=rho, gamma=gamma, tau=tau)
    S, A = r.shape[-2:]
    if rho is None:
        rho = r.new_full((S,), 1 / S)
    layout = torch.contiguous_format if log_pi.is_contiguous() else torch.preserve_format
    r, log_pi = rows_last(r), rows_last(log_pi)
    kernel = BatchKernel(P)
    solver = kernel.solver(probabilities(log_pi), gamma)
    v = state_values(solver, r, log_pi, tau=tau)
    q = action_values(kernel, r, v, gamma=gamma)
    d = visitation(solver, rho, gamma=gamma)
    return Values(
        v=v.expand(*batch, S),
        q=q.clone(memory_format=layout).expand(*batch, S, A),
        advantage=advantage(q, log_pi, tau=tau).clone(memory_format=layout).expand(*batch, S, A),
        visitation=d.expand(*batch, S),
        value=(rho * v).sum(-1),
    )


def visitation(solver: LinearSolver, rho: Tensor, *, gamma: Setting) -> Tensor:
    """Return d_ρ^π(s) = (1 − γ) Σ_t γᵗ Pr(s_t = s), eq. (6), for the policy of `solver`."""
    return one_minus(per_state(gamma, rho)) * solver.visits(rho)


def soft_reward(r: Tensor, log_pi: Tensor, *, tau: Setting) -> Tensor:
    """Return E_{a∼π}[r − τ log π] in each state, the mean of the reward of eq. (10)."""
    reward = r - per_pair(tau, r) * neginf_to_zero(log_pi)
    return (probabilities(log_pi) * torch.where(log_pi.isneginf(), 0.0, reward)).sum(-1)


def state_values(solver: LinearSolver, r: Tensor, log_pi: Tensor, *, tau: Setting) -> Tensor:
    """Return V_τ^π, which solves eq. (11): V = E_{a∼π}[r − τ log π] + γ P_π V."""
    return solver.values(soft_reward(r, log_pi, tau=tau))


def action_values(kernel: Expectation, r: Tensor, v: Tensor, *, gamma: Setting) -> Tensor:
    """Return Q(s, a) = r(s, a) + γ E_{s'∼P}[V(s')], eq. (11a)."""
    return r + kernel.expect(per_state(gamma, v) * v)


def advantage(q: Tensor, log_pi: Tensor, *, tau: Setting) -> Tensor:
    """Return A_τ = Q − τ log π − V, eq. (61), where V = E_{a∼π}[Q − τ log π] by eq. (11b).

    `q` may be a critic's estimate. The result is 0 at an unavailable action, and an action of
    probability 0 gets no term τ log π.
    """
    regularized = neginf_to_zero(minus_max(q)) - per_pair(tau, q) * neginf_to_zero(log_pi)
    return torch.where(q.isneginf(), 0.0, minus_mean(regularized, probabilities(log_pi)))
