"""The natural gradient from a batch. The NPG rule and the audit both run this code.

With weights w_t, and advantages Â_t of the soft reward r − τ log(π/π_ref),

    F̂ = Σ_t w_t E_{a∼π(·|s_t)} [ψ ψᵀ]    and    ĝ = Σ_t w_t ψ(s_t, a_t) Â_t / (1 − γ)

estimate eqs. (14) and (90). They tend to them if w_t ∝ γᵗ and the critic is right.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.jacobians import NetworkLogits
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.functional.batches import one_minus
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.policies.families import Family
from torchnpg.policies.observations import rows as rows_of


@dataclass(frozen=True)
class Sample:
    """The transitions of a batch, as F̂ and ĝ use them.

    Attributes:
        rows: the index of each transition's state, so that equal states can share a row of F̂.
        weights, total_weight: `weights` sum to 1. In F̂ and ĝ, each is multiplied by `total_weight`.
        scaled_advantages: Â_t/(1 − γ).
    """

    rows: np.ndarray
    actions: np.ndarray
    weights: np.ndarray
    scaled_advantages: np.ndarray
    total_weight: float = 1.0

    @classmethod
    def of(
        cls,
        rows: np.ndarray,
        actions: np.ndarray,
        weights: np.ndarray,
        advantages: np.ndarray,
        settings: Settings,
        total_weight: float = 1.0,
    ) -> "Sample":
        """Build a sample. Advantages may be centred, but not standardised: η keeps its units."""
        assert settings.gamma is not None
        centred = advantages - (weights @ advantages if settings.centre else 0.0)
        return cls(rows, actions, weights, centred / one_minus(settings.gamma), total_weight)

    def totals(self, states: int) -> Tensor:
        """Return the sum of `weights` in each state."""
        return torch.from_numpy(np.bincount(self.rows, self.weights, states))

    def target(self, policy: Family) -> Tensor:
        """Return the table y [states, K] for which ĝ = Σ ν ψ·y.

        For a softmax, K counts the actions, `policy.taken` is the one-hot action and
        `policy.shares` is π. So y(s, a) is the weighted sum of the advantages of the transitions
        that took a in s, over ν(s, a). In the gradient ν cancels again, which leaves the weighted
        sum of ψ_t Â_t/(1 − γ). The default step uses y only to form ĝ. An exact solve fits y.
        """
        rows, actions, weighted = (
            torch.from_numpy(x).to(policy.z.device)
            for x in (self.rows, self.actions, self.weights * self.scaled_advantages)
        )
        weighted_one_hots = policy[rows].taken(actions) * weighted[:, None, None]
        nu = self.totals(len(policy.z)).to(policy.z)[:, None, None] * policy.shares
        sums = torch.zeros_like(nu).index_add_(0, rows, weighted_one_hots)
        return torch.where(nu > 0, sums / nu, 0.0).flatten(1)


def pairs_of(policy: Family, sample: Sample) -> Pairs:
    """Return the pairs that F̂ averages over: every action in each of the sample's states."""
    weights = sample.total_weight * sample.totals(len(policy.z)).to(policy.z)
    return Pairs(policy, weights, weights > 0)


@dataclass(frozen=True)
class SampledGradient:
    """F̂, ĝ, and the solve for (F̂ + damping·I)⁻¹ĝ.

    Attributes:
        drawn: the transitions that F̂ is made of, if not all of them.
    """

    F: Fisher
    gradient: Tensor
    cg: CGResult
    drawn: np.ndarray | None = None


def natural_gradient(
    step: NaturalStep,
    network: NetworkLogits,
    policy: Family,
    sample: Sample,
    settings: Settings,
    rng: np.random.Generator,
) -> SampledGradient:
    """Solve for the direction. With `fisher_share` below 1, F̂ uses a subsample and ĝ the batch."""
    damping = settings.damping or 0.0
    F = step.batch_fisher(pairs_of(policy, sample), network)  # eq. (14)
    target = sample.target(policy)
    gradient = F.gradient(target)  # eq. (90)
    drawn = None
    if settings.fisher_share < 1:
        F, drawn = _subsampled_fisher(step, network, policy, sample, settings.fisher_share, rng)
    # A few damped iterations of CG need only ĝ. An exact solve is more accurate from the target,
    # which must have the pairs of F̂.
    needs_target = drawn is None and not (step.is_truncated and damping)
    cg = step.solve(F, target if needs_target else gradient, damping)
    return SampledGradient(F, gradient, cg, drawn)


def _subsampled_fisher(
    step: NaturalStep,
    network: NetworkLogits,
    policy: Family,
    sample: Sample,
    share: float,
    rng: np.random.Generator,
) -> tuple[Fisher, np.ndarray]:
    """Return F̂ for a random share of the transitions, and their indices."""
    # Systematic sampling draws each transition, on average, in proportion to its weight.
    count = max(1, round(share * len(sample.rows)))
    order = rng.permutation(len(sample.rows))
    marks = (np.arange(count) + rng.random()) / count
    drawn = order[sample.weights[order].cumsum().searchsorted(marks).clip(max=len(order) - 1)]
    states, rows = np.unique(sample.rows[drawn], return_inverse=True)
    subsample = replace(sample, rows=rows, weights=np.full(count, 1 / count))
    inputs = rows_of(network.observations, states)
    small_network = NetworkLogits(network.module, inputs, network.output, network.theta)
    return step.batch_fisher(pairs_of(policy[states], subsample), small_network), drawn


def distinct(obs: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first transition of each distinct (obs, mask), and each transition's row."""
    keys = np.concatenate([obs, mask], 1)
    packed = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * keys.itemsize}")[:, 0]
    _, first, rows = np.unique(packed, return_index=True, return_inverse=True)
    return first, rows
