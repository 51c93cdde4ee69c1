"""The algorithms that need no Fisher matrix, as optimizers."""

from typing import Any, Unpack

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.algorithms.critics import Exact
from torchnpg.algorithms.optimizer import PolicyOptimizer, Shared, Step, sharing
from torchnpg.algorithms.updates import checked_beta, closed_form, cpi_update, warn_if_inadmissible
from torchnpg.fisher.jacobians import TableLogits, logits_of
from torchnpg.fisher.natural import gradient_at
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import TabularPolicy
from torchnpg.values.bellman import soft_bellman, soft_greedy
from torchnpg.values.evaluation import Evaluation


class PolicyGradient(PolicyOptimizer):
    """θ ← θ + η ∇V_τ(ρ), for any policy."""

    @sharing
    def __init__(
        self, policy: nn.Module, mdp: MDP, tau: float, eta: float, **shared: Unpack[Shared]
    ) -> None:
        super().__init__(policy, mdp, tau=tau, lr=check.positive(eta, "eta"), **shared)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        gradient = gradient_at(evaluation, q, self.policy)
        self._move(self.param_groups[0]["lr"] * gradient)
        return Step()


class _InPolicySpace(PolicyOptimizer):
    """Writes the next log π straight into a table of logits."""

    def __init__(self, policy: TabularPolicy, mdp: MDP, **settings: Any) -> None:
        super().__init__(policy, mdp, **settings)
        self._require_table()

    def _require_table(self) -> None:
        if not isinstance(logits_of(self.policy, self.objective.mdp.mask), TableLogits):
            altered = " whose hook or method changes it" * isinstance(self.policy, TabularPolicy)
            raise ValueError(
                f"{type(self).__name__} updates a table, so it needs a plain tabular policy, "
                f"not a {type(self.policy).__name__}{altered}. Use policy=tabular, or algo=npg"
            )

    def _set(self, log_pi: Tensor) -> Step:
        self._require_table()
        self._assign(torch.where(self.objective.mdp.mask, log_pi, 0.0).reshape(-1))
        return Step()


class ClosedFormNPG(_InPolicySpace):
    """Eq. (16), or with a critic eq. (26)."""

    @sharing
    def __init__(
        self, policy: TabularPolicy, mdp: MDP, tau: float, eta: float, **shared: Unpack[Shared]
    ) -> None:
        super().__init__(policy, mdp, tau=tau, lr=check.positive(eta, "eta"), **shared)
        warn_if_inadmissible(eta, tau, mdp.gamma)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        eta = self.param_groups[0]["lr"]
        return self._set(closed_form(evaluation.log_pi, q, evaluation.tau, eta, self.mdp.gamma))

    def _rule(self) -> dict[str, Any]:
        return {"eta": self.eta, **self._precision()} if self.eta else {}


class ConservativePolicyIteration(_InPolicySpace):
    """Eq. (93): a mixture, with weight β, of the policy and its soft policy iteration step."""

    @sharing
    def __init__(
        self, policy: TabularPolicy, mdp: MDP, tau: float, beta: float, **shared: Unpack[Shared]
    ) -> None:
        tau, beta = check.positive(tau, "tau"), checked_beta(beta)
        super().__init__(policy, mdp, tau=tau, beta=beta, **shared)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        beta = self.param_groups[0]["beta"]
        return self._set(cpi_update(evaluation.log_pi, q, tau=evaluation.tau, beta=beta))

    def _rule(self) -> dict[str, Any]:
        return {"beta": self.param_groups[0]["beta"], **self._precision()}


class SoftPolicyIteration(ConservativePolicyIteration):
    """Eq. (17): CPI with β = 1, and NPG with η = (1 − γ)/τ."""

    @sharing
    def __init__(
        self, policy: TabularPolicy, mdp: MDP, tau: float, **shared: Unpack[Shared]
    ) -> None:
        super().__init__(policy, mdp, tau, 1.0, **shared)


class SoftValueIteration(_InPolicySpace):
    """Q ← T_τ Q, from the first policy's Q (Section 4.1). The policy is softmax(Q/τ)."""

    @sharing
    def __init__(
        self, policy: TabularPolicy, mdp: MDP, tau: float, **shared: Unpack[Shared]
    ) -> None:
        if shared.get("critic") not in (None, Exact()):
            raise ValueError(
                "soft value iteration evaluates no policy, so it takes no critic: use critic=exact"
            )
        super().__init__(policy, mdp, tau=check.positive(tau, "tau"), **shared)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        state = self.state[self.param_groups[0]["params"][0]]
        state["q"] = soft_bellman(evaluation.mdp, state.get("q", q), evaluation.tau)
        return self._set(soft_greedy(state["q"], evaluation.tau))
