"""Laying completions out as a batch, and the stand-in for a causal model that reads one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpg.checkers.losses.tree import EOS, PROMPT, LossBatch, ModelOutput, Scenario, Tree

PROMPTS = torch.tensor([PROMPT, (2, 1), (1, 1), (2, 2)])
_TOOL_TOKEN = 2


@dataclass(frozen=True)
class Layout:
    """What a batch holds beside one group.

    Attributes:
        prompts: their number. Each has its own copy of the table of logits.
        tools: whether there is one more column, so that a tool's token fits.
    """

    prompts: int = 1
    tools: bool = False


def stacked(
    tree: Tree,
    layout: Layout,
    scenario: Scenario,
    groups: Tensor,
    policies: Tensor,
    offsets: Mapping[str, Tensor],
) -> dict[str, Tensor]:
    """Return the tensors of n batches, whose rows are the completions `groups` [n, N].

    Args:
        policies: [n, prompts, R, V], a copy of θ for each batch and prompt.
        offsets: what to add to some of the fields, by name: [n, N, T], or [n, N] for the rewards.
    """
    columns = _columns(tree, layout, scenario)[groups]
    T = tree.ids.shape[1]

    def laid_out(tokens: Tensor, padding: float, tool: float) -> Tensor:
        return pad(pad(tokens, (0, 1), value=padding), (0, 1), value=tool).gather(2, columns)

    ids = laid_out(tree.ids[groups], EOS, _TOOL_TOKEN)
    rows = laid_out(tree.rows[groups], tree.shape[0] - 2, tree.shape[0] - 1)
    action_mask = laid_out(tree.mask[groups], 0, 0)
    is_real = action_mask + (columns == T + 1)
    prompt_index = torch.arange(layout.prompts).repeat_interleave(groups.shape[1] // layout.prompts)
    tables = torch.arange(len(groups))[:, None, None], prompt_index[:, None]
    log_pi = policies.log_softmax(-1)
    log_probs = log_pi[*tables, rows, ids]
    entropies = -(log_pi.exp() * log_pi).sum(-1)[*tables, rows]
    if scenario.times_length:
        lengths = tree.lengths[groups][..., None]
        log_probs, entropies = (_with_gradient_times(x, lengths) for x in (log_probs, entropies))
    prompt_ids = PROMPTS[prompt_index].expand(len(groups), -1, -1)
    fields = {
        "policy": policies,
        "log_probs": log_probs,
        "old_log_probs": scenario.old_policy.log_softmax(-1)[rows, ids],
        "ref_log_probs": scenario.reference.log_softmax(-1)[rows, ids],
        "mask": action_mask if scenario.tool == "masked" else is_real,
        "rewards": scenario.rewards[groups],
        "completion_ids": ids,
        "input_ids": torch.cat([prompt_ids, ids], 2),
        "attention_mask": torch.cat([torch.ones_like(prompt_ids), is_real.long()], 2),
        "entropies": entropies,
        "values": laid_out(tree.values(scenario)[groups], 0, 0),
        "action_mask": action_mask.clone(),
        "prompt_index": prompt_index.expand_as(groups),
    }
    for name, offset in offsets.items():
        fields[name] = fields[name] + (offset if offset.ndim == 2 else laid_out(offset, 0, 0))
    return fields


def _columns(tree: Tree, layout: Layout, scenario: Scenario) -> Tensor:
    """Return which token each column holds, [C, width]. T is padding, and T + 1 a tool's token."""
    C, T = tree.ids.shape
    plain = torch.arange(T + layout.tools).expand(C, -1)
    if not scenario.tool:
        return plain
    with_tool = torch.tensor([0, T + 1, *range(1, T)])
    return torch.where(tree.lengths[:, None] > 1, with_tool, plain)


