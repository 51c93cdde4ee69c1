"""PPO's clipped objective (Schulman et al., 2017), for known models and for rollouts."""

import torch
from torch import Tensor


def clipped_objective(log_ratio: Tensor, advantages: Tensor, clip: float) -> Tensor:
    """Return min(ρ·A, clip(ρ, 1 − ε, 1 + ε)·A) for each entry, where ρ = π/π_old and ε = `clip`."""
    ratio = log_ratio.exp()
    return torch.minimum(ratio * advantages, ratio.clamp(1 - clip, 1 + clip) * advantages)
