"""How far to go along a sampled natural gradient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpg.policies.functional import trainable
from torchnpg.sampling.actor import Actor
from torchnpg.values.log_domain import kl, log_softmax

_BACKTRACKS = 20
_SHRINK = 0.8
_FRACTIONS = (1.0, 0.3, 0.1)
_AIM = 0.9  # of max_kl, since the quadratic model is as often under as over


@dataclass(frozen=True)
class Surrogate:
    """The gain Σ weight·[Σ_a (π' − π) y − penalty·KL(π' ‖ π)] of a policy π'.

    With y = A_τ/(1 − γ) and penalty = τ/(1 − γ), it is V_τ^π'(ρ) − V_τ^π(ρ) but for the change in
    the distribution of states.
    """

    codes: Tensor
    log_pi: Tensor
    weights: Tensor
    target: Tensor
    penalty: float

    def at(self, actor: Actor) -> tuple[float, float]:
        """The gain, and the mean KL(π ‖ π')."""
        new = log_softmax(actor.logits(self.codes).masked_fill(self.log_pi == -math.inf, -math.inf))
        gain = ((new.exp() - self.log_pi.exp()) * self.target).sum(1)
        gain -= self.penalty * kl(new, self.log_pi)
        return float(self.weights @ gain), float(self.weights @ kl(self.log_pi, new))


@dataclass(frozen=True)
class Move:
    size: float
    kl: float
    backtracks: int
    rejected: bool = False


def first_size(curvature: float, max_kl: float | None, eta: float | None) -> float:
    """η, shortened until KL ≈ size²·wᵀF w/2 is within max_kl."""
    if max_kl is None or not curvature > 0:
        return eta or 0.0
    return min(eta or math.inf, math.sqrt(2 * _AIM * max_kl / curvature))


@torch.no_grad()
def line_search(
    actor: Actor, surrogate: Surrogate, direction: Tensor, size: float, max_kl: float | None
) -> Move:
    """Move θ by the longest step that gains and stays within max_kl, or not at all."""
    parameters = trainable(actor.net)
    before = [p.clone() for p in parameters]
    parts = direction.split([p.numel() for p in parameters])
    for backtracks in range(_BACKTRACKS + 1):
        for p, old, part in zip(parameters, before, parts, strict=True):
            p.copy_(old + size * part.view(p.shape))
        gain, moved = surrogate.at(actor)
        if math.isfinite(gain + moved) and (max_kl is None or (gain >= 0 and moved <= max_kl)):
            return Move(size, _renormalize(actor, surrogate, gain, moved, max_kl), backtracks)
        size *= _SHRINK
    for p, old in zip(parameters, before, strict=True):
        p.copy_(old)
    return Move(0.0, 0.0, _BACKTRACKS, rejected=True)


def _renormalize(
    actor: Actor, surrogate: Surrogate, gain: float, moved: float, max_kl: float | None
) -> float:
    """Let the normalisation, which moves the policy too, catch up within what is left of the trust
    region, at no more than half of the gain. Returns the KL of the whole step."""
    features = actor.features
    if features.moments is not None:
        centre, spread = features.centre.clone(), features.spread.clone()
        for fraction in _FRACTIONS:
            features.follow(fraction)
            kept, total = surrogate.at(actor)
            if max_kl is None or (kept >= gain / 2 and total <= max_kl):
                return total
            features.centre.copy_(centre)
            features.spread.copy_(spread)
    return moved
