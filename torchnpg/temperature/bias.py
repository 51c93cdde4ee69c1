"""What regularization costs in the original MDP, and the largest τ that one can afford."""

import math

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional.softmax import log_softmax, minus_max, neginf_to_zero
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.temperature.target import Target
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.optimal import solve

_PRECISION = 1e-3  # the relative precision of `largest_tau`


def action_gap(mdp: MDP) -> float:
    """Return Δ, the least positive V*(s) − Q*(s, a) at τ = 0 in a reachable state, or else inf."""
    gaps = _gaps(constant_model(mdp))
    return gaps[gaps > 0].min().item() if gaps.any() else math.inf


def regularization_loss(mdp: MDP, tau: float) -> float:
    """Return the largest unregularized V*(s) − V^π(s) over the reachable states, for π = π*_τ.

    Eq. (12) bounds it by τ·log|A|/(1−γ). It falls like exp(−Δ/τ) (Müller and Cayci,
    arXiv:2406.04163).
    """
    mdp = constant_model(mdp)
    return _loss(mdp, _gaps(mdp), solve(mdp, tau, tol=None).log_pi)


def largest_tau(mdp: MDP, epsilon: float) -> float:
    """Return the largest τ whose optimal policy is ε-optimal for the original MDP, to 0.1%.

    It is inf if even the uniform policy is. The loss cannot fall as τ grows, so bisection finds it.
    """
    mdp = constant_model(mdp)
    low = Target(mdp, check.positive(epsilon, "epsilon")).tau
    gaps = _gaps(mdp)
    if _loss(mdp, gaps, log_softmax(torch.where(mdp.mask, 0.0, -math.inf).double())) <= epsilon:
        return math.inf

    def affordable(tau: float) -> bool:
        return _loss(mdp, gaps, solve(mdp, tau, tol=None).log_pi) <= epsilon

    high = 4 * low
    while affordable(high):
        # With episodes, the entropy of staying alive can keep the loss below ε for every τ.
        if high * check.EPS > mdp.reward_scale:
            return math.inf
        low = high
        high = 4 * high
    while high > low * (1 + _PRECISION):
        middle = math.sqrt(low * high)
        if affordable(middle):
            low = middle
        else:
            high = middle
    return low


def _gaps(mdp: MDP) -> Tensor:
    """Return V* − Q* [S, A], with 0 for ties within rounding and for pairs that never occur."""
    best = solve(mdp, 0.0, tol=None)
    gaps = -neginf_to_zero(minus_max(best.q)) * mdp.reachable[:, None]
    return torch.threshold(gaps, 2 * best.error_bound, 0.0)


def _loss(mdp: MDP, gaps: Tensor, log_pi: Tensor) -> float:
    """Return the loss as a discounted sum of gaps, which stays accurate where V* − V^π is tiny."""
    evaluation = Evaluation(mdp, log_pi, 0.0)
    return evaluation.discounted_sum((evaluation.pi * gaps).sum(1))[mdp.reachable].max().item()
