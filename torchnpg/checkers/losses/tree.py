"""The tiny language model that a loss is tested on, and the batch that a loss is given.

The model is a table of logits [R, V]. It has a row for each prefix, then one for every position
after the end of a completion, and last one for the inside of the prompt and for a tool's output. A
right loss uses neither of those two, so they show shifts and padding that leaks.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchnpg.mdp.tokens import tokens

EOS = 0  # it is the padding too, as in many tokenizers
PROMPT = (1, 2)
AFTER_END, IN_PROMPT = -2, -1  # the two extra rows
_VALUE_AT_PADDING = 0.7


class ModelOutput(dict[str, Tensor]):
    """What a stand-in model returns. As in Hugging Face, `logits` is a key and an attribute."""

    @property
    def logits(self) -> Tensor:
        return self["logits"]


@dataclass
class LossBatch:
    """One group of G completions of one prompt, padded on the right to T tokens.

    With several prompts, their groups follow each other, and G below stands for all their rows.

    Attributes:
        log_probs: [G, T], log π of each token at the sampling temperature. It is differentiable.
        old_log_probs, ref_log_probs: [G, T], the same under the policy that drew the batch, and
            under the reference. At padding all three hold what a model would give there, not 0.
        mask: [G, T] in float64, 1 up to and including the end token, and 0 for padding.
        rewards: [G].
        completion_ids: [G, T].
        input_ids, attention_mask: [G, prompt_length + T], with the prompt first.
        model, ref_model: stand-ins for causal models. `model(input_ids).logits` is [N, L, V], and
            has not been divided by `temperature`.
        entropies: [G, T], that of the distribution each token was drawn from. It is differentiable.
        values: [G, T], the exact value before each token, under the policy that drew the batch. It
            counts the reward, less τ·log(π/π_ref) for each token from there on.
        action_mask: [G, T], as `mask`, but 0 also at a tool's output.
        prompt_index: [G], which prompt each row belongs to.
        group_size: the number of rows for each prompt.
    """

    log_probs: Tensor
    old_log_probs: Tensor
    ref_log_probs: Tensor
    mask: Tensor
    rewards: Tensor
    completion_ids: Tensor
    input_ids: Tensor
    attention_mask: Tensor
    model: Callable[..., ModelOutput]
    ref_model: Callable[..., ModelOutput]
    temperature: float
    prompt_length: int = len(PROMPT)
    eos_token_id: int = EOS
    pad_token_id: int = EOS
    entropies: Any = None
    values: Any = None
    action_mask: Any = None
    prompt_index: Any = None
    group_size: Any = None


@dataclass(frozen=True)
class Scenario:
    """The numbers that a batch is made from.

    Attributes:
        policy, old_policy, reference: tables [R, V] of logits, already divided by the temperature.
        rewards: [C], one for each completion.
        times_length: multiply the gradient through each completion by its length. That undoes a
            division by the length in the loss.
        critic_tau: the τ of the values that the batch holds. With None they are all 0.
        critic_error: the size of a fixed error in those values.
        tool: "" for no tool output, "shown" to put one token of it after the first token, and
            "masked" to leave that token out of `mask` too.
    """

    policy: Tensor
    old_policy: Tensor
    reference: Tensor
    rewards: Tensor
    temperature: float
    times_length: bool = False
    critic_tau: float | None = None
    critic_error: float = 0.0
    tool: str = ""


class Tree:
    """All C completions of one prompt.

    Attributes:
        ids, mask, rows: [C, T], each completion's tokens, its mask, and the row of the table from
            which each token is drawn.
    """

    def __init__(self, n_tokens: int, length: int) -> None:
        self.mdp = tokens(lambda prompt, completion: 0.0, [PROMPT], n_tokens, length, EOS)
        self.next_row = torch.from_numpy(self.mdp.successors())
        self.completions = [
            (*prefix, token)
            for _, prefix in self.mdp.prefixes()
            for token in (range(n_tokens) if len(prefix) == length - 1 else [EOS])
        ]
        self.lengths = torch.tensor([len(ids) for ids in self.completions])
        self.ids = torch.tensor([ids + (EOS,) * (length - len(ids)) for ids in self.completions])
        self.mask = (torch.arange(length) < self.lengths[:, None]).double()
        rows = [torch.zeros_like(self.ids[:, 0])]
        for position in range(length - 1):
            rows.append(self.next_row[rows[-1], self.ids[:, position]])
        self.rows = torch.stack(rows, 1)
        self.shape = (self.mdp.n_states + 1, n_tokens)

    def random_scenario(self, seed: int, temperature: float) -> Scenario:
        """Draw unrelated normal logits for the policy and the reference, and rewards in [0, 1]."""
        rng = np.random.default_rng(seed)
        policy, reference = torch.from_numpy(0.7 * rng.standard_normal((2, *self.shape)))
        rewards = torch.from_numpy(rng.random(len(self.completions)))
        return Scenario(policy, policy, reference, rewards, temperature)

    def token_log_probs(self, logits: Tensor) -> Tensor:
        """Return the log-probability [C, T] of each completion's tokens, padding included."""
        return logits.log_softmax(-1)[self.rows, self.ids]

    def log_probs(self, logits: Tensor) -> Tensor:
        """Return the log-probability [C] of each whole completion."""
        return (self.token_log_probs(logits) * self.mask).sum(1)

    def token_kl(self, logits: Tensor, reference: Tensor) -> Tensor:
        """Return log(π/π_ref) for each completion's tokens, [C, T], and 0 at padding."""
        return (self.token_log_probs(logits) - self.token_log_probs(reference)) * self.mask

    def values(self, scenario: Scenario) -> Tensor:
        """Return the critic's value [C, T] before each token. At padding it is no value at all."""
        if scenario.critic_tau is None:
            return torch.zeros_like(self.mask)
        kl_to_go = self.token_kl(scenario.old_policy, scenario.reference).flip(1).cumsum(1).flip(1)
        returns = scenario.rewards[:, None] - scenario.critic_tau * kl_to_go
        shares_prefix = self.rows[:, None] == self.rows  # [C, C, T]
        log_weights = self.log_probs(scenario.old_policy)[:, None] + shares_prefix.double().log()
        exact = (log_weights.softmax(1) * returns).sum(1)
        error = scenario.critic_error * (1.0 + self.rows.double()).square().sin()
        return torch.where(self.mask > 0, exact + error, _VALUE_AT_PADDING)

    def token_scores(self, logits: Tensor) -> Tensor:
        """Return each token's score ∇ log π [C, T, R, V], which is 0 at padding."""
        in_row = one_hot(self.rows, self.shape[0]) * self.mask[..., None]
        by_token = one_hot(self.ids, self.shape[1]) - logits.softmax(1)[self.rows]
        return in_row[..., None] * by_token[..., None, :]

    def last_row(self, completion: int) -> int:
        """Return the row from which a completion's last token is drawn."""
        return int(self.rows[completion, self.lengths[completion] - 1])

    def without_end_token(self) -> list[int]:
        """List the completions that run to the full length with no end token."""
        return [i for i, ids in enumerate(self.completions) if EOS not in ids]


def all_groups(completions: list[int], size: int, is_ordered: bool) -> tuple[Tensor, Tensor]:
    """Return every group [n, size] of these completions, and how many orderings each stands for."""
    if is_ordered:
        groups = torch.tensor(list(itertools.product(completions, repeat=size)))
        return groups, torch.ones(len(groups), dtype=torch.float64)
    groups = torch.tensor(list(itertools.combinations_with_replacement(completions, size)))
    repeats = one_hot(groups).sum(1).double()
    log_orderings = torch.tensor(size + 1.0, dtype=torch.float64).lgamma()
    return groups, (log_orderings - (repeats + 1).lgamma().sum(1)).exp().round()
