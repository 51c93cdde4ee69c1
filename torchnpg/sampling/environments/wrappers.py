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
_RETURN = "discounted_reward"  # NormalizeReward's running return, which outlasts a truncation
_MOMENTS = ("obs_rms", "return_rms")  # as Gymnasium's normalising wrappers name theirs


def as_functions(wrappers: Any) -> list[Callable[[Any], Any]]:
    """Return a function that applies each wrapper.

    A wrapper is given as a callable, an import path, or a dict of a `_target_` and arguments.
    """
    functions = []
    for wrapper in wrappers if isinstance(wrappers, list | tuple) else [wrappers]:
        options = dict(wrapper) if isinstance(wrapper, Mapping) else {"_target_": wrapper}
        target = options.pop("_target_", None)
        try:
            target = pkgutil.resolve_name(target) if isinstance(target, str) else target
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"cannot import the wrapper {target}: {error}") from None
        if not callable(target):
            raise ValueError(
                "a wrapper is a callable, its import path, or a dict with that path as _target_; "
                f"got {wrapper!r}"
            )
        functions.append(partial(_wrapped, target, options))
    return list(functions)


def _wrapped(wrapper: Callable[..., Any], options: dict[str, Any], env: Any) -> Any:
    name = getattr(wrapper, "__name__", wrapper)
    try:
        wrapped = wrapper(env, **options)
    except (TypeError, AssertionError) as error:
        raise ValueError(f"the wrapper {name} cannot wrap {env}: {error}") from error
    if not all(hasattr(wrapped, key) for key in ("step", "reset", "action_space")):
        raise ValueError(
            f"each of wrappers must return an environment, but {name} returns a "
            f"{type(wrapped).__name__}"
        )
    return wrapped


def method_of(env: Any, name: str) -> Callable[[], Any] | None:
    """Return the outermost method of that name, under any wrappers."""
    attributes = (getattr(layer, name, None) for layer in layers_of(env))
    return next(filter(callable, attributes), None)


def time_limits(env: Any) -> list[Any]:
    from gymnasium.wrappers import TimeLimit

    return [layer for layer in layers_of(env) if isinstance(layer, TimeLimit)]


def time_limit(env: Any) -> int | None:
    """Return the least time limit among an environment's wrappers.

    Where the environment has no spec, only a private attribute of `TimeLimit` holds it.
    """
    return min((vars(layer)["_max_episode_steps"] for layer in time_limits(env)), default=None)


def without_time_limits(env: Any) -> Any:
    """Return the environment with each `TimeLimit` wrapper replaced by one that never truncates."""
    from gymnasium import Wrapper
    from gymnasium.wrappers import TimeLimit

    if isinstance(env, Wrapper):
        env.env = without_time_limits(env.env)
    return TimeLimit(env.env, 2**62) if isinstance(env, TimeLimit) else env


def workers_have(env: Any, name: str) -> bool:
    """Return whether the sub-environments in other processes have an attribute."""
    from gymnasium.vector import AsyncVectorEnv

    inner = env.unwrapped
    return isinstance(inner, AsyncVectorEnv) and all(inner.call("has_wrapper_attr", name))


