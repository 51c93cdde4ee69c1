"""The values of a policy in an `MDP`, with bounds on their rounding."""

import math
from functools import cached_property
from typing import Any

from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg._runtime.modes import tracked
from torchnpg.functional.batches import one_minus
from torchnpg.functional.kernel import DenseSolver
from torchnpg.functional.softmax import probabilities
from torchnpg.mdp.model import MDP
from torchnpg.mdp.validation import sum_rounding
from torchnpg.values.kernels import MOST_DENSE_STATES, DiscountedKernel, EpisodicKernel
from torchnpg.values.resolvent import midrange
from torchnpg.values.undiscounted import EpisodeSolver


class Evaluation:
    """The soft values of one policy in an `MDP`, by the functions that `functional.evaluate` runs.

    V and the visitation each take a linear solve, which for a large model is most of a step. So
    each is computed when it is first read, and then kept.
    """

    def __init__(self, mdp: MDP, log_pi: Tensor, tau: float) -> None:
        self.mdp = mdp
        self.log_pi = log_pi
        self.tau = tau
        self.pi = probabilities(log_pi)
        self._kernel = kernel_of(mdp)
        self._solver = self._kernel.solver(self.pi, mdp.gamma)

    @cached_property
    @tracked
    def v(self) -> Tensor:
        """V_τ^π [S], eq. (11)."""
        return fn.state_values(self._solver, self.mdp.r, self.log_pi, tau=self.tau)

    @cached_property
    @tracked
    def q(self) -> Tensor:
        """Q_τ^π = r + γ P V [S, A], eq. (11a). It is -inf where masked."""
        return fn.action_values(self._kernel, self.mdp.masked_r, self.v, gamma=self.mdp.gamma)

    @cached_property
    @tracked
    def advantage(self) -> Tensor:
        """A_τ^π = Q − τ log π − V [S, A]. It is 0 where masked, and at γ = 1 after the end."""
        advantage = fn.advantage(self.q, self.log_pi, tau=self.tau)
        if self.tau:  # An allowed action of probability 0 has −τ log π = inf.
            advantage = advantage.masked_fill(self.mdp.mask & self.log_pi.isneginf(), math.inf)
        if self.mdp.discounting.is_discounted:
            return advantage
        return advantage.masked_fill(self.mdp.ended[:, None], 0.0)

    @cached_property
    @tracked
    def visitation(self) -> Tensor:
        """The weight of each state [S]: d_ρ^π = (1 − γ) ρᵀ (I − γ P_π)⁻¹, eq. (6).

        At γ = 1 it is the expected number of visits in an episode, which sums to its length.
        """
        return fn.visitation(self._solver, self.mdp.rho, gamma=self.mdp.gamma)

    @property
    def value(self) -> Tensor:
        """V_τ^π(ρ), the objective of eq. (8)."""
        return self.mdp.rho @ self.v

    @property
    def shaped(self) -> "Evaluation":
        """The evaluation for the reward r + τ log π_ref. Without a reference it is this one."""
        return self

    @property
    def effective_horizon(self) -> float:
        """1/(1−γ), or at γ = 1 the largest expected number of steps from a state to the end."""
        if isinstance(self._solver, EpisodeSolver):
            self._solver.require_short_episodes()
            return max(self._solver.remaining_steps.max().item(), 1.0)
        return 1 / self.mdp.discounting.scale

    @property
    def error_bound(self) -> float:
        """A bound on the rounding error of each entry of `v` and `q`."""
        return value_rounding(self.mdp, self.tau, self.v, self.effective_horizon)

    def soft_reward(self) -> Tensor:
        """Return E_π[r − τ log π] in each state, [S]."""
        return fn.soft_reward(self.mdp.r, self.log_pi, tau=self.tau)

    def discounted_sum(self, reward: Tensor, *, refined: bool = True) -> Tensor:
        """Return (I − γ P_π)⁻¹ reward [S], the policy's values for another reward of each state.

        Without `refined`, a small model takes half the time and loses a factor of up to 1/(1−γ)
        in accuracy.
        """
        if not refined and isinstance(self._solver, DenseSolver):
            return self._solver.plain_solve(reward)
        return self._solver.values(reward)

    def __repr__(self) -> str:
        return f"Evaluation(V(rho)={self.value.item():.10g}, tau={self.tau:g})"


def kernel_of(mdp: MDP) -> fn.Kernel:
    """Return the model as the core takes it. A small discounted one has the core's own kernel."""
    if mdp.gamma == 1:
        return EpisodicKernel(mdp)
    small = mdp.transitions.dense_kernel if mdp.n_states <= MOST_DENSE_STATES else None
    return small or DiscountedKernel(mdp.transitions)


def scaled_advantage(evaluation: Evaluation, q: Tensor) -> Tensor:
    """Return A_τ/(1 − γ) for this estimate of Q. It multiplies the scores in eq. (90)."""
    return fn.advantage(q, evaluation.log_pi, tau=evaluation.tau) / one_minus(evaluation.mdp.gamma)


def action_values(mdp: MDP, v: Tensor) -> Tensor:
    """Return r + γ P v [S, A] for any v."""
    return fn.action_values(kernel_of(mdp), mdp.masked_r, v, gamma=mdp.gamma)


def backup_rounding(mdp: MDP, tau: float, spread: Any) -> Any:
    """Return the rounding error of one Bellman backup of values within `spread` of zero."""
    rewards = mdp.reward_scale + tau * math.log(mdp.n_actions)
    return sum_rounding(mdp.transitions.longest_row + mdp.n_actions) * (spread + rewards)


def value_rounding(mdp: MDP, tau: float, v: Tensor, horizon: float) -> float:
    """Return a bound on the error of an evaluation's V and Q, given its effective horizon.

    The residual is within one backup's rounding and is known to within another. Both are amplified
    by the horizon. The constant that centring took out is rounded a few times, but not amplified.
    """
    level, spread = midrange(v.detach())
    if not mdp.discounting.is_discounted:  # these values are not centred
        spread += abs(level)
    return 2 * backup_rounding(mdp, tau, spread) * horizon + 4 * check.EPS * abs(level)
