"""Advantages and state weights from a batch. They do not depend on the update rule."""

from dataclasses import dataclass

import numpy as np
import torch

from torchnpg._horizon import Horizon
from torchnpg.policies.families import Family
from torchnpg.sampling.rollouts import Batch

_POOLED_EPISODES = 10  # the number of episode lengths over which discounted weights are pooled


def soft_rewards(
    batch: Batch, tau: float, reference: Family | None = None, log_det: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return r − τ log π(a|s), or with a reference r − τ log(π/π_ref).

    `log_det` is log|det ∂action/∂sample| for a policy that transforms its samples, as by tanh. It
    cancels from the ratio with a reference.
    """
    actions = torch.from_numpy(batch.actions)
    log_probs = batch.policy.log_prob(actions)
    if reference is not None:
        return batch.rewards - tau * (log_probs - reference.log_prob(actions)).sum(1).numpy()
    return batch.rewards - tau * (log_probs.sum(1).numpy() - log_det)


def gae(
    batch: Batch,
    rewards: np.ndarray,
    values: np.ndarray,
    next_values: np.ndarray,
    gamma: float,
    lam: float,
) -> np.ndarray:
    """Return Â_t = Σ_k (γλ)ᵏ δ_{t+k} within each episode, where δ = r + γ V(s') − V(s).

    V(s') counts after a truncation, as the episode would have gone on, but not after termination.
    """
    advantages, decay = np.zeros((2, *batch.grid.shape))
    advantages[batch.grid] = rewards + gamma * np.where(batch.terminated, 0.0, next_values) - values
    decay[batch.grid] = gamma * lam * ~batch.ended
    for t in reversed(range(len(advantages) - 1)):
        advantages[t] += decay[t] * advantages[t + 1]
    return advantages[batch.grid]


def explained_variance(values: np.ndarray, targets: np.ndarray) -> float:
    """Return 1 − Var(target − V̂)/Var(target), or NaN if the targets are all equal."""
    total = targets.var()
    return float(1 - (targets - values).var() / total) if total > 0 else float("nan")


def state_weights(batch: Batch, gamma: float, weighting: str) -> np.ndarray:
    """Return weights that sum to 1: ∝ γᵗ as in eq. (14) if "discounted", and otherwise equal."""
    horizon = Horizon(gamma if weighting == "discounted" else 1.0)
    weights = horizon.weights(batch.time - batch.time.min())
    return weights / weights.sum()


@dataclass(frozen=True)
class WeightPool:
    """The mean, over recent batches, of a batch's total discount weight Σ_t γᵗ.

    Where episodes outlast a batch, one batch holds their early steps and another their late ones.
    Weights that summed to 1 in each would count both alike, and never tend to eq. (14)'s d.
    """

    mean: float = 0.0
    batches: int = 0
    longest: int = 1

    def with_batch(self, batch: Batch, gamma: float) -> tuple["WeightPool", float]:
        """Return the pool after this batch, and the batch's total weight relative to the mean."""
        total = float(Horizon(gamma).weights(batch.time).sum())
        longest = max(self.longest, int(batch.time.max()))
        rate = min(1.0, max(1 / (self.batches + 1), len(batch.grid) / (_POOLED_EPISODES * longest)))
        mean = self.mean + rate * (total - self.mean)
        return WeightPool(mean, self.batches + 1, longest), total / mean if mean else 0.0
