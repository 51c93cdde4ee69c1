"""Experiments on the importance weights with which a loss allows for an older policy."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnpg.checkers.losses.probe import LARGE_REWARD, Finding, LossProbe
from torchnpg.checkers.losses.ratios import Clips, RatioTrials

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
    if probe.has_constant_ratio:
        text = (
            "It computes a weight from old_log_probs, but that weight is a constant. Look at the "
            "bounds of its clip, and at the two log-probabilities that it subtracts."
        )
        yield Finding("constant_ratio", text)
    elif kind in _KNOWN_WEIGHTS:
        yield _KNOWN_WEIGHTS[kind]
    if kind not in ("inverted", "") and probe.reads_old_policy:
        clips = RatioTrials(probe).clips(kind, importance_weight(probe, "kl"))
        if clips is None:
            text = "It uses old_log_probs otherwise than in a known weight with a known clip."
            yield Finding("unexplained", text)
        elif clips:
            yield _clipping(clips)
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


def _clipping(clips: Clips) -> Finding:
    """Name the clipping. It must not stop a token's way back alone, and let it run further off."""
    for is_good in (True, False):
        way_back = clips.get((is_good, not is_good))
        if way_back and not way_back.is_capped and (is_good, is_good) not in clips:
            sign, back, off = (
                ("positive", "less", "more") if is_good else ("negative", "more", "less")
            )
            return Finding(
                "clip_side",
                f"The clip acts on the wrong side for a {sign} advantage: a token that has become "
                f"{back} likely gets no gradient, and one that has become far {off} likely is "
                "pushed on. Multiply by the advantage first. Then take the minimum of the two "
                "objectives, or the maximum of the two losses.",
            )
    cases = [
        f"{'capped' if clip.is_capped else '0'} {'above' if is_above else 'below'} about "
        f"{clip.threshold:.2g} for a {'positive' if is_good else 'negative'} advantage"
        for (is_good, is_above), clip in clips.items()
    ]
    text = f"The ratio is clipped: its weight is {'; '.join(cases)}."
    if len(clips) == 4 and not any(clip.is_capped for clip in clips.values()):
        text += (
            " So a token gets no gradient even on its way back, which is a mask and not PPO's "
            "clip. If PPO was meant, the minimum with the unclipped objective is missing."
        )
    return Finding("clipping", text, is_choice=True)


def misused_ratio(probe: LossProbe) -> Iterator[Finding]:
    """Name a ratio that spoils fresh batches too: one to the reference, or one with a gradient."""
    if importance_weight(probe, "reward", "reference") not in ("none", ""):
        yield Finding(
            "reference_ratio",
            "The reward is weighted by a ratio to the reference. The ratio must be to the policy "
            "that drew the batch: use old_log_probs, not ref_log_probs.",
        )
    # The derivative of ratio·log π is (1 + log π) times the score, at a ratio of 1.
    completions = [x for x in probe.full_length if probe.tree.completions[x][0] == 1][:4]
    weights = torch.stack([probe.token_weights(x)[1:-1] for x in completions]).flatten()
    factors = 1 + probe.tree.token_log_probs(probe.scenario.policy)[completions, 1:].flatten()
    multiple = (weights @ factors) / (factors @ factors)
    if weights.any() and (multiple * factors - weights).norm() <= 0.02 * weights.norm():
        yield Finding(
            "weight_not_detached",
            "The importance weight multiplies log_probs, but is differentiated too. Detach it, as "
            "CISPO does, or leave out the log_probs.",
        )


def importance_weight(probe: LossProbe, term: str, table: str = "old_policy") -> str:
    """Return the kind of weight that a term has, as a ratio to the policy in `table`.

    It is "none", "token", "prefix", "sequence", "mean" (the geometric one), "inverted", or "" for
    anything else.
    """
    length = probe.tree.ids.shape[1]
    at = 1 if probe.lam > 0.1 else length - 1  # At λ = 0 a reward trains only the last token.
    positions = np.arange(length)
    patterns = {
        "none": 0 * positions,
        "token": positions == at,
        "sequence": positions >= 0,
        "prefix": positions <= at,
        "mean": (positions >= 0) / length,
    }
    change = min(max(0.01, 8 * probe.tolerance), 0.15)
    slack = 0.02 + 0.8 * probe.tolerance / change
    group = probe.lone_group(probe.full_length[0])
    row = probe.tree.rows[group[0], at]
    # A narrow clip, such as GSPO's, spares only one sign of the change for each sign of the reward.
    for gradient, signed in itertools.product(_parts(probe, term, table, group), (-change, change)):
        powers = []
        for position in range(length):
            other, log_ratio = _with_ratio(probe, position, signed)
            before, after = (gradient(x)[row].norm() for x in (probe.scenario.policy, other))
            powers.append(((after / before).log() / log_ratio).item())
        for name, pattern in patterns.items():
            if np.allclose(powers, pattern.astype(float), atol=slack):
                return name
            if np.allclose(powers, -pattern.astype(float), atol=slack):
                return "inverted"
    return ""


def _parts(
    probe: LossProbe, term: str, table: str, group: Tensor
) -> list[Callable[[Tensor], Tensor]]:
    """Return ways to get a term's gradient [R, V], given the logits that `table` names."""
    if table == "reference":
        return [
            lambda x: probe.reward_term(
                group, 0, LARGE_REWARD, replace(probe.scenario, reference=x)
            )
        ]

    def paid(old_policy: Tensor) -> Tensor:
        idle = replace(probe.at_reference, rewards=torch.zeros_like(probe.scenario.rewards))
        rewards = idle.rewards.index_fill(0, group[0], LARGE_REWARD)
        scenarios = replace(idle, rewards=rewards, old_policy=old_policy), idle
        return torch.sub(*(probe.gradients.of_groups(x, group[None])[0] for x in scenarios))

    return [partial(probe.term, term, group), *[paid] * (term == "reward")]


def _with_ratio(probe: LossProbe, position: int, change: float) -> tuple[Tensor, Tensor]:
    """Return logits that give one token a log-ratio of about `change`, and that log-ratio."""
    completion = probe.full_length[0]
    row = probe.tree.rows[completion, position]
    token = probe.tree.ids[completion, position]
    other = probe.scenario.policy.clone()
    other[row, token] -= change / (1 - other[row].softmax(0)[token])
    return other, (probe.scenario.policy.log_softmax(1) - other.log_softmax(1))[row, token]


def _measures_kl_at_old_policy(probe: LossProbe) -> bool:
    """Return whether, with no rewards, the loss reads only log π_old − log π_ref."""
    idle = replace(probe.at_reference, rewards=torch.zeros_like(probe.scenario.rewards))
    moved = idle.policy + 0.05 * probe.noise
    older = replace(idle, old_policy=moved)
    groups = probe.groups(probe.full_length)
    fresh, stale, both = (
        probe.gradients.of_groups(x, groups) for x in (idle, older, replace(older, reference=moved))
    )
    change = (stale - fresh).norm()
    return bool(change > 1e-9 and (both - fresh).norm() <= probe.tolerance * change)
