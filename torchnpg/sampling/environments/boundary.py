"""The one place through which an environment's values pass, to be copied, checked and shaped."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

import torchnpg._checks as check
from torchnpg.sampling.environments.actions import Actions
from torchnpg.sampling.environments.codes import Layout

MASK = "action_mask"
SEED_BITS = 31  # some simulators take a signed 32-bit integer
_RETURNS = {
    "step": ("observation", "reward", "terminated", "truncated", "info"),
    "reset": ("observation", "info"),
}


@dataclass(frozen=True)
class Outcome:
    """One step of every copy, before any is started again.

    Attributes:
        codes, mask: of the observation that the action led to.
        reward, raw: as learned from, and from beneath any wrapper that normalises it.
        valid: False for a copy that made no transition.
    """

    codes: np.ndarray
    mask: np.ndarray
    reward: np.ndarray
    raw: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    valid: np.ndarray


class Boundary:
    """
    Attributes:
        watched: keys of `info`, each with the numbers that have been seen under it.
        masks_seen: where masks have come from.
    """

    def __init__(self, layout: Layout, actions: Actions) -> None:
        self.layout, self.actions = layout, actions
        self.watched: dict[str, list[float]] = {}
        self.masks_seen: set[str] = set()
        self._told: set[str] = set()

    def call(self, env: Any, method: str, *arguments: Any, **options: Any) -> Sequence[Any]:
        """`step` or `reset`. Gymnasium's own wrappers may be the first to trip on an older form."""
        names = _RETURNS[method]
        try:
            found = getattr(env, method)(*arguments, **options)
        except (ValueError, TypeError, AssertionError) as error:
            signs = "unpack", "keyword argument 'seed'", "argument 'options'", "env.reset()"
            if not any(sign in str(error) for sign in signs):
                raise
            raise ValueError(f"{_contract(method)}. It failed with: {error}") from error
        is_whole = isinstance(found, tuple | list) and len(found) == len(names)
        if not (is_whole and isinstance(found[-1], Mapping | list | None)):
            count = f"{len(found)} values" if isinstance(found, tuple) else type(found).__name__
            raise ValueError(f"{_contract(method)}. It returned {count}")
        return found

    def numbers(self, value: Any, name: str, count: int = 1) -> np.ndarray:
        """A reward or a flag of `count` copies, [count]."""
        found = _array(value)
        if found is None or found.size != count:
            raise ValueError(f"the environment's {name} must be one number a step, got {value!r}")
        return found.reshape(count)

    def number(self, value: Any, name: str) -> float:
        return float(value if isinstance(value, float | int) else self.numbers(value, name)[0])

    def mask(self, observation: Any, info: Any, method: Callable[[], Any] | None) -> Any:
        """What one copy allows, [Σ counts]: the actions that no source of masks rules out."""
        allowed: Any = True
        sources = {
            f'info["{MASK}"]': info.get(MASK) if info else None,
            f'observation["{MASK}"]': observation.get(MASK)
            if isinstance(observation, Mapping)
            else None,
            "action_masks()": method and method(),
        }
        for name, given in sources.items():
            if given is not None and not self.actions.mask_size:
                self.tell(f"{name} is not used: masks are for Discrete and MultiDiscrete actions")
            elif given is not None:
                allowed = allowed & read_mask(given, self.actions, name)
                self.masks_seen.add(name)
        return allowed

    def watch(self, info: Any) -> None:
        """Note one step's values. A key with dots may name an entry of a nested dict."""
        for key, seen in self.watched.items() if info else ():
            value = info
            for part in [key] if key in info else key.split("."):
                value = value.get(part) if isinstance(value, Mapping) else None
            if value is not None:
                if (found := _array(value)) is None:
                    self.tell(f"info[{key!r}] is not logged: it is a {type(value).__name__}")
                elif found.size and math.isfinite(mean := found.mean()):
                    seen.append(float(mean))

    def tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warnings.warn(message, stacklevel=2)


def read_mask(given: Any, actions: Actions, name: str) -> np.ndarray:
    """[Σ counts], from that or from one mask for each part."""
    found = _array(given)
    if found is None and isinstance(given, Sequence | np.ndarray):
        parts = [_array(part) for part in given]
        if [None if part is None else part.size for part in parts] == actions.counts:
            found = np.concatenate([np.ravel(part) for part in parts])  # type: ignore[arg-type]
    if found is None or found.size != actions.mask_size:
        what = repr(given) if found is None else f"shape {list(found.shape)}"
        raise ValueError(
            f"{name} must have one entry for each of the {actions.mask_size} actions, got {what}"
        )
    if not (found >= 0).all():
        value = check.describe(found[~(found >= 0)][0])
        raise ValueError(
            f"{name} must be 1 where an action is allowed and 0 elsewhere, got {value}"
        )
    return found.reshape(-1) != 0


def require_choice(mask: np.ndarray, actions: Actions) -> None:
    """That masks [N, Σ counts] leave an action in every part."""
    if not mask.all():
        starts = np.cumsum([0, *actions.counts[:-1]])
        if not (left := np.logical_or.reduceat(mask, starts, 1).all(0)).all():
            part = f" in part {left.argmin()}" * (not actions.is_single)
            raise ValueError(f"the {MASK} allows no action{part}, though the episode is not over")


def _array(value: Any) -> np.ndarray | None:
    """A float64 copy, or None if it is not numbers."""
    if value is None or isinstance(value, str | bytes):
        return None
    try:
        return np.array(value.detach().cpu().numpy() if isinstance(value, Tensor) else value, float)
    except (TypeError, ValueError):
        return None


def _contract(method: str) -> str:
    call = "reset(seed=, options=)" if method == "reset" else "step(action)"
    return (
        f"the environment's {call} must return ({', '.join(_RETURNS[method])}). For one written "
        "for the older Gym, take a seed in reset, and split done into terminated and truncated"
    )
