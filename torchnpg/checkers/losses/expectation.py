"""Calling a user's loss on groups of completions, and summing its gradient over all of them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import preserved_random_state, probe
from torchnpg.checkers.losses.tree import LossBatch, Scenario, Tree, all_groups

Loss = Callable[[LossBatch], Tensor]
MOST_GROUPS = 60_000
PRECISION = 1e-5  # relative. It admits a loss that computes in float32.
_PROBED_GROUPS = 40
_ALWAYS_ORDERED = 5000  # up to this many groups, a vectorized loss is given every ordering
_VECTORIZED_AT_ONCE = 8192
_LOOPED_AT_ONCE = 128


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

    def __init__(self, loss: Loss, tree: Tree, size: int, scenario: Scenario) -> None:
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
                is_close(self.of_groups(scenario, reordered), first)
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

    def of_groups(self, scenario: Scenario, groups: Tensor) -> Tensor:
        """Return the gradient [n, R, V] of each group. `groups` [n, G] indexes completions."""
        chunks = groups.split(_VECTORIZED_AT_ONCE if self.is_vectorized else _LOOPED_AT_ONCE)
        with preserved_random_state():
            return torch.cat([self._differentiate(scenario, x, self.is_vectorized) for x in chunks])

    @tracked
    def _differentiate(self, scenario: Scenario, groups: Tensor, vectorized: bool) -> Tensor:
        """Return −∇loss [n, R, V] for each group, by `vmap` or by one call for each."""
        policies = scenario.policy.repeat(len(groups), 1, 1).requires_grad_()
        stacked = self.tree.stacked(scenario, groups, policies)
        if vectorized:
            losses = torch.vmap(partial(self._call, scenario, False))(stacked)
        else:
            slices = zip(*(tensor.unbind() for tensor in stacked.values()), strict=True)
            # Copies, since the loss may work in place.
            batches = (dict(zip(stacked, map(Tensor.clone, x), strict=True)) for x in slices)
            losses = torch.stack([self._call(scenario, True, tensors) for tensors in batches])
        if not losses.requires_grad:
            return torch.zeros_like(policies)
        (gradients,) = torch.autograd.grad(-losses.sum(), policies, materialize_grads=True)
        is_finite = gradients.isfinite().flatten(1).all(1)
        if not is_finite.all():
            members = [self.tree.completions[i] for i in groups[~is_finite][0]]
            raise ValueError(
                f"the gradient of the loss is NaN or inf for the group {members}. A common cause "
                "is dividing by a deviation or a count that is 0: add a small number to it"
            )
        return gradients

    def _call(self, scenario: Scenario, verify: bool, tensors: dict[str, Tensor]) -> Tensor:
        value: Any = self.loss(self.tree.batch(scenario, tensors, verify))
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
        return is_close(gradients, expected)


def require_enumerable(completions: int, size: int, is_ordered: bool) -> None:
    count = completions**size if is_ordered else math.comb(completions + size - 1, size)
    if count > MOST_GROUPS:
        why = ", since the loss depends on the order of their members" if is_ordered else ""
        raise ValueError(
            f"groups of {size} from {completions:,} completions are too many to enumerate: more "
            f"than {MOST_GROUPS:,}{why}. Use a smaller group, or fewer tokens or a shorter length"
        )


def is_close(actual: Tensor, expected: Tensor) -> bool:
    return bool((actual - expected).norm() <= PRECISION * expected.norm())
