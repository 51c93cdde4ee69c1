"""Experiments on what a batch holds beside one group: other prompts, a tool's output, a critic."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torchnpg.checkers.losses.probe import Finding, LossProbe
from torchnpg.checkers.losses.recipes import find_recipe
from torchnpg.checkers.losses.tree import IN_PROMPT

_CRITIC_ERROR = 0.3


def other_prompts(probe: LossProbe) -> Iterator[Finding]:
    """Name how one prompt's gradient depends on the groups of the others.

    All other experiments give every prompt the same group, where that cannot show.
    """
    gradients = probe.gradients
    if gradients.layout.prompts == 1:
        return
    everything = range(len(probe.tree.completions))
    groups = torch.cat([probe.groups(everything) for _ in range(gradients.layout.prompts)], 1)
    tokens = probe.tree.lengths[groups].sum(1).double()
    mixed = gradients.by_prompt(probe.scenario, groups)
    for prompt, group in enumerate(groups.split(gradients.size, 1)):
        alone = gradients.by_prompt(probe.scenario, group)[:, prompt]
        share = probe.tree.lengths[group].sum(1) * gradients.layout.prompts / tokens
        is_token_mean = probe.is_close(mixed[:, prompt], share[:, None, None] * alone)
        if not (probe.is_close(mixed[:, prompt], alone) or is_token_mean):
            break
    else:
        return
    recipe = find_recipe(probe, groups)
    if recipe is None or "batch" not in (recipe.mean, recipe.deviation):
        yield Finding(
            "unexplained", "One prompt's gradient depends on the others, in no known way."
        )
        return
    if recipe.mean == "batch":
        text = (
            "The advantages are centred across prompts, and not within each. A prompt's difficulty "
            "then stays in them, which raises the variance."
        )
        yield Finding("batch_mean", text, is_choice=True)
    if recipe.deviation == "batch":
        text = "The deviation that divides the advantages is taken across prompts, not within each."
        yield Finding("batch_deviation", text, is_choice=True)


def tool_output(probe: LossProbe) -> Iterator[Finding]:
    """Name a tool's token that changes the gradient. The policy did not choose it."""
    if not probe.gradients.layout.tools:
        return
    groups = probe.groups(range(len(probe.tree.completions)))
    plain = replace(probe.scenario, old_policy=probe.scenario.policy + 0.05 * probe.noise)
    shown = replace(plain, tool="shown")
    other_policy = plain.policy.clone()
    other_policy[IN_PROMPT] += probe.noise[IN_PROMPT]
    expected, actual, masked, with_other_logits = (
        probe.gradients.of_groups(scenario, groups)
        for scenario in (
            plain,
            shown,
            replace(plain, tool="masked"),
            replace(shown, policy=other_policy),
        )
    )
    if probe.is_close(actual, expected):
        return
    if probe.uses(actual, IN_PROMPT) or not probe.is_close(with_other_logits, actual):
        yield Finding(
            "tool_tokens",
            "A tool's output is in the loss, its ratio or its KL, though the policy did not choose "
            "it. Use batch.action_mask in the place of batch.mask.",
        )
    elif probe.is_close(masked, expected):
        yield Finding(
            "tool_length",
            "A tool's output is left out of the terms, but not of a count that weights them. Count "
            "with batch.action_mask too.",
        )
    else:
        yield Finding("unexplained", "A tool's output changes its gradient, in no known way.")


def bootstrapping(probe: LossProbe) -> Iterator[Finding]:
    """Name GAE with λ < 1, and measure what an inexact critic would cost it.

    Exact values hide most mistakes in GAE, so a loss that relies on them must equal it in full.
    """
    if probe.lam == 1 and not probe.reads_values:
        return
    if not probe.reads_values:
        text = (
            f"A token's reward shrinks by {probe.lam:.3g} for each token before the end, as in GAE "
            "with no critic, or with a discount."
        )
        yield Finding("gae", text, is_choice=True)
        return
    exact, inexact = (
        probe.gradients.moments(replace(probe.with_critic, critic_error=error)).mean.flatten()
        for error in (0.0, _CRITIC_ERROR)
    )
    if probe.lam == 1 and probe.is_close(inexact, exact):
        return  # The values are only a baseline.
    if find_recipe(probe, probe.groups(range(len(probe.tree.completions)))) is None:
        text = "Its expected gradient depends on the critic, but not as GAE's does for any lambda."
        yield Finding("unexplained", text)
        return
    if probe.lam == 1:
        return
    cosine = torch.cosine_similarity(exact, inexact, 0).item()
    text = (
        f"It is GAE with lambda = {probe.lam:.3g}, which lowers the variance but relies on the "
        f"critic. With values that are off by up to {_CRITIC_ERROR:g}, its expected gradient has a "
        f"cosine of {cosine:.4f} with that for exact ones."
    )
    yield Finding("gae", text, is_choice=True)
