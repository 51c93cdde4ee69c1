"""The algorithms that need no Fisher matrix, as optimizers."""

from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.natural import gradient_at
from torchnpg.functional import closed_form_update, cpi_update, spi_update
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.base import PolicyOptimizer, Step, built_in
from torchnpg.optimizers.critics import Critic, Exact
from torchnpg.optimizers.updates import warn_if_inadmissible
from torchnpg.policies.softmax import TabularPolicy
from torchnpg.values.bellman import soft_bellman
from torchnpg.values.evaluation import Evaluation


@built_in
class PolicyGradient(PolicyOptimizer):
    """Plain policy gradient, θ ← θ + η ∇V_τ(ρ), for any policy."""

    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        tau: float,
        eta: float,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        super().__init__(
            policy,
            mdp,
            tau=tau,
            lr=check.positive(eta, "eta"),
            critic=critic,
            seed=seed,
            reference=reference,
        )

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        gradient = gradient_at(evaluation, q, self.policy)
        self.move(self.param_groups[0]["lr"] * gradient)
        return Step()


@built_in
class _InPolicySpace(PolicyOptimizer):
    """The base of the algorithms that write the next log π straight into a table of logits."""

    def __init__(self, policy: TabularPolicy, mdp: MDP, **settings: Any) -> None:
        super().__init__(policy, mdp, **settings)
        self._require_table()

    def _step_to(self, log_pi: Tensor) -> Step:
        self.set_log_pi(log_pi)
        return Step()


@built_in
class ClosedFormNPG(_InPolicySpace):
    """NPG by its closed form in policy space: eq. (16), or with a critic eq. (26)."""

    def __init__(
        self,
        policy: TabularPolicy,
        mdp: MDP,
        tau: float,
        eta: float,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        super().__init__(
            policy,
            mdp,
            tau=tau,
            lr=check.positive(eta, "eta"),
            critic=critic,
            seed=seed,
            reference=reference,
        )
        warn_if_inadmissible(eta, tau, mdp.gamma)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        eta = self.param_groups[0]["lr"]
        return self._step_to(
            closed_form_update(
                evaluation.log_pi, q, gamma=self.mdp.gamma, tau=evaluation.tau, eta=eta
            )
        )

    def _rule(self) -> dict[str, Any]:
        return {"eta": self.eta, **self._error_bounds()} if self.eta else {}


@built_in
class ConservativePolicyIteration(_InPolicySpace):
    """CPI, eq. (93): π ← (1 − β) π + β π', where π' is the step of soft policy iteration."""

    def __init__(
        self,
        policy: TabularPolicy,
        mdp: MDP,
        tau: float,
        beta: float,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        tau = check.positive(tau, "tau")
        beta = check.share(beta, "beta")
        super().__init__(
            policy, mdp, tau=tau, beta=beta, critic=critic, seed=seed, reference=reference
        )

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        tau = check.positive(evaluation.tau, "tau")
        beta = check.share(self.param_groups[0]["beta"], "beta")
        return self._step_to(cpi_update(evaluation.log_pi, q, tau=tau, beta=beta))

    def _rule(self) -> dict[str, Any]:
        return {"beta": self.param_groups[0]["beta"], **self._error_bounds()}


@built_in
class SoftPolicyIteration(ConservativePolicyIteration):
    """Soft policy iteration, eq. (17). It is CPI with β = 1, and NPG with η = (1 − γ)/τ."""

    def __init__(
        self,
        policy: TabularPolicy,
        mdp: MDP,
        tau: float,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        super().__init__(policy, mdp, tau, 1.0, critic=critic, seed=seed, reference=reference)


@built_in
class SoftValueIteration(_InPolicySpace):
    """Q ← T_τ Q, from the first policy's Q (Section 4.1). The policy is softmax(Q/τ)."""

    def __init__(
        self,
        policy: TabularPolicy,
        mdp: MDP,
        tau: float,
        *,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        if critic not in (None, Exact()):
            raise ValueError(
                "soft value iteration evaluates no policy, so it takes no critic: use critic=exact"
            )
        super().__init__(
            policy,
            mdp,
            tau=check.positive(tau, "tau"),
            critic=critic,
            seed=seed,
            reference=reference,
        )

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        state = self.state[self.param_groups[0]["params"][0]]
        state["q"] = soft_bellman(evaluation.mdp, state.get("q", q), evaluation.tau)
        return self._step_to(spi_update(state["q"], tau=evaluation.tau))
