"""The soft Bellman optimality operator (Lemma 2). At τ = 0 it is the ordinary one."""

import math
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import action_values
from torchnpg.values.log_domain import centred, log_softmax, probabilities


def soft_bellman(mdp: MDP, q: Any, tau: float) -> Tensor:
    """Return T_τ(Q) = r + γ E_s' [τ log Σ_a' exp(Q(s', a')/τ)], eq. (36).

    It is -inf at the masked actions.
    """
    q = check.as_tensor(q, "q", mdp.device)
    check.require_shape(q, (mdp.n_states, mdp.n_actions), "q", "[S, A]")
    check.require_finite(q.masked_fill(~mdp.mask, 0), "q")
    v = soft_maximum(q.masked_fill(~mdp.mask, -math.inf), check.nonnegative(tau, "tau"))
    return action_values(mdp, v)


def soft_maximum(q: Tensor, tau: float) -> Tensor:
    """Return τ log Σ_a exp(q/τ) over the last axis, or the maximum at τ = 0."""
    if tau == 0:
        return q.amax(-1)
    top = q.detach().amax(-1, keepdim=True)
    return top[..., 0] + tau * probabilities((q - top) / tau).sum(-1).log()


def soft_greedy(q: Tensor, tau: float, ties: float = 0.0) -> Tensor:
    """Return log softmax(q/τ), the policy that attains `soft_maximum`.

    At τ = 0 it is uniform over the actions within `ties` of the best.
    """
    if tau:
        return log_softmax(centred(q) / tau)
    best = centred(q) >= -ties
    return torch.where(best, 0.0 - best.double().sum(-1, keepdim=True).log(), -math.inf)
