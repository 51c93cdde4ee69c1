"""Experiments on how a loss weights a batch that an older policy drew."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnpg.checkers.losses.expectation import PRECISION
from torchnpg.checkers.losses.probe import LARGE_REWARD, Finding, LossProbe

_KNOWN_WEIGHTS = {
    "none": Finding(
        "no_importance_weight",
        "The reward has no importance weight, so the loss is for fresh batches only.",
    ),
    "token": Finding(
        "token_ratio",
        "Each token is weighted by its own ratio, as in PPO, and not by the whole completion's. "
        "That lowers the variance, and is right only near the older policy.",
        is_choice=True,
    ),
    "mean": Finding(
        "mean_ratio",
        "Completions are weighted by the geometric mean of their ratios, as in GSPO. That lowers "
        "the variance, and is right only near the older policy.",
        is_choice=True,
    ),
    "prefix": Finding(
        "prefix_ratio",
        "Each token is weighted by the ratio of the completion up to it. That lowers the "
        "variance, and is right only near the older policy, as the reward depends on later tokens.",
        is_choice=True,
    ),
    "inverted": Finding(
        "inverted_ratio",
        "The importance weight is upside down: it must be exp(log_probs - old_log_probs).",
    ),
    "": Finding("unexplained", "Its importance weight is of no kind known here."),
}


def weights(probe: LossProbe) -> Iterator[Finding]:
    """Name the importance weights of the reward and of the KL, and their clipping."""
    kind = importance_weight(probe, "reward")
    if kind in _KNOWN_WEIGHTS:
        yield _KNOWN_WEIGHTS[kind]
    is_weighted = kind not in ("none", "inverted", "")
    if is_weighted and _clips(probe):
        text = "The ratio is clipped, which holds back tokens that have already moved far."
        yield Finding("clipping", text, is_choice=True)
    elif is_weighted and _clips_from_below(probe):
        yield Finding(
            "clip_side",
            "The clip acts on the wrong side: a good token that has become less likely gets no "
            "gradient, and one that has become far more likely is pushed on. Take the minimum of "
            "the two objectives, or the maximum of the two losses.",
        )
    if _measures_kl_at_old_policy(probe):
        text = (
            "The KL is that of the older policy, from old_log_probs, so the penalty lags behind "
            "the policy. That is right only near the older policy."
        )
        yield Finding("old_kl", text, is_choice=True)
    elif kind != "none" and importance_weight(probe, "kl") == "none":
        yield Finding(
            "kl_without_importance_weight",
            "The KL term has no importance weight, so it is an average under the older policy. "
            "Multiply it by the ratio, as the reward term is.",
        )


def importance_weight(probe: LossProbe, term: str) -> str:
    """Return the kind of importance weight.

    It is "none", "token", "prefix", "sequence", "mean" (the geometric one), "inverted", or "" for
    anything else.
    """
    length = probe.tree.ids.shape[1]
    powers = [_power_of_ratio(probe, term, position, 0.01) for position in range(3)]
    patterns = {
        "none": (0, 0, 0),
        "token": (0, 1, 0),
        "prefix": (1, 1, 0),
        "sequence": (1, 1, 1),
        "mean": (1 / length,) * 3,
    }
    for name, pattern in patterns.items():
        if np.allclose(powers, pattern, atol=0.02):
            return name
        if np.allclose(powers, np.negative(pattern), atol=0.02):
            return "inverted"
    return ""


def _power_of_ratio(probe: LossProbe, term: str, position: int, change: float) -> float:
    """Return the power of one token's ratio π/π_old in the gradient at the second token."""
    completion = probe.full_length[0]
    row = probe.tree.rows[completion, position]
    token = probe.tree.ids[completion, position]
    old_policy = probe.scenario.policy.clone()
    old_policy[row, token] -= change
    log_ratio = (probe.scenario.policy.log_softmax(1) - old_policy.log_softmax(1))[row, token]
    group = probe.lone_group(completion)
    before, after = (
        probe.term(term, group, old)[probe.tree.rows[completion, 1]].norm()
        for old in (None, old_policy)
    )
    return ((after / before).log() / log_ratio).item()


def _clips(probe: LossProbe) -> bool:
    """Return whether a large ratio scales the gradient by another power than a small one does."""
    (x0, y0), (x1, y1), (x2, y2) = (_response(probe, change) for change in (0.0, 0.01, 12.0))
    return bool((y2 - y0) / (x2 - x0) < 0.7 * (y1 - y0) / (x1 - x0))


def _clips_from_below(probe: LossProbe) -> bool:
    """Return whether a rewarded token loses its gradient once its ratio is well below 1."""
    (x0, y0), (x1, y1) = (_response(probe, change) for change in (0.0, -12.0))
    return bool(y1 - y0 < x1 - x0 + math.log(0.01))


def _response(probe: LossProbe, change: float) -> tuple[Tensor, Tensor]:
    """Lower a rewarded token's logit in the older policy by `change`.

    Return the log of the ratio, up to a constant, and the log of the gradient's length there.
    """
    completion = probe.full_length[0]
    group = probe.lone_group(completion)
    row = probe.tree.rows[completion, 1]
    rewards = torch.zeros_like(probe.scenario.rewards)
    rewards[completion] = LARGE_REWARD
    old_policy = probe.scenario.policy.clone()
    old_policy[row, probe.tree.ids[completion, 1]] -= change
    scenario = replace(probe.at_reference, old_policy=old_policy, rewards=rewards)
    gradient = probe.gradients.of_groups(scenario, group[None])[0, row]
    return -probe.tree.log_probs(old_policy)[completion], gradient.norm().log()


def _measures_kl_at_old_policy(probe: LossProbe) -> bool:
    """Return whether a policy that equals the reference is still penalised for the older policy."""
    idle = replace(probe.at_reference, rewards=torch.zeros_like(probe.scenario.rewards))
    older = replace(idle, old_policy=idle.policy + 0.05 * probe.noise)
    groups = probe.groups(probe.full_length)
    fresh, stale = (probe.gradients.of_groups(x, groups).norm() for x in (idle, older))
    return bool(stale > 1e-9 and fresh <= PRECISION * stale)
