"""The runs of a study: every combination of a model, the settings and a seed."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._horizon import step_fraction
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.copies import ModelCopy

Axes = dict[str, list[Any]]  # each axis's name and values, in the order of the results' axes
_OUR_SETTINGS = ("model", "tau", "eta", "fraction", "update", "critic", "seed")


@dataclass(frozen=True)
class Start:
    """A run's first policy: a table of logits [S, A], or weights [K] of features [S, A, K]."""

    theta: Tensor
    features: Tensor | None


@dataclass(frozen=True)
class Grid:
    """What a study runs. A run's number is its place in the flattened axes.

    Attributes:
        axes: for "update" and "critic", the values are the keys of `updates` and `critics`.
        fixed: the value of each setting that has no axis.
        starts: the first policy of each model and seed.
    """

    models: list[MDP]
    steps: int
    axes: Axes
    fixed: dict[str, Any]
    updates: dict[str, Any]
    critics: dict[str, Any]
    starts: dict[tuple[int, int], Start]
    metrics: Callable[..., Any] | None = None
    own_objective: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def own_settings(self) -> list[str]:
        """The settings that only a user's update reads."""
        return [name for name in (*self.axes, *self.fixed) if name not in _OUR_SETTINGS]

    @cached_property
    def runs(self) -> list[dict[str, Any]]:
        """The settings of each run, with its η even where a `fraction` of (1 − γ)/τ was given."""
        runs = settings_of(self.axes, self.fixed)
        for run in runs:
            gamma = self.models[run["model"]].gamma
            if self.updates[run["update"]] == "spi":
                run["fraction"] = 1.0
            if "fraction" in run:
                run["eta"] = run["fraction"] * (1 - gamma) / run["tau"]
            run["fraction"] = step_fraction(run["eta"], run["tau"], gamma)
        return runs


def settings_of(axes: Axes, fixed: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the axes' values, with the last axis changing fastest."""
    runs = [dict(fixed)]
    for name, values in axes.items():
        runs = [run | {name: value} for run in runs for value in values]
    return runs


def checked_models(mdps: Any) -> list[MDP]:
    """Return copies of the models, after checking that the core can take each of them."""
    models = [ModelCopy(x, None).mdp for x in (mdps if isinstance(mdps, Iterable) else [mdps])]
    if not models:
        raise ValueError("a study needs at least one model")
    for index, mdp in enumerate(models):
        if mdp.gamma == 1:
            raise ValueError(f"a study needs gamma < 1, but model {index} has gamma = 1. Use train")
    largest = max(mdp.mask.numel() * mdp.n_states for mdp in models)
    check.require_memory(40 * largest, "a study's dense copy of P", "Use train for such a model")
    return models


def is_swept(value: Any) -> bool:
    """Return whether a setting is given as several values."""
    if isinstance(value, np.ndarray | Tensor):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str)


def axis(values: Any, name: str, checked: Callable[[Any, str], Any]) -> list[Any]:
    """Return the checked values of a setting, which may be given as one value or as several."""
    values = [checked(x, name) for x in (values if is_swept(values) else [values])]
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} needs at least one value, and none twice; got {values}")
    return values


def named(options: Any, what: str, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """Return one option, a list of them, or a dict that names them, as a dict."""
    if isinstance(options, Mapping):
        names, values = list(map(str, options)), list(options.values())
    else:
        values = list(options) if is_swept(options) else [options]
        names = [name_of(value) for value in values]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"each {what} needs a name of its own, but got {names}. Pass a dict")
    return dict(zip(names, values, strict=True))


def first_policies(
    models: list[MDP], seeds: list[int], theta: Any, features: Any
) -> dict[tuple[int, int], Start]:
    """Return the first policy of each model and seed. Seeds share it unless it depends on them."""
    is_seeded = takes_seed(theta) or takes_seed(features)
    features_of = _per_model(features, "features", 3, len(models))
    theta_of = _per_model(theta, "theta", 2 if features is None else 1, len(models))
    starts = {}
    for index, mdp in enumerate(models):
        for seed in seeds:
            if is_seeded or seed == seeds[0]:
                try:
                    start = _start(mdp, theta_of(index, mdp, seed), features_of(index, mdp, seed))
                except ValueError as error:
                    raise ValueError(f"for model {index}, {error}") from None
            starts[index, seed] = start
    return starts


def takes_seed(function: Any) -> bool:
    return callable(function) and "seed" in inspect.signature(function).parameters


def _per_model(given: Any, name: str, ndim: int, count: int) -> Callable[[int, MDP, int], Any]:
    """Return a function that gives a model's array, from a function, one array or one for each."""
    if takes_seed(given):
        return lambda index, mdp, seed: given(mdp, seed=seed)
    if callable(given):
        return lambda index, mdp, seed: given(mdp)
    if not (is_swept(given) and len(given) and check.as_tensor(given[0], name).ndim == ndim):
        return lambda index, mdp, seed: given
    if len(given) != count:
        raise ValueError(f"{name} has {len(given)} arrays of {ndim} axes, for {count} models")
    return lambda index, mdp, seed: given[index]


def _start(mdp: MDP, theta: Any, features: Any) -> Start:
    features = None if features is None else mdp.checked_features(features)
    zeros = torch.zeros_like(mdp.r if features is None else features[0, 0])
    if theta is None:
        return Start(zeros, features)
    theta = check.constant(theta, "theta", mdp.device)
    check.require_shape(theta, tuple(zeros.shape), "theta", "[S, A]" if features is None else "[K]")
    theta = torch.where(mdp.mask, theta, zeros) if features is None else theta
    check.require_finite(theta, "theta")
    return Start(theta, features)
