"""The groups and scenarios with which the experiments on a loss are made."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnpg._runtime.random import probe
from torchnpg.checkers.losses.expectation import LossGradients, NotFinite, is_close
from torchnpg.checkers.losses.tree import Scenario

_PROBED_GROUPS = 24
LARGE_REWARD = 10.0  # so that a small number which is added to a deviation hardly counts
# The names of the findings, as the manual lists them, but for "unexplained".
NAMES = """
    no_kl_gradient token_kl forward_kl sequence_weight_on_token_kl sign kl_sign no_reward tau
    entropy_sign no_entropy_gradient entropy_weight shift mask_shift padding end_token temperature
    micro_batches tool_tokens tool_length reference_ratio weight_not_detached scale clip_side
    no_importance_weight kl_without_importance_weight inverted_ratio length token_mean deviation gae
    entropy_bonus batch_mean batch_deviation token_ratio prefix_ratio mean_ratio clipping old_kl
    old_entropy uncentred constant_ratio
""".split()  # noqa: SIM905


@dataclass(frozen=True)
class Finding:
    """One cause of a difference from the true gradient.

    Attributes:
        name: a short key, such as "forward_kl". The manual lists them.
        is_choice: whether it is a known trade-off that people make on purpose, and not a mistake.
        hides_others: whether it keeps the rest of the loss from being checked.
    """

    name: str
    text: str
    is_choice: bool = False
    hides_others: bool = False


class LossProbe:
    """Calls one loss on chosen groups, in variations of an on-policy scenario.

    Its `scenario` has values of 0, which stay the same when an experiment changes the rewards.
    """

    entropy = 0.0

    def __init__(
        self, gradients: LossGradients, scenario: Scenario, tau: float, entropy: float
    ) -> None:
        self.entropy = entropy
        self.gradients = gradients
        self.tree = gradients.tree
        self.scenario = replace(scenario, critic_tau=None)
        self.tau = tau
        self._rng = np.random.default_rng(0)

    @property
    def tolerance(self) -> float:
        return self.gradients.tolerance

    def is_close(self, actual: Tensor, expected: Tensor) -> bool:
        return is_close(actual, expected, self.tolerance)

    def uses(self, gradients: Tensor, row: int) -> bool:
        """Return whether gradients [..., R, V] are more than rounding in this row."""
        return bool(gradients[..., row, :].norm() > self.tolerance * gradients.norm())

    def term(self, term: str, group: Tensor, old_policy: Tensor | None = None) -> Tensor:
        """Return the part [R, V] of a group's gradient that is due to the rewards or to the KL."""
        old_policy = self.scenario.policy if old_policy is None else old_policy
        if term == "reward":
            scenario = replace(self.at_reference, old_policy=old_policy)
            return self.reward_term(group, 0, LARGE_REWARD, scenario)
        idle = {"old_policy": old_policy, "rewards": torch.zeros_like(self.scenario.rewards)}
        with_kl, without = (
            self.gradients.of_groups(replace(x, **idle), group[None])[0]  # type: ignore[arg-type]
            for x in (self.scenario, self.at_reference)
        )
        return with_kl - without  # An entropy bonus is in both.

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
        return coefficients[..., 0], self.is_close(basis @ coefficients, gradients)

    def lone_group(self, completion: int) -> Tensor:
        """Return a group in which only this first member begins with the token 1."""
        others = [i for i in self.full_length if self.tree.completions[i][0] != 1]
        chosen = itertools.islice(itertools.cycle(others), self.gradients.size - 1)
        return torch.tensor([completion, *chosen])

    def groups(self, completions: range | list[int], count: int = _PROBED_GROUPS) -> Tensor:
        """Draw groups [n, G] of distinct completions, with each length equally likely."""
        lengths = self.tree.lengths[completions]
        weights = (1 / lengths.bincount()[lengths].double()).numpy()
        size = self.gradients.size
        is_too_few = size > len(completions)
        groups = [
            self._rng.choice(completions, size, replace=is_too_few, p=weights / weights.sum())
            for _ in range(count)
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

    @cached_property
    def typical_size(self) -> float:
        """The length of a group's gradient, beside which another may be mere rounding."""
        groups = self.groups(range(len(self.tree.completions)))
        return self.gradients.of_groups(self.scenario, groups).flatten(1).norm(dim=1).mean().item()

    @cached_property
    def with_critic(self) -> Scenario:
        return replace(self.scenario, critic_tau=self.tau)

    @cached_property
    def reads_values(self) -> bool:
        return self._depends_on(self.with_critic)

    @cached_property
    def reads_old_policy(self) -> bool:
        scenarios = (
            replace(self.scenario, old_policy=self.scenario.policy + x * self.noise)
            for x in (0.1, 3.0)
        )
        return any(map(self._depends_on, scenarios))

    @cached_property
    def has_constant_ratio(self) -> bool:
        """Whether `old_log_probs` reach the gradient, as a NaN shows, but never change it."""
        if self.reads_old_policy:
            return False
        groups = self.groups(self.full_length, 2)
        spoiled = {"old_log_probs": math.nan * self.tree.mask[groups]}
        try:
            self.gradients.of_groups(self.scenario, groups, spoiled)
        except NotFinite:
            return True
        return False

    def _depends_on(self, scenario: Scenario) -> bool:
        groups = self.groups(range(len(self.tree.completions)))
        return not torch.equal(
            *(self.gradients.of_groups(x, groups) for x in (scenario, self.scenario))
        )

    def token_weights(self, completion: int) -> Tensor:
        """Return how a reward for one completion weights each of its tokens, then the others'."""
        group = self.lone_group(completion)
        scores = self.token_scores[group].flatten(2)
        basis = torch.cat([scores[0], scores[1:].sum((0, 1))[None]])
        return torch.linalg.pinv(basis.T) @ self.term("reward", group).flatten()

    @cached_property
    def lam(self) -> float:
        """The factor by which a reward shrinks for each token before the end: GAE's λ, or 1."""
        *tokens, others = self.token_weights(self.full_length[0]).tolist()
        # Centring over all tokens subtracts from each what the other members are left with.
        is_spread = abs(tokens[-1] - tokens[-2]) > max(self.tolerance, 1e-4) * abs(tokens[-1])
        if not is_spread or tokens[-1] == others:
            return 1.0
        lam = (tokens[-2] - others) / (tokens[-1] - others)
        first = others + lam ** (len(tokens) - 1) * (tokens[-1] - others)
        is_geometric = abs(first - tokens[0]) <= max(self.tolerance, 1e-4) * abs(
            tokens[-1] - others
        )
        return max(lam, 0.0) if is_geometric and -1e-6 < lam < 1 else 1.0
