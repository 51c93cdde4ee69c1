"""Comparing a distribution that a network returns with our reading of it, on a probe."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, TanhTransform

from torchnpg._runtime.random import seeded
from torchnpg.policies.bijections import Bijection, Piece
from torchnpg.policies.families import FAMILIES, Bernoulli, Categorical, Family
from torchnpg.policies.outputs import (
    FAILURES,
    NoPolicy,
    is_torch_distribution,
    parameters_of,
    policy_in,
    unwrap,
)

_SAMPLES = 4000  # from all of the probe's distributions together
_LEAST_ROUNDS = 8  # samples from each of them
_DIFFERENT = 0.064  # Two such samples' CDFs are this far apart by chance once in 6 million.


def verified_bijection(result: Any) -> Bijection | None:
    """Return the map from our samples of the base family to the actions of what a net returned.

    Subclasses and wrappers may redefine a distribution. So our reading is compared with their own
    `log_prob`, `sample` and `mode`. A tanh that they apply themselves is recognised.
    """
    distributions = policy_in(result)
    wrapper = _wrapper_in(result)
    if wrapper is not None and isinstance(distributions, Tensor):  # It has `.logits`.
        distributions = [torch.distributions.Categorical(logits=distributions)]
    if not isinstance(distributions, list):
        return None
    kind, z = parameters_of(distributions)
    family = kind.of(z.detach().double())
    bijection = Bijection(tuple(_piece(x) for x in distributions))
    subjects = [wrapper] if wrapper is not None else distributions
    if wrapper is None and all(map(_is_stock, distributions)) and bijection.is_identity:
        return None
    if not family.is_valid().all():
        return None  # The caller names the values that are not finite.
    if not bijection.is_identity:
        _require_fixed(bijection, family)
    if wrapper is not None or not all(map(_is_stock, distributions)):
        difference = _first_difference(subjects, family, bijection, z.dtype)
        if difference:
            bijection = bijection.then(TanhTransform())
            if _is_discrete(family) or _first_difference(subjects, family, bijection, z.dtype):
                name = type(subjects[0]).__name__
                raise NoPolicy(
                    f"net returns a {name}, whose {difference} is not that of the {kind.__name__} "
                    "that it looks like, so it has another Fisher matrix or other actions. Return "
                    "torch's own distribution, or for a fixed bijection "
                    "TransformedDistribution(base, transforms). Otherwise subclass "
                    f"torchnpg.Family, with distribution = {name}"
                )
    return None if bijection.is_identity else bijection


def _piece(distribution: Distribution) -> Piece:
    base, transforms = unwrap(distribution)
    is_one_hot = isinstance(base, torch.distributions.OneHotCategorical)
    shape = base.batch_shape[1:] if is_one_hot else (base.batch_shape + base.event_shape)[1:]
    for transform in transforms:
        if not transform.bijective:
            raise NoPolicy(
                f"net returns a distribution under {transform}, which is not a bijection and so "
                "changes the Fisher matrix. Subclass torchnpg.Family for it"
            )
    return Piece(tuple(shape), tuple(transforms))


def _require_fixed(bijection: Bijection, family: Family) -> None:
    samples = torch.from_numpy(family.sample(np.random.default_rng(0))).to(family.z)
    if bijection(samples).requires_grad:
        raise NoPolicy(
            "net returns a TransformedDistribution whose transform has trainable parameters, so "
            "its Fisher matrix is not its base's. Put a learned shift and scale into the base, as "
            "in Normal(mean, std), and keep the transform fixed"
        )


def _is_stock(distribution: Any) -> bool:
    """Return whether every layer is torch's own class, or the very class of a `Family`."""
    kind = type(distribution)
    if vars(distribution).keys() & {"log_prob", "sample", "rsample"}:
        return False
    if kind in FAMILIES:
        return True
    is_torchs = is_torch_distribution(kind)
    return is_torchs and hasattr(distribution, "base_dist") and _is_stock(distribution.base_dist)


def _wrapper_in(result: Any) -> Any:
    """Return another library's object around the distribution, if it has methods of its own."""
    for entry in [result, *result] if isinstance(result, tuple | list) else [result]:
        if isinstance(entry, Distribution | Tensor):
            continue
        has_policy = hasattr(entry, "distribution") or hasattr(entry, "logits")
        if has_policy and any(hasattr(entry, name) for name in ("log_prob", "sample", "mode")):
            return entry
    return None


