"""The natural gradient from a batch. `SampledNPG` and the audit both run this code.

With weights w_t, and advantages Â_t of the soft reward r − τ log(π/π_ref),

    F̂ = Σ_t w_t E_{a∼π(·|s_t)} [ψ ψᵀ]    and    ĝ = Σ_t w_t ψ(s_t, a_t) Â_t / (1 − γ)

estimate eqs. (14) and (90). They tend to them if w_t ∝ γᵗ and the critic is right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg.fisher.base import Fisher
from torchnpg.fisher.forms import in_form
from torchnpg.fisher.jacobians import NetworkLogits
from torchnpg.fisher.operator import Pairs
from torchnpg.fisher.solvers.cg import CGResult
from torchnpg.policies.families import Samplable
from torchnpg.policies.observations import rows as rows_of
from torchnpg.sampling.rollouts import Batch
from torchnpg.sampling.settings import Settings

_POOLED_EPISODES = 10  # the lengths of an episode over which the discounted weights are pooled


def soft_rewards(batch: Batch, tau: float, reference: Samplable | None = None) -> np.ndarray:
    """r − τ log π(a|s), or r − τ log(π/π_ref)."""
    actions = torch.from_numpy(batch.actions)
    surprise = batch.policy.log_prob(actions) - (reference.log_prob(actions) if reference else 0.0)
    return batch.rewards - tau * surprise.sum(1).numpy()


def advantages(
    batch: Batch, rewards: np.ndarray, v: np.ndarray, v_next: np.ndarray, gamma: float, lam: float
) -> np.ndarray:
    """GAE: Â_t = Σ_k (γλ)ᵏ δ_{t+k} within an episode, where δ = r + γ V(s') − V(s).

    V(s') counts after a truncation, as the episode would have gone on, but not after termination.
    """
    result, carried = np.zeros((2, *batch.grid.shape))
    result[batch.grid] = rewards + gamma * np.where(batch.terminated, 0.0, v_next) - v
    carried[batch.grid] = gamma * lam * ~batch.ended
    for t in reversed(range(len(result) - 1)):
        result[t] += carried[t] * result[t + 1]
    return result[batch.grid]


def state_weights(batch: Batch, gamma: float, weighting: str) -> np.ndarray:
    """Summing to 1: ∝ γᵗ as in eq. (14) if "discounted", and otherwise equal."""
    weights = (gamma if weighting == "discounted" else 1.0) ** (batch.time - batch.time.min())
    return weights / weights.sum()


@dataclass(frozen=True)
class Pool:
    """The mean of Σ_t γᵗ over recent batches.

    Where episodes outlast a batch, one batch holds their early steps and another their late ones.
    Weights that summed to 1 in each would count both alike, and never tend to eq. (14)'s d.
    """

    mean: float = 0.0
    batches: int = 0
    longest: int = 1

    def with_batch(self, batch: Batch, gamma: float) -> tuple["Pool", float]:
        """The pool after it, and the batch's mass: what its weights sum to."""
        total, longest = float((gamma**batch.time).sum()), max(self.longest, int(batch.time.max()))
        rate = min(1.0, max(1 / (self.batches + 1), len(batch.grid) / (_POOLED_EPISODES * longest)))
        mean = self.mean + rate * (total - self.mean)
        return Pool(mean, self.batches + 1, longest), total / mean if mean else 0.0


@dataclass(frozen=True)
class Sample:
    """A batch as F̂ and ĝ see it. Transition t is at the state `rows[t]`, so that equal states
    can share one. It has the weight w_t = mass·weights[t], and the gain Â_t/(1 − γ)."""

    rows: np.ndarray
    actions: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    mass: float = 1.0

    @classmethod
    def of(
        cls, batch: Batch, advantages: np.ndarray, rows: np.ndarray, settings: Settings
    ) -> "Sample":
        """The advantages may be centred, but are not standardised, so that η keeps its units."""
        assert settings.gamma is not None
        weights = state_weights(batch, settings.gamma, settings.weighting)
        gains = advantages - (weights @ advantages if settings.centre else 0.0)
        return cls(rows, batch.actions, weights, gains / (1 - settings.gamma))

    def totals(self, states: int) -> Tensor:
        """The sum of `weights` in each state."""
        return torch.from_numpy(np.bincount(self.rows, self.weights, states))

    def target(self, policy: Samplable) -> Tensor:
        """The y [states, K] for which ĝ = Σ ν ψ·y, so that `Fisher.fit` gives F̂†ĝ."""
        rows, actions, gains = (
            torch.from_numpy(x).to(policy.z.device)
            for x in (self.rows, self.actions, self.weights * self.gains)
        )
        scores = policy[rows].taken(actions) * gains[:, None, None]
        nu = self.totals(len(policy.z)).to(policy.z)[:, None, None] * policy.shares
        return torch.where(
            nu > 0, torch.zeros_like(nu).index_add_(0, rows, scores) / nu, 0.0
        ).flatten(1)


def fisher_of(network: NetworkLogits, policy: Samplable, sample: Sample, form: str) -> Fisher:
    weights = sample.mass * sample.totals(len(policy.z)).to(policy.z)
    return in_form(Pairs(policy, weights, weights > 0), network, form)


@dataclass(frozen=True)
class Estimate:
    """F̂, ĝ on demand, and (F̂ + damping·I)⁻¹ĝ. `drawn` lists F̂'s transitions, if not all."""

    F: Fisher
    gradient: Callable[[], Tensor]
    cg: CGResult
    drawn: np.ndarray | None = None


def natural_gradient(
    network: NetworkLogits,
    policy: Samplable,
    sample: Sample,
    settings: Settings,
    rng: np.random.Generator,
) -> Estimate:
    """With a `fisher_share` below 1, F̂ is of so many of the transitions, and ĝ is still of all."""
    form = "matrix_free" if settings.solver in ("auto", "cg") else "auto"
    options: dict[str, Any] = {"damping": settings.damping, "solver": settings.solver}
    options["max_iterations"] = settings.cg_iterations
    F, target = fisher_of(network, policy, sample, form), sample.target(policy)
    if settings.fisher_share == 1:
        return Estimate(F, lambda: F.gradient(target), F.fit(target, **options))
    # Systematic sampling by weight: each transition is drawn in proportion to it, on average.
    count = max(1, round(settings.fisher_share * len(sample.rows)))
    order = rng.permutation(len(sample.rows))
    marks = (np.arange(count) + rng.random()) / count
    drawn = order[sample.weights[order].cumsum().searchsorted(marks).clip(max=len(order) - 1)]
    states, places = np.unique(sample.rows[drawn], return_inverse=True)
    inputs = rows_of(network.observations, states)
    part = fisher_of(
        NetworkLogits(network.module, inputs, network.output, network.theta),
        policy[states],
        replace(sample, rows=places, weights=np.full(count, 1 / count)),
        form,
    )
    g = F.gradient(target)
    return Estimate(part, lambda: g, part.solve(g, **options), drawn)


def distinct(batch: Batch, repeats: bool) -> tuple[Any, np.ndarray]:
    """A transition for each distinct state and mask, and each transition's place among those."""
    if not repeats:
        return slice(None), np.arange(len(batch.actions))
    keys = np.concatenate([batch.codes, batch.mask], 1)
    packed = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}")[:, 0]
    _, first, rows = np.unique(packed, return_index=True, return_inverse=True)
    return first, rows
