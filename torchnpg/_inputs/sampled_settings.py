"""Every setting of training from rollouts: its type, its default and its check.

The command's schema is made from it for every run, so it needs neither torch nor `sampling`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torchnpg._inputs.scalars as check
from torchnpg._inputs.settings import checked_values, choice, count, flag, setting

INPUTS = ("structured", "flat", "indices")

# What a setting of None stands for: with discrete actions, and with continuous ones.
AUTOMATIC: dict[str, tuple[Any, Any]] = {
    "tau": (0.01, 0.001),
    "batch_size": (1024, 2048),
    "damping": (0.01, 0.1),
    "critic_updates": (40, 80),
    "critic_batch": (256, 256),
}
HIDDEN = (64, 64)
MOST_ENVS = 1_000_000
IMAGE_BATCH = 64  # the critic_batch on images, where the critic would be most of a step


def _widths(value: Any, name: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise ValueError(f"{name} layers are a list of widths, such as [64, 64]; got {value!r}")
    return tuple(check.integer(width, "a hidden layer's width") for width in value)


def _n_envs(value: Any, name: str) -> int:
    if check.integer(value, name) > MOST_ENVS:
        raise ValueError(f"{name} must be at most {MOST_ENVS:,}, got {value:,}")
    return int(value)


def _log_std(value: Any, name: str) -> float:
    if abs(check.number(value, name)) > 100:
        raise ValueError(f"{name} must be in [-100, 100], or F would overflow; got {value!r}")
    return float(value)


def _name_or_callable(value: Any, name: str) -> Any:
    if not (isinstance(value, str) or callable(value)):
        raise ValueError(f"{name} must be a name, an import path or a callable, got {value!r}")
    return value


def _nested_lists(value: Any, name: str) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


@dataclass(frozen=True)
class Settings:
    """The keywords of `SampledNPG`. docs/config.md explains each."""

    tau: float | None = setting(None, check.nonnegative)
    gamma: float | None = setting(None, lambda value, _: check.discount(value))
    seed: int = setting(0, count)

    # Collecting
    n_envs: int = setting(16, _n_envs)
    batch_size: int | None = setting(None, check.integer)
    max_episode_steps: int | None = setting(None, check.integer)
    stagger: bool = setting(True, flag)
    seed_bits: int = setting(31, check.integer)

    # Estimating
    gae_lambda: float = setting(0.95, check.fraction)
    weighting: str = choice("undiscounted", "discounted")
    pool_weights: bool = setting(True, flag)
    centre: bool = setting(True, flag)

    # Solving
    damping: float | None = setting(None, check.nonnegative)
    cg_iterations: int | None = setting(10, check.integer, optional=True)
    solver: Any = setting("auto", _name_or_callable)
    fisher_share: float = setting(1.0, check.share)
    precision: str = choice("own", "float64")

    # Searching
    max_kl: float | None = setting(0.01, check.positive, optional=True)
    eta: float | None = setting(None, check.positive)
    max_kl_decay: float = setting(1.0, check.share)
    decay_transitions: int = setting(1_000_000, check.integer)

    # The policy
    hidden: Sequence[int] | None = setting(None, _widths)
    normalize: bool | None = setting(None, flag)
    variance_floor: float = setting(0.0, check.nonnegative)
    ignore_zeros: bool = setting(False, flag)
    pixels: bool = setting(True, flag)
    convolutions: bool = setting(True, flag)
    inputs: str = choice("auto", *INPUTS, "first")
    output: str = choice("logits", "probabilities")
    rescale: bool | None = setting(None, flag)
    family: Any = setting("normal", _name_or_callable)
    log_std: float = setting(-0.5, _log_std)
    infinite_bound: float | None = setting(None, check.positive)
    learn_constants: bool = setting(False, flag)
    initial_gain: Any = setting(None, _nested_lists)

    # The critic
    critic_hidden: Sequence[int] = setting((64, 64), _widths)
    critic_activation: str = choice("tanh", "relu")
    critic_lr: float = setting(1e-3, check.positive)
    critic_updates: int | None = setting(None, check.integer)
    critic_batch: int | None = setting(None, check.integer)
    critic_prefits: int = setting(0, count)

    def __post_init__(self) -> None:
        for name, value in checked_values(self).items():
            object.__setattr__(self, name, value)
        if self.max_kl is None and self.eta is None:
            raise ValueError("give max_kl or eta, or both: without either a step has no size")

    def unset_among(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return those of the values whose setting is still at its default here."""
        return {key: x for key, x in values.items() if getattr(self, key) == getattr(Settings, key)}

    def completed(self, continuous: bool, **defaults: Any) -> "Settings":
        """Return a copy in which each None has the given value, or else the `AUTOMATIC` one."""
        defaults = {key: both[continuous] for key, both in AUTOMATIC.items()} | defaults
        return replace(
            self, **{key: x for key, x in defaults.items() if getattr(self, key) is None}
        )


def checked_keys(keys: Any) -> tuple[str, ...]:
    """Return keys of an environment's `info` as a tuple."""
    names = (keys,) if isinstance(keys, str) or not isinstance(keys, Iterable) else tuple(keys)
    if not all(isinstance(key, str) and key.isprintable() and key for key in names):
        raise ValueError(f"info is a list of keys of the environment's info, got {keys!r}")
    return names
