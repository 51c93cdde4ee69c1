"""Models from the transition tables of Gymnasium's environments."""

import copy
import inspect
import random
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchnpg._inputs.checks import one_of
from torchnpg.mdp.gym_table import distribution_over, key_of, read_outcomes
from torchnpg.mdp.model import MDP, Grid
from torchnpg.mdp.outcomes import Outcomes

_ACTIONS = {
    "FrozenLakeEnv": ["left", "down", "right", "up"],
    "CliffWalkingEnv": ["up", "right", "down", "left"],
    "TaxiEnv": ["south", "north", "east", "west", "pickup", "dropoff"],
}
MOVES = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}

_START_DISTRIBUTIONS = (
    "initial_state_distrib",
    "isd",
    "initial_state_distribution",
    "initial_state_dist",
    "initial_distribution",
    "start_distribution",
)
_START_STATES = ("start_state", "initial_state", "init_state", "start_state_index")
_RESETS = 200
# Gymnasium's wrappers that leave states, actions and rewards as they are.
_NEUTRAL = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("RenderCollection", "RecordVideo", "HumanRendering", "AddWhiteNoise", "ObstructView"),
    *("ArrayConversion", "NumpyToTorch", "Wrapper"),
}


def from_gymnasium(env: Any, gamma: float, *, rho: Any = None, **kwargs: Any) -> MDP:
    """Read the model in an environment's table `P`.

    If episodes can terminate, a last state is added, in which they have ended.

    The outermost table is read. Time limits and the wrappers around that table are not in it, and
    a wrapper that may change the problem gets a warning.

    Args:
        env: an environment, an id, or the table itself. An id without a version means the
            installed version.
        rho: the start distribution: the environment's own by default, "uniform", an array, or a
            mapping from states to probabilities.
        kwargs: for `gymnasium.make`, with an id.
    """
    if isinstance(env, str):
        env = make_environment(env, kwargs)
    elif kwargs:
        raise ValueError(f"{sorted(kwargs)} can be given with an id, not with an environment")
    layers = layers_of(env)
    tables = [env if _is_table(env) else _own_attribute(layer, "P") for layer in layers]
    depth = next((i for i, table in enumerate(tables) if _is_table(table)), None)
    if depth is None:
        raise ValueError(
            f"{type(layers[-1]).__name__} has no transition table (an attribute P, on it or on a "
            "wrapper), so it has no model"
        )
    if getattr(layers[depth], "fickle_passenger", False):
        raise ValueError("fickle_passenger is not in Taxi's transition table, so it has no model")
    for wrapper in layers[:depth]:
        change = _change_by(wrapper)
        if change:
            warnings.warn(
                f"the wrapper {type(wrapper).__name__} {change} but has no table P of its own, so "
                "the model is that of the environment inside it",
                stacklevel=2,
            )

    first_action = getattr(getattr(layers[depth], "action_space", None), "start", None)
    outcomes, states = read_outcomes(tables[depth], first_action)
    inner = outcomes
    if depth < len(layers) - 1 and _is_table(tables[-1]):
        inner = read_outcomes(tables[-1])[0]
    if rho is None:
        # What lies under a table with other states says nothing about where that table starts.
        same_states = inner.state_names == outcomes.state_names
        rho = _declared_start(layers if same_states else layers[: depth + 1], states)
        if rho is None:
            rho = _assumed_start(layers[depth], tables[depth], states)
    elif isinstance(rho, str):
        one_of(rho, "rho", ["uniform"])
        rho = None
    else:
        rho = distribution_over(states, rho, "rho")

    base = layers[-1]
    grid = None
    kind = type(base).__name__
    if kind in _ACTIONS and _same_moves(outcomes, inner):
        outcomes = replace(outcomes, action_names=_ACTIONS[kind])
        if kind != "TaxiEnv":
            rows, cols = base.desc.shape if kind == "FrozenLakeEnv" else base.shape
            grid = Grid(int(rows), int(cols), tuple(MOVES[name] for name in _ACTIONS[kind]))
    return outcomes.to_mdp(gamma, rho, grid)


def make_environment(env_id: str, kwargs: Mapping[str, Any]) -> Any:
    """Call `gymnasium.make` with the installed version of the id. A failure raises `ValueError`."""
    import gymnasium
    from gymnasium.envs.registration import find_highest_version, get_env_id, parse_env_id

    for key, value in kwargs.items():
        if isinstance(value, str) and value.lower() in ("no", "off", "false", "n"):
            raise ValueError(f"{key}={value!r} would count as true; write false")
    try:
        if env_id not in gymnasium.registry and ":" not in env_id:
            namespace, name, version = parse_env_id(env_id)
            newest = find_highest_version(namespace, name)
            if newest is not None and (version is None or version < newest):
                asked = env_id
                env_id = get_env_id(namespace, name, newest)
                if version is not None:
                    warnings.warn(f"this Gymnasium has no {asked}; using {env_id}", stacklevel=3)
        return gymnasium.make(env_id, **kwargs)
    except (gymnasium.error.DependencyNotInstalled, ImportError) as error:
        raise ValueError(
            f"{env_id} needs a package that is not installed ({error}). For Box2D or MuJoCo, "
            'install the extra: pip install ".[box2d]" or pip install ".[mujoco]"'
        ) from None
    except (gymnasium.error.Error, TypeError, KeyError) as error:
        raise ValueError(f"Gymnasium cannot make {env_id} with {kwargs}: {error!r}") from None


