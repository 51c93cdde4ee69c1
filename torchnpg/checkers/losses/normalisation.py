"""Experiments on how the weight of a completion depends on the lengths and the rewards."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchnpg.checkers.losses.expectation import PRECISION
from torchnpg.checkers.losses.oracle import fit_terms, term_gradients
from torchnpg.checkers.losses.probe import LARGE_REWARD, Finding, LossProbe


def length_weights(probe: LossProbe) -> Iterator[Finding]:
    """Name a division by each completion's length, by a group's tokens or by a micro-batch's."""
    groups = probe.groups(range(len(probe.tree.completions)))
    lengths = probe.tree.lengths[groups].double()
    size = probe.gradients.size
    pools = []  # for each member, the number of those whose total length divides its weight
    for member in range(size):
        weights = torch.stack([weight(probe, group, member) for group in groups])
        pool = _pool_size(weights, lengths, member)
        if pool is None and divides_by_deviation(probe):
            whitened = _whitened_over_tokens(lengths, member)
            pool = next(
                filter(None, (_pool_size(weights / x, lengths, member) for x in whitened)), None
            )
        if not pool:
            return
        pools.append(pool)
    if max(pools) == 1:
        text = (
            "Each completion is divided by its own length, as in GRPO. Short completions then "
            "count for more: good ones are pushed to be short, and bad ones to be long. A mean "
            "of micro-batch means does the same if each micro-batch is one completion."
        )
        yield Finding("length", text, is_choice=True)
    elif min(pools) == size:
        text = (
            "The sum is divided by the group's number of tokens, as in DAPO. Groups of short "
            "completions then count for more. The effect shrinks as the batch grows."
        )
        yield Finding("token_mean", text, is_choice=True)
    else:
        yield Finding(
            "micro_batches",
            "It is a mean of micro-batch means: a token's weight depends on which completions "
            "share its micro-batch. Sum over all tokens, and divide once by the whole count.",
        )


def _pool_size(weights: Tensor, lengths: Tensor, member: int) -> int | None:
    """Return how many members' total length divides these weights.

    It is 0 if the weights are constant, and None if no set of members explains them.
    """
    if _is_constant(weights):
        return 0
    others = [i for i in range(lengths.shape[1]) if i != member]
    for count in range(lengths.shape[1]):
        for subset in itertools.combinations(others, count):
            if _is_constant(weights * lengths[:, [member, *subset]].sum(1)):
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
    scores = probe.token_scores[group].sum(1).flatten(1).T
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


def deviation(probe: LossProbe) -> Iterator[Finding]:
    """Name a division by the deviation of the group's rewards."""
    if divides_by_deviation(probe):
        text = (
            "The advantages are divided by the group's deviation, as in GRPO. Groups with "
            "nearly equal rewards then count for more, and the weight of a KL in the loss is "
            "relative to that deviation and not to the rewards."
        )
        yield Finding("deviation", text, is_choice=True)
        if probe.gradients.size > 1 and not _is_centred(probe):
            yield Finding(
                "uncentred",
                "The rewards are divided by their deviation without subtracting the group's mean. "
                "The deviation depends on each completion, so a constant that is added to every "
                "reward then changes the expected gradient.",
            )


def _is_centred(probe: LossProbe) -> bool:
    groups = probe.groups(probe.full_length)
    scenario = probe.at_reference
    shifted = replace(scenario, rewards=scenario.rewards + 1)
    gradients, expected = (probe.gradients.of_groups(x, groups) for x in (shifted, scenario))
    return bool((gradients - expected).norm() <= 0.01 * expected.norm())


def explains_the_bias(probe: LossProbe, choices: list[Finding]) -> bool:
    """Return whether the loss would follow the reward, were it not for these choices."""
    names = {finding.name for finding in choices}
    times_length = "length" in names
    if "deviation" in names:
        # A group's deviation and its number of tokens each scale its whole gradient. So that must
        # be a positive multiple of the policy gradient with some baseline.
        scenario = replace(probe.at_reference, times_length=times_length)
        groups = probe.groups(range(len(probe.tree.completions)))
        coefficients, is_exact = probe.regress(scenario, groups, probe.reward_tables)
        return is_exact and bool((coefficients[:, 0] > 0).all())
    scenario = replace(probe.scenario, times_length=times_length)
    undone = probe.gradients.moments(scenario, times_tokens="token_mean" in names).mean
    terms = term_gradients(probe.tree, scenario)
    return fit_terms(undone, terms, PRECISION).unexplained <= PRECISION


def _is_constant(values: Tensor) -> bool:
    return bool(values.max() - values.min() <= 1e-3 * values.abs().max())
