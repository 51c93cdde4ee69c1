"""The state-action pairs of a batch, from a user's weights, masks and actions."""

import math
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.mdp.validation import checked_distribution, checked_mask
from torchnpg.policies.bijections import Bijection
from torchnpg.policies.families import Bernoulli, Categorical, Factored, Family


class BatchPolicy:
    """A network's distributions on a batch, with the weight of each observation or token in F.

    Args:
        z: [N, G, d], the network's output for the family `kind`.
        weights: [N], summing to 1; or [N, T], any numbers >= 0, one for each token.
        mask: in the shape of the logits, True where an action is allowed; or [N, T], True where
            a token is not padding.

    Attributes:
        weights: [N], or [N, T] with 0 for padding.
    """

    def __init__(self, kind: type[Family], z: Tensor, weights: Any, mask: Any) -> None:
        self.kind = kind
        self.action_mask: Tensor | None = None
        self.weights = _checked_weights(weights, z)
        if mask is not None:
            self._apply(check.as_tensor(mask, "mask", z.device), z)
        self.family = self.at(z)
        if kind is not Categorical or not self.family.is_valid().all():
            self._require_finite()

    def _apply(self, mask: Tensor, z: Tensor) -> None:
        """Take a mask as one of padding or as one of actions, by its shape."""
        is_of_actions = mask.numel() == z.numel() and issubclass(self.kind, Categorical)
        if _is_per_token(mask, z) and not is_of_actions:
            self.weights = _without_padding(self.weights, mask)
            return
        flat = mask.flatten(1) if mask.ndim > 2 else mask
        self.action_mask = checked_mask(flat, (len(z), z[0].numel()), z.device).view(z.shape)
        has_none = ~self.action_mask.any(2)
        if issubclass(self.kind, Categorical) and has_none.any():
            raise ValueError(
                f"mask allows no action in row {check.first(has_none)[0]}. Leave that observation "
                "out, or allow any action there and give it the weight 0"
            )

    def _require_finite(self) -> None:
        what = f"the Fisher matrix of the {self.kind.__name__} from "
        what = "softmax" if self.kind is Categorical else what
        sums = self.family.pull(self.family.shares).squeeze(1)
        check.require_finite(sums, f"{what}(net(observations))")

    def at(self, z: Tensor) -> Family:
        """Return the distributions for another output of the network, under the same masks."""
        return self.kind.of(z, self.action_mask)

    def mean(self, by_part: Tensor) -> Tensor:
        """Return the weighted sum of a quantity [N, G], such as the KL divergence of each part."""
        weights = self._by_part()
        return torch.where(weights > 0, weights * by_part, 0.0).sum()

    def pairs(self, actions: Any = None, bijection: Bijection | None = None) -> Pairs:
        """Return the pairs that F averages over: every action, or only the `actions` taken."""
        family = self.family
        weights = self.weights
        if actions is not None:
            taken = self._taken(check.as_tensor(actions, "actions", weights.device), bijection)
            if self.kind is Categorical and family.z.shape[1] == 1 and weights.ndim == 1:
                return Pairs(family, weights, weights > 0, taken[:, 0])
            tokens = weights.shape[1] if weights.ndim == 2 else 1
            return _weighted(_Scores(family.pull(taken).view(len(taken), tokens, -1)), weights)
        return _weighted(family, self._by_part() if weights.ndim == 2 else weights)

    def _by_part(self) -> Tensor:
        """Return the weights [N, G], in which each part of a token has that token's weight."""
        weights = self.weights.reshape(len(self.weights), -1)
        return weights.repeat_interleave(self.family.z.shape[1] // weights.shape[1], 1)

    def _taken(self, actions: Tensor, bijection: Bijection | None) -> Tensor:
        family = self.family
        try:
            typical = torch.from_numpy(family.mode()).to(actions)
        except (ValueError, NotImplementedError):  # A family may define `taken` alone.
            typical = actions.new_zeros(family.z.shape[:2])
        N, entries = typical.shape
        actions = as_indices(actions, family)
        if actions.ndim == 0 or len(actions) != N or actions.numel() != N * entries:
            shape, axes = ((N, entries), "[N, G]") if entries > 1 else ((N,), "[N]")
            check.require_shape(actions, shape, "actions", axes)
        actions = actions.reshape(N, entries)
        if bijection is not None:
            actions = bijection.inverse(actions)
        if self.weights.ndim == 2:  # Padding may hold anything, such as -100.
            is_token = self.weights.repeat_interleave(entries // self.weights.shape[1], 1) > 0
            actions = torch.where(is_token, actions, typical)
        taken = family.taken(actions)
        is_possible = taken.isfinite().flatten(1).all(1)
        if isinstance(family, Categorical):
            is_possible &= (taken * (family.log_shares > -math.inf)).any(2).all(1)
        if isinstance(family, Bernoulli):
            is_possible &= ((actions == 0) | (actions == 1)).all(1)
        if not is_possible.all():
            detail = "" if bijection is None else ": it must lie strictly inside the bounds"
            raise ValueError(
                f"actions{list(check.first(~is_possible))} is not an allowed action{detail}"
            )
        return taken


def as_indices(actions: Tensor, family: Family) -> Tensor:
    """Return one-hot actions, as `OneHotCategorical` draws, by their indices. Others are kept."""
    z = family.z
    if not isinstance(family, Categorical) or z.shape[2] == 1 or actions.numel() != z.numel():
        return actions
    table = actions.reshape(z.shape)
    is_one_hot = ((table == 0) | (table == 1)).all() and (table.sum(2) == 1).all()
    return table.argmax(2).to(actions.dtype) if is_one_hot else actions


class _Scores(Factored):
    """One row for each observation or token, held as z: the score of the action that was taken."""

    def factor(self) -> Tensor:
        return self.z[:, :, None]


def _weighted(family: Factored, weights: Tensor) -> Pairs:
    """Return the family's pairs, for weights [N] of the states or [N, G] of their parts."""
    if weights.ndim == 1:
        return Pairs(family, weights, weights > 0)
    largest = weights.amax(1)
    relative = weights / torch.where(largest > 0, largest, 1.0)[:, None]
    return Pairs(family, largest, largest > 0, (relative[..., None] * family.shares).flatten(1))


def _is_per_token(table: Tensor, z: Tensor) -> bool:
    if table.ndim != 2 or len(table) != len(z) or not table.numel():
        return False
    return z.shape[1] % table.shape[1] == 0


def _checked_weights(weights: Any, z: Tensor) -> Tensor:
    if weights is None:
        return torch.full((len(z),), 1 / len(z), dtype=torch.float64, device=z.device)
    if check.as_tensor(weights, "weights").ndim != 2:
        return checked_distribution(weights, len(z), "weights", z.device).detach()
    weights = check.as_tensor(weights, "weights", z.device).detach()
    if not _is_per_token(weights, z):
        raise ValueError(
            f"weights must have shape [N] = [{len(z)}] or, one for each token, [N, T] = "
            f"{list(z.shape[:2])}; got {list(weights.shape)}"
        )
    check.require_finite(weights, "weights")
    if (weights < 0).any() or not weights.any():
        raise ValueError("per-token weights must be >= 0, and not all 0")
    return weights


def _without_padding(weights: Tensor, mask: Tensor) -> Tensor:
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("a padding mask must be 1 for a token and 0 for padding")
    if weights.ndim == 2:
        check.require_shape(mask, tuple(weights.shape), "the padding mask", "that of weights")
    weights = weights.reshape(len(weights), -1) * mask
    if not weights.any():
        raise ValueError("the padding mask leaves no token with a weight")
    return weights