@torch.no_grad()
def _first_difference(
    subjects: list[Any], family: Family, bijection: Bijection, dtype: torch.dtype
) -> str:
    """Return the name of the first method in which `subjects` differ from our reading, or ""."""
    rng = np.random.default_rng(0)
    # Libraries guard the logarithm of a squashed action with an epsilon.
    tolerance = max(torch.finfo(dtype).eps ** 0.5, 0 if bijection.is_identity else 2e-3)

    is_categorical = isinstance(family, Categorical) and bijection.is_identity

    def samples() -> Tensor:
        return torch.from_numpy(family.sample(rng)).to(family.z)

    if all(hasattr(x, "log_prob") for x in subjects):
        for points in _test_points(samples, family, bijection):
            terms = bijection.log_det(points)
            ours = family.log_prob(points).sum(1) - terms.sum(1)
            try:
                actions = bijection(points).to(torch.long if is_categorical else dtype)
                theirs = _their_log_prob(subjects, bijection, actions)
            except FAILURES:
                return "log_prob"
            unsaturated = (terms > bijection.log_det(torch.full_like(points, 0.3)) - 4).all(1)
            slack = tolerance * (1 + ours.abs())
            if not ((ours - theirs).abs() <= slack)[unsaturated].all():
                return "log_prob"
    modes = [_their_mode(x) for x in subjects]
    if all(mode is not None for mode in modes):
        their_mode = _flat(modes, len(family.z))
        our_mode = bijection(torch.from_numpy(family.mode()).to(family.z))
        if their_mode.shape != our_mode.shape or not their_mode.allclose(our_mode, 1e-3, 1e-5):
            return "mode"

    if any(_redefined(x, name) is not None for x in subjects for name in ("sample", "rsample")):
        rounds = range(max(math.ceil(_SAMPLES / len(family.z)), _LEAST_ROUNDS))
        with seeded(0):
            theirs = torch.stack([_their_sample(subjects, len(family.z)) for _ in rounds])
        ours, more = (torch.stack([bijection(samples()) for _ in rounds]) for _ in range(2))
        if not _same_distribution(theirs, ours, more):
            return "sample"
    return ""


def _their_mode(subject: Any) -> Any:
    """Return the mode that a subclass or a wrapper defines, or None if it gives none."""
    try:
        mode = _redefined(subject, "mode")
        return _as_indices(subject, mode() if callable(mode) else mode)
    except FAILURES:  # TorchRL's TanhNormal raises an error, as its mode has no closed form.
        return None


def _their_sample(subjects: list[Any], rows: int) -> Tensor:
    return _flat([_as_indices(x, x.sample()) for x in subjects], rows)


def _as_indices(subject: Any, actions: Any) -> Any:
    is_one_hot = isinstance(subject, torch.distributions.OneHotCategorical)
    return actions.argmax(-1) if is_one_hot and actions is not None else actions


def _test_points(
    samples: Callable[[], Tensor], family: Family, bijection: Bijection
) -> Iterator[Tensor]:
    for _ in range(3):
        yield samples()
    support: Any = family.to_distribution().support
    if not _is_discrete(family):
        for value in (0.3, 30.0, -30.0) if bijection.is_identity else (0.3,):
            points = torch.full_like(samples(), value)  # A truncation shows only in the tails.
            if getattr(support, "base_constraint", support).check(points).all():
                yield points


def _their_log_prob(subjects: list[Any], bijection: Bijection, actions: Tensor) -> Tensor:
    if len(subjects) != len(bijection.pieces):  # one wrapper around several distributions
        return _flat([subjects[0].log_prob(actions)], len(actions)).sum(1)
    columns = actions.split([math.prod(piece.shape) for piece in bijection.pieces], 1)
    terms = []
    for subject, piece, values in zip(subjects, bijection.pieces, columns, strict=True):
        values = values.reshape(len(values), *piece.shape)
        if isinstance(subject, torch.distributions.OneHotCategorical):
            values = nn.functional.one_hot(values.long(), subject.event_shape[0])
            values = values.to(subject.logits)
        terms.append(subject.log_prob(values))
    return _flat(terms, len(actions)).sum(1)


def _redefined(subject: Any, name: str) -> Any:
    """Return an attribute that a layer of `subject` defines for itself, outside torch, or None."""
    for kind in type(subject).__mro__:
        if name in vars(kind) or name in vars(subject):
            if name in vars(subject) or not is_torch_distribution(kind):
                return getattr(subject, name)
            break
    if isinstance(subject, Independent) and _redefined(subject.base_dist, name) is not None:
        return getattr(subject, name)
    return None


def _same_distribution(one: Tensor, other: Tensor, reference: Tensor) -> bool:
    """Compare two samples [rounds, N, entries] of N distributions, by Kolmogorov and Smirnov.

    Each value is replaced by its rank in a third sample of its own distribution, so that the N
    distributions can be pooled.
    """
    if one.shape != other.shape:
        return False
    ordered = reference.permute(2, 1, 0).contiguous().sort().values

    def pooled_ranks(sample: Tensor) -> Tensor:
        values = sample.permute(2, 1, 0).contiguous()
        rounding = 1e-5 * values.abs()  # Values this close count as equal.
        below = torch.searchsorted(ordered, values - rounding)
        not_above = torch.searchsorted(ordered, values + rounding, right=True)
        return (below + not_above).flatten(1).sort().values

    ranks = [pooled_ranks(one), pooled_ranks(other)]
    points = torch.cat(ranks, 1)
    counts = [torch.searchsorted(x, points, right=True) for x in ranks]
    return bool((counts[0] - counts[1]).abs().max() <= _DIFFERENT * ranks[0].shape[1])


def _is_discrete(family: Family) -> bool:
    return isinstance(family, Categorical | Bernoulli)


def _flat(tensors: list[Any], rows: int) -> Tensor:
    return torch.cat([torch.as_tensor(x).reshape(rows, -1).double() for x in tensors], 1)
