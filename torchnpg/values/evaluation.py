"""Exact soft policy evaluation: eqs. (6) and (11), and the advantage."""

import math
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._horizon import Horizon
from torchnpg._modes import tracked
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import Transitions
from torchnpg.mdp.validation import epsilon_of
from torchnpg.values.log_domain import finite, probabilities
from torchnpg.values.resolvent import Chain, Resolvent, midrange, sum_rounding
from torchnpg.values.undiscounted import EpisodeSolver

_MOST_DENSE_STATES = 200  # Up to this many states, a dense solve of the S×S system is quickest.


class Evaluation:
    """The soft values of one policy. Each quantity is computed when it is first read.

    V and the visitation each take one linear solve with I − γ P_π, where P_π [S, S] is the policy's
    transition matrix. Q and the advantage follow from V.
    """

    def __init__(self, mdp: MDP, log_pi: Tensor, tau: float) -> None:
        self.mdp = mdp
        self.log_pi = log_pi
        self.tau = tau
        self.pi = probabilities(log_pi)
        self._episode_solver: EpisodeSolver | None = None  # It is used only at γ = 1.
        if mdp.discounting.is_discounted:
            self._solve = _discounted_solver(mdp.transitions, self.pi, mdp.discounting)
        else:
            self._episode_solver = EpisodeSolver(mdp, self.pi)

    @cached_property
    @tracked
    def v(self) -> Tensor:
        """V_τ^π [S], which solves V = Σ_a π (r − τ log π + γ P V), eq. (11)."""
        return self.discounted_sum(self.soft_reward())

    def soft_reward(self) -> Tensor:
        """Return E_π[r − τ log π] in each state, [S]."""
        return (self.pi * self.mdp.r.sub(finite(self.log_pi), alpha=self.tau)).sum(1)

    @cached_property
    @tracked
    def q(self) -> Tensor:
        """Q_τ^π = r + γ P V [S, A], eq. (11a). It is -inf where masked."""
        return action_values(self.mdp, self.v)

    @cached_property
    @tracked
    def advantage(self) -> Tensor:
        """A_τ^π = Q − τ log π − V [S, A]. It is 0 where masked, and at γ = 1 after the end."""
        regularized = self.q - self.tau * self.log_pi if self.tau else self.q
        counted = (
            self.mdp.mask & ~self.mdp.ended[:, None] if self._episode_solver else self.mdp.mask
        )
        return torch.where(counted, regularized - self.v[:, None], 0.0)

    @cached_property
    @tracked
    def visitation(self) -> Tensor:
        """The weight of each state [S]: d_ρ^π = (1 − γ) ρᵀ (I − γ P_π)⁻¹, eq. (6).

        At γ = 1 it is the expected number of visits in an episode, which sums to its length.
        """
        if self._episode_solver:
            return self._episode_solver.visits().clamp(min=0.0) * self.mdp.reachable
        visits = self._solve(self.mdp.rho, transpose=True, refined=False)
        mass = visits.clamp(min=0.0) * self.mdp.reachable
        return mass / mass.sum()

    @property
    def shaped(self) -> "Evaluation":
        """The evaluation for the reward r + τ log π_ref. Without a reference it is this one."""
        return self

    @property
    def effective_horizon(self) -> float:
        """1/(1−γ), or at γ = 1 the largest expected number of steps from a state to the end."""
        if self._episode_solver:
            self._episode_solver.require_short_episodes()
            return max(self._episode_solver.remaining_steps.max().item(), 1.0)
        return 1 / self.mdp.discounting.scale

    @property
    def error_bound(self) -> float:
        """A bound on the rounding error of each entry of `v` and `q`."""
        return value_rounding(self.mdp, self.tau, self.v, self.effective_horizon)

    def discounted_sum(self, reward: Tensor, *, refined: bool = True) -> Tensor:
        """Return (I − γ P_π)⁻¹ reward [S], the policy's values for another reward of each state.

        Without `refined`, a small model takes half the time and loses a factor of up to 1/(1−γ)
        in accuracy.
        """
        if self._episode_solver:
            return self._episode_solver.values(reward)
        return self._solve(reward, transpose=False, refined=refined)

    def __repr__(self) -> str:
        return f"Evaluation(V(rho)={self.value.item():.10g}, tau={self.tau:g})"

    @property
    def value(self) -> Tensor:
        """V_τ^π(ρ), the objective of eq. (8)."""
        return self.mdp.rho @ self.v


def action_values(mdp: MDP, v: Tensor) -> Tensor:
    """Return r + γ P v [S, A]. At γ = 1, v counts as 0 wherever the episode has ended."""
    if not mdp.discounting.is_discounted:
        return mdp.masked_r + mdp.transitions.expect(v.masked_fill(mdp.ended, 0.0))
    # The mean is subtracted and added back, so that a large common value is rounded only once.
    level = v.detach().mean()
    relative = torch.add(mdp.masked_r, mdp.transitions.expect(v - level), alpha=mdp.gamma)
    return relative.add_(level, alpha=mdp.gamma)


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


def _discounted_solver(transitions: Transitions, pi: Tensor, discounting: Horizon) -> Any:
    """Return a differentiable function (b, transpose, refined) → (I − γ P_π)⁻¹ b.

    With `transpose` it solves with the transposed matrix, as the visitation needs. `refined` adds a
    step of iterative refinement to a dense solve. It is valid only without `transpose`.
    """
    gamma = discounting.gamma
    if transitions.n_states > _MOST_DENSE_STATES:
        return lambda b, transpose, refined: _DiscountedSolve.apply(
            pi, b, transitions, gamma, transpose
        )
    chain = transitions.dense_chain(pi)
    system = _identity(len(chain), chain.device).sub(chain, alpha=gamma)
    # The transpose is factorized. It is column-major, as LAPACK wants, and diagonally dominant, so
    # LU never pivots.
    *factors, _ = torch.linalg.lu_factor_ex(system.mT)

    def by_factors(b: Tensor, transpose: bool) -> Tensor:
        return torch.linalg.lu_solve(*factors, b.unsqueeze(1), adjoint=not transpose).squeeze(1)

    def solve(b: Tensor, transpose: bool, refined: bool) -> Tensor:
        x = by_factors(b, transpose)
        if not refined:
            return x
        # One refinement around the centred values wins back the factor 1/(1−γ) of accuracy.
        x = x - x.mean()
        residual = torch.addmv(b - x, chain, x, alpha=gamma)
        level = residual.mean()
        correction = by_factors(residual - level, False)
        return x + correction + level / discounting.scale

    return solve


@lru_cache(4)
@tracked
def _identity(size: int, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device=device)


class _DiscountedSolve(torch.autograd.Function):
    """`Resolvent.solve`, differentiated implicitly: the backward pass solves the transpose."""

    @staticmethod
    def forward(
        pi: Tensor, b: Tensor, kernel: Transitions, gamma: float, transpose: bool
    ) -> Tensor:
        return Resolvent(Chain(kernel, pi.detach(), gamma, transpose)).solve(b.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pi, _, ctx.kernel, ctx.gamma, ctx.transpose = inputs
        ctx.save_for_backward(pi, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pi, x = ctx.saved_tensors
        adjoint = _DiscountedSolve.apply(pi, grad, ctx.kernel, ctx.gamma, not ctx.transpose)
        mass, values = (x, adjoint) if ctx.transpose else (adjoint, x)
        return ctx.gamma * mass[:, None] * ctx.kernel.expect(values), adjoint, None, None, None
