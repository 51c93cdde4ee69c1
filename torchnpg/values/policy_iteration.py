"""The optimum of a discounted model, with a bound on its error.

A small model runs the core's soft policy iteration. A large one cannot afford an exact evaluation
of each policy, so it runs the same iteration with inexact ones.

Soft policy iteration is Newton's method, v ← v + (I − γ P_π)⁻¹ (T_τ v − v), with π soft-greedy
for v. In this form an error in π or in the linear solve slows it but does not move its fixed point.

For any v, with δ = T_τ v − v, the optimum lies between T_τ v + γ·min δ/(1−γ) and
T_τ v + γ·max δ/(1−γ) (MacQueen's bounds: T_τ is monotone and commutes with constants). The answer
rests on that check alone, so the iteration is free to take shortcuts.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.functional import action_values, soft_maximum, spi_update
from torchnpg.functional.errors import ConvergenceError
from torchnpg.functional.optimum import soft_maximum_and_terms, soft_policy_iteration
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import backup_rounding, kernel_of
from torchnpg.values.kernels import MOST_DENSE_STATES
from torchnpg.values.resolvent import Chain, Resolvent, midrange, pruned

# A rough evaluation takes a few sweeps of x ← b + γ P_π x in the place of a linear solve.
_ROUGH_CHECKS = 8  # the most checks of its residual, which come every three sweeps
_ROUGH_HORIZON = 2.0  # It leaves out the actions that are unlikely to occur in this many steps.
_ROUGH = 0.02  # the share of the residual that a rough evaluation may leave
_PATIENCE = 40  # rounds before shortest paths are first tried


@dataclass(frozen=True)
class OptimalValues:
    """The result of one of the methods behind `solve`. The fields are those of `Solution`."""

    v: Tensor
    q: Tensor
    log_pi: Tensor
    error_bound: float
    iterations: int


def discounted_optimum(mdp: MDP, tau: float, tol: float, max_iterations: int) -> OptimalValues:
    """Iterate until MacQueen's bounds are within `tol`, or until only rounding is left."""
    gamma = mdp.gamma
    scale = mdp.discounting.scale
    method = _PolicyIteration(mdp, tau)
    v = torch.zeros_like(mdp.rho)
    done = 0
    if mdp.n_states <= MOST_DENSE_STATES and max_iterations > 1:
        rounds = min(max_iterations - 1, _PATIENCE)
        q, done, _ = soft_policy_iteration(kernel_of(mdp), mdp.masked_r, gamma, tau, rounds)
        v = soft_maximum(q, tau)
    for iteration in range(done + 1, max_iterations + 1):
        middle, spread = midrange(v)
        backup = method.backup(v - middle)
        shift = backup.level * gamma / scale
        rounding = backup_rounding(mdp, tau, spread)
        floor = rounding / scale + 2 * check.EPS * abs(shift)
        bound = floor + gamma * backup.size / scale
        if bound <= tol or gamma * backup.size <= rounding:
            v = backup.v + backup.residual + shift
            log_pi = spi_update(backup.q, tau=tau, ties=2 * rounding)
            return OptimalValues(v, backup.q + shift, log_pi, bound, iteration)
        v = method.improve(backup, target=max(rounding, (tol - floor) * scale))
    raise ConvergenceError(f"solve reached max_iterations with an error bound of {bound:.1e}")


@dataclass(frozen=True)
class Backup:
    """One application of the soft Bellman operator to `v`."""

    v: Tensor
    q: Tensor  # r + γ P v
    weights: Tensor  # proportional to the soft-greedy policy; at τ = 0, the best action's index
    residual: Tensor  # T_τ v − v
    level: float  # its midrange
    size: float  # half its span


