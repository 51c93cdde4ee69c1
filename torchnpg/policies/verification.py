"""Checks, on a probe, that what a network returns means what `outputs.py` takes it to mean."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, TanhTransform

from torchnpg._random import seeded
from torchnpg.policies.bijections import Bijection, Piece
from torchnpg.policies.families import FAMILIES, Bernoulli, Categorical, Family
from torchnpg.policies.outputs import (
    NoPolicy,
    has_value_shape,
    parameters_of,
    policy_entry,
    policy_in,
    unwrap,
)

FAILURES = (RuntimeError, TypeError, IndexError, KeyError, AttributeError, ValueError)
RECURRENT = (
    "net is recurrent: {}. The Fisher matrix here is of a policy that depends on the present "
    "observation alone. Give it a history by frame stacking, with "
    "gymnasium.wrappers.FrameStackObservation, and keep no state between calls"
)
_RETURN_A_NORMAL = "return torch.distributions.Normal(mean, std)"
_SEED = 918_273_645  # It is unlikely to be the user's, whose draws a random net would repeat.
_STATE_KEYWORDS = ("state", "hidden", "hidden_state", "h", "hx", "rnn_state", "memory")
_SAMPLES = 400
_DIFFERENT = 0.2  # a distance between two samples' CDFs that chance exceeds once in 5 million


def require_memoryless(net: nn.Module, call: Callable[..., Any]) -> Any:
    """Refuse a recurrent net, and return `call()`, which runs it on a probe.

    `call(**more)` passes the net further arguments.
    """
    try:
        result = _require_no_kept_state(net, call)
    except TypeError as error:
        has_rnn = any(isinstance(x, nn.RNNBase | nn.RNNCellBase) for x in net.modules())
        if has_rnn and "required positional" in str(error):
            raise NoPolicy(RECURRENT.format("it needs a hidden state")) from error
        raise
    _require_no_drawn_action(result)
    _require_no_state_argument(net, call, result)
    return result


def _require_no_drawn_action(result: Any) -> None:
    """Refuse a tuple in which the policy's place is taken by whole numbers."""
    policy = policy_in(result)
    is_in_tuple = isinstance(result, tuple | list) and isinstance(policy, Tensor)
    if is_in_tuple and not policy.is_floating_point():
        raise NoPolicy(
            "net returns an action that it has drawn, as CleanRL's get_action_and_value does. "
            "Make forward return the logits, or Categorical(logits=...)"
        )


def _require_no_state_argument(net: nn.Module, call: Callable[..., Any], result: Any) -> None:
    """Refuse a net that takes back a hidden state which it returns in `result`."""
    if not isinstance(result, tuple | list):
        return
    policy = policy_entry(result)
    for place, state in enumerate(result):
        if state is policy or state is None or (has_value_shape(state) and state.ndim < 3):
            continue
        is_alike = isinstance(state, Tensor) and state.shape == getattr(policy, "shape", None)
        if is_alike and _is_softmax_of(state, policy):
            continue
        entries = state.values() if isinstance(state, Mapping) else ()
        for name, argument in itertools.product(_optional_arguments(net), [state, *entries]):
            try:
                again = call(**{name: argument})
            except FAILURES:
                continue
            if not _equal(state, again[place]):
                raise NoPolicy(RECURRENT.format(f"it takes a hidden state, {name}"))


