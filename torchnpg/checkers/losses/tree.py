"""The tiny language model that a loss is tested on, and the batches that it gives the loss.

The model is a table of logits [R, V]. It has a row for each prefix, then one for every position
after the end of a completion, and last one for the inside of the prompt. A right loss uses neither
of those two, so they show shifts and padding that leaks.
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


class ModelOutput(dict[str, Tensor]):
    """What a stand-in model returns. As in Hugging Face, `logits` is a key and an attribute."""

    @property
    def logits(self) -> Tensor:
        return self["logits"]


@dataclass
class LossBatch:
    """One group of G completions of one prompt, padded on the right to T tokens.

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


@dataclass(frozen=True)
class Scenario:
    """The numbers that a batch is made from.

    Attributes:
        policy, old_policy, reference: tables [R, V] of logits, already divided by the temperature.
        rewards: [C], one for each completion.
        times_length: multiply the gradient through each completion by its length. That undoes a
            division by the length in the loss.
    """

    policy: Tensor
    old_policy: Tensor
    reference: Tensor
    rewards: Tensor
    temperature: float
    times_length: bool = False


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
        self.input_ids = torch.cat([torch.tensor(PROMPT).expand(len(self.ids), -1), self.ids], 1)
        self.rows = self.rows_read(self.input_ids)[:, len(PROMPT) - 1 : -1]
        self.shape = (self.mdp.n_states + 1, n_tokens)

    def random_scenario(self, seed: int, temperature: float) -> Scenario:
        """Draw unrelated normal logits for the policy and the reference, and rewards in [0, 1]."""
        rng = np.random.default_rng(seed)
        policy, reference = torch.from_numpy(0.7 * rng.standard_normal((2, *self.shape)))
        rewards = torch.from_numpy(rng.random(len(self.completions)))
        return Scenario(policy, policy, reference, rewards, temperature)

    def rows_read(self, input_ids: Tensor) -> Tensor:
        """Return the row [N, L] that holds the logits of the token after each position."""
        root = torch.zeros_like(input_ids[:, 0])
        rows = [root + self.mdp.n_states] * (len(PROMPT) - 1) + [root]
        for position in range(len(PROMPT), input_ids.shape[1]):
            rows.append(self.next_row[rows[-1], input_ids[:, position]])
        return torch.stack(rows[: input_ids.shape[1]], 1)

    def token_log_probs(self, logits: Tensor) -> Tensor:
        """Return the log-probability [C, T] of each completion's tokens, padding included."""
        return logits.log_softmax(-1)[self.rows, self.ids]

    def log_probs(self, logits: Tensor) -> Tensor:
        """Return the log-probability [C] of each whole completion."""
        return (self.token_log_probs(logits) * self.mask).sum(1)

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

    def stacked(self, scenario: Scenario, groups: Tensor, policies: Tensor) -> dict[str, Tensor]:
        """Return the tensors of n batches, for `groups` [n, G].

        Each batch has its own copy of θ, in [n, R, V].
        """
        each_group = torch.arange(len(groups))[:, None, None]
        ids = self.ids[groups]
        mask = self.mask[groups]
        in_prompt = torch.ones(*groups.shape, len(PROMPT), dtype=torch.long)
        log_probs = policies.log_softmax(-1)[each_group, self.rows[groups], ids]
        if scenario.times_length:
            log_probs = _with_gradient_times(log_probs, self.lengths[groups][..., None])
        return {
            "policy": policies,
            "log_probs": log_probs,
            "old_log_probs": self.token_log_probs(scenario.old_policy)[groups],
            "ref_log_probs": self.token_log_probs(scenario.reference)[groups],
            "mask": mask,
            "rewards": scenario.rewards[groups],
            "completion_ids": ids,
            "input_ids": self.input_ids[groups],
            "attention_mask": torch.cat([in_prompt, mask.long()], 2),
        }

    def batch(self, scenario: Scenario, tensors: dict[str, Tensor], verify: bool) -> LossBatch:
        """Return the batch for one group's slice of `stacked`."""
        fields: dict[str, Any] = {name: x for name, x in tensors.items() if name != "policy"}
        return LossBatch(
            **fields,
            model=_StandIn(self, tensors["policy"], scenario, verify),
            ref_model=_StandIn(self, scenario.reference, scenario, verify),
            temperature=scenario.temperature,
        )


@dataclass(frozen=True)
class _StandIn:
    """A table of logits that is called like a Hugging Face causal model."""

    tree: Tree
    table: Tensor
    scenario: Scenario
    verify: bool  # whether to look at the ids, which cannot be done under vmap

    def __call__(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        logits_to_keep: int = 0,
        use_cache: bool = False,
        position_ids: Tensor | None = None,
        return_dict: bool = True,
    ) -> ModelOutput:
        """Return the logits. With padding on the right, masks and positions change nothing."""
        if not return_dict:
            raise ValueError("batch.model returns an object with .logits: leave out return_dict")
        if self.verify and not _begins_with_prompt(input_ids):
            raise ValueError(
                "batch.model takes input_ids [N, L] that begin with the prompt, as "
                "batch.input_ids do"
            )
        rows = self.tree.rows_read(input_ids)
        logits = self.scenario.temperature * self.table[rows]
        if self.scenario.times_length:
            lengths = (rows < len(self.table) + AFTER_END).sum(1)  # one row for each token
            logits = _with_gradient_times(logits, lengths[:, None, None])
        return ModelOutput(logits=logits[:, -logits_to_keep:])


def _with_gradient_times(x: Tensor, factor: Tensor) -> Tensor:
    return x.detach() + factor * (x - x.detach())


def _begins_with_prompt(input_ids: Tensor) -> bool:
    if input_ids.ndim != 2:
        return False
    starts = input_ids[:, : len(PROMPT)].tolist()
    return all(a == b for start in starts for a, b in zip(start, PROMPT, strict=False))


def all_groups(completions: list[int], size: int, is_ordered: bool) -> tuple[Tensor, Tensor]:
    """Return every group [n, size] of these completions, and how many orderings each stands for."""
    if is_ordered:
        groups = torch.tensor(list(itertools.product(completions, repeat=size)))
        return groups, torch.ones(len(groups), dtype=torch.float64)
    groups = torch.tensor(list(itertools.combinations_with_replacement(completions, size)))
    repeats = one_hot(groups).sum(1).double()
    log_orderings = torch.tensor(size + 1.0, dtype=torch.float64).lgamma()
    return groups, (log_orderings - (repeats + 1).lgamma().sum(1)).exp().round()
