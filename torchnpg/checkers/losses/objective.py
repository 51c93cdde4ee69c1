"""Experiments on which terms a loss follows: the reward, each kind of KL, and the entropy."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchnpg.checkers.losses.importance import importance_weight
from torchnpg.checkers.losses.normalisation import (
    LENGTH,
    TOKEN_MEAN,
    divides_by_deviation,
    mean_divisor,
    of_recipe,
    undone,
    weight,
)
from torchnpg.checkers.losses.oracle import Fit, fit_terms, term_gradients
from torchnpg.checkers.losses.probe import Finding, LossProbe
from torchnpg.checkers.losses.recipes import Recipe, holds_with
from torchnpg.checkers.losses.tree import EOS

_DEVIATION_SLACK = 3.0  # Bessel's correction and the choice of baseline move the scale by less.
_NEVER = -40.0  # a logit whose probability is below rounding
_SIGN = Finding("sign", "The reward's sign is wrong: minimising the loss lowers it.")
_KL_SIGN = Finding("kl_sign", "The KL's sign is wrong: it is paid like a reward, and not charged.")


def terms_beside_recipe(probe: LossProbe, recipe: Recipe) -> list[Finding] | None:
    """Name the wrong terms of a loss whose reward follows a recipe, or None if they cannot be read.

    The KL is either among the rewards, or a term of its own that shows once they are 0.
    """
    choices = of_recipe(recipe)
    sign = [_SIGN] if recipe.scale < 0 else []
    unit = abs(recipe.scale) * probe.gradients.size * probe.gradients.layout.prompts
    no_rewards = torch.zeros_like(probe.scenario.rewards)
    if holds_with(probe, recipe, 0.0):
        # The other terms may be divided by another count than the reward's is.
        for own in (choices, [], [LENGTH], [TOKEN_MEAN]):
            fit = undone(probe, replace(probe.scenario, rewards=no_rewards), own)
            if fit.unexplained <= probe.tolerance and not fit.terms["reward"]:
                own_unit = unit * mean_divisor(probe, own) / mean_divisor(probe, choices)
                return [
                    *(choice for choice in own if choice not in choices),
                    *sign,
                    *_wrong_kl(probe, fit, own_unit, _DEVIATION_SLACK, recipe.scale),
                    *_wrong_entropy(probe, fit, own_unit, _DEVIATION_SLACK),
                ]
    for tau in (probe.tau, -probe.tau, None):
        tau = _tau_within_deviation(probe) if tau is None else tau
        if tau and holds_with(probe, recipe, tau):
            break
    else:
        return None
    fit = undone(probe, replace(probe.at_reference, rewards=no_rewards), choices)
    if fit.unexplained > probe.tolerance or fit.terms["reward"]:
        return None
    findings = [*sign, *[_KL_SIGN] * (tau < 0 < recipe.scale)]
    if not math.isclose(abs(tau), probe.tau, rel_tol=1e-3):
        findings.append(Finding("tau", f"Its effective tau is {abs(tau):.4g}, not {probe.tau:g}."))
    return [*findings, *_wrong_entropy(probe, fit, unit, _DEVIATION_SLACK)]


def terms_at_equal_lengths(probe: LossProbe) -> list[Finding]:
    """Name the wrong terms that show where all lengths are equal, so that no division matters."""
    if divides_by_deviation(probe):
        return []
    policy = probe.scenario.policy.clone()
    reference = probe.scenario.reference.clone()
    policy[:, EOS] = reference[:, EOS] = _NEVER
    scenario = replace(probe.scenario, policy=policy, old_policy=policy, reference=reference)
    mean = probe.gradients.moments(scenario, probe.full_length).mean
    fit = fit_terms(mean, term_gradients(probe.tree, scenario), probe.tolerance)
    return list(wrong_terms(probe, fit)) if fit.unexplained <= probe.tolerance else []


def _tau_within_deviation(probe: LossProbe) -> float | None:
    """Return the τ of a KL that is subtracted from the rewards before they are standardised.

    The KL may be that of the whole completion, or for each token that of the tokens from it on.
    """
    scenario = probe.scenario
    tree = probe.tree
    to_go = tree.token_kl(scenario.policy, scenario.reference).flip(1).cumsum(1).flip(1)
    groups = probe.groups(probe.full_length)
    for kl in (to_go[:, :1].expand_as(to_go), to_go):
        coefficients, is_exact = probe.regress(scenario, groups, [*probe.reward_tables, kl])
        taus = -coefficients[:, 2] / coefficients[:, 0]
        if is_exact and taus.std() <= 1e-3 * taus.mean().abs():
            return taus.mean().item()
    return None


def wrong_terms(probe: LossProbe, fit: Fit) -> Iterator[Finding]:
    """Name what is wrong with the coefficients of a fit that leaves nothing over."""
    reward = fit.terms["reward"]
    if reward == 0:
        yield Finding("no_reward", "The rewards add nothing to its expected gradient.")
    if reward < 0 and weight(probe, probe.lone_group(probe.full_length[0]), 0) < 0:
        yield _SIGN
    elif reward < 0:
        yield Finding("unexplained", "It lowers the expected reward, for no cause known here.")
    slack = 1 + 10 * probe.tolerance
    yield from _wrong_kl(probe, fit, abs(reward), slack, reward)
    yield from _wrong_entropy(probe, fit, abs(reward), slack)


def _wrong_kl(
    probe: LossProbe, fit: Fit, unit: float, slack: float, sign: float
) -> Iterator[Finding]:
    """Name what is wrong with the KL. Its weight must be τ·`unit`, within the factor `slack`."""
    kl_terms = [name for name in ("kl", "token_kl", "forward_kl") if fit.terms[name]]
    if not kl_terms:
        if probe.tau:
            yield Finding(
                "no_kl_gradient",
                "The KL adds nothing to its expected gradient. That is so if there is no KL "
                "term, if it is detached, or if it is k1 = log pi - log pi_ref as a loss. "
                "Subtract k1, detached, from the reward instead.",
            )
        return
    if fit.kl_weight < 0 <= sign:
        yield _KL_SIGN
    if "forward_kl" in kl_terms:
        yield Finding(
            "forward_kl",
            "It follows the forward KL(pi_ref || pi) at each token, as k3 does when it is used "
            "as a loss. That has another optimum. Subtract k1, detached, from the reward "
            "instead.",
        )
    if "token_kl" in kl_terms:
        yield Finding(
            "token_kl",
            "It follows each token's own KL, as k2 or k3 times the ratio does as a loss. That "
            "leaves out how a token changes the KL of the later ones. Subtract k1, detached, "
            "from the reward instead.",
        )
    effective = abs(fit.kl_weight) / unit if unit else probe.tau
    if not probe.tau / slack <= effective <= probe.tau * slack:
        size = probe.gradients.size
        text = f"Its effective tau is {_weight(effective, slack)}, not {probe.tau:g}."
        if math.isclose(effective * (size - 1), probe.tau * size, rel_tol=1e-3):
            text += (
                " That is G/(G - 1) times as much, the factor by which a baseline that includes a "
                "completion's own reward shrinks the reward term."
            )
        yield Finding("tau", text)


def _wrong_entropy(probe: LossProbe, fit: Fit, unit: float, slack: float) -> Iterator[Finding]:
    """Name an entropy bonus that is not the declared one."""
    effective = fit.entropy_weight / unit if unit else probe.entropy
    if effective < 0:
        yield Finding("entropy_sign", "The entropy's sign is wrong: it is charged, and not paid.")
    elif probe.entropy and not effective:
        text = "The entropy bonus adds nothing to its gradient: it is missing, or detached."
        yield Finding("no_entropy_gradient", text)
    elif effective and not probe.entropy:
        text = f"It has an entropy bonus of {_weight(effective, slack)}. Pass entropy= to check it."
        yield Finding("entropy_bonus", text, is_choice=True)
    elif not probe.entropy / slack <= effective <= probe.entropy * slack:
        text = f"Its entropy bonus is {_weight(effective, slack)}, not {probe.entropy:g}."
        yield Finding("entropy_weight", text)


def _weight(value: float, slack: float) -> str:
    return f"about {value:.2g}" if slack > 1.01 else f"{value:.4g}"


def _has_kl_in_reward(probe: LossProbe, tau: float) -> bool:
    """Return whether the loss acts as if τ·log(π/π_ref) were subtracted from the rewards."""
    scenario = probe.scenario
    groups = probe.groups(range(len(probe.tree.completions)))
    log_ratio = probe.tree.log_probs(scenario.policy) - probe.tree.log_probs(scenario.reference)
    penalised = replace(probe.at_reference, rewards=scenario.rewards - tau * log_ratio)
    return probe.is_close(*(probe.gradients.of_groups(x, groups) for x in (penalised, scenario)))


def _tau_in_reward(probe: LossProbe) -> float:
    """Return the τ that best explains the KL term's gradient as a change of the rewards."""
    scenario = probe.scenario
    groups = probe.groups(probe.full_length)
    log_ratio = probe.tree.log_probs(scenario.policy) - probe.tree.log_probs(scenario.reference)
    unit = probe.gradients.of_groups(replace(probe.at_reference, rewards=-log_ratio), groups)
    actual = probe.gradients.of_groups(replace(scenario, rewards=0 * log_ratio), groups)
    if divides_by_deviation(probe):  # which hides the size of τ, but not its sign
        return probe.tau * (unit * actual).sum().sign().item()
    return ((unit * actual).sum() / unit.square().sum()).nan_to_num().item()


def kl_weighted_by_sequence(probe: LossProbe) -> Iterator[Finding]:
    """Name a per-token KL that is multiplied by the whole completion's importance weight."""
    is_per_sequence = importance_weight(probe, "kl") in ("mean", "sequence")
    if is_per_sequence and not _has_kl_in_reward(probe, _tau_in_reward(probe)):
        yield Finding(
            "sequence_weight_on_token_kl",
            "Each token's KL is multiplied by the whole sequence's importance weight. Its "
            "gradient then reaches the other tokens, which makes it no gradient of the KL. "
            "Use each token's own ratio there.",
            hides_others=True,
        )
