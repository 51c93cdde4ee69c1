"""The objective: the return with an entropy bonus, or the return less τ·KL(π ‖ π_ref).

The second is the first on the *shaped* reward r + τ log π_ref. V, the advantage and the policy are
the same in both, and Q differs by τ log π_ref. So everything else in the package works on the
shaped problem, and only this module knows about references.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg.functional.softmax import log_softmax, neginf_to_zero, probabilities
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.mdp.policy_table import checked_log_policy, log_sum_tolerance
from torchnpg.values.evaluation import Evaluation


def evaluate(mdp: MDP, log_pi: Any, tau: float, *, reference: Any = None) -> Evaluation:
    """Return a policy's soft values, exact up to rounding and differentiable in `log_pi` [S, A].

    They are differentiable in the model's P, r and rho too.

    Args:
        reference: log-probabilities [S, A], a policy, or "uniform". Each step then costs
            τ·log(π/π_ref) in the place of τ·log π, and Q = r + γ·E V. An action to which it gives
            probability 0 is masked.
    """
    objective = Objective(mdp, reference, differentiable=True)
    log_pi = checked_log_policy(objective.mdp, log_pi)
    evaluation = objective.evaluation(log_pi, check.nonnegative(tau, "tau"))
    evaluation.v  # noqa: B018 (solved now, so that a failure is raised by this call)
    return evaluation


class Objective:
    """A model with an optional reference policy.

    Attributes:
        given: the model as it was passed in.
        mdp: that model, with the actions masked to which the reference gives probability 0.
            Unless `differentiable`, it has no autograd history.
        reference: log π_ref [S, A], or None.
    """

    def __init__(self, mdp: MDP, reference: Any = None, differentiable: bool = False) -> None:
        self.given = mdp
        if not (differentiable and torch.is_grad_enabled()):
            mdp = constant_model(mdp)
        self.mdp = mdp
        check.warn_if_tracked(reference, "the reference")
        self.reference = None if reference is None else checked_reference(mdp, reference)
        if self.reference is not None:
            self.mdp = mdp.restricted(self.reference > -math.inf)
        self._shaped = 0.0, self.mdp

    def shaped(self, tau: float) -> MDP:
        """Return the model whose reward is r + τ log π_ref, or r if there is no reference."""
        if self.reference is not None and self._shaped[0] != tau:
            self._shaped = tau, self.mdp.with_bonus(tau * neginf_to_zero(self.reference))
        return self._shaped[1]

    def shaped_q(self, q: Tensor, tau: float) -> Tensor:
        """Convert a Q in the usual convention to the shaped problem's Q + τ log π_ref."""
        return q if self.reference is None else q + tau * neginf_to_zero(self.reference)

    def usual_q(self, shaped_q: Tensor, tau: float) -> Tensor:
        """Convert the shaped problem's Q back to r + γ·E V."""
        return self.shaped_q(shaped_q, -tau)

    def evaluation(self, log_pi: Tensor, tau: float) -> Evaluation:
        """Return the evaluation of a checked log π, with the penalty of any reference."""
        shaped = Evaluation(self.shaped(tau), log_pi, tau)
        return shaped if self.reference is None else _EvaluationWithReference(self, shaped)


class _EvaluationWithReference(Evaluation):
    """The evaluation of the shaped problem, but with Q = r + γ·E V."""

    def __init__(self, objective: Objective, shaped: Evaluation) -> None:
        vars(self).update(vars(shaped), mdp=objective.mdp)
        self._objective = objective
        self._shaped = shaped

    @property
    def shaped(self) -> Evaluation:
        return self._shaped

    def soft_reward(self) -> Tensor:
        return self._shaped.soft_reward()

    @cached_property
    def v(self) -> Tensor:
        return self._shaped.v

    @cached_property
    def advantage(self) -> Tensor:
        return self._shaped.advantage

    @cached_property
    def visitation(self) -> Tensor:
        return self._shaped.visitation


@untracked
def checked_reference(mdp: MDP, reference: Any) -> Tensor:
    """Return a frozen copy of log π_ref [S, A], renormalised over the model's allowed actions."""
    if isinstance(reference, str):
        check.one_of(reference, "a reference given by name", ["uniform"])
        return log_softmax(torch.zeros_like(mdp.r).masked_fill(~mdp.mask, -math.inf))
    table = reference() if isinstance(reference, nn.Module) else reference
    tolerance = log_sum_tolerance(table, mdp.n_actions)
    table = check.as_tensor(table, "reference", mdp.device).detach()
    check.require_shape(table, tuple(mdp.mask.shape), "reference", "[S, A]")
    allowed = table.masked_fill(~mdp.mask, -math.inf)
    empty = (allowed == -math.inf).all(1)
    if empty.any():
        name = mdp.state_names[check.first(empty)[0]]
        raise ValueError(
            f"the reference gives probability 0 to every allowed action of state {name}"
        )
    totals = torch.stack([probabilities(x).sum(1) for x in (table, allowed)])
    bad = ~((totals - 1).abs() <= tolerance).any(0)
    if bad.any():
        (state,) = check.first(bad)
        raise ValueError(
            f"exp(reference) sums to {check.describe(totals[0, state])} in state "
            f"{mdp.state_names[state]}, not 1. Pass log-probabilities, not probabilities or logits"
        )
    # A row that sums to 1 up to rounding is left alone, so that checking twice changes no bit.
    return torch.where((totals[1, :, None] - 1).abs() <= 1e-14, allowed, log_softmax(allowed))
