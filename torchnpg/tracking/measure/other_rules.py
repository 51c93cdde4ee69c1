"""Comparing another update rule with NPG: its direction, and the paper's bound for its start."""

import math

import torch
from torch import Tensor, nn

from torchnpg.fisher_matrix.linearization import OnceDifferentiable
from torchnpg.optimizers.base import PolicyOptimizer
from torchnpg.optimizers.baselines import PolicyGradient
from torchnpg.optimizers.ppo import PPO
from torchnpg.theory.columns import Column
from torchnpg.theory.theorems import initial_error
from torchnpg.theory.trace import Trace
from torchnpg.tracking.measure.budget import change_since, fisher_before
from torchnpg.values.evaluation import Evaluation, scaled_advantage


def is_other_rule(optimizer: PolicyOptimizer) -> bool:
    """Return whether the update is none of the paper's."""
    return optimizer.is_custom() or isinstance(optimizer, PolicyGradient | PPO)


def cosine_of_table(before: Evaluation, after: Evaluation) -> float:
    """Return the cosine, in F's metric, between a table's update and the natural gradient.

    The update is the change of log π. If that has set a probability to 0, it is the relative change
    of π, which is the same to first order.
    """
    change = (after.log_pi - before.log_pi).masked_fill(before.pi == 0, 0.0)
    if not change.isfinite().all():
        change = change.expm1()
    change = change - (before.pi * change).sum(1, keepdim=True)
    return _cosine(before, change, scaled_advantage(before, before.q))


def cosine_of_network(policy: nn.Module, before: Evaluation, theta: Tensor) -> float | None:
    """Return the cosine, in F's metric, between the move from `theta` and the natural gradient."""
    change = change_since(policy, theta)
    if change is None:
        return None
    try:
        with fisher_before(policy, before, theta) as F:
            natural = F.fit(scaled_advantage(before, before.q)).direction
            return _cosine(before, F.scores_times(change), F.scores_times(natural))
    except OnceDifferentiable:
        return None


def _cosine(at: Evaluation, one: Tensor, other: Tensor) -> float:
    """Return the cosine of two changes of log π [S, A], under the weights d·π."""
    root = (at.visitation[:, None] * at.pi).sqrt()
    one, other = (torch.where(root > 0, root * x, 0.0).flatten() for x in (one, other))
    return (one @ other / (one.norm() * other.norm())).clamp(-1, 1).item()


def theorem_1(trace: Trace, eta: float | None) -> tuple[float, float] | None:
    """Return Theorem 1's γ·C₁ and 1 − ητ for exact NPG from a trace's first policy, by eq. (23)."""
    tau = trace.tau
    horizon = trace.mdp.discounting
    if not (tau and horizon.is_discounted):
        return None
    eta = min(eta or math.inf, horizon.scale / tau)
    q_error = trace[Column.ERROR_Q][0].item()
    log_pi_error = trace[Column.ERROR_LOG_PI][0].item()
    c1 = initial_error(q_error, log_pi_error, tau, 1 - eta * tau / horizon.scale)
    return horizon.gamma * c1, 1 - eta * tau
