"""The groups and scenarios with which the experiments on a loss are made."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnpg._runtime.random import probe
from torchnpg.checkers.losses.expectation import PRECISION, LossGradients, is_close
from torchnpg.checkers.losses.tree import Scenario

_PROBED_GROUPS = 24
LARGE_REWARD = 10.0  # so that a small number which is added to a deviation hardly counts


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


class LossProbe:
    """Calls one loss on chosen groups, in variations of an on-policy scenario."""

    def __init__(self, gradients: LossGradients, scenario: Scenario, tau: float) -> None:
        self.gradients = gradients
        self.tree = gradients.tree
        self.scenario = scenario
        self.tau = tau
        self._rng = np.random.default_rng(0)

    def term(self, term: str, group: Tensor, old_policy: Tensor | None = None) -> Tensor:
        """Return the part [R, V] of a group's gradient that is due to the rewards or to the KL."""
        old_policy = self.scenario.policy if old_policy is None else old_policy
        if term == "reward":
            scenario = replace(self.at_reference, old_policy=old_policy)
            return self.reward_term(group, 0, LARGE_REWARD, scenario)
        rewards = torch.zeros_like(self.scenario.rewards)
        scenario = replace(self.scenario, old_policy=old_policy, rewards=rewards)
        return self.gradients.of_groups(scenario, group[None])[0]

    def reward_term(self, group: Tensor, member: int, reward: float, scenario: Scenario) -> Tensor:
        """Return half the difference that paying one member ±reward, and the others 0, makes."""
        rewards = torch.zeros_like(scenario.rewards)
        rewards[group[member]] = reward
        plus, minus = (
            self.gradients.of_groups(replace(scenario, rewards=x), group[None])[0]
            for x in (rewards, -rewards)
        )
        return (plus - minus) / 2

    def regress(
        self, scenario: Scenario, groups: Tensor, advantages: list[Tensor]
    ) -> tuple[Tensor, bool]:
        """Fit each group's gradient by the policy gradients of these tables [C, T] of advantages.

        Return the coefficients [n, len(advantages)], and whether every group's fit is exact.
        """
        gradients = self.gradients.of_groups(scenario, groups).flatten(1)[..., None]
        by_completion = [(x[..., None, None] * self.token_scores).sum(1) for x in advantages]
        basis = torch.stack([x[groups].sum(1).flatten(1) for x in by_completion], 2)
        coefficients = torch.linalg.pinv(basis) @ gradients
        return coefficients[..., 0], is_close(basis @ coefficients, gradients)

    def lone_group(self, completion: int) -> Tensor:
        """Return a group in which only this first member begins with the token 1."""
        others = [i for i in self.full_length if self.tree.completions[i][0] != 1]
        chosen = itertools.islice(itertools.cycle(others), self.gradients.size - 1)
        return torch.tensor([completion, *chosen])

    def groups(self, completions: range | list[int]) -> Tensor:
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

    def moved(self, change: Tensor) -> Scenario:
        """Return the on-policy scenario with `change` added to the policy's logits."""
        policy = self.scenario.policy + change
        return replace(self.scenario, policy=policy, old_policy=policy)

    @cached_property
    def at_reference(self) -> Scenario:
        """The scenario in which the reference equals the policy, so that the KL is 0."""
        return replace(self.scenario, reference=self.scenario.policy)

    @cached_property
    def full_length(self) -> list[int]:
        """The indices of the completions that have no end token."""
        return self.tree.without_end_token()

    @cached_property
    def token_scores(self) -> Tensor:
        return self.tree.token_scores(self.scenario.policy)

    @cached_property
    def reward_tables(self) -> list[Tensor]:
        """The advantages [C, T] of the reward, and of a baseline of 1."""
        ones = torch.ones_like(self.tree.mask)
        return [self.scenario.rewards[:, None] * ones, ones]

    @cached_property
    def noise(self) -> Tensor:
        return probe(self.tree.shape, self.scenario.policy.device, 1)


def uses(gradients: Tensor, row: int) -> bool:
    """Return whether gradients [..., R, V] are more than rounding in this row."""
    return bool(gradients[..., row, :].norm() > PRECISION * gradients.norm())
