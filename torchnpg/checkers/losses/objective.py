"""Experiments on which terms a loss follows: the reward, and each kind of KL."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchnpg.checkers.losses.expectation import PRECISION, is_close
from torchnpg.checkers.losses.importance import importance_weight
from torchnpg.checkers.losses.normalisation import divides_by_deviation, weight
from torchnpg.checkers.losses.oracle import Fit, fit_terms, term_gradients
from torchnpg.checkers.losses.probe import Finding, LossProbe
from torchnpg.checkers.losses.tree import EOS

_DEVIATION_SLACK = 3.0  # Bessel's correction and the choice of baseline move the scale by less.
_NEVER = -40.0  # a logit whose probability is below rounding
_KL_SIGN = Finding("kl_sign", "The KL's sign is wrong: it is paid like a reward, and not charged.")


def terms_beneath_normalisation(probe: LossProbe) -> list[Finding] | None:
    """Name the wrong terms of a loss that divides by lengths or by a deviation.

    Where all lengths are equal, dividing by them is harmless. With no rewards, so is dividing by
    their deviation, unless the KL is among them. The result is None if the terms cannot be read.
    """
    with_rewards = not divides_by_deviation(probe)
    fit = _fit_at_equal_lengths(probe, with_rewards)
    if fit.unexplained <= PRECISION:
        return list(wrong_terms(probe, fit, with_rewards))
    tau = None if with_rewards else _tau_within_deviation(probe)
    if tau is None:
        return None
    findings = list(_wrong_sign(probe))
    if tau < 0 < _reward_sign(probe):
        findings.append(_KL_SIGN)
    if not math.isclose(abs(tau), probe.tau, rel_tol=1e-3):
        findings.append(Finding("tau", f"Its effective tau is {abs(tau):.4g}, not {probe.tau:g}."))
    return findings


def _tau_within_deviation(probe: LossProbe) -> float | None:
    """Return the τ of a KL that is subtracted from the rewards before they are standardised.

    The KL may be that of the whole completion, or for each token that of the tokens from it on.
    """
    for tau in (probe.tau, -probe.tau):
        if _has_kl_in_reward(probe, tau):
            return tau
    scenario = probe.scenario
    tree = probe.tree
    log_ratio = tree.token_log_probs(scenario.policy) - tree.token_log_probs(scenario.reference)
    to_go = (log_ratio * tree.mask).flip(1).cumsum(1).flip(1)
    groups = probe.groups(probe.full_length)
    for kl in (to_go[:, :1].expand_as(to_go), to_go):
        coefficients, is_exact = probe.regress(scenario, groups, [*probe.reward_tables, kl])
        taus = -coefficients[:, 2] / coefficients[:, 0]
        if is_exact and taus.std() <= 1e-3 * taus.mean().abs():
            tau = taus.mean().item()
            return tau if kl is to_go or _has_kl_in_reward(probe, tau) else None
    return None


def _fit_at_equal_lengths(probe: LossProbe, with_rewards: bool) -> Fit:
    """Fit the terms for a policy and a reference that never draw the end token."""
    policy = probe.scenario.policy.clone()
    reference = probe.scenario.reference.clone()
    policy[:, EOS] = reference[:, EOS] = _NEVER
    scenario = replace(probe.scenario, policy=policy, old_policy=policy, reference=reference)
    terms = term_gradients(probe.tree, scenario)
    if not with_rewards:
        scenario = replace(scenario, rewards=torch.zeros_like(scenario.rewards))
    moments = probe.gradients.moments(scenario, probe.full_length)
    is_zero = moments.mean.norm() <= PRECISION * math.sqrt(moments.variance)
    return fit_terms(0 * moments.mean if is_zero else moments.mean, terms, PRECISION)


def wrong_terms(probe: LossProbe, fit: Fit, with_rewards: bool = True) -> Iterator[Finding]:
    """Name what is wrong with a fit's coefficients. Without rewards, the fit is of the KL alone."""
    reward = fit.terms["reward"] if with_rewards else _reward_sign(probe)
    if reward == 0:
        yield Finding("no_reward", "The rewards add nothing to its expected gradient.")
    if reward < 0:
        yield from _wrong_sign(probe)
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
    if fit.kl_weight < 0 <= reward:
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
    if with_rewards and reward:
        effective = abs(fit.kl_weight / reward)
        if not math.isclose(effective, probe.tau, rel_tol=10 * PRECISION):
            text = f"Its effective tau is {effective:.4g}, not {probe.tau:g}."
            size = probe.gradients.size
            if math.isclose(effective * (size - 1), probe.tau * size, rel_tol=1e-3):
                text += (
                    " A baseline that includes a completion's own reward shrinks the reward "
                    "term by (G - 1)/G, and not a KL in the loss."
                )
            yield Finding("tau", text)
    elif reward:
        yield from _wrong_weight_beside_deviation(probe, fit)


def _wrong_weight_beside_deviation(probe: LossProbe, fit: Fit) -> Iterator[Finding]:
    """Compare the KL's weight with τ, in units in which the advantages have a deviation of 1."""
    size = probe.gradients.size
    lone = weight(probe, probe.lone_group(probe.full_length[0]), 0).abs().item()
    # The one rewarded member of a group has the standardised advantage (G − 1)/√G.
    scale = size * lone * math.sqrt(size) / (size - 1)
    effective = abs(fit.kl_weight) / scale
    if not probe.tau / _DEVIATION_SLACK <= effective <= probe.tau * _DEVIATION_SLACK:
        yield Finding("tau", f"Its KL has a weight of about {effective:.2g}, not {probe.tau:g}.")


def _reward_sign(probe: LossProbe) -> float:
    return weight(probe, probe.lone_group(probe.full_length[0]), 0).sign().item()


def _wrong_sign(probe: LossProbe) -> Iterator[Finding]:
    if _reward_sign(probe) < 0:
        yield Finding("sign", "The reward's sign is wrong: minimising the loss lowers it.")


def _has_kl_in_reward(probe: LossProbe, tau: float) -> bool:
    """Return whether the loss acts as if τ·log(π/π_ref) were subtracted from the rewards."""
    scenario = probe.scenario
    groups = probe.groups(range(len(probe.tree.completions)))
    log_ratio = probe.tree.log_probs(scenario.policy) - probe.tree.log_probs(scenario.reference)
    penalised = replace(probe.at_reference, rewards=scenario.rewards - tau * log_ratio)
    return is_close(*(probe.gradients.of_groups(x, groups) for x in (penalised, scenario)))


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
        )
