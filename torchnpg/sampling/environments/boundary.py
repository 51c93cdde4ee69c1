"""The one place through which an environment's values pass, to be copied, checked and shaped."""

import math
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.mdp.gym import is_gymnasiums
from torchnpg.sampling.environments.actions import ActionSpace
from torchnpg.sampling.environments.observations import Layout

MASK = "action_mask"
SEED_BITS = 31  # some simulators take a signed 32-bit integer
_RETURNS = {
    "step": ("observation", "reward", "terminated", "truncated", "info"),
    "reset": ("observation", "info"),
}


@dataclass(frozen=True)
class EnvStep:
    """One step of every sub-environment, before any is reset.

    Attributes:
        obs, mask: the encoded observation that the action led to, and its action mask.
        reward: the reward to learn from.
        raw: the reward before any wrapper normalised it.
        valid: False for a sub-environment that made no transition.
    """

    obs: np.ndarray
    mask: np.ndarray
    reward: np.ndarray
    raw: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    valid: np.ndarray


class Boundary:
    """Copies and checks what an environment returns.

    Attributes:
        watched: keys of `info`, each with the numbers that have been seen under it.
        masks_seen: the sources from which action masks have come.
    """

    def __init__(self, layout: Layout, actions: ActionSpace) -> None:
        self.layout = layout
        self.actions = actions
        self.watched: dict[str, list[float]] = {}
        self.masks_seen: set[str] = set()
        self._warned: set[str] = set()

    def call(self, env: Any, method: str, *arguments: Any, **options: Any) -> Sequence[Any]:
        """Call `step` or `reset`, and name the cause if the environment has Gym's older API."""
        names = _RETURNS[method]
        try:
            result = getattr(env, method)(*arguments, **options)
        except (ValueError, TypeError, AssertionError) as error:
            if not _is_at_the_interface(error):
                raise
            raise ValueError(f"{_contract(method)}. It failed with: {error}") from error
        is_whole = isinstance(result, tuple | list) and len(result) == len(names)
        if not (is_whole and isinstance(result[-1], Mapping | list | None)):
            count = f"{len(result)} values" if isinstance(result, tuple) else type(result).__name__
            raise ValueError(f"{_contract(method)}. It returned {count}")
        return result

    def numbers(self, value: Any, name: str, count: int = 1) -> np.ndarray:
        """Return a reward or a flag of `count` sub-environments as an array [count]."""
        array = _array(value)
        if array is None or array.size != count:
            raise ValueError(f"the environment's {name} must be one number a step, got {value!r}")
        return array.reshape(count)

    def number(self, value: Any, name: str) -> float:
        return float(value if isinstance(value, float | int) else self.numbers(value, name)[0])

    def flags(self, value: Any, name: str, count: int = 1) -> np.ndarray:
        """Return `terminated` or `truncated` of `count` sub-environments as booleans."""
        numbers = self.numbers(value, name, count)
        if not np.isfinite(numbers).all():
            raise ValueError(f"the environment's {name} must be True or False, got {value!r}")
        return numbers != 0

    def flag(self, value: Any, name: str) -> bool:
        return value if type(value) is bool else bool(self.flags(value, name)[0])

    def mask(self, observation: Any, info: Any, method: Callable[[], Any] | None) -> Any:
        """Return the allowed actions [Σ counts] of one sub-environment.

        An action is allowed if no source of masks rules it out.
        """
        allowed: Any = True
        sources = {
            f'info["{MASK}"]': info.get(MASK) if info else None,
            f'observation["{MASK}"]': observation.get(MASK)
            if isinstance(observation, Mapping)
            else None,
            "action_masks()": method and method(),
        }
        for name, mask in sources.items():
            if mask is not None and not self.actions.mask_size:
                self.warn_once(
                    f"{name} is not used: masks are for Discrete and MultiDiscrete actions"
                )
            elif mask is not None:
                allowed = allowed & read_mask(mask, self.actions, name)
                self.masks_seen.add(name)
        return allowed

    def watch(self, info: Any) -> None:
        """Record one step's values of the watched keys. A key with dots may name a nested entry."""
        for key, numbers in self.watched.items() if info else ():
            value = info
            for part in [key] if key in info else key.split("."):
                value = value.get(part) if isinstance(value, Mapping) else None
            if value is not None:
                array = _array(value)
                if array is None:
                    self.warn_once(f"info[{key!r}] is not logged: it is a {type(value).__name__}")
                elif array.size and math.isfinite(mean := array.mean()):
                    numbers.append(float(mean))

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)


def read_mask(mask: Any, actions: ActionSpace, name: str) -> np.ndarray:
    """Return a flat mask [Σ counts], from a flat one or from one mask for each part."""
    array = _array(mask)
    if array is None and isinstance(mask, Sequence | np.ndarray):
        parts = [_array(part) for part in mask]
        if [None if part is None else part.size for part in parts] == actions.counts:
            array = np.concatenate([np.ravel(part) for part in parts])  # type: ignore[arg-type]
    if array is None or array.size != actions.mask_size:
        what = repr(mask) if array is None else f"shape {list(array.shape)}"
        raise ValueError(
            f"{name} must have one entry for each of the {actions.mask_size} actions, got {what}"
        )
    if not (array >= 0).all():
        value = check.describe(array[~(array >= 0)][0])
        raise ValueError(
            f"{name} must be 1 where an action is allowed and 0 elsewhere, got {value}"
        )
    return array.reshape(-1) != 0


def require_choice(mask: np.ndarray, actions: ActionSpace) -> None:
    """Raise a ValueError unless the masks [N, Σ counts] leave an action in every part."""
    if not mask.all():
        starts = np.cumsum([0, *actions.counts[:-1]])
        left = np.logical_or.reduceat(mask, starts, 1).all(0)
        if not left.all():
            part = "" if actions.is_single else f" in part {left.argmin()}"
            raise ValueError(f"the {MASK} allows no action{part}, though the episode is not over")


def _array(value: Any) -> np.ndarray | None:
    """Return a float64 copy, or None if the value is not numbers."""
    if value is None or isinstance(value, str | bytes):
        return None
    try:
        return np.array(value.detach().cpu().numpy() if isinstance(value, Tensor) else value, float)
    except (TypeError, ValueError):
        return None


def _is_at_the_interface(error: Exception) -> bool:
    """Return whether the call itself failed, or Gymnasium did on what an environment returned."""
    _, *frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    owners = [frame.f_locals["self"] for frame in frames if "self" in frame.f_locals]
    is_inside = any(getattr(owner, "unwrapped", None) is owner for owner in owners)
    return not frames or (is_gymnasiums(frames[-1]) and not is_inside)


def _contract(method: str) -> str:
    call = "reset(seed=, options=)" if method == "reset" else "step(action)"
    return (
        f"the environment's {call} must return ({', '.join(_RETURNS[method])}). For one written "
        "for the older Gym, take a seed in reset, and split done into terminated and truncated"
    )
