"""What the wrappers around an environment keep and change: statistics, rewards and time limits."""

import copy
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from torchnpg.mdp.gym import layers_of

Statistics = dict[str, list[torch.Tensor]]  # the mean, variance and count of each normaliser
_MOMENTS = ("obs_rms", "return_rms")  # as Gymnasium's normalising wrappers name theirs


def as_functions(wrappers: Any) -> list[Callable[[Any], Any]]:
    """From callables, import paths, or dicts of a `_target_` path and its arguments."""
    found = []
    for given in wrappers if isinstance(wrappers, list | tuple) else [wrappers]:
        options = dict(given) if isinstance(given, Mapping) else {"_target_": given}
        target = options.pop("_target_", None)
        try:
            target = pkgutil.resolve_name(target) if isinstance(target, str) else target
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot import the wrapper {target}: {error}") from None
        if not callable(target):
            raise ValueError(
                "a wrapper is a callable, its import path, or a dict with that path as _target_; "
                f"got {given!r}"
            )
        found.append(partial(_wrapped, target, options))
    return list(found)


def _wrapped(wrapper: Callable[..., Any], options: dict[str, Any], env: Any) -> Any:
    try:
        return wrapper(env, **options)
    except (TypeError, AssertionError) as error:
        name = getattr(wrapper, "__name__", wrapper)
        raise ValueError(f"the wrapper {name} cannot wrap {env}: {error}") from error


def method_of(env: Any, name: str) -> Callable[[], Any] | None:
    """The outermost method of that name, under any wrappers."""
    return next((own for x in layers_of(env) if callable(own := getattr(x, name, None))), None)


def time_limits(env: Any) -> list[Any]:
    from gymnasium.wrappers import TimeLimit

    return [layer for layer in layers_of(env) if isinstance(layer, TimeLimit)]


def time_limit(env: Any) -> int | None:
    return min((vars(layer)["_max_episode_steps"] for layer in time_limits(env)), default=None)


def lift_time_limits(env: Any) -> None:
    for layer in time_limits(env):
        vars(layer)["_max_episode_steps"] = 2**62


def workers_have(env: Any, name: str) -> bool:
    """Whether the copies of a vector environment, in other processes, have that attribute."""
    from gymnasium.vector import AsyncVectorEnv

    inner = env.unwrapped
    return isinstance(inner, AsyncVectorEnv) and all(inner.call("has_wrapper_attr", name))


class Normalisers:
    """The running moments of normalising wrappers. Those of the copies are pooled."""

    def __init__(self, copies: Sequence[Any], vector: Any = None) -> None:
        own = [_holders(env) for env in copies]
        groups = [list(group) for group in zip(*own, strict=False)]
        groups += [[holder] for holder in _holders(vector)] if vector is not None else []
        slots: list[tuple[str, Callable[[], Any], Callable[[Any], None]]] = [
            (group[0][1], partial(_get, group), partial(_put, group)) for group in groups
        ]
        for name in _MOMENTS if vector is not None else ():
            if workers_have(vector, name):
                inner = vector.unwrapped
                slots.append((name, partial(inner.get_attr, name), partial(inner.set_attr, name)))
        names = [name for name, *_ in slots]
        self._slots = {
            f"{name} {names[:i].count(name)}": (get, put)
            for i, (name, get, put) in enumerate(slots)
        }

    def read(self) -> Statistics:
        found = {}
        for key, (get, _) in self._slots.items():
            mean, variance, count = map(
                np.array, zip(*((x.mean, x.var, x.count) for x in get()), strict=True)
            )
            centre = np.average(mean, 0, count)
            spread = np.average(variance + (mean - centre) ** 2, 0, count)
            pooled = (mean[0], variance[0]) if len(count) == 1 else (centre, spread)
            moments = [np.asarray(x, mean.dtype) for x in pooled] + [count.mean()]
            found[key] = [torch.tensor(x) for x in moments]
        return found

    def impose(self, statistics: Statistics, frozen: bool = False) -> None:
        """A policy that only plays can do without those that normalise rewards."""
        apart = statistics.keys() ^ self._slots.keys()
        if of_observations(apart) if frozen else apart:
            raise ValueError(
                "the environment has other normalising wrappers than it was trained in"
            )
        for key in statistics.keys() & self._slots.keys():
            (get, put), values = self._slots[key], statistics[key]
            moments = [_Frozen() if frozen else copy.copy(own) for own in get()]
            for own in moments:
                own.mean, own.var, own.count = (x.numpy().copy()[()] for x in values)
            put(moments)

    @contextmanager
    def frozen(self, statistics: Statistics) -> Iterator[None]:
        before = [list(get()) for get, _ in self._slots.values()]
        self.impose(statistics, frozen=True)
        try:
            yield
        finally:
            for (_, put), moments in zip(self._slots.values(), before, strict=True):
                put(moments)


def of_observations(keys: Iterable[str]) -> bool:
    """Whether any of these keys of `Statistics` is that of a normaliser of observations."""
    return any(key.startswith(_MOMENTS[0]) for key in keys)


class _Frozen:
    mean: Any
    var: Any
    count: Any

    def update(self, values: Any) -> None:
        """Take no notice."""


def _holders(env: Any) -> list[tuple[Any, str]]:
    return [
        (x, name) for x in layers_of(env) for name in _MOMENTS if hasattr(vars(x).get(name), "var")
    ]


def _get(group: list[tuple[Any, str]]) -> list[Any]:
    return [getattr(layer, name) for layer, name in group]


def _put(group: list[tuple[Any, str]], moments: list[Any]) -> None:
    for (layer, name), own in zip(group, moments, strict=True):
        setattr(layer, name, own)


def beneath_reward_normaliser(env: Any) -> Any:
    """The layer whose rewards the innermost normalising wrapper gets; None if there is none."""
    return next((x.env for x, name in _holders(env)[::-1] if name == "return_rms"), None)


@contextmanager
def overheard(layer: Any, listen: Callable[[Any], Any]) -> Iterator[None]:
    """Pass what `layer.step` returns through `listen`. Afterwards the layer is as it was."""
    own, step = vars(layer).get("step"), layer.step
    layer.step = lambda action: listen(step(action))
    try:
        yield
    finally:
        del layer.step
        if own is not None:
            layer.step = own
