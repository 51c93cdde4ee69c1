"""What every algorithm shares: a `torch.optim.Optimizer` that evaluates its own policy."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchnpg import _checks as check
from torchnpg._random import generator_for
from torchnpg.algorithms.critics import Critic, Estimate, Exact
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.cg import CGResult
from torchnpg.fisher.forms import log_policy
from torchnpg.fisher.jacobians import flatten, unflatten
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import trainable
from torchnpg.values.evaluation import Evaluation


@dataclass(frozen=True)
class Step:
    """What one `step()` did.

    Attributes:
        estimate: the critic's Q̂ that it used.
        fisher, cg: NPG's Fisher matrix, and the solve that gave its direction.
        size: NPG's multiple of that direction: η, less in a trust region, and 0 if rejected.
        backtracks: how often the trust region halved it.
    """

    estimate: Estimate | None = None
    fisher: Fisher | None = None
    cg: CGResult | None = None
    size: float | None = None
    backtracks: int = 0
    rejected: bool = False


class PolicyOptimizer(torch.optim.Optimizer):
    """Maximises V_τ(ρ). It computes its own gradients, so there is no `backward()` to call.

    A subclass writes `update`. Hyperparameters live in `param_groups[0]`, with η as "lr", so
    schedulers and `state_dict` work. Random draws depend on the seed and the step count alone.
    """

    # torch wraps these to hide them from its compiler, and imports the compiler to do so. That
    # takes two seconds, which is longer than a small run.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
    state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)
    load_state_dict = inspect.unwrap(torch.optim.Optimizer.load_state_dict)

    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        *,
        tau: float,
        critic: Critic | None = None,
        seed: int = 0,
        **hyperparameters: Any,
    ) -> None:
        if not isinstance(mdp, MDP):
            raise ValueError(f"the arguments are (policy, mdp), but mdp is a {type(mdp).__name__}")
        log_policy(mdp, policy)
        shared = {"tau": check.nonnegative(tau, "tau"), "seed": check.integer(seed, "seed", 0)}
        super().__init__(trainable(policy), {**shared, "steps": 0, **hyperparameters})
        self.policy, self.mdp, self.critic = policy, mdp, critic or Exact()
        self._evaluation: Evaluation | None = None

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        """Change the parameters, given the policy's exact evaluation and the critic's Q̂."""
        raise NotImplementedError

    def rule(self) -> dict[str, Any]:
        """The arguments of `theory.Trace` that say which of the paper's updates this is."""
        return {}

    @torch.inference_mode(False)
    @torch.no_grad()
    def evaluate(self) -> Evaluation:
        """The exact evaluation of the current policy. The next step reuses it."""
        log_pi, tau = log_policy(self.mdp, self.policy), self.param_groups[0]["tau"]
        last = self._evaluation
        if last and last.tau == tau and last.mdp is self.mdp and torch.equal(last.log_pi, log_pi):
            return last
        self._evaluation = Evaluation(self.mdp, log_pi, tau)
        return self._evaluation

    def step(self, closure: Callable[[], Any] | None = None) -> Step:  # type: ignore[override]
        """Take one step. If it fails, or would not be finite, the parameters stay as they were."""
        if closure is not None:
            closure()
        group = self.param_groups[0]
        with torch.inference_mode(False), torch.no_grad():
            evaluation = self.evaluate()
            generator = generator_for(self.mdp.device, group["seed"], group["steps"])
            estimate = self._checked(self.critic(evaluation, generator), evaluation)
            before = self._theta()
            try:
                step = self.update(evaluation, estimate.q, generator)
                if not self._is_finite():
                    raise ValueError(
                        f"step {group['steps'] + 1} gives a non-finite policy, so it was not "
                        "taken. Lower eta, or set damping or max_kl"
                    )
            except BaseException:
                self._assign(before)
                raise
        group["steps"] += 1
        return replace(step, estimate=estimate)

    def _precision(self) -> dict[str, Any]:
        """The part of `rule` that says how exact the steps are."""
        eps = max(torch.finfo(p.dtype).eps for p in self.param_groups[0]["params"])
        return {"delta": 0.0 if self.critic == Exact() else "critic", "eps": eps}

    def __getstate__(self) -> dict[str, Any]:
        own = {"policy": self.policy, "mdp": self.mdp, "critic": self.critic, "_evaluation": None}
        return {**super().__getstate__(), **own}

    def _checked(self, estimate: Estimate, evaluation: Evaluation) -> Estimate:
        if estimate.q is evaluation.q:
            return estimate
        q = check.as_tensor(estimate.q, "the critic's q", self.mdp.device)
        check.require_shape(q, tuple(evaluation.q.shape), "the critic's q", "[S, A]")
        check.require_finite(q.masked_fill(~self.mdp.mask, 0), "the critic's q")
        return replace(estimate, q=torch.where(self.mdp.mask, q, evaluation.q))

    def _theta(self) -> Tensor:
        return flatten([p.detach().double() for p in self.param_groups[0]["params"]])

    def _assign(self, theta: Tensor) -> None:
        parameters = self.param_groups[0]["params"]
        for parameter, value in zip(parameters, unflatten(theta, parameters), strict=True):
            parameter.copy_(value)

    def _is_finite(self) -> bool:
        finite = all(p.abs().max() < torch.inf for p in self.param_groups[0]["params"] if p.numel())
        return finite and torch.equal(self.policy() > -torch.inf, self.mdp.mask)