class Normalisers:
    """The running moments of Gymnasium's normalising wrappers, pooled over the sub-environments."""

    def __init__(self, sub_envs: Sequence[Any], vector: Any = None) -> None:
        holders = [_holders(env) for env in sub_envs]
        self._with_returns = [
            layer for group in holders for layer, _ in group if _RETURN in vars(layer)
        ]
        groups = [list(group) for group in zip(*holders, strict=False)]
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
        """Return the moments of each kind of wrapper. Those of a single one keep their dtypes."""
        statistics = {}
        for key, (get, _) in self._slots.items():
            running = get()
            means = np.array([x.mean for x in running])
            variances = np.array([x.var for x in running])
            counts = np.array([x.count for x in running])
            mean, variance = means[0], variances[0]
            if len(running) > 1:
                mean = np.average(means, 0, counts)
                variance = np.average(variances + (means - mean) ** 2, 0, counts)
            moments = np.asarray(mean, means.dtype), np.asarray(variance, variances.dtype)
            statistics[key] = [torch.tensor(x) for x in (*moments, counts.mean())]
        return statistics

    def discounted_returns(self) -> list[torch.Tensor]:
        return [torch.tensor(np.asarray(getattr(x, _RETURN))) for x in self._with_returns]

    def set_discounted_returns(self, returns: list[torch.Tensor]) -> None:
        for layer, value in zip(self._with_returns, returns, strict=False):
            setattr(layer, _RETURN, value.numpy().copy())

    def impose(self, statistics: Statistics, frozen: bool = False) -> None:
        """Give the wrappers these moments.

        If `frozen`, the wrappers stop updating them, and the moments of rewards may be missing.
        """
        apart = statistics.keys() ^ self._slots.keys()
        if of_observations(apart) if frozen else apart:
            raise ValueError(
                "the environment has other normalising wrappers than it was trained in"
            )
        for key in statistics.keys() & self._slots.keys():
            get, put = self._slots[key]
            mean, variance, count = statistics[key]
            moments = [_Frozen() if frozen else copy.copy(x) for x in get()]
            for running in moments:
                running.mean = mean.numpy().copy()[()]
                running.var = variance.numpy().copy()[()]
                running.count = count.item()  # A NumPy float would change the moments' dtype.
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
    """Return whether any of these keys of `Statistics` is that of a normaliser of observations."""
    return any(key.startswith(_MOMENTS[0]) for key in keys)


def same_statistics(one: Statistics, other: Statistics) -> bool:
    return one.keys() == other.keys() and all(
        torch.equal(x, y) for key in one for x, y in zip(one[key], other[key], strict=True)
    )


class _Frozen:
    """Stands in for Gymnasium's running moments, and never changes."""

    mean: Any
    var: Any
    count: Any

    def update(self, values: Any) -> None:
        """Leave the moments as they are."""


def _holders(env: Any) -> list[tuple[Any, str]]:
    """Return each normalising wrapper, with the name of its attribute for the moments."""
    return [
        (x, name) for x in layers_of(env) for name in _MOMENTS if hasattr(vars(x).get(name), "var")
    ]


def _get(group: list[tuple[Any, str]]) -> list[Any]:
    return [getattr(layer, name) for layer, name in group]


def _put(group: list[tuple[Any, str]], moments: list[Any]) -> None:
    for (layer, name), running in zip(group, moments, strict=True):
        setattr(layer, name, running)


def reward_normaliser(env: Any) -> Any:
    """Return the innermost wrapper that normalises rewards, or None."""
    return next((layer for layer, name in _holders(env)[::-1] if name == "return_rms"), None)


class _Hooked:
    """Stands in for an environment, and passes what its `step` returns through a hook."""

    def __init__(self, env: Any, hook: Callable[[Any], Any]) -> None:
        self._env = env
        self._hook = hook

    def step(self, action: Any) -> Any:
        return self._hook(self._env.step(action))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)


@contextmanager
def step_hook_beneath(wrapper: Any, hook: Callable[[Any], Any]) -> Iterator[None]:
    """For a while, pass each step that `wrapper` gets from its inner environment through `hook`.

    Gymnasium's NormalizeReward keeps no copy of the raw reward, so this is the only way to read it.
    """
    inner = wrapper.env
    wrapper.env = _Hooked(inner, hook)
    try:
        yield
    finally:
        wrapper.env = inner


@contextmanager
def step_hook_on(envs: list[Any], hook: Callable[[Any], Any]) -> Iterator[None]:
    """For a while, pass the steps of a vector environment's list of `envs` through `hook`.

    A vector environment offers no other way in between a sub-environment's step and its reset.
    """
    originals = list(envs)
    envs[:] = [_Hooked(env, hook) for env in originals]
    try:
        yield
    finally:
        envs[:] = originals
