"""Checking that a user's table is log π for a model."""

import math
from typing import Any

from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional.softmax import probabilities
from torchnpg.mdp.model import MDP
from torchnpg.mdp.validation import epsilon_of, sum_rounding


def log_sum_tolerance(log_pi: Any, n_actions: int) -> float:
    """Return how far from 1 exp(log_pi) may sum, given the rounding of its dtype."""
    return max(1e-4, epsilon_of(log_pi) * (2 + math.log(n_actions)))


def checked_log_policy(mdp: MDP, log_pi: Any) -> Tensor:
    """Return `log_pi` in float64, renormalised if it is off by no more than its rounding."""
    tolerance = log_sum_tolerance(log_pi, mdp.n_actions)
    log_pi = check.as_tensor(log_pi, "log_pi", mdp.device)
    check.require_shape(log_pi, (mdp.n_states, mdp.n_actions), "log_pi", "[S, A]")
    if not mdp.mask.all():
        forbidden = ~mdp.mask & ~(log_pi < math.log(check.EPS))
        if forbidden.any():
            (row,) = check.first(forbidden.view(-1))
            raise ValueError(f"log_pi must be -inf at {mdp.describe_pair(row)}, which is masked")
        log_pi = log_pi.masked_fill(~mdp.mask, -math.inf)
    totals = probabilities(log_pi).sum(1, keepdim=True)
    errors = (totals.detach() - 1).abs()
    if not errors.max() <= tolerance:
        state, _ = check.first(~(errors <= tolerance))
        total = check.describe(log_pi[state].detach().exp().sum())
        raise ValueError(
            f"exp(log_pi) sums to {total} in state {mdp.state_names[state]}, not 1. Pass "
            "log-probabilities, such as log_softmax(logits), not probabilities or logits"
        )
    # A sum that is 1 up to rounding shifts the derivative but not the value, which stays the same
    # bit for bit as the one that an optimizer sees.
    shift = totals.log()
    return log_pi - (shift - shift.detach() * (errors <= sum_rounding(mdp.n_actions)))
