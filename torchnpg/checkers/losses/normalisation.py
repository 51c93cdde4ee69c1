"""Experiments on how the weight of a completion depends on the lengths and the rewards."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchnpg.checkers.losses.oracle import Fit, fit_terms, term_gradients
from torchnpg.checkers.losses.probe import LARGE_REWARD, Finding, LossProbe
from torchnpg.checkers.losses.recipes import Recipe
from torchnpg.checkers.losses.tree import Scenario

LENGTH = Finding(
    "length",
    "Each completion is divided by its own length, as in GRPO. Short completions then count for "
    "more: good ones are pushed to be short, and bad ones to be long. A mean of micro-batch means "
    "does the same if each micro-batch is one completion.",
    is_choice=True,
)
TOKEN_MEAN = Finding(
    "token_mean",
    "The sum is divided by the number of tokens, as in DAPO. Groups of short completions then "
    "count for more. The effect shrinks as the batch grows.",
    is_choice=True,
)
DEVIATION = Finding(
    "deviation",
    "The advantages are divided by a deviation, as in GRPO. Groups with nearly equal rewards then "
    "count for more, and the weight of a KL in the loss is relative to that deviation and not to "
    "the rewards.",
    is_choice=True,
)
_UNCENTRED = Finding(
    "uncentred",
    "The rewards are divided by their deviation without subtracting the group's mean. The "
    "deviation depends on each completion, so a constant that is added to every reward then "
    "changes the expected gradient.",
)


def of_recipe(recipe: Recipe) -> list[Finding]:
    """Name the steps of a recipe that bias the gradient."""
    findings = {"": [], "length": [LENGTH]}.get(recipe.divisor, [TOKEN_MEAN])
    if recipe.deviation:
        findings += [DEVIATION] if recipe.mean else [DEVIATION, _UNCENTRED]
    return findings


def with_baseline_noted(probe: LossProbe, findings: list[Finding]) -> list[Finding]:
    """Return the findings, of which the first choice says if the advantages are not centred."""
    first = next((x for x in findings if x.is_choice), None)
    if first is None:
        return findings
    groups = probe.groups(probe.full_length)
    shifted = replace(probe.with_critic, rewards=probe.scenario.rewards + 1)
    gradients, expected = (
        probe.gradients.of_groups(x, groups) for x in (shifted, probe.with_critic)
    )
    if (gradients - expected).norm() <= max(0.01, 4 * probe.tolerance) * expected.norm():
        return findings
    note = " The advantages are not centred, so the size of this bias depends on the baseline."
    return [replace(x, text=x.text + note) if x is first else x for x in findings]


def undone(probe: LossProbe, scenario: Scenario, choices: list[Finding]) -> Fit:
    """Fit the terms to the expected gradient, with any division by lengths or tokens undone."""
    scenario = replace(scenario, times_length=LENGTH in choices)
    moments = probe.gradients.moments(scenario, times_tokens=TOKEN_MEAN in choices)
    size = max(math.sqrt(moments.variance), probe.typical_size / 10)
    is_zero = moments.mean.norm() <= probe.tolerance * size
    terms = term_gradients(probe.tree, replace(scenario, rewards=probe.scenario.rewards))
    return fit_terms(0 * moments.mean if is_zero else moments.mean, terms, probe.tolerance)


def mean_divisor(probe: LossProbe, choices: list[Finding]) -> float:
    """Return the mean of the count that `undone` multiplies by."""
    length = (probe.tree.log_probs(probe.scenario.policy).exp() * probe.tree.lengths).sum().item()
    if TOKEN_MEAN in choices:
        return length * probe.gradients.size
    return length if LENGTH in choices else 1.0


def length_weights(probe: LossProbe) -> Iterator[Finding]:
    """Name a division by each completion's length, by a group's tokens or by a micro-batch's."""
    groups = probe.groups(range(len(probe.tree.completions)))
    lengths = probe.tree.lengths[groups].double()
    size = probe.gradients.size
    pools = []  # for each member, the number of those whose total length divides its weight
    for member in range(size):
        weights = torch.stack([weight(probe, group, member) for group in groups])
        pool = _pool_size(probe, weights, lengths, member)
        if pool is None and divides_by_deviation(probe):
            whitened = _whitened_over_tokens(lengths, member)
            pool = next(
                filter(None, (_pool_size(probe, weights / x, lengths, member) for x in whitened)),
                None,
            )
        if not pool:
            return
        pools.append(pool)
    if max(pools) == 1:
        yield LENGTH
    elif min(pools) == size:
        yield TOKEN_MEAN
    else:
        yield Finding(
            "micro_batches",
            "It is a mean of micro-batch means: a token's weight depends on which completions "
            "share its micro-batch. Sum over all tokens, and divide once by the whole count.",
            hides_others=True,
        )


def _pool_size(probe: LossProbe, weights: Tensor, lengths: Tensor, member: int) -> int | None:
    """Return how many members' total length divides these weights.

    It is 0 if the weights are constant, and None if no set of members explains them.
    """
    if _is_constant(probe, weights):
        return 0
    others = [i for i in range(lengths.shape[1]) if i != member]
    for count in range(lengths.shape[1]):
        for subset in itertools.combinations(others, count):
            if _is_constant(probe, weights * lengths[:, [member, *subset]].sum(1)):
                return 1 + count
    return None


def _whitened_over_tokens(lengths: Tensor, member: int) -> list[Tensor]:
    """Return the advantage of the one rewarded member, if it is standardised over all tokens.

    The two results are without and with Bessel's correction.
    """
    total = lengths.sum(1)
    advantage = (total / lengths[:, member] - 1).sqrt()
    return [advantage, advantage * (1 - 1 / total).sqrt()]


def weight(probe: LossProbe, group: Tensor, member: int) -> Tensor:
    """Return the multiple of a member's own score that a reward for it alone adds."""
    gradient = probe.reward_term(group, member, LARGE_REWARD, probe.at_reference)
    to_end = (probe.tree.lengths[group, None] - 1 - torch.arange(probe.tree.ids.shape[1])).clamp(
        min=0
    )
    shares = probe.lam ** to_end.double()
    scores = (shares[..., None, None] * probe.token_scores[group]).sum(1).flatten(1).T
    return (torch.linalg.pinv(scores) @ gradient.flatten())[member]


def divides_by_deviation(probe: LossProbe) -> bool:
    """Return whether the gradient stays the same when the rewards are scaled."""
    group = probe.lone_group(probe.full_length[0])
    small, large = (
        probe.reward_term(group, 0, factor * LARGE_REWARD, probe.at_reference).norm()
        for factor in (1, 2)
    )
    if not (small > 0 and abs(large / small - 1) < 0.05):
        return False
    # Clipping the rewards would look the same so far, but not for small ones.
    tiny = probe.reward_term(group, 0, 0.1, probe.at_reference).norm()
    return bool(tiny > small / 2)


def _is_constant(probe: LossProbe, values: Tensor) -> bool:
    return bool(values.max() - values.min() <= max(1e-3, 2 * probe.tolerance) * values.abs().max())
