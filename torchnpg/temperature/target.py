"""An ε-optimal policy for the unregularized MDP, through the regularized one (Section 3.1)."""

import math
import warnings
from dataclasses import dataclass

from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.optimizers.npg import NPG
from torchnpg.policies.softmax import TabularPolicy
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.optimal import solve


def tau_for_epsilon(mdp: MDP, epsilon: float) -> float:
    """Return τ = (1 − γ) ε / (4 log|A|), eq. (25)."""
    actions = max(mdp.most_actions, 2)  # with one action any τ will do
    if not mdp.discounting.is_discounted:
        raise ValueError("eq. (25) chooses tau from epsilon only for gamma < 1: give tau itself")
    return mdp.discounting.scale * check.positive(epsilon, "epsilon") / (4 * math.log(actions))


class Target:
    """The goal max_s V*(s) − V^π(s) ≤ ε, over the reachable states of the original MDP."""

    def __init__(self, mdp: MDP, epsilon: float) -> None:
        self.mdp = mdp = constant_model(mdp)
        self.epsilon = epsilon
        self.tau = tau_for_epsilon(mdp, epsilon)
        self._optimum = solve(mdp, 0.0, tol=None)
        if epsilon <= 2 * self._optimum.error_bound:
            raise ValueError(
                f"epsilon = {epsilon:g} cannot be verified: float64 resolves this model's values "
                f"only to {2 * self._optimum.error_bound:.1e}"
            )

    def gap(self, log_pi: Tensor) -> float:
        """Return the policy's largest unregularized V*(s) − V^π(s) over the reachable states."""
        gaps = self._optimum.v - Evaluation(self.mdp, log_pi, 0.0).v
        return max(gaps[self.mdp.reachable].max().item(), 0.0)

    def enough_steps(self, eta: float) -> int:
        """Return the number of steps from the uniform policy that give ‖V*_τ − V_τ‖ ≤ ε/2.

        It comes from eq. (24), corrected.
        """
        mdp = self.mdp
        scale = self.mdp.discounting.scale
        spread = (2 * mdp.reward_scale + self.tau * math.log(mdp.n_actions)) / scale
        c1 = 3 * spread + self.epsilon  # τ·‖log π* − log π⁰‖ and ‖Q* − Q⁰‖ are within `spread`
        rate = min(eta * self.tau, scale)
        return 1 + math.ceil(math.log(2 * (2 + mdp.gamma) * c1 / self.epsilon) / rate)


@dataclass(frozen=True)
class EpsilonOptimal:
    """The policy `log_pi`, its true gap max_s V*(s) − V^π(s), and whether that is at most ε."""

    log_pi: Tensor
    gap: float
    reached: bool
    tau: float
    steps: int


def epsilon_optimal(
    mdp: MDP, epsilon: float, eta: float | None = None, max_steps: int | None = None
) -> EpsilonOptimal:
    """Run NPG with the τ of eq. (25) until the policy is ε-optimal for the original MDP.

    By default η = (1 − γ)/τ, and `max_steps` is the number that the theory guarantees.
    """
    target = Target(mdp, epsilon)
    mdp = target.mdp
    eta = mdp.discounting.scale / target.tau if eta is None else eta
    optimizer = NPG(TabularPolicy(mdp), mdp, target.tau, eta)
    limit = (
        target.enough_steps(eta) if max_steps is None else check.integer(max_steps, "max_steps", 0)
    )
    steps = 0
    while True:
        log_pi = optimizer.evaluate().log_pi
        gap = target.gap(log_pi)
        if gap <= epsilon or steps == limit:
            break
        optimizer.step()
        steps += 1
    if gap > epsilon:
        warnings.warn(
            f"the gap is still {gap:.2e} after {steps} steps", ConvergenceWarning, stacklevel=2
        )
    return EpsilonOptimal(log_pi, gap, gap <= epsilon, target.tau, steps)
