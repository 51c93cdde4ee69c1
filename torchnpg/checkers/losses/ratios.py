"""Verifying, token by token, that a loss uses `old_log_probs` as a known importance weight.

One member of each group gets other old log-probabilities. The change of the gradient then gives the
weight on each of its tokens. Every such weight must be the ratio itself, or past some threshold a
clipped one, and nothing else may change.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchnpg.checkers.losses.probe import LossProbe
from torchnpg.checkers.losses.tree import Scenario

_TRIALS = 168
_SIZES = (0.1, 0.3, 0.8, 2.5)  # of the random changes of a token's log-probability


@dataclass(frozen=True)
class Clip:
    """Beyond a ratio of about `threshold`, the weight is 0, or if `is_capped` a constant."""

    threshold: float
    is_capped: bool


# By whether a token's advantage is positive, and whether its ratio is above 1
Clips = dict[tuple[bool, bool], Clip]


def log_weights(kind: str, log_ratios: Tensor, mask: Tensor) -> Tensor:
    """Return the log of each token's importance weight, from the tokens' log-ratios [n, T]."""
    total = (log_ratios * mask).sum(1, keepdim=True).expand_as(mask)
    return {
        "none": 0 * total,
        "token": log_ratios,
        "prefix": (log_ratios * mask).cumsum(1),
        "sequence": total,
        "mean": total / mask.sum(1, keepdim=True),
    }[kind]


class RatioTrials:
    """Random groups, each with random ratios for one of its members."""

    def __init__(self, probe: LossProbe) -> None:
        self.probe = probe
        self.groups = probe.groups(range(len(probe.tree.completions)), _TRIALS)
        self.members = torch.arange(_TRIALS) % probe.gradients.size
        completions = self.groups[range(_TRIALS), self.members]
        self.mask = probe.tree.mask[completions]
        self.scores = probe.token_scores[completions].flatten(2).mT  # [n, R·V, T]
        rng = np.random.default_rng(0)
        shifts = rng.uniform(-1, 1, self.mask.shape) * rng.choice(_SIZES, (_TRIALS, 1))
        self.log_ratios = torch.from_numpy(shifts) * self.mask
        self.slack = max(3e-3, 10 * probe.tolerance)

    def clips(self, reward_kind: str, kl_kind: str) -> Clips | None:
        """Return how the loss clips, or None if it does anything else with the older policy."""
        probe = self.probe
        whole = [(1, probe.scenario)]
        for moves_reference in (False, True):  # A KL from the older policy then stays the same.
            clips = self._clips_of(whole, reward_kind, moves_reference)
            if clips is not None:
                return clips
        # A KL in the loss may have a weight of its own.
        no_rewards = torch.zeros_like(probe.scenario.rewards)
        reward = [(1, probe.at_reference), (-1, replace(probe.at_reference, rewards=no_rewards))]
        kl = [(1, replace(probe.scenario, rewards=no_rewards))]
        changes = (self._change(terms, self.log_ratios, False) for terms in (whole, reward + kl))
        if not probe.is_close(*changes) or kl_kind in ("", "inverted"):
            return None
        is_unclipped = self._clips_of(kl, kl_kind, False) == {}
        return self._clips_of(reward, reward_kind, False) if is_unclipped else None

    def _change(
        self, terms: list[tuple[int, Scenario]], log_ratios: Tensor, moves_reference: bool
    ) -> Tensor:
        """Return how these ratios change a signed sum of the scenarios' gradients, [n, R·V]."""
        offset = self.mask.new_zeros((*self.groups.shape, self.mask.shape[1]))
        offset[range(_TRIALS), self.members] = -log_ratios
        names = ["old_log_probs", *["ref_log_probs"] * moves_reference]
        of_groups = self.probe.gradients.of_groups
        changes = [
            sign
            * (of_groups(x, self.groups, dict.fromkeys(names, offset)) - of_groups(x, self.groups))
            for sign, x in terms
        ]
        return torch.stack(changes).sum(0).flatten(1)

    def _clips_of(
        self, terms: list[tuple[int, Scenario]], kind: str, moves_reference: bool
    ) -> Clips | None:
        change = self._change(terms, self.log_ratios, moves_reference)
        size = self.probe.gradients.of_groups(terms[0][1], self.groups).norm()
        if kind == "none":
            return {} if change.norm() <= self.probe.tolerance * size else None
        inverse = torch.linalg.pinv(self.scores)
        by_token = inverse @ change[..., None]
        left_over = (self.scores @ by_token)[..., 0] - change
        if left_over.norm() > self.probe.tolerance * (size + change.norm()):
            return None  # Something else than the member's own tokens has changed.

        # A token's advantage is its change at a ratio near 1, on the side that is not clipped.
        step = min(max(0.01, 8 * self.probe.tolerance), 0.15)
        step /= self.mask.shape[1] if kind in ("prefix", "sequence") else 1
        up, down = (
            (inverse @ self._change(terms, x, moves_reference)[..., None])[..., 0]
            / log_weights(kind, x, self.mask).expm1()
            for x in (step * self.mask, -step * self.mask)
        )
        advantages = torch.where(up.abs() < down.abs(), up, down).nan_to_num() * self.mask
        is_read = advantages.abs() > 0.1 * advantages.abs().mean()
        if not is_read.any():
            return None
        x = log_weights(kind, self.log_ratios, self.mask)[is_read]
        weights = 1 + by_token[..., 0][is_read] / advantages[is_read]
        clips: dict[tuple[bool, bool], Clip] = {}
        for is_good in (True, False):
            for is_above in (True, False):
                side = ((advantages[is_read] > 0) == is_good) & ((x > 0) == is_above)
                is_known, clip = self._shape(x[side], weights[side])
                if not is_known:
                    return None
                clips |= {(is_good, is_above): clip} if clip else {}
        return clips

    def _shape(self, x: Tensor, weights: Tensor) -> tuple[bool, Clip | None]:
        """Return whether the weights are exp(x) up to a threshold and constant beyond it."""
        order = x.abs().argsort()
        x, weights = x[order], weights[order]
        slack = self.slack * x.exp().clamp(min=1)
        follows = (weights - x.exp()).abs() <= slack
        if follows.all():
            return True, None
        first = int((~follows).nonzero()[0])
        last_weight = weights[-1].item()
        is_constant = (weights - last_weight).abs() <= slack
        is_borderline = (x - x[first]).abs() <= self.slack  # Rounding may put it on either side.
        if not (is_constant | (follows & is_borderline))[first:].all():
            return False, None
        if abs(last_weight) <= slack[-1] and weights[first].abs() <= slack[first]:
            return True, Clip(math.exp(x[first]), is_capped=False)
        is_continuous = min(1, math.exp(x[first])) - self.slack <= last_weight
        is_continuous &= last_weight <= max(1, math.exp(x[first])) + self.slack
        return is_continuous, Clip(last_weight, is_capped=True)
