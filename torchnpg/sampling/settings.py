"""Every setting of training from rollouts: its type, its default and its check.

This file needs no torch, so that the command's schema can be made from it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import torchnpg._scalars as check

INPUTS = ("structured", "flat", "indices")

# What a setting of None stands for: with discrete actions, and with continuous ones.
AUTOMATIC: dict[str, tuple[Any, Any]] = {
    "tau": (0.01, 0.001),
    "batch_size": (1024, 2048),
    "damping": (0.01, 0.1),
    "critic_updates": (40, 80),
    "critic_batch": (256, 256),
}
IMAGE_BATCH = 64  # the critic_batch on images, where the critic would be most of a step


def _setting(default: Any, rule: Callable[[Any, str], Any], optional: bool = False) -> Any:
    return field(default=default, metadata={"rule": rule, "optional": optional or default is None})


def _choice(*options: str) -> Any:
    return _setting(options[0], partial(check.one_of, options=options))


def _flag(value: Any, name: str) -> bool:
    if type(value).__name__ not in ("bool", "bool_"):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _widths(value: Any, name: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ValueError(f"{name} layers are a list of widths, such as [64, 64]; got {value!r}")
    return tuple(check.integer(width, "a hidden layer's width") for width in value)


def _share(value: Any, name: str) -> float:
    return check.fraction(check.positive(value, name), name)


@dataclass(frozen=True)
class Settings:
    """The keywords of `SampledNPG`. docs/config.md explains each."""

    tau: float | None = _setting(None, check.nonnegative)
    gamma: float | None = _setting(None, lambda value, _: check.discount(value))
    seed: int = _setting(0, partial(check.integer, minimum=0))

    # Collecting
    n_envs: int = _setting(16, check.integer)
    batch_size: int | None = _setting(None, check.integer)
    max_episode_steps: int | None = _setting(None, check.integer)
    stagger: bool = _setting(True, _flag)

    # Estimating
    gae_lambda: float = _setting(0.95, check.fraction)
    weighting: str = _choice("undiscounted", "discounted")
    centre: bool = _setting(True, _flag)

    # Solving
    damping: float | None = _setting(None, check.nonnegative)
    cg_iterations: int | None = _setting(10, check.integer, optional=True)
    solver: str = _choice("auto", "cg", "pinv", "dual")
    fisher_share: float = _setting(1.0, _share)
    precision: str = _choice("own", "float64")

    # Searching
    max_kl: float | None = _setting(0.01, check.positive, optional=True)
    eta: float | None = _setting(None, check.positive)

    # The policy
    hidden: Sequence[int] | None = _setting(None, _widths)
    normalize: bool | None = _setting(None, _flag)
    pixels: bool = _setting(True, _flag)
    convolutions: bool = _setting(True, _flag)
    inputs: str = _choice("auto", *INPUTS)
    output: str = _choice("logits", "probabilities")
    rescale: bool | None = _setting(None, _flag)
    log_std: float = _setting(-0.5, check.number)

    # The critic
    critic_hidden: Sequence[int] = _setting((64, 64), _widths)
    critic_lr: float = _setting(1e-3, check.positive)
    critic_updates: int | None = _setting(None, check.integer)
    critic_batch: int | None = _setting(None, check.integer)

    def __post_init__(self) -> None:
        for own in fields(self):
            if (value := getattr(self, own.name)) is not None or not own.metadata["optional"]:
                object.__setattr__(self, own.name, own.metadata["rule"](value, own.name))
        if self.max_kl is None and self.eta is None:
            raise ValueError("give max_kl or eta, or both: without either a step has no size")

    def completed(self, continuous: bool, **defaults: Any) -> "Settings":
        """With these values, or else the `AUTOMATIC` ones, for whatever is still None."""
        defaults = {key: both[continuous] for key, both in AUTOMATIC.items()} | defaults
        return replace(
            self, **{key: x for key, x in defaults.items() if getattr(self, key) is None}
        )


def checked_keys(keys: Any) -> tuple[str, ...]:
    """Of an environment's `info`."""
    found = (keys,) if isinstance(keys, str) or not isinstance(keys, Iterable) else tuple(keys)
    if not all(isinstance(key, str) and key.isprintable() and key for key in found):
        raise ValueError(f"info is a list of keys of the environment's info, got {keys!r}")
    return found
