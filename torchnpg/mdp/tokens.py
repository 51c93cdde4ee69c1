"""The MDP of all completions of some prompts: a tree whose states are prefixes.

Each prompt has a tree of its own, and its states are numbered by depth and then in the order of
`tokens`. One last state is terminal.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.mdp.model import MDP
from torchnpg.mdp.policy_table import checked_log_policy
from torchnpg.mdp.validation import checked_names, require_size

Ids = tuple[int, ...]
MOST_PAIRS = 20_000_000  # prefixes times tokens
_LONGEST_NAME = 32  # tokens


def tokens(
    reward: Callable[[Ids, Ids], float],
    prompts: Sequence[Sequence[int]],
    tokens: Sequence[int] | int,
    length: int,
    eos: int | Sequence[int] | None = None,
    *,
    names: Sequence[str] | None = None,
) -> "TokenMDP":
    """Return the MDP, at γ = 1, whose episodes are all the completions of equally likely prompts.

    Args:
        reward: maps a prompt and its completion, both tuples of ids, to a number. It is called
            once for each completion, which includes its end token.
        prompts: a sequence of ids for each prompt. Their lengths may differ.
        tokens: the ids that a completion may use, or a number n for 0, …, n − 1. Action a is
            `tokens[a]`.
        length: the most tokens in a completion.
        eos: the id among `tokens` that ends a completion early, or a list of such ids.
        names: how to show each of `tokens`. By default it is shown as its id.
    """
    return TokenMDP(reward, prompts, tokens, length, eos, names)


@dataclass(frozen=True)
class Completion:
    """A whole completion of a prompt, with its reward and its probability given the prompt."""

    prompt: Ids
    tokens: Ids
    reward: float
    probability: float


class TokenMDP(MDP):
    """The MDP that `problems.tokens` returns. It keeps `prompts`, `tokens`, `length` and `eos`."""

    def __init__(
        self,
        reward: Callable[[Ids, Ids], float],
        prompts: Any,
        tokens: Any,
        length: int,
        eos: Any,
        names: Sequence[str] | None,
    ) -> None:
        if not callable(reward):
            raise ValueError(f"reward must be a function of (prompt, completion), got {reward!r}")
        self.prompts = _checked_prompts(prompts)
        self.tokens = _checked_tokens(tokens)
        self.length = self.horizon = check.integer(length, "length")
        self.eos: int | Ids | None = None
        if isinstance(eos, Sequence) or getattr(eos, "ndim", 0) > 0:
            self.eos = _checked_ids(eos, "eos")
        elif eos is not None:
            self.eos = check.integer(eos, "eos", 0)
        if strangers := {*self._endings} - {*self.tokens}:
            raise ValueError(f"eos must be one of tokens, but {min(strangers)} is not")
        names = checked_names(self.tokens if names is None else names, len(self.tokens), "names")
        self._continuing = [token for token in self.tokens if token not in self._endings]
        self._tree_size = self._checked_tree_size()

        n_states = len(self.prompts) * self._tree_size + 1
        n_actions = len(self.tokens)
        successors = self.successors().ravel()
        rows = np.arange(len(successors) + 1)
        P = scipy.sparse.csr_array((np.ones(len(successors)), successors, rows))
        rewards = np.zeros(n_states * n_actions)
        is_last = successors[:-n_actions] == n_states - 1
        rewards[np.flatnonzero(is_last)] = np.fromiter(self._rewards(reward), float)
        mask = np.ones((n_states, n_actions), dtype=bool)
        mask[-1, 1:] = False
        rho = np.zeros(n_states)
        rho[: -1 : self._tree_size] = 1 / len(self.prompts)
        super().__init__(P, rewards.reshape(mask.shape), 1.0, rho, mask, action_names=names)
        del self.given_state_names  # They are many, so they are made when they are first read.

    @cached_property
    def given_state_names(self) -> list[str]:  # type: ignore[override]
        """Each state's prompt and prefix, as in "7 7 | 0 2".

        Only a tree with one continuing token is deep. Its long prefixes are given as "2 x 100".
        """
        names = [
            self.describe(prompt, prefix)
            if len(prefix) <= _LONGEST_NAME
            else f"{self.describe(prompt, prefix[:1])} x {len(prefix)}"
            for prompt, prefix in self.prefixes()
        ]
        return [*names, "terminal"]

    def whole_state_names(self) -> Iterator[str]:
        yield from itertools.starmap(self.describe, self.prefixes())
        yield "terminal"

    def describe(self, prompt: Sequence[int], completion: Sequence[int]) -> str:
        """Return a prompt's ids and a completion's names, as in "7 7 | 0 2"."""
        name_of = {token: self.action_names[self.tokens.index(token)] for token in set(completion)}
        names = map(name_of.__getitem__, completion)
        return " ".join([*map(str, prompt), "|", *names])

    def prefixes(self) -> Iterator[tuple[Ids, Ids]]:
        """Yield the prompt and the tokens so far of each state but the terminal one, in order."""
        for prompt in self.prompts:
            for depth in range(self._depth):
                for prefix in itertools.product(self._continuing, repeat=depth):
                    yield prompt, prefix

    def successors(self) -> np.ndarray:
        """Return the next state [S, A] of each state and token."""
        terminal = len(self.prompts) * self._tree_size
        branching = len(self._continuing)
        children = np.full((self._tree_size, len(self.tokens)), self._tree_size)
        continues = np.isin(self.tokens, self._continuing)
        parents = np.arange(self._tree_size)[:, None]
        children[:, continues] = 1 + branching * parents + np.arange(branching)
        roots = np.arange(0, terminal, self._tree_size)[:, None, None]
        states = np.where(children < self._tree_size, roots + children, terminal)
        return np.vstack([*states, np.full(len(self.tokens), terminal)])

    def probability(self, log_pi: Any, prompt: Sequence[int], completion: Sequence[int]) -> float:
        """Return the probability that a policy [S, A] continues a prompt with these tokens."""
        log_pi = checked_log_policy(self, log_pi).detach()
        prompt = tuple(prompt)
        if prompt not in self.prompts:
            raise ValueError(f"{prompt} is not one of the prompts")
        root = self.prompts.index(prompt) * self._tree_size
        node = 0
        total = 0.0
        for token in completion:
            if node >= self._tree_size or token not in self.tokens:
                raise ValueError(f"{tuple(completion)} is not a completion in this tree")
            total += log_pi[root + node, self.tokens.index(token)].item()
            if token in self._endings:
                node = self._tree_size
            else:
                node = 1 + len(self._continuing) * node + self._continuing.index(token)
        return math.exp(total)

    def likeliest(self, log_pi: Any, count: int = 5) -> list[Completion]:
        """List the `count` likeliest completions of each prompt under a policy [S, A]."""
        count = check.integer(count, "count")
        n_actions = self.n_actions
        branching = len(self._continuing)
        log_p = checked_log_policy(self, log_pi).detach()[:-1].cpu().numpy().copy()
        log_p = log_p.reshape(len(self.prompts), self._tree_size, n_actions)
        continues = np.isin(self.tokens, self._continuing)
        start = 0
        width = 1
        for _ in range(self._depth - 1):  # add each prefix's log-probability to its children's rows
            parents = log_p[:, start : start + width, continues].reshape(len(log_p), -1, 1)
            start = start + width
            width = width * branching
            log_p[:, start : start + width] += parents
        is_last = self.successors()[: self._tree_size].ravel() == self.n_states - 1
        pairs = np.flatnonzero(is_last)
        completions = []
        for i, prompt in enumerate(self.prompts):
            scores = log_p[i].ravel()
            for pair in pairs[np.argsort(-scores[pairs], kind="stable")[:count]]:
                node, action = divmod(int(pair), n_actions)
                ids = (*self._prefix_of(node), self.tokens[action])
                reward = self.r[i * self._tree_size + node, action].item()
                completions.append(Completion(prompt, ids, reward, math.exp(scores[pair])))
        return completions

    def _prefix_of(self, node: int) -> Ids:
        backwards = []
        while node:
            node, child = divmod(node - 1, len(self._continuing))
            backwards.append(self._continuing[child])
        return tuple(reversed(backwards))

    @property
    def _endings(self) -> Ids:
        return (self.eos,) if isinstance(self.eos, int) else self.eos or ()

    @property
    def _depth(self) -> int:
        return self.length if self._continuing else 1

    def _checked_tree_size(self) -> int:
        """Return the number of prefixes of one prompt, if the whole problem is within the limit."""
        branching = len(self._continuing)
        if branching < 2:
            size = self._depth
        else:  # 64 levels are already too many
            size = (branching ** min(self.length, 64) - 1) // (branching - 1)
        n_states = len(self.prompts) * size
        if n_states * len(self.tokens) > MOST_PAIRS:
            raise ValueError(
                f"the tree is too large: {len(self.prompts):,} prompts, {len(self.tokens):,} "
                f"tokens and length {self.length:,} give more than {MOST_PAIRS:,} pairs of a "
                "prefix and a token. Use fewer tokens or a shorter length"
            )
        require_size(n_states, len(self.tokens), n_states * len(self.tokens))
        return size

    def _rewards(self, reward: Callable[[Ids, Ids], float]) -> Iterator[float]:
        """Yield the reward of each completion, in the order of its last state and token."""
        early_endings = [token for token in self.tokens if token in self._endings]
        for prompt, prefix in self.prefixes():
            for token in self.tokens if len(prefix) == self.length - 1 else early_endings:
                completion = (*prefix, token)
                yield _checked_reward(reward(prompt, completion), prompt, completion)


def _checked_reward(value: Any, prompt: Ids, completion: Ids) -> float:
    if type(value) in (float, int) and math.isfinite(value):  # the usual case, checked quickly
        return value
    number = value
    if isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1:
        number = value.item()
    if not (isinstance(number, float | numbers.Real) and math.isfinite(number)):
        raise ValueError(
            f"reward({prompt}, {completion}) returned {value!r}, which is not a finite number"
        )
    return float(number)


def _checked_ids(ids: Any, name: str) -> Ids:
    if isinstance(ids, torch.Tensor | np.ndarray):
        ids = ids.tolist()
    if isinstance(ids, str) or not isinstance(ids, Sequence):
        raise ValueError(f"{name} must be a sequence of token ids, got {ids!r}")
    return tuple(check.integer(token, f"an id in {name}", 0) for token in ids)


def _checked_prompts(prompts: Any) -> list[Ids]:
    if isinstance(prompts, str) or not hasattr(prompts, "__len__") or len(prompts) == 0:
        raise ValueError(f"prompts must list at least one sequence of token ids, got {prompts!r}")
    checked = [_checked_ids(prompt, f"prompts[{i}]") for i, prompt in enumerate(prompts)]
    if len(set(checked)) < len(checked):
        raise ValueError("prompts must be distinct")
    return checked


def _checked_tokens(tokens: Any) -> Ids:
    if isinstance(tokens, numbers.Integral):
        if int(tokens) > MOST_PAIRS:
            raise ValueError(f"the tree is too large: it may have at most {MOST_PAIRS:,} tokens")
        return tuple(range(check.integer(tokens, "tokens")))
    ids = _checked_ids(tokens, "tokens")
    if not ids or len(set(ids)) < len(ids):
        raise ValueError(f"tokens must list at least one id, and none twice, got {list(ids)}")
    return ids