def layers_of(env: Any) -> list[Any]:
    """List the wrappers from the outside in, and then the environment."""
    layers = [env]
    while getattr(layers[-1], "unwrapped", layers[-1]) is not layers[-1]:
        inner = getattr(layers[-1], "env", None)
        layers.append(layers[-1].unwrapped if inner is None else inner)
    return layers


def is_gymnasiums(code: Any) -> bool:
    """Return whether a class or a frame is part of the installed Gymnasium, or of the older Gym."""
    libraries = [sys.modules.get(name) for name in ("gymnasium", "gym")]
    folders = [folder for library in libraries for folder in getattr(library, "__path__", ())]
    try:
        return any(map(Path(inspect.getfile(code)).is_relative_to, folders))
    except (TypeError, OSError):  # It is built into Python, or was typed at a prompt.
        return False


def _own_attribute(layer: Any, name: str) -> Any:
    """Return an attribute, unless the wrapper only forwards it from inside, as older Gym's do."""
    missing = inspect.getattr_static(layer, name, None) is None
    return None if missing else getattr(layer, name, None)


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple)


def _change_by(wrapper: Any) -> str | None:
    """Say what a wrapper may change, as in "changes rewards", or return None if it is harmless."""
    kinds = type(wrapper).__mro__
    stock = [kind.__name__ for kind in kinds if is_gymnasiums(kind)]
    for part in ("reward", "action", "observation"):
        if f"{part.title()}Wrapper" in stock:
            return f"changes {part}s"
    for method, part in (("step", "rewards, actions or observations"), ("reset", "the start")):
        owner = next((kind for kind in kinds if method in vars(kind)), None)
        if owner and not (owner.__name__ in _NEUTRAL and is_gymnasiums(owner)):
            return f"may change {part}"
    return None


def _same_moves(one: Outcomes, other: Outcomes) -> bool:
    keys = ("state", "action", "next_state")
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in keys)


def _declared_start(layers: list[Any], states: dict[Any, int]) -> np.ndarray | None:
    """Return the start distribution that an attribute of some layer declares, or None."""
    for layer in layers:
        for name in _START_DISTRIBUTIONS:
            weights = _own_attribute(layer, name)
            if weights is not None and not callable(weights):
                where = f"{type(layer).__name__}.{name}"
                rho = distribution_over(states, weights, where)
                if rho.shape != (len(states),):
                    raise ValueError(
                        f"{where} has shape {list(rho.shape)}, but the table has {len(states)} "
                        "states. Give rho"
                    )
                return rho
        for name in _START_STATES:
            state = _state_of(_own_attribute(layer, name), states)
            if state is not None:
                return distribution_over(states, {state: 1.0}, name)
    return None


def _assumed_start(env: Any, table: Any, states: dict[Any, int]) -> np.ndarray | None:
    """Warn, and return the one state that `reset` always gives, or None for a uniform start."""
    start_states = _reset_states(env, table, states)
    if len(start_states) == 1 and None not in start_states:
        (state,) = start_states
        rho = distribution_over(states, {state: 1.0}, "the start")
        assumed = f"state {state}, which all of {_RESETS} resets gave"
    else:
        rho = None
        assumed = f"uniform over all {len(states)} states"
    warnings.warn(
        f"{'the table' if env is table else type(env).__name__} declares no start distribution "
        f"(initial_state_distrib or isd), so the start is assumed to be {assumed}. Give rho to "
        "choose it",
        stacklevel=3,
    )
    return rho


def _reset_states(env: Any, table: Any, states: dict[Any, int]) -> set[Any]:
    """Return the states in which a copy of the environment starts, with None for any non-state."""
    saved = random.getstate(), np.random.get_state()  # older environments draw from these
    try:
        env = copy.deepcopy(env, {id(table): table})
        if "seed" not in inspect.signature(env.reset).parameters:
            return {_state_of(env.reset(), states) for _ in range(_RESETS)}
        return {_state_of(env.reset(seed=seed)[0], states) for seed in range(_RESETS)}
    except Exception:  # it has no reset, cannot be copied, or cannot run here
        return set()
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])


def _state_of(value: Any, states: dict[Any, int]) -> Any:
    """Return the table's key for a value, or None if the value is not one of its states."""
    try:
        return key if (key := key_of(value)) in states else None
    except TypeError:  # unhashable
        return None
