"""Rebuilding a loss's gradient, group by group, from the usual ways to normalise advantages.

A division by a deviation cannot be undone in the expectation. So it is named as the cause of a bias
only if one of these recipes gives the loss's own gradient on every group that is tried.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpg.checkers.losses.probe import LossProbe
from torchnpg.checkers.losses.tree import Scenario

_HUGE = 1e4  # times the rewards, so that a small number which is added to a deviation is lost
_MOST_ADDED = 0.1  # to a deviation


@dataclass(frozen=True)
class Recipe:
    """How a loss gets from rewards to the weight of each token's score.

    Attributes:
        lam: the λ of GAE. At 1, with no values, a token's advantage is its return.
        over: whether means and deviations are taken over the "completions" or the "tokens".
        mean, deviation: "" if it is not used, or else whether it is of the "group" or the "batch".
        divisor: "", a completion's own "length", or the tokens of the "group" or the "batch".
        has_bessel: whether a deviation over tokens divides by their number less 1.
        is_centred_first: whether the batch's deviation is taken once each group is centred.
        scale: the constant factor on all of it.
    """

    lam: float
    uses_values: bool
    over: str
    mean: str
    deviation: str
    divisor: str
    has_bessel: bool = False
    is_centred_first: bool = False
    scale: float = 1.0


def find_recipe(probe: LossProbe, groups: Tensor) -> Recipe | None:
    """Return the recipe that gives the rewards' part of the gradient, where the KL is 0.

    `groups` is [n, G], or [n, prompts·G] to try each prompt with a group of its own.
    """
    scenario = replace(probe.at_reference, rewards=_HUGE * probe.scenario.rewards)
    scenario = replace(scenario, critic_tau=probe.tau if probe.reads_values else None)
    actual = _beyond_idle(probe, scenario, groups, probe.at_reference)
    is_pooled = groups.shape[1] > probe.gradients.size or probe.gradients.layout.prompts > 1
    for recipe in _recipes(probe, ("group", "batch") if is_pooled else ("group",)):
        rebuilt, _ = _gradients(probe, recipe, scenario, groups, 0.0, False)
        scale = ((rebuilt * actual).sum() / rebuilt.square().sum()).item()
        error = (scale * rebuilt - actual).norm()
        if error <= max(probe.tolerance, 1e-4) * actual.norm() and actual.any():
            return replace(recipe, scale=scale)
    return None


def holds_with(probe: LossProbe, recipe: Recipe, tau: float) -> bool:
    """Return whether the recipe holds on real batches, with τ·log(π/π_ref) taken from the rewards.

    At τ = 0 the loss may add terms that do not depend on the rewards. Otherwise those terms must
    not depend on the reference either.
    """
    groups = probe.groups(range(len(probe.tree.completions)))
    scenario = replace(probe.scenario, critic_tau=probe.tau if recipe.uses_values else None)
    actual = _beyond_idle(probe, scenario, groups, probe.at_reference if tau else probe.scenario)
    slack = max(probe.tolerance, 1e-4)
    for is_per_token in (False, True):
        rebuilt, deviations = _gradients(probe, recipe, scenario, groups, tau, is_per_token)
        rebuilt *= recipe.scale
        # A small number that is added to the deviation shrinks a group's gradient as a whole.
        shrunk = (rebuilt * actual).sum(1) / rebuilt.square().sum(1)
        least = deviations / (deviations + _MOST_ADDED) if recipe.deviation else 1 + 0 * shrunk
        shrunk = torch.maximum(shrunk.nan_to_num(1.0), least).clamp(max=1)
        if (shrunk[:, None] * rebuilt - actual).norm() <= slack * actual.norm():
            return True
    return False


def _recipes(probe: LossProbe, pools: tuple[str, ...]) -> Iterator[Recipe]:
    """Yield the recipes, with the more usual ones first."""
    for over, deviation, mean, divisor in itertools.product(
        ("completions", "tokens"), (*pools, ""), (*pools, ""), ("", "length", *pools)
    ):
        recipe = Recipe(probe.lam, probe.reads_values, over, mean, deviation, divisor)
        yield recipe
        if over == "tokens" and deviation:
            yield replace(recipe, has_bessel=True)
        if (over, mean, deviation) == ("completions", "group", "batch"):
            yield replace(recipe, is_centred_first=True)


def _beyond_idle(probe: LossProbe, scenario: Scenario, groups: Tensor, idle: Scenario) -> Tensor:
    """Return the first prompt's gradients [n, R·V], less those of `idle` with no rewards."""
    idle = replace(idle, rewards=torch.zeros_like(idle.rewards))
    busy, rest = (probe.gradients.by_prompt(x, groups)[:, 0] for x in (scenario, idle))
    return (busy - rest).flatten(1)


def _gradients(
    probe: LossProbe,
    recipe: Recipe,
    scenario: Scenario,
    groups: Tensor,
    tau: float,
    is_per_token: bool,
) -> tuple[Tensor, Tensor]:
    """Return the recipe's gradient [n, R·V] for the first prompt, and its deviation [n]."""
    tree = probe.tree
    size = probe.gradients.size
    groups = probe.gradients.for_each_prompt(groups)
    mask = tree.mask[groups]
    advantages = _gae(probe, scenario, recipe.lam, tau, is_per_token)[groups]
    counted = mask if recipe.over == "tokens" else pad(mask[..., :1], (0, mask.shape[2] - 1))

    def total(x: Tensor, pool: str) -> Tensor:
        return (x if pool == "batch" else x[:, :size]).sum((1, 2), keepdim=True)

    def mean(x: Tensor, pool: str) -> Tensor:
        return total(x * counted, pool) / total(counted, pool)

    weights = advantages[:, :size] - (mean(advantages, recipe.mean) if recipe.mean else 0)
    deviation = torch.ones_like(mask[:, :1, :1])
    if recipe.deviation:
        centred = advantages - mean(advantages, recipe.deviation)
        if recipe.is_centred_first:
            by_group = advantages.unflatten(1, (-1, size))
            centred = (by_group - by_group[..., :1].mean(2, keepdim=True)).flatten(1, 2)
        deviation = mean(centred.square(), recipe.deviation).sqrt()
        if recipe.has_bessel:
            deviation = deviation / (1 - 1 / total(counted, recipe.deviation)).sqrt()
    if recipe.divisor:
        is_own = recipe.divisor == "length"
        weights /= mask[:, :size].sum(2, keepdim=True) if is_own else total(mask, recipe.divisor)
    weights = (weights / deviation).nan_to_num(0.0, 0.0, 0.0)
    scores = probe.token_scores[groups[:, :size]]
    return torch.einsum("ngt,ngtrv->nrv", weights, scores).flatten(1), deviation.flatten()


def _gae(
    probe: LossProbe, scenario: Scenario, lam: float, tau: float, is_per_token: bool
) -> Tensor:
    """Return the advantages [C, T] by GAE. The KL is charged at each token, or all at the last."""
    tree = probe.tree
    is_last = tree.mask - pad(tree.mask[:, 1:], (0, 1))
    kl = tree.token_kl(scenario.policy, scenario.reference)
    rewards = is_last * scenario.rewards[:, None]
    rewards = rewards - tau * (kl if is_per_token else is_last * kl.sum(1, keepdim=True))
    values = tree.values(scenario) * tree.mask
    errors = rewards + pad(values[:, 1:], (0, 1)) - values
    steps = torch.arange(errors.shape[1])
    return errors @ (lam ** (steps[:, None] - steps).clamp(min=0).double()).tril()
