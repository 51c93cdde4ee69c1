"""Holding a policy's distribution to its action space, and mapping its samples into that space."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from torchnpg.policies.bijections import Bijection, Piece
from torchnpg.policies.families import Bernoulli, Categorical, Family
from torchnpg.policies.networks import Probe
from torchnpg.sampling.environments.actions import ActionSpace

_EXTREME = 1e3  # Bounds this many times wider or narrower than ±1 are beyond a network's reach.


def fit_support(probe: Probe, actions: ActionSpace, stretch: bool) -> None:
    """Raise a ValueError unless the distributions of a probe are over this action space.

    With `stretch`, a support that is an interval is mapped onto the bounds of a Box.
    """
    policy = probe.family.of(probe.z)
    name = probe.family.__name__
    support: Any = policy.to_distribution().support
    is_discrete = support.is_discrete
    if is_discrete == actions.is_continuous or (isinstance(policy, Bernoulli) and actions.counts):
        raise ValueError(f"it returns a {name}, but the actions are in {actions.space}")
    if isinstance(policy, Categorical):
        _require_choices(probe.z, actions)
        return
    if not policy.is_valid().all():
        raise ValueError(f"it returns a {name} whose parameters are not finite")
    samples = torch.from_numpy(policy.sample(np.random.default_rng(0))).to(probe.z)
    if samples.shape[1] != actions.parts:
        raise ValueError(
            f"its distributions must have shape [N, parts] = [{len(samples)}, "
            f"{actions.parts}], got {list(samples.shape)}"
        )
    bijection = probe.bijection or Bijection((Piece(samples.shape[1:], ()),))
    _require_same_in_every_state(bijection, samples)
    ends = bijection.image(support, samples)
    least, largest = (end.cpu().numpy() for end in ends)
    if actions.is_continuous:
        _fit_interval(least, largest, actions, stretch)
    elif isinstance(policy, Bernoulli):
        return
    elif (least < 0).any() or (largest >= (actions.counts or 2)).any():
        raise ValueError(f"it returns a {name}, whose values may lie outside {actions.space}")


def _require_choices(logits: Tensor, actions: ActionSpace) -> None:
    if not actions.counts:
        raise ValueError(f"it returns a Categorical, but the actions are in {actions.space}")
    expected = [len(logits), actions.parts, max(actions.counts)]
    if actions.is_single and logits.shape[1] == 1 and logits.shape[2] != expected[2]:
        raise ValueError(
            f"its output must have shape [N, A] = {expected[::2]}, got {list(logits[:, 0].shape)}"
        )
    if list(logits.shape) != expected:
        raise ValueError(
            f"its distributions must have shape [N, parts, choices] = {expected}, got "
            f"{list(logits.shape)}"
        )
    # A shorter Categorical has been padded with -inf at its end.
    sizes = [
        int(part.nonzero().max()) + 1 if part.any() else 0 for part in logits.isfinite().any(0)
    ]
    if sizes != actions.counts and sorted(sizes) == sorted(actions.counts):
        raise ValueError(
            f"its Categoricals have {sizes} choices, but the parts of {actions.space} have "
            f"{actions.counts}. Return them in that order"
        )


def _require_same_in_every_state(bijection: Bijection, samples: Tensor) -> None:
    try:
        is_same = bijection(samples[:1].expand_as(samples)).diff(dim=0).eq(0).all()
        is_same &= bijection(samples[:1]).shape == samples[:1].shape
    except RuntimeError:
        is_same = torch.tensor(False)
    if not is_same:
        raise ValueError(
            "the transform of its TransformedDistribution has one row for each observation. From "
            "rollouts it must be the same in every state: give it tensors with no batch axis"
        )


def _fit_interval(
    least: np.ndarray, largest: np.ndarray, actions: ActionSpace, stretch: bool
) -> None:
    free = actions.free
    support = f"[{least[free].min():g}, {largest[free].max():g}]"
    if not (np.isfinite(least) & np.isfinite(largest)).all():
        if stretch:  # A support with one end, such as the Gamma's, starts at that bound.
            actions.align_ends(least, largest)
        reach = actions.reach[np.isfinite(actions.reach)]
        if ((reach > _EXTREME) | (reach < 1 / _EXTREME)).any():
            warnings.warn(
                f"net acts in the environment's own units, in {actions.space}, which are far from "
                "the size of a network's outputs. With rescale=True its -1 and 1 stand "
                "for the bounds",
                stacklevel=6,
            )
    elif stretch:
        if not actions.is_bounded.all():
            raise ValueError(
                f"its actions lie in {support}, which cannot be mapped onto the infinite bounds of "
                f"{actions.space}. Use family=normal, or bound the space"
            )
        actions.map_onto_bounds(least, largest)
    else:
        slack = 1e-6 * (largest - least)
        advice = "Pass rescale=True to map them onto the bounds, or add an AffineTransform"
        if ((least < actions.low - slack) | (largest > actions.high + slack))[free].any():
            raise ValueError(f"its actions lie in {support}, beyond {actions.space}. {advice}")
        if ((least > actions.low + slack) | (largest < actions.high - slack))[free].any():
            message = f"net's actions lie in {support}, only a part of {actions.space}. {advice}"
            warnings.warn(message, stacklevel=6)
        actions.reach = np.ones_like(actions.reach)  # The base is in its own units.


class ToEnvironment(distributions.Transform):
    """The map from a policy's samples to the free entries of a Box action, before any clipping."""

    domain = distributions.constraints.real_vector
    codomain = distributions.constraints.real_vector
    bijective = True

    def __init__(self, bijection: Bijection | None, actions: ActionSpace) -> None:
        super().__init__()
        self.bijection = bijection
        self.free = torch.from_numpy(actions.free)
        self.offset = torch.from_numpy(actions.offset[actions.free].astype(float))
        self.unit = torch.from_numpy(actions.unit[actions.free])

    def distribution(self, policy: Family) -> distributions.Distribution:
        """Return the torch distribution of the environment's actions."""
        offset = self.offset.to(policy.z)
        unit = self.unit.to(policy.z)
        plain = policy.rescaled(offset, unit) if self.bijection is None else None
        if plain is not None:
            return plain
        base = policy.to_distribution()
        base = distributions.Independent(base, 1)
        flat = distributions.ReshapeTransform(base.event_shape, unit.shape)
        return distributions.TransformedDistribution(base, [flat, self], validate_args=False)

    def _call(self, x: Tensor) -> Tensor:
        y = x if self.bijection is None else self._on_free(self.bijection, x)
        return self.offset.to(x) + self.unit.to(x) * y

    def _inverse(self, y: Tensor) -> Tensor:
        x = (y - self.offset.to(y)) / self.unit.to(y)
        return x if self.bijection is None else self._on_free(self.bijection.inverse, x)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.log_det_of_bijection(x) + self.unit.to(x).log().sum()

    def log_det_of_bijection(self, x: Tensor) -> Tensor:
        """Return log|det| of the bijection alone, without the scaling to the Box's units."""
        if self.bijection is None:
            return x.new_zeros(x.shape[:-1])
        return self._on_free(self.bijection.log_det, x).sum(-1)

    def _on_free(self, function: Any, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        if self.free.all():
            return function(rows).reshape(*x.shape[:-1], -1)
        whole = rows.new_full((len(rows), len(self.free)), 0.5)
        whole[:, self.free] = rows
        return function(whole)[:, self.free].reshape(x.shape)