class _PolicyIteration:
    """The steps of `discounted_optimum`. How well it evaluates a policy depends on the progress."""

    def __init__(self, mdp: MDP, tau: float) -> None:
        self.mdp = mdp
        self.tau = tau
        self._sizes: list[float] = []
        self._last_residual = 0.0  # the residual that a slow evaluation left last round, else 0
        self._factorize = False
        self._next_shortcut = _PATIENCE

    def backup(self, v: Tensor) -> Backup:
        q = self.mdp.masked_r
        if v.any():  # v is centred already, so the plain product is accurate.
            q = action_values(self.mdp.transitions, q, v, gamma=self.mdp.gamma)
        backed_up, weights = soft_maximum_and_terms(q, self.tau) if self.tau else q.max(1)
        residual = backed_up.sub_(v)
        return Backup(v, q, weights, residual, *midrange(residual))

    def improve(self, backup: Backup, target: float) -> Tensor:
        """Return better values, up to a constant. A residual of `target` is good enough to stop."""
        self._sizes.append(backup.size)
        rounds = len(self._sizes)
        if rounds >= self._next_shortcut and backup.size > 0.5 * min(self._sizes[-10:-5]):
            self._next_shortcut = rounds + max(5, rounds // 8)
            return self._follow_shortest_paths(backup, target)
        if self._factorize or backup.size < 2 * self._last_residual:
            # The policy has settled and the chain mixes slowly: evaluate it properly.
            self._last_residual = max(_ROUGH * backup.size, target / 2)
            return self._newton(backup, backup.level, self._last_residual)

        chain = Chain(self.mdp.transitions, self._policy(backup, _ROUGH_HORIZON), self.mdp.gamma)
        sweeps = chain.built().sweeps(backup.residual - backup.level)
        # Newton's method converges quadratically, so the evaluations tighten with it.
        enough = max(min(_ROUGH, backup.size / self._sizes[0]) * backup.size, target / 2)
        for correction, remaining in islice(sweeps, _ROUGH_CHECKS):  # noqa: B007
            if remaining <= enough:
                break
        self._last_residual = remaining if remaining > _ROUGH * backup.size else 0.0
        return backup.v + correction

    def _policy(self, backup: Backup, horizon: float | None = None) -> Tensor:
        """Return the soft-greedy π [S, A], without the actions that are rare within `horizon`."""
        if self.tau == 0:
            return torch.zeros_like(backup.q).scatter_(1, backup.weights[:, None], 1.0)
        return pruned(backup.weights, horizon or 1 / self.mdp.discounting.scale)

    def _newton(self, backup: Backup, level: float, tolerance: float) -> Tensor:
        """Return the soft-greedy policy's values, kept small by lowering the rewards by `level`."""
        return backup.v + self._solve(self._policy(backup), backup.residual - level, tolerance)

    def _solve(self, pi: Tensor, b: Tensor, tolerance: float) -> Tensor:
        system = Resolvent(Chain(self.mdp.transitions, pi, self.mdp.gamma), self._factorize)
        x = system.solve(b, tolerance)
        self._factorize |= system.factorized
        return x

    def _follow_shortest_paths(self, backup: Backup, target: float) -> Tensor:
        """Try the policy that takes the shortest path to the states whose values just rose.

        On a long chain, policy iteration spreads a higher value by about one state a round. This
        spreads it at once, and each state keeps the better of the two policies' values. The largest
        of several policies' values is still a lower bound on the optimum.
        """
        tolerance = max(target, 1e-4 * self.mdp.discounting.scale * backup.size)
        level = backup.level
        backup = self.backup(self._newton(backup, level, tolerance))
        rising = (backup.residual >= backup.level).nonzero()[:, 0].cpu().numpy()
        distance, _, nearest = scipy.sparse.csgraph.dijkstra(
            self._reversed, indices=rising, unweighted=True, min_only=True, return_predecessors=True
        )
        distance, nearest = (torch.from_numpy(x).to(self.mdp.device) for x in (distance, nearest))
        lags_behind = (
            (nearest >= 0) & (distance > 0) & (backup.v <= backup.v[nearest.clamp(min=0)] + target)
        )
        remaining = self.mdp.transitions.expect(distance.clamp(max=self.mdp.n_states))
        action = remaining.masked_fill_(~self.mdp.mask, math.inf).argmin(1, keepdim=True)
        shortest = torch.zeros_like(backup.q).scatter_(1, action, 1.0)
        pi = torch.where(lags_behind[:, None], shortest, self._policy(backup))
        gain = torch.where(
            lags_behind, backup.q.gather(1, action)[:, 0] - backup.v, backup.residual
        )
        candidate = backup.v + self._solve(pi, gain - level, tolerance)
        for _ in range(3 if self.tau else 0):  # soften the deterministic policy before comparing
            candidate = self._newton(self.backup(candidate), level, tolerance)
        return torch.maximum(backup.v, candidate)

    @cached_property
    def _reversed(self) -> scipy.sparse.csr_array:
        return self.mdp.transitions.graph().T.tocsr().astype(np.float64)
