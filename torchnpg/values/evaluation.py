"""Exact soft policy evaluation: eqs. (6) and (11), and the advantage."""

import math
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._modes import tracked
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import Transitions
from torchnpg.values.log_domain import finite, probabilities
from torchnpg.values.resolvent import Chain, Resolvent, midrange, sum_rounding

_DIRECT = 200  # up to this many states, the S×S system is quickest to solve as a dense one


class Evaluation:
    """What `evaluate` returns. Each quantity is computed when it is first read."""

    def __init__(self, mdp: MDP, log_pi: Tensor, tau: float) -> None:
        self.mdp, self.log_pi, self.tau = mdp, log_pi, tau
        self.pi = probabilities(log_pi)
        self._solve = _solver(mdp.transitions, self.pi, mdp.gamma)

    @cached_property
    @tracked
    def v(self) -> Tensor:
        """V_τ^π [S], which solves V = Σ_a π (r − τ log π + γ P V), eq. (11)."""
        return self.discounted_sum(self.soft_reward())

    def soft_reward(self) -> Tensor:
        """E_π[r − τ log π] in each state, [S]."""
        return (self.pi * self.mdp.r.sub(finite(self.log_pi), alpha=self.tau)).sum(1)

    @cached_property
    @tracked
    def q(self) -> Tensor:
        """Q_τ^π = r + γ P V [S, A], eq. (11a); -inf where masked."""
        return action_values(self.mdp, self.v)

    @cached_property
    @tracked
    def advantage(self) -> Tensor:
        """A_τ^π = Q − τ log π − V [S, A]; 0 where masked."""
        regularized = self.q - self.tau * self.log_pi if self.tau else self.q
        return torch.where(self.mdp.mask, regularized - self.v[:, None], 0.0)

    @cached_property
    @tracked
    def visitation(self) -> Tensor:
        """d_ρ^π = (1 − γ) ρᵀ (I − γ P_π)⁻¹ [S], eq. (6)."""
        mass = self._solve(self.mdp.rho, True, False).clamp(min=0.0) * self.mdp.reachable
        return mass / mass.sum()

    @property
    def shaped(self) -> "Evaluation":
        """The same policy in the paper's own problem. It differs only under a reference."""
        return self

    @property
    def effective_horizon(self) -> float:
        return 1 / self.mdp.discounting.scale

    @property
    def error_bound(self) -> float:
        return value_rounding(self.mdp, self.tau, self.v)

    def discounted_sum(self, reward: Tensor, *, refined: bool = True) -> Tensor:
        """(I − γ P_π)⁻¹ reward [S]: the policy's values for another reward of each state. Unless
        `refined`, a small model's are less accurate by up to 1/(1−γ), and take half the time."""
        return self._solve(reward, False, refined)

    def __repr__(self) -> str:
        return f"Evaluation(V(rho)={self.value.item():.10g}, tau={self.tau:g})"

    @property
    def value(self) -> Tensor:
        """V_τ^π(ρ), the objective of eq. (8)."""
        return self.mdp.rho @ self.v


def action_values(mdp: MDP, v: Tensor) -> Tensor:
    """r + γ P v, with v centred so that a large common value is rounded only once."""
    level = v.detach().mean()
    relative = torch.add(mdp.masked_r, mdp.transitions.expect(v - level), alpha=mdp.gamma)
    return relative.add_(level, alpha=mdp.gamma)


def backup_rounding(mdp: MDP, tau: float, spread: Any) -> Any:
    """The rounding error of one Bellman backup of values that lie within `spread` of zero."""
    rewards = mdp.reward_scale + tau * math.log(mdp.n_actions)
    return sum_rounding(mdp.transitions.longest_row + mdp.n_actions) * (spread + rewards)


def value_rounding(mdp: MDP, tau: float, v: Tensor) -> float:
    """A bound on the error of an evaluation's V and Q.

    The residual is within one backup's rounding and is known to within another. Both are amplified
    by 1/(1−γ). The constant that centring took out is rounded a few times, but not amplified.
    """
    level, spread = midrange(v.detach())
    return 2 * backup_rounding(mdp, tau, spread) / (1 - mdp.gamma) + 4 * check.EPS * abs(level)


def checked_log_policy(mdp: MDP, log_pi: Any) -> Tensor:
    """`log_pi` as a float64 tensor, renormalised if it is off by no more than float32 rounding."""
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
    if not errors.max() <= 1e-4:
        state, _ = check.first(~(errors <= 1e-4))
        total = check.describe(log_pi[state].detach().exp().sum())
        raise ValueError(
            f"exp(log_pi) sums to {total} in state {mdp.state_names[state]}, not 1. Pass "
            "log-probabilities, such as log_softmax(logits), not probabilities or logits"
        )
    # A sum that is 1 up to rounding shifts the derivative but not the value, which stays the same
    # bit for bit as the one that an optimizer sees.
    shift = totals.log()
    return log_pi - (shift - shift.detach() * (errors <= sum_rounding(mdp.n_actions)))


def _solver(transitions: Transitions, pi: Tensor, gamma: float) -> Any:
    """A differentiable function (b, transpose, refined) → (I − γ P_π)⁻¹ b."""
    if transitions.n_states > _DIRECT:
        return lambda b, transpose, _: _Solve.apply(pi, b, transitions, gamma, transpose)
    chain = transitions.dense_chain(pi)
    system = _identity(len(chain), chain.device).sub(chain, alpha=gamma)
    # Its transpose is in LAPACK's order, and has dominant columns, so that no rows are exchanged.
    *factors, _ = torch.linalg.lu_factor_ex(system.mT)

    def roughly(b: Tensor, transpose: bool) -> Tensor:
        return torch.linalg.lu_solve(*factors, b.unsqueeze(1), adjoint=not transpose).squeeze(1)

    def solve(b: Tensor, transpose: bool, refined: bool) -> Tensor:
        x = roughly(b, transpose)
        if not refined:
            return x
        # One refinement around the centred values wins back the factor 1/(1−γ) of accuracy.
        x = x - x.mean()
        residual = torch.addmv(b - x, chain, x, alpha=gamma)
        level = residual.mean()
        correction = roughly(residual - level, False)
        return x + correction + level / (1 - gamma)

    return solve


@lru_cache(4)
@tracked
def _identity(size: int, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device=device)


class _Solve(torch.autograd.Function):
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
        adjoint = _Solve.apply(pi, grad, ctx.kernel, ctx.gamma, not ctx.transpose)
        mass, values = (x, adjoint) if ctx.transpose else (adjoint, x)
        return ctx.gamma * mass[:, None] * ctx.kernel.expect(values), adjoint, None, None, None