def _optional_arguments(net: nn.Module) -> list[str]:
    """Return the keywords of `forward` that could take a hidden state."""
    names: list[str] = []
    for parameter in list(inspect.signature(net.forward).parameters.values())[1:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            names += _STATE_KEYWORDS
        elif isinstance(parameter.default, tuple | list | dict | Tensor | None):
            names.append(parameter.name)
    return names


def _require_no_kept_state(net: nn.Module, call: Callable[[], Any]) -> Any:
    """Return `call()`, unless the net's output changes through an attribute or a buffer."""
    attributes = [(module, dict(vars(module))) for module in net.modules()]
    try:
        before = _held_tensors(net)
        with seeded(_SEED):
            result = call()
        changed = [
            name for name, x in _held_tensors(net).items() if not _equal(x, before.get(name))
        ]
        if changed:
            first = _tensors_in(policy_in(result))
            with seeded(_SEED):
                result = call()
            if not _equal(first, policy_in(result)):
                raise NoPolicy(RECURRENT.format(f"it keeps a state between calls, in {changed[0]}"))
    finally:
        for module, values in attributes:
            vars(module).clear()
            vars(module).update(values)
    return result


def require_plain_tuple(result: Any) -> None:
    """Refuse a tuple of tensors that may be the mean and the scale of a Gaussian.

    It is for callers that do not know that the actions are discrete.
    """
    if not isinstance(result, tuple | list) or not isinstance(policy_in(result), Tensor):
        return
    logits = policy_in(result)
    for other in _tensors_in(result):
        if other is logits:
            continue
        is_per_action = other.shape == logits.shape and not _is_softmax_of(other, logits)
        is_shared = other.requires_grad and other.shape in (
            (1,),
            logits.shape[1:],
            logits[:1].shape,
        )
        is_covariance = logits.ndim == 2 and other.shape == (*logits.shape, logits.shape[1])
        if is_per_action or is_covariance or (is_shared and other.shape[0] != len(logits)):
            shapes = ", ".join(str(list(x.shape)) for x in _tensors_in(result))
            raise NoPolicy(
                f"net returns a tuple of tensors, of shapes {shapes}, which may be a mean and a "
                f"scale or logits and values. If they are a Gaussian's, {_RETURN_A_NORMAL}. If the "
                "first is logits, return it alone, or as Categorical(logits=...)"
            )


def verified_bijection(result: Any) -> Bijection | None:
    """Return the map from our samples of the base family to the actions of what a net returned.

    Subclasses and wrappers may redefine a distribution. So our reading is compared with their own
    `log_prob`, `sample` and `mode`. A tanh that they apply themselves is recognised.
    """
    distributions = policy_in(result)
    if not isinstance(distributions, list):
        return None
    kind, z = parameters_of(distributions)
    family = kind.of(z.detach().double())
    bijection = Bijection(tuple(_piece(x) for x in distributions))
    wrapper = _wrapper_in(result)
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
                    "that it is built on, so it has another Fisher matrix or other actions. For a "
                    "fixed bijection, return TransformedDistribution(base, transforms). Otherwise "
                    f"subclass torchnpg.Family, with distribution = {name}"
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
    is_torchs = kind.__module__.startswith("torch.distributions.")
    return is_torchs and hasattr(distribution, "base_dist") and _is_stock(distribution.base_dist)


def _wrapper_in(result: Any) -> Any:
    """Return another library's object around the distribution, if it has methods of its own."""
    for entry in [result, *result] if isinstance(result, tuple | list) else [result]:
        is_foreign = not isinstance(entry, Distribution) and hasattr(entry, "distribution")
        if is_foreign and any(hasattr(entry, name) for name in ("log_prob", "sample", "mode")):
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

    def samples() -> Tensor:
        return torch.from_numpy(family.sample(rng)).to(family.z)

    if all(hasattr(x, "log_prob") for x in subjects):
        for points in _test_points(samples, family, bijection):
            terms = bijection.log_det(points)
            ours = family.log_prob(points).sum(1) - terms.sum(1)
            try:
                theirs = _their_log_prob(subjects, bijection, bijection(points).to(dtype))
            except FAILURES:
                return "log_prob"
            unsaturated = (terms > bijection.log_det(torch.full_like(points, 0.3)) - 4).all(1)
            slack = tolerance * (1 + ours.abs())
            if not ((ours - theirs).abs() <= slack)[unsaturated].all():
                return "log_prob"
    modes = [_redefined(x, "mode") for x in subjects]
    if all(mode is not None for mode in modes):
        their_mode = _flat([mode() if callable(mode) else mode for mode in modes], len(family.z))
        our_mode = bijection(torch.from_numpy(family.mode()).to(family.z))
        if their_mode.shape != our_mode.shape or not their_mode.allclose(our_mode, 1e-3, 1e-5):
            return "mode"
    if any(_redefined(x, name) is not None for x in subjects for name in ("sample", "rsample")):
        rounds = math.ceil(_SAMPLES / len(family.z))
        with seeded(0):
            drawn = [_flat([x.sample() for x in subjects], len(family.z)) for _ in range(rounds)]
        expected = [bijection(samples()) for _ in range(rounds)]
        if not _same_distribution(torch.stack(drawn), torch.stack(expected)):
            return "sample"
    return ""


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
            values = nn.functional.one_hot(values.long(), subject.event_shape[0]).to(values)
        terms.append(subject.log_prob(values))
    return _flat(terms, len(actions)).sum(1)


def _redefined(subject: Any, name: str) -> Any:
    """Return an attribute that a layer of `subject` defines for itself, outside torch, or None."""
    for kind in type(subject).__mro__:
        if name in vars(kind) or name in vars(subject):
            if name in vars(subject) or not kind.__module__.startswith("torch.distributions."):
                return getattr(subject, name)
            break
    if isinstance(subject, Independent) and _redefined(subject.base_dist, name) is not None:
        return getattr(subject, name)
    return None


def _same_distribution(one: Tensor, other: Tensor) -> bool:
    """Compare two samples [rounds, N, entries] of N distributions, by Kolmogorov and Smirnov."""
    if one.shape != other.shape:
        return False
    one, other = (x.float().flatten(0, 1).T.contiguous().sort().values for x in (one, other))
    points = torch.cat([one, other], 1)
    counts = [torch.searchsorted(x, points, right=True) for x in (one, other)]
    return bool((counts[0] - counts[1]).abs().max() <= _DIFFERENT * one.shape[1])


def _is_discrete(family: Family) -> bool:
    return isinstance(family, Categorical | Bernoulli)


def _is_softmax_of(other: Tensor, logits: Tensor) -> bool:
    log_pi = logits.log_softmax(-1).to(other.dtype)
    return other.allclose(log_pi) or other.allclose(log_pi.exp())


def _flat(tensors: list[Any], rows: int) -> Tensor:
    return torch.cat([torch.as_tensor(x).reshape(rows, -1).double() for x in tensors], 1)


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, Distribution):
        return [parameters_of([value])[1]]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in _tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def _held_tensors(net: nn.Module) -> dict[str, list[Tensor]]:
    """Return a copy of each buffer, and of each attribute that holds tensors."""
    held: dict[str, Any] = dict(net.named_buffers())
    for prefix, module in net.named_modules():
        for name, value in vars(module).items():
            if isinstance(value, Tensor | tuple | list) and "_flat_weights" not in name:
                held[f"{prefix}.{name}".lstrip(".")] = [x for x in _entries(value) if _is_data(x)]
    return {name: [x.detach().clone() for x in _tensors_in(value)] for name, value in held.items()}


def _entries(value: Any) -> list[Any]:
    return list(value) if isinstance(value, tuple | list) else [value]


def _is_data(value: Any) -> bool:
    return isinstance(value, Tensor) and not isinstance(value, nn.Parameter)


def _equal(one: Any, other: Any) -> bool:
    ones, others = _tensors_in(one), _tensors_in(other)
    return len(ones) == len(others) and all(
        x.shape == y.shape and x.to_dense().allclose(y.to_dense().to(x), equal_nan=True)
        for x, y in zip(ones, others, strict=True)
    )