def one_batch(
    tree: Tree, scenario: Scenario, tensors: dict[str, Tensor], verify: bool
) -> LossBatch:
    """Return the batch for one slice of `stacked`."""
    fields: dict[str, Any] = {name: x for name, x in tensors.items() if name != "policy"}
    tables = tensors["policy"]
    return LossBatch(
        **fields,
        model=_StandIn(tree, tables, scenario, verify),
        ref_model=_StandIn(tree, scenario.reference.expand(tables.shape), scenario, verify),
        temperature=scenario.temperature,
        group_size=len(tensors["rewards"]) // len(tables),
    )


@dataclass(frozen=True)
class _StandIn:
    """Tables of logits [prompts, R, V] that are called like a Hugging Face causal model."""

    tree: Tree
    tables: Tensor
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
        """Return the logits. A position id of 0 starts another sequence in the same row."""
        if not return_dict:
            raise ValueError("batch.model returns an object with .logits: leave out return_dict")
        if self.verify and not self._begins_with_prompt(input_ids):
            raise ValueError(
                "batch.model takes input_ids [N, L] that begin with the prompt, as "
                "batch.input_ids do"
            )
        index = torch.arange(input_ids.shape[1]).expand_as(input_ids)
        is_start = index == 0 if position_ids is None else (index == 0) | (position_ids == 0)
        start = (index * is_start).cummax(1).values
        rows = self._rows(input_ids, index - start)
        after_end = self.tables.shape[1] - 2
        if self.verify:
            goes_on = (rows[:, :-1] == after_end) & (input_ids[:, 1:] != EOS) & ~is_start[:, 1:]
            if (goes_on if attention_mask is None else goes_on & (attention_mask[:, 1:] > 0)).any():
                raise ValueError(
                    "a row of input_ids goes on after its end, so one sequence would attend to "
                    "another. To pack sequences, pass position_ids that start again at 0"
                )
        logits = self.scenario.temperature * self.tables[self._prompts(input_ids, start), rows]
        if self.scenario.times_length:  # A sequence has one row before `after_end` for each token.
            in_sequence = start[:, :, None] == start[:, None]
            lengths = (in_sequence & (rows < after_end)[:, None]).sum(2, keepdim=True)
            logits = _with_gradient_times(logits, lengths)
        return ModelOutput(logits=logits[:, -logits_to_keep:])

    def _rows(self, input_ids: Tensor, positions: Tensor) -> Tensor:
        """Return the row [N, L] that holds the logits of the token after each position."""
        after_end, not_chosen = self.tables.shape[1] - 2, self.tables.shape[1] - 1
        state = torch.zeros_like(input_ids[:, 0])
        rows = []
        for token, position in zip(input_ids.unbind(1), positions.unbind(1), strict=True):
            following = self.tree.next_row[state, token]
            if self.scenario.tool:  # The tool's token leaves the prefix as it is.
                following = torch.where(position == len(PROMPT) + 1, state, following)
            state = torch.where(position < len(PROMPT), 0, following)
            calls_tool = (position == len(PROMPT)) & (state != after_end) & bool(self.scenario.tool)
            rows.append(torch.where((position < len(PROMPT) - 1) | calls_tool, not_chosen, state))
        return torch.stack(rows, 1)

    def _prompts(self, input_ids: Tensor, start: Tensor) -> Any:
        """Return which prompt the sequence at each position began with."""
        if len(self.tables) == 1:
            return 0
        first = pad(input_ids, (0, 1))
        prompt = torch.stack([first.gather(1, start), first.gather(1, start + 1)], -1)
        return (prompt[..., None, :] == PROMPTS[: len(self.tables)]).all(-1).long().argmax(-1)

    def _begins_with_prompt(self, input_ids: Tensor) -> bool:
        if input_ids.ndim != 2:
            return False
        starts = input_ids[:, None, : len(PROMPT)]
        prompts = PROMPTS[: len(self.tables), : starts.shape[-1]]
        return bool((starts == prompts).all(-1).any(-1).all())


def _with_gradient_times(x: Tensor, factor: Tensor) -> Tensor:
    return x.detach() + factor * (x - x.detach())
