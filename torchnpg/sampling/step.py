"""The record of one sampled step."""

from dataclasses import dataclass, field

import numpy as np

from torchnpg.checkers.certificate import Certificate
from torchnpg.fisher_matrix.solvers.result import CGResult


@dataclass(frozen=True, repr=False)
class SampledStep:
    """What one batch and its update did.

    Attributes:
        env_steps: the transitions of all batches so far.
        returns, lengths: of the episodes that ended in this batch; undiscounted, with no entropy.
        entropy, kl_to_reference: of the policy that acted, averaged over the batch's states.
        kl: KL(before ‖ after), averaged with the weights of F.
        size: the multiple of `cg.direction` that was added to θ, comparable with η.
        explained_variance: the critic's, on this batch before it was fitted to it.
        cg: the solve for the natural gradient. It and `size` are None for another update rule.
        cosine: for a known model, between the update and the exact natural gradient, in the
            metric of the exact F before the step.
        scale, clipped: for Box actions, the geometric mean of σ in the policy's units, and the
            share of the drawn entries that lay outside the bounds.
        info: the batch's mean of each key of `info` that was asked for and seen.
        certificate: the check of the advantages, F̂, ĝ and the solve, if `certify` was set.
        metrics: the update rule's own numbers.
    """

    env_steps: int
    returns: tuple[float, ...]
    lengths: tuple[int, ...]
    entropy: float
    kl: float
    kl_to_reference: float | None
    cg: CGResult | None
    size: float | None
    backtracks: int
    rejected: bool
    explained_variance: float
    seconds: float
    cosine: float | None
    scale: float | None = None
    clipped: float | None = None
    info: dict[str, float] = field(default_factory=dict)
    certificate: Certificate | None = None
    metrics: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        details = [f"env_steps={self.env_steps}", f"episodes={len(self.returns)}"]
        details += [f"return={np.mean(self.returns):.4g}"] if self.returns else []
        details += [
            f"entropy={self.entropy:.3g}",
            "rejected" if self.rejected else f"kl={self.kl:.3g}",
        ]
        details += [] if self.cosine is None else [f"cosine={self.cosine:.3f}"]
        return f"SampledStep({', '.join(details)})"
