"""What the trust region of a sampled step looks at: the batch's estimate of the gain."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnpg.algorithms.trust_region import Move, TrustRegion
from torchnpg.policies.families import Samplable
from torchnpg.policies.functional import trainable
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.estimators import Sample

_FRACTIONS = (1.0, 0.3, 0.1)


@dataclass(frozen=True)
class Surrogate:
    """The gain Σ_t w_t [(π'/π − 1)·Â_t/(1 − γ) − penalty·KL(π' ‖ π)] of the actor's policy π'.

    With penalty = τ/(1 − γ), it estimates V_τ^π'(ρ) − V_τ^π(ρ) but for the change in the
    distribution of states. `codes`, `mask` and `policy`, which is π, are of the sample's states.
    """

    actor: Actor
    codes: np.ndarray
    mask: np.ndarray
    policy: Samplable
    sample: Sample
    penalty: float

    def __call__(self) -> tuple[float, float]:
        """The gain, and the mean KL(π ‖ π')."""
        actor, sample, old = self.actor, self.sample, self.policy
        z = actor.parameters_at(torch.from_numpy(self.codes), actor.dtype)
        new, totals = actor.actions.policy(z, self.mask), sample.totals(len(z)).to(z)
        actions = torch.from_numpy(sample.actions).to(z.device)
        change = new[sample.rows].log_prob(actions) - old[sample.rows].log_prob(actions)
        gain = change.sum(1).expm1() @ torch.from_numpy(sample.weights * sample.gains).to(z)
        gain -= self.penalty * totals @ new.kl(old).sum(1)
        return float(gain), float(totals @ old.kl(new).sum(1))

    def search(self, region: TrustRegion, direction: Tensor, curvature: float) -> Move:
        """Move θ. Then let the normalisation, which moves the policy too, catch up within what is
        left of the trust region, at no more than half of the gain."""
        move = region.search(trainable(self.actor.network), direction, curvature, self)
        features = self.actor.features
        if features.moments is not None and not move.rejected:
            centre, spread = features.centre.clone(), features.spread.clone()
            for fraction in _FRACTIONS:
                features.follow(fraction)
                gain, kl = self()
                if region.admits(gain - move.gain / 2, kl):
                    return replace(move, gain=gain, kl=kl)
                features.centre.copy_(centre)
                features.spread.copy_(spread)
        return move
