"""Experiments on which logits a loss reads: shifts, padding, masks and the temperature."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchnpg.checkers.losses.expectation import NotFinite
from torchnpg.checkers.losses.probe import Finding, LossProbe
from torchnpg.checkers.losses.tree import AFTER_END, EOS, IN_PROMPT

_NEVER = -1000.0  # a logit whose inverse probability overflows in float64


def misplaced_tokens(probe: LossProbe) -> Iterator[Finding]:
    """Name shifted logits, a shifted mask, a dropped end token, or padding that leaks."""
    unpadded = probe.gradients.of_groups(probe.scenario, probe.groups(probe.full_length))
    if probe.uses(unpadded, AFTER_END):
        yield Finding(
            "shift",
            "The logits are shifted by one: the loss reads those after the last token. The "
            "logits at position t are for token t + 1, so use logits[:, prompt_length - 1 : "
            "-1].",
        )
    elif probe.uses(unpadded, IN_PROMPT):
        yield Finding(
            "shift",
            "The logits or the mask are shifted by one: the loss trains a position inside the "
            "prompt. A completion's logits are logits[:, prompt_length - 1 : -1].",
        )
    elif _depends_on_padding(probe, "reference", probe.groups(probe.full_length)):
        yield Finding(
            "shift",
            "The reference's logits are shifted by one: the loss reads those after the last "
            "token. Slice them as the policy's are, by logits[:, prompt_length - 1 : -1].",
        )
    else:
        dropped = list(_dropped_tokens(probe))
        yield from dropped
        if _reads_padding(probe) and not any(x.name == "mask_shift" for x in dropped):
            yield Finding(
                "padding",
                "Padding leaks into the loss: its gradient depends on positions after the end "
                "token. Multiply every per-token term by the mask, and check that the mask is "
                "not too long by one.",
            )


def padding_in_ratio(probe: LossProbe) -> Iterator[Finding]:
    """Name padding that leaks through the older policy's log-probabilities."""
    if _depends_on_padding(probe, "old_policy", probe.groups(range(len(probe.tree.completions)))):
        yield Finding(
            "padding",
            "Padding leaks into the importance weight. Multiply log_probs - old_log_probs by the "
            "mask before summing it.",
        )


def _depends_on_padding(probe: LossProbe, table: str, groups: Tensor) -> bool:
    """Return whether one of the scenario's tables is read after the end of a completion."""
    logits = getattr(probe.scenario, table).clone()
    logits[AFTER_END] += 0.1 * probe.noise[AFTER_END]
    other = replace(probe.scenario, **{table: logits})
    return not probe.is_close(
        *(probe.gradients.of_groups(x, groups) for x in (other, probe.scenario))
    )


def _reads_padding(probe: LossProbe) -> bool:
    groups = probe.groups(range(len(probe.tree.completions)))
    gradients = probe.gradients.of_groups(probe.scenario, groups)
    change = torch.zeros(probe.tree.shape, dtype=torch.float64)
    change[AFTER_END, EOS] = 1.0
    other = replace(probe.moved(change), reference=probe.scenario.reference - change)
    is_same = probe.is_close(probe.gradients.of_groups(other, groups), gradients)
    return probe.uses(gradients, AFTER_END) or not is_same


def _dropped_tokens(probe: LossProbe) -> Iterator[Finding]:
    """Look for a position at which the reward, or the KL, trains nothing."""
    length = probe.tree.ids.shape[1]
    running = probe.tree.completions.index((1,) * length)
    ending = probe.tree.completions.index((1,) * (length - 1) + (EOS,))
    last_row = probe.tree.last_row(running)
    for term in ("reward", "kl"):
        gradient = probe.term(term, probe.lone_group(running))
        if not probe.uses(
            gradient, 1
        ):  # The term is absent: even the middle token has no gradient.
            continue
        if not (probe.uses(gradient, 0) and probe.uses(gradient, last_row)):
            which = "last" if probe.uses(gradient, 0) else "first"
            text = f"The mask is off by one: the {term} term leaves out the {which} token."
            yield Finding("mask_shift", text)
            return
        if not probe.uses(probe.term(term, probe.lone_group(ending)), last_row):
            yield Finding(
                "end_token",
                f"The end token is dropped from the {term} term, so the model does not learn "
                "when to stop. A mask made from ids != pad_token_id does that if padding and "
                "end share an id.",
            )
            return


def temperature(probe: LossProbe) -> Iterator[Finding]:
    """Name log-probabilities that are not those of the sampling temperature."""
    groups = probe.groups(range(len(probe.tree.completions)))
    at_one = probe.gradients.of_groups(replace(probe.scenario, temperature=1.0), groups)
    if not probe.is_close(probe.gradients.of_groups(probe.scenario, groups), at_one):
        yield Finding(
            "temperature",
            "The temperature is left out of the log-probabilities, or is applied twice: they "
            "are not those of the policy that sampled. Divide the logits once by "
            "batch.temperature, or pass temperature=1 if you never use another.",
        )


def overflow_at_padding(probe: LossProbe) -> Iterator[Finding]:
    """Name a term that is NaN where a model finds its padding very unlikely, as real ones do."""
    groups = probe.groups(range(len(probe.tree.completions)))
    change = torch.zeros(probe.tree.shape, dtype=torch.float64)
    change[AFTER_END, EOS] = _NEVER
    reference = probe.scenario.reference + change
    try:
        for scenario in (probe.moved(change), replace(probe.scenario, reference=reference)):
            probe.gradients.of_groups(scenario, groups)
    except NotFinite:
        yield Finding(
            "padding",
            "Its gradient is NaN once a log-probability at padding is very low. An exponential "
            "overflows there, and inf times a mask of 0 is NaN. Mask the difference of the "
            "log-probabilities before taking its exponential.",
        )
