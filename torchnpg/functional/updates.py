"""The NPG step through the Fisher matrix, and the updates that it equals in policy space."""

import math
import warnings

import torch
from torch import Tensor

from torchnpg.functional.batches import Setting, one_minus, per_pair, per_state, rows_last, times
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.functional.fisher import (
    log_linear_natural_gradient,
    log_linear_scores,
    tabular_natural_gradient,
)
from torchnpg.functional.kernel import policy_chain
from torchnpg.functional.shapes import batch_shape
from torchnpg.functional.softmax import log_softmax, minus_max, neginf_to_zero, probabilities
from torchnpg.functional.values import evaluate


def npg_step(
    P: Tensor,
    r: Tensor,
    theta: Tensor,
    *,
    gamma: Setting,
    tau: Setting,
    eta: Setting,
    rho: Tensor | None = None,
    features: Tensor | None = None,
) -> Tensor:
    """Return θ + η F†∇V_τ(ρ): eq. (15), and at τ = 0 eq. (13).

    It warns if F is too ill-conditioned for an accurate answer, as it is for a log-linear policy
    that has saturated.

    Args:
        P, r, rho: as for `evaluate`.
        theta: a table of logits [..., S, A], or with `features` their weights [..., K].
        features: [..., S, A, K], for the log-linear policy with the logits features·θ.
    """
    batch_shape(P=P, r=r, features=features, theta=theta, rho=rho, gamma=gamma, tau=tau, eta=eta)
    logits = theta if features is None else times(features, theta.unsqueeze(-2))
    log_pi = log_softmax(rows_last(torch.where(r.isneginf(), r, logits)))  # eq. (7)
    values = evaluate(P, r, log_pi, gamma=gamma, tau=tau, rho=rho)  # eqs. (6), (11) and (61)
    d = values.visitation
    target = values.advantage / one_minus(per_pair(gamma, r))  # as in eq. (90)
    reachable = _reachable(P, log_pi, d, gamma)

    if features is None:
        solution = tabular_natural_gradient(log_pi, d, target, reachable=reachable)
        step_size = per_pair(eta, theta)
    else:
        pi = probabilities(log_pi)
        occurs = reachable[..., None] & (log_pi > -math.inf)
        scores = (log_linear_scores(pi, features) * occurs[..., None]).flatten(-3, -2)
        nu = (d[..., None] * pi).flatten(-2)
        solution = log_linear_natural_gradient(scores, nu, target.flatten(-2))
        step_size = per_state(eta, theta)

    if not solution.converged.all():
        warnings.warn(
            "conjugate gradients could not verify this step: F is too ill-conditioned, or an input "
            "is not finite. torchnpg.NPG has other solvers for a policy that has saturated",
            ConvergenceWarning,
            stacklevel=2,
        )
    return theta + step_size * solution.direction  # eq. (15)


def closed_form_update(
    log_pi: Tensor, q: Tensor, *, gamma: Setting, tau: Setting, eta: Setting
) -> Tensor:
    """Return log π' for π' ∝ π^(1 − ητ/(1−γ)) · exp(η Q/(1−γ)), eq. (16), or with a Q̂ eq. (26).

    For a table this is where `npg_step` leads, by Lemma 6, in every state that ρ can reach. In the
    others F is 0, and θ does not move. No step through F uses this formula.
    """
    batch_shape(log_pi=log_pi, q=q, gamma=gamma, tau=tau, eta=eta, allow_episodes=True)
    rate = per_pair(eta, q) / one_minus(per_pair(gamma, q))
    kept = (1 - rate * per_pair(tau, q)) * neginf_to_zero(log_pi)
    logits = kept + rate * neginf_to_zero(minus_max(q))
    return log_softmax(torch.where(log_pi.isneginf() | q.isneginf(), -math.inf, logits))


def spi_update(q: Tensor, *, tau: Setting, ties: Setting = 0.0) -> Tensor:
    """Return log π' of soft policy iteration, π' ∝ exp(Q/τ), eq. (17).

    At τ = 0 the policy is uniform over the actions whose Q is within `ties` of the best.
    """
    gap = minus_max(q)
    if not isinstance(tau, Tensor) and tau > 0:
        return log_softmax(gap / tau)
    temperature = per_pair(torch.as_tensor(tau, device=q.device), q)
    is_soft = temperature > 0
    is_played = torch.where(is_soft, gap != -math.inf, gap >= -per_pair(ties, q))
    logits = neginf_to_zero(gap) * is_soft / torch.where(is_soft, temperature, 1.0)
    return log_softmax(torch.where(is_played, logits, -math.inf))


def cpi_update(log_pi: Tensor, q: Tensor, *, tau: Setting, beta: float) -> Tensor:
    """Return log π' of conservative policy iteration, π' = (1 − β) π + β softmax(Q/τ), eq. (93)."""
    batch_shape(log_pi=log_pi, q=q, tau=tau)
    if not 0 < beta <= 1:
        raise ValueError(f"beta must be in (0, 1], got {beta!r}")
    improved = spi_update(q, tau=tau)
    if beta == 1:
        return improved
    is_zero = (log_pi == -math.inf) & (improved == -math.inf)  # Its derivative would be NaN.
    kept = math.log1p(-beta) + log_pi.masked_fill(is_zero, 0.0)
    return torch.logaddexp(kept, math.log(beta) + improved).masked_fill(is_zero, -math.inf)


def _reachable(P: Tensor, log_pi: Tensor, d: Tensor, gamma: Setting) -> Tensor:
    """Return where d > 0 in exact arithmetic. The transitions tell that where d has underflowed."""
    reached = d > 0
    if reached.all():
        return reached
    moves = per_pair(gamma, P) * policy_chain(P, (log_pi > -math.inf).to(P)) > 0
    while True:
        further = reached | (reached[..., None] & moves).any(-2)
        if further.equal(reached):
            return reached
        reached = further
