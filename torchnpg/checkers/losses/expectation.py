"""Calling a user's loss on groups of completions, and summing its gradient over all of them."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import preserved_random_state, probe
from torchnpg.checkers.losses import batches
from torchnpg.checkers.losses.batches import Layout
from torchnpg.checkers.losses.tree import LossBatch, Scenario, Tree, all_groups

Loss = Callable[[LossBatch], Tensor]
MOST_GROUPS = 60_000
PRECISION = 1e-5  # relative. It admits a loss that computes in float32.
_PROBED_GROUPS = 40
_ALWAYS_ORDERED = 5000  # up to this many groups, a vectorized loss is given every ordering
_VECTORIZED_AT_ONCE = 8192
_LOOPED_AT_ONCE = 128


Offsets = Mapping[str, Tensor]
_NONE: Offsets = MappingProxyType({})


class NotFinite(ValueError):
    """The loss's gradient is NaN or inf."""


@dataclass(frozen=True)
class GradientMoments:
    """The mean [R, V] of one group's gradient, and the trace of its covariance."""

    mean: Tensor
    variance: float


class LossGradients:
    """Computes −∇loss, the direction in which training moves the table of logits.

    A probe decides two shortcuts: whether `vmap` gives the same gradients as plain calls, and
    whether the order of a group's members matters.
    """

    tolerance = PRECISION
    layout = Layout()

    def __init__(
        self,
        loss: Loss,
        tree: Tree,
        size: int,
        scenario: Scenario,
        layout: Layout,
        tolerance: float,
    ) -> None:
        self.layout = layout
        self.tolerance = tolerance
        self.loss = loss
        self.tree = tree
        self.size = size
        self.is_vectorized = False
        count = len(tree.completions)

        rng = np.random.default_rng(0)
        groups = torch.from_numpy(rng.integers(count, size=(_PROBED_GROUPS, size)))
        noise = 0.3 * probe(tree.shape, groups.device)
        scenario = replace(scenario, old_policy=scenario.policy + noise)
        with preserved_random_state():
            first, second = (self._differentiate(scenario, groups, False) for _ in range(2))
        if not torch.allclose(first, second, rtol=1e-12, atol=0):
            raise ValueError(
                "the loss is random, or keeps state between calls: one batch gave two different "
                "gradients. Turn off dropout and sampling, and hold any running baseline fixed"
            )
        self.is_vectorized = self._vectorizes(scenario, groups, first)

        self.is_ordered = True
        if not (self.is_vectorized and count**size <= _ALWAYS_ORDERED):
            swapped = groups[:, [1, 0, *range(2, size)]] if size > 1 else groups
            self.is_ordered = not all(
                is_close(self.of_groups(scenario, reordered), first.sum(1), tolerance)
                for reordered in (swapped, groups.roll(1, 1))
            )
        require_enumerable(count, size, self.is_ordered)
        self.groups, self._orderings = all_groups(list(range(count)), size, self.is_ordered)

    def moments(
        self, scenario: Scenario, completions: list[int] | None = None, times_tokens: bool = False
    ) -> GradientMoments:
        """Sum over every group that the old policy can draw, or over those of some completions.

        `times_tokens` multiplies each group's gradient by its number of tokens.
        """
        groups = self.groups
        orderings = self._orderings
        if completions is not None:
            groups, orderings = all_groups(completions, self.size, self.is_ordered)
        probability = orderings * self.tree.log_probs(scenario.old_policy)[groups].sum(1).exp()
        gradients = self.of_groups(scenario, groups)
        if times_tokens:
            gradients = gradients * self.tree.lengths[groups].sum(1)[:, None, None]
        mean = torch.einsum("n,nrv->rv", probability, gradients)
        variance = probability @ (gradients - mean).square().sum((1, 2))
        return GradientMoments(mean, variance.item())

    def of_groups(self, scenario: Scenario, groups: Tensor, offsets: Offsets = _NONE) -> Tensor:
        """Return the gradient [n, R, V] of each group. `groups` [n, G] indexes completions.

        `offsets` [n, G, T] are added to the batch's fields of those names.
        """
        return self.by_prompt(scenario, groups, offsets).sum(1)

    def by_prompt(self, scenario: Scenario, groups: Tensor, offsets: Offsets = _NONE) -> Tensor:
        """Return the gradients [n, prompts, R, V] in each prompt's own table."""
        length = _VECTORIZED_AT_ONCE if self.is_vectorized else _LOOPED_AT_ONCE
        parts = []
        with preserved_random_state():
            for start in range(0, len(groups), length):
                chunk = slice(start, start + length)
                added = {name: x[chunk] for name, x in offsets.items()}
                parts.append(
                    self._differentiate(scenario, groups[chunk], self.is_vectorized, added)
                )
        return torch.cat(parts)

    def for_each_prompt(self, x: Tensor) -> Tensor:
        """Return x [n, G, ...] with one copy for each prompt, unless it has their rows already."""
        return torch.cat([x] * self.layout.prompts, 1) if x.shape[1] == self.size else x

    @tracked
    def _differentiate(
        self, scenario: Scenario, groups: Tensor, vectorized: bool, offsets: Offsets = _NONE
    ) -> Tensor:
        """Return −∇loss [n, prompts, R, V] for each group, by `vmap` or by one call for each."""
        policies = scenario.policy.repeat(len(groups), self.layout.prompts, 1, 1).requires_grad_()
        offsets = {name: self.for_each_prompt(x) for name, x in offsets.items()}
        rows = self.for_each_prompt(groups)
        stacked = batches.stacked(self.tree, self.layout, scenario, rows, policies, offsets)
        if vectorized:
            losses = torch.vmap(partial(self._call, scenario, False))(stacked)
        else:
            slices = zip(*(tensor.unbind() for tensor in stacked.values()), strict=True)
            # Copies, since the loss may work in place.
            values = []
            for tensors in (dict(zip(stacked, map(Tensor.clone, x), strict=True)) for x in slices):
                values.append(self._call(scenario, True, tensors))
                if policies.grad is not None:
                    raise ValueError("the loss calls backward(). It must only return its value")
            losses = torch.stack(values)
        if not losses.requires_grad:
            return torch.zeros_like(policies)
        (gradients,) = torch.autograd.grad(-losses.sum(), policies, materialize_grads=True)
        is_finite = gradients.isfinite().flatten(1).all(1)
        if not is_finite.all():
            members = [self.tree.completions[i] for i in groups[~is_finite][0]]
            raise NotFinite(
                f"the gradient of the loss is NaN or inf for the group {members}. A common cause "
                "is dividing by a deviation or a count that is 0: add a small number to it"
            )
        return gradients

    def _call(self, scenario: Scenario, verify: bool, tensors: dict[str, Tensor]) -> Tensor:
        value: Any = self.loss(batches.one_batch(self.tree, scenario, tensors, verify))
        if isinstance(value, float | int):  # a group that is skipped, or a loss that is detached
            return torch.tensor(float(value), dtype=torch.float64)
        if not isinstance(value, Tensor) or value.numel() != 1:
            what = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)[:60]
            raise ValueError(f"the loss must return one scalar tensor to minimise, got {what}")
        return value.reshape(()).double()

    def _vectorizes(self, scenario: Scenario, groups: Tensor, expected: Tensor) -> bool:
        """Return whether the loss runs under `vmap` and gives the `expected` gradients there."""
        try:
            with warnings.catch_warnings(), preserved_random_state():
                warnings.simplefilter("ignore")
                gradients = self._differentiate(scenario, groups, True)
        except Exception:  # vmap refuses .item() and branches on values, in many different ways
            return False
        return is_close(gradients, expected, self.tolerance)


def require_enumerable(completions: int, size: int, is_ordered: bool) -> None:
    count = completions**size if is_ordered else math.comb(completions + size - 1, size)
    if count > MOST_GROUPS:
        why = ", since the loss depends on the order of their members" if is_ordered else ""
        raise ValueError(
            f"groups of {size} from {completions:,} completions are too many to enumerate: more "
            f"than {MOST_GROUPS:,}{why}. Use a smaller group, or fewer tokens or a shorter length"
        )


def is_close(actual: Tensor, expected: Tensor, tolerance: float) -> bool:
    return bool((actual - expected).norm() <= tolerance * expected.norm())
