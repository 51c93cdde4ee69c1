"""Naming why a loss's expected gradient is not the true one.

Each question is an experiment on the loss: change one input of a few groups, and see how the
gradient responds. So a cause is named only if the loss itself shows it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnpg._random import probe
from torchnpg.theory.losses.expectation import PRECISION, LossGradients, is_close
from torchnpg.theory.losses.oracle import Fit, fit_terms, term_gradients
from torchnpg.theory.losses.tree import AFTER_END, EOS, IN_PROMPT, Scenario

_PROBED_GROUPS = 24
_LARGE_REWARD = 10.0  # so that a small number which is added to a deviation hardly counts
_NEVER = -40.0  # a logit whose probability is below rounding


@dataclass(frozen=True)
class Finding:
    """One cause of a difference from the true gradient.

    Attributes:
        name: a short key, such as "forward_kl". The manual lists them.
        is_choice: whether it is a known trade-off that people make on purpose, and not a mistake.
    """

    name: str
    text: str
    is_choice: bool = False


_KL_SIGN = Finding("kl_sign", "The KL's sign is wrong: it is paid like a reward, and not charged.")


class Diagnosis:
    """The experiments on one loss, around an on-policy scenario."""

    def __init__(self, gradients: LossGradients, scenario: Scenario, tau: float) -> None:
        self.gradients = gradients
        self.tree = gradients.tree
        self.scenario = scenario
        self.tau = tau
        self._rng = np.random.default_rng(0)

    def on_policy(self, fit: Fit) -> list[Finding]:
        """Name the causes of a bias.

        A fault in the plumbing would hide the other causes, so it is named alone.
        """
        plumbing = [*self._misplaced_tokens(), *self._temperature()]
        if plumbing:
            return plumbing
        if fit.unexplained <= PRECISION:
            return list(self._wrong_terms(fit))
        findings = [*self._length_weights(), *self._deviation(), *self._kl_weighted_by_sequence()]
        # Where all lengths are equal, dividing by them is harmless. With no rewards, so is dividing
        # by their deviation. What is left can be read from the terms.
        with_rewards = not self._divides_by_deviation
        rest = self._fit_at_equal_lengths(with_rewards)
        if rest.unexplained <= PRECISION:
            findings += self._wrong_terms(rest, with_rewards)
        elif self._divides_by_deviation and self._has_kl_in_reward(self.tau):
            findings += self._wrong_sign()
        elif self._divides_by_deviation and self._has_kl_in_reward(-self.tau):
            findings.append(_KL_SIGN)
        elif all(finding.is_choice for finding in findings):
            text = "Some of its gradient follows none of the four terms, for no cause known here."
            findings.append(Finding("unexplained", text))
        return findings

    def off_policy(self) -> list[Finding]:
        """Name how the loss weights a batch that an older policy drew."""
        findings = []
        weight = self._importance_weight("reward")
        if weight == "none":
            text = "The reward has no importance weight, so the loss is for fresh batches only."
            findings.append(Finding("no_importance_weight", text))
        elif weight == "token":
            text = (
                "Each token is weighted by its own ratio, as in PPO, and not by the whole "
                "completion's. That lowers the variance, and is right only near the older policy."
            )
            findings.append(Finding("token_ratio", text, is_choice=True))
        elif weight == "mean":
            text = (
                "Completions are weighted by the geometric mean of their ratios, as in GSPO. That "
                "lowers the variance, and is right only near the older policy."
            )
            findings.append(Finding("mean_ratio", text, is_choice=True))
        if weight != "none" and self._clips():
            text = "The ratio is clipped, which holds back tokens that have already moved far."
            findings.append(Finding("clipping", text, is_choice=True))
        if self._measures_kl_at_old_policy():
            text = (
                "The KL is that of the older policy, from old_log_probs, so the penalty lags "
                "behind the policy. That is right only near the older policy."
            )
            findings.append(Finding("old_kl", text, is_choice=True))
        elif weight != "none" and self._importance_weight("kl") == "none":
            text = (
                "The KL term has no importance weight, so it is an average under the older policy. "
                "Multiply it by the ratio, as the reward term is."
            )
            findings.append(Finding("kl_without_importance_weight", text))
        return findings

    # The plumbing: which logits the loss reads.

    def _misplaced_tokens(self) -> Iterator[Finding]:
        unpadded = self.gradients.of_groups(self.scenario, self._groups(self._full_length))
        if _uses(unpadded, AFTER_END):
            yield Finding(
                "shift",
                "The logits are shifted by one: the loss reads those after the last token. The "
                "logits at position t are for token t + 1, so use logits[:, prompt_length - 1 : "
                "-1].",
            )
        elif _uses(unpadded, IN_PROMPT):
            yield Finding(
                "shift",
                "The logits or the mask are shifted by one: the loss trains a position inside the "
                "prompt. A completion's logits are logits[:, prompt_length - 1 : -1].",
            )
        else:
            dropped = list(self._dropped_tokens())
            yield from dropped
            if self._reads_padding() and not any(x.name == "mask_shift" for x in dropped):
                yield Finding(
                    "padding",
                    "Padding leaks into the loss: its gradient depends on positions after the end "
                    "token. Multiply every per-token term by the mask, and check that the mask is "
                    "not too long by one.",
                )

    def _reads_padding(self) -> bool:
        groups = self._groups(range(len(self.tree.completions)))
        gradients = self.gradients.of_groups(self.scenario, groups)
        change = torch.zeros(self.tree.shape, dtype=torch.float64)
        change[AFTER_END, EOS] = 1.0
        other = replace(self._moved(change), reference=self.scenario.reference - change)
        is_same = is_close(self.gradients.of_groups(other, groups), gradients)
        return _uses(gradients, AFTER_END) or not is_same

    def _dropped_tokens(self) -> Iterator[Finding]:
        """Look for a position at which the reward, or the KL, trains nothing."""
        length = self.tree.ids.shape[1]
        running = self.tree.completions.index((1,) * length)
        ending = self.tree.completions.index((1,) * (length - 1) + (EOS,))
        last_row = self.tree.last_row(running)
        for term in ("reward", "kl"):
            gradient = self._term(term, self._lone_group(running))
            if not _uses(gradient, 1):  # The term is absent: even the middle token has no gradient.
                continue
            if not (_uses(gradient, 0) and _uses(gradient, last_row)):
                which = "last" if _uses(gradient, 0) else "first"
                text = f"The mask is off by one: the {term} term leaves out the {which} token."
                yield Finding("mask_shift", text)
                return
            if not _uses(self._term(term, self._lone_group(ending)), last_row):
                yield Finding(
                    "end_token",
                    f"The end token is dropped from the {term} term, so the model does not learn "
                    "when to stop. A mask made from ids != pad_token_id does that if padding and "
                    "end share an id.",
                )
                return

    def _temperature(self) -> Iterator[Finding]:
        groups = self._groups(range(len(self.tree.completions)))
        at_one = self.gradients.of_groups(replace(self.scenario, temperature=1.0), groups)
        if not is_close(self.gradients.of_groups(self.scenario, groups), at_one):
            yield Finding(
                "temperature",
                "The temperature is left out of the log-probabilities, or is applied twice: they "
                "are not those of the policy that sampled. Divide the logits once by "
                "batch.temperature, or pass temperature=1 if you never use another.",
            )

    # The normalisation: how the weight of a completion depends on the lengths and the rewards.

    def _length_weights(self) -> Iterator[Finding]:
        groups = self._groups(range(len(self.tree.completions)))
        lengths = self.tree.lengths[groups].double()
        size = self.gradients.size
        pools = []  # for each member, those whose total length divides its weight
        for member in range(size):
            weights = torch.stack([self._weight(group, member) for group in groups])
            if _is_constant(weights):
                return
            others = [i for i in range(size) if i != member]
            subsets = (x for n in range(size) for x in itertools.combinations(others, n))
            for subset in subsets:
                if _is_constant(weights * lengths[:, [member, *subset]].sum(1)):
                    pools.append(1 + len(subset))
                    break
            else:
                return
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

    def _weight(self, group: Tensor, member: int) -> Tensor:
        """Return the multiple of a member's own score that a reward for it alone adds."""
        gradient = self._reward_term(group, member, _LARGE_REWARD, self._at_reference)
        scores = torch.stack([self._score(int(completion)).flatten() for completion in group], 1)
        return (torch.linalg.pinv(scores) @ gradient.flatten())[member]

    def _score(self, completion: int) -> Tensor:
        pi = self.scenario.policy.softmax(1)
        score = torch.zeros_like(pi)
        for row, token in zip(
            self.tree.rows[completion], self.tree.completions[completion], strict=False
        ):
            score[row] -= pi[row]
            score[row, token] += 1
        return score

    @cached_property
    def _divides_by_deviation(self) -> bool:
        group = self._lone_group(self._full_length[0])
        small, large = (
            self._reward_term(group, 0, factor * _LARGE_REWARD, self._at_reference).norm()
            for factor in (1, 2)
        )
        if not (small > 0 and abs(large / small - 1) < 0.05):
            return False
        # Clipping the rewards would look the same so far, but not for small ones.
        tiny = self._reward_term(group, 0, 0.1, self._at_reference).norm()
        return bool(tiny > small / 2)

    def _deviation(self) -> Iterator[Finding]:
        if self._divides_by_deviation:
            text = (
                "The advantages are divided by the group's deviation, as in GRPO. Groups with "
                "nearly equal rewards then count for more, and the weight of a KL in the loss is "
                "relative to that deviation and not to the rewards."
            )
            yield Finding("deviation", text, is_choice=True)

    # The objective: which terms the gradient follows.

    def _fit_at_equal_lengths(self, with_rewards: bool) -> Fit:
        """Fit the terms for a policy and a reference that never draw the end token."""
        policy, reference = self.scenario.policy.clone(), self.scenario.reference.clone()
        policy[:, EOS] = reference[:, EOS] = _NEVER
        scenario = replace(self.scenario, policy=policy, old_policy=policy, reference=reference)
        terms = term_gradients(self.tree, scenario)
        if not with_rewards:
            scenario = replace(scenario, rewards=torch.zeros_like(scenario.rewards))
        moments = self.gradients.moments(scenario, self._full_length)
        is_zero = moments.mean.norm() <= PRECISION * math.sqrt(moments.variance)
        return fit_terms(0 * moments.mean if is_zero else moments.mean, terms, PRECISION)

    def _wrong_terms(self, fit: Fit, with_rewards: bool = True) -> Iterator[Finding]:
        reward = fit.terms["reward"] if with_rewards else self._reward_sign
        if reward == 0:
            yield Finding("no_reward", "The rewards add nothing to its expected gradient.")
        if reward < 0:
            yield from self._wrong_sign()
        kl_terms = [name for name in ("kl", "token_kl", "forward_kl") if fit.terms[name]]
        if not kl_terms:
            if self.tau:
                yield Finding(
                    "no_kl_gradient",
                    "The KL adds nothing to its expected gradient. That is so if there is no KL "
                    "term, if it is detached, or if it is k1 = log pi - log pi_ref as a loss. "
                    "Subtract k1, detached, from the reward instead.",
                )
            return
        if fit.kl_weight * (reward or 1.0) < 0:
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
            if not math.isclose(effective, self.tau, rel_tol=10 * PRECISION):
                text = f"Its effective tau is {effective:.4g}, not {self.tau:g}."
                size = self.gradients.size
                if math.isclose(effective * (size - 1), self.tau * size, rel_tol=1e-3):
                    text += (
                        " A baseline that includes a completion's own reward shrinks the reward "
                        "term by (G - 1)/G, and not a KL in the loss."
                    )
                yield Finding("tau", text)

    @cached_property
    def _reward_sign(self) -> float:
        return self._weight(self._lone_group(self._full_length[0]), 0).sign().item()

    def _wrong_sign(self) -> Iterator[Finding]:
        if self._reward_sign < 0:
            yield Finding("sign", "The sign of the loss is wrong: minimising it lowers the reward.")

    def _has_kl_in_reward(self, tau: float) -> bool:
        """Return whether the loss acts as if τ·log(π/π_ref) were subtracted from the rewards."""
        scenario, groups = self.scenario, self._groups(self._full_length)
        log_ratio = self.tree.log_probs(scenario.policy) - self.tree.log_probs(scenario.reference)
        penalised = replace(self._at_reference, rewards=scenario.rewards - tau * log_ratio)
        return is_close(*(self.gradients.of_groups(x, groups) for x in (penalised, scenario)))

    def _tau_in_reward(self) -> float:
        """Return the τ that best explains the KL term's gradient as a change of the rewards."""
        scenario, groups = self.scenario, self._groups(self._full_length)
        log_ratio = self.tree.log_probs(scenario.policy) - self.tree.log_probs(scenario.reference)
        unit = self.gradients.of_groups(replace(self._at_reference, rewards=-log_ratio), groups)
        actual = self.gradients.of_groups(replace(scenario, rewards=0 * log_ratio), groups)
        if self._divides_by_deviation:  # which hides the size of τ, but not its sign
            return self.tau * (unit * actual).sum().sign().item()
        return ((unit * actual).sum() / unit.square().sum()).nan_to_num().item()

    def _kl_weighted_by_sequence(self) -> Iterator[Finding]:
        is_per_sequence = self._importance_weight("kl") in ("mean", "sequence")
        if is_per_sequence and not self._has_kl_in_reward(self._tau_in_reward()):
            yield Finding(
                "sequence_weight_on_token_kl",
                "Each token's KL is multiplied by the whole sequence's importance weight. Its "
                "gradient then reaches the other tokens, which makes it no gradient of the KL. "
                "Use each token's own ratio there.",
            )

    # Importance weights: how a token's gradient responds to the older policy.

    def _importance_weight(self, term: str) -> str:
        """Return the kind of importance weight.

        It is "none", "token", "sequence", "mean" (the geometric one), or "" for anything else.
        """
        length = self.tree.ids.shape[1]
        powers = [self._power_of_ratio(term, position, 0.01) for position in range(3)]
        patterns = {
            "none": (0, 0, 0),
            "token": (0, 1, 0),
            "sequence": (1, 1, 1),
            "mean": (1 / length,) * 3,
        }
        for name, pattern in patterns.items():
            if np.allclose(powers, pattern, atol=0.02):
                return name
        return ""

    def _power_of_ratio(self, term: str, position: int, change: float) -> float:
        """Return the power of one token's ratio π/π_old in the gradient at the second token."""
        completion = self._full_length[0]
        row, token = self.tree.rows[completion, position], self.tree.ids[completion, position]
        old_policy = self.scenario.policy.clone()
        old_policy[row, token] -= change
        log_ratio = (self.scenario.policy.log_softmax(1) - old_policy.log_softmax(1))[row, token]
        group = self._lone_group(completion)
        before, after = (
            self._term(term, group, old)[self.tree.rows[completion, 1]].norm()
            for old in (None, old_policy)
        )
        return ((after / before).log() / log_ratio).item()

    def _clips(self) -> bool:
        """Whether a large ratio scales the gradient by another power than a small one does."""
        completion = self._full_length[0]
        group, row = self._lone_group(completion), self.tree.rows[completion, 1]
        rewards = torch.zeros_like(self.scenario.rewards)
        rewards[completion] = _LARGE_REWARD
        sizes = []
        for change in (0.0, 0.01, 12.0):
            old_policy = self.scenario.policy.clone()
            old_policy[row, self.tree.ids[completion, 1]] -= change
            scenario = replace(self._at_reference, old_policy=old_policy, rewards=rewards)
            gradient = self.gradients.of_groups(scenario, group[None])[0, row]
            sizes.append((-self.tree.log_probs(old_policy)[completion], gradient.norm().log()))
        (x0, y0), (x1, y1), (x2, y2) = sizes
        return bool((y2 - y0) / (x2 - x0) < 0.7 * (y1 - y0) / (x1 - x0))

    def _measures_kl_at_old_policy(self) -> bool:
        """Whether a policy that equals the reference is still penalised for the older policy."""
        idle = replace(self._at_reference, rewards=torch.zeros_like(self.scenario.rewards))
        older = replace(idle, old_policy=idle.policy + 0.05 * self._noise)
        groups = self._groups(self._full_length)
        fresh, stale = (self.gradients.of_groups(x, groups).norm() for x in (idle, older))
        return bool(stale > 1e-9 and fresh <= PRECISION * stale)

    # The groups and scenarios that the experiments share.

    def _term(self, term: str, group: Tensor, old_policy: Tensor | None = None) -> Tensor:
        """Return the part [R, V] of a group's gradient that is due to the rewards or to the KL."""
        old_policy = self.scenario.policy if old_policy is None else old_policy
        if term == "reward":
            scenario = replace(self._at_reference, old_policy=old_policy)
            return self._reward_term(group, 0, _LARGE_REWARD, scenario)
        rewards = torch.zeros_like(self.scenario.rewards)
        scenario = replace(self.scenario, old_policy=old_policy, rewards=rewards)
        return self.gradients.of_groups(scenario, group[None])[0]

    def _reward_term(self, group: Tensor, member: int, reward: float, scenario: Scenario) -> Tensor:
        """Return half the difference that paying one member ±reward, and the others 0, makes."""
        rewards = torch.zeros_like(scenario.rewards)
        rewards[group[member]] = reward
        plus, minus = (
            self.gradients.of_groups(replace(scenario, rewards=x), group[None])[0]
            for x in (rewards, -rewards)
        )
        return (plus - minus) / 2

    def _lone_group(self, completion: int) -> Tensor:
        """Return a group in which only this first member begins with the token 1."""
        others = [i for i in self._full_length if self.tree.completions[i][0] != 1]
        chosen = itertools.islice(itertools.cycle(others), self.gradients.size - 1)
        return torch.tensor([completion, *chosen])

    def _groups(self, completions: range | list[int]) -> Tensor:
        """Draw groups [n, G] of distinct completions, with each length equally likely."""
        lengths = self.tree.lengths[completions]
        weights = (1 / lengths.bincount()[lengths].double()).numpy()
        size = self.gradients.size
        is_too_few = size > len(completions)
        groups = [
            self._rng.choice(completions, size, replace=is_too_few, p=weights / weights.sum())
            for _ in range(_PROBED_GROUPS)
        ]
        return torch.from_numpy(np.stack(groups))

    def _moved(self, change: Tensor) -> Scenario:
        policy = self.scenario.policy + change
        return replace(self.scenario, policy=policy, old_policy=policy)

    @cached_property
    def _at_reference(self) -> Scenario:
        return replace(self.scenario, reference=self.scenario.policy)

    @cached_property
    def _full_length(self) -> list[int]:
        return self.tree.without_end_token()

    @cached_property
    def _noise(self) -> Tensor:
        return probe(self.tree.shape, self.scenario.policy.device, 1)


def _uses(gradients: Tensor, row: int) -> bool:
    """Return whether gradients [..., R, V] are more than rounding in this row."""
    return bool(gradients[..., row, :].norm() > PRECISION * gradients.norm())


def _is_constant(values: Tensor) -> bool:
    return bool(values.max() - values.min() <= 1e-3 * values.abs().max())
