"""Models from the transition tables of Gymnasium's environments."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchnpg._checks import one_of
from torchnpg.mdp.model import MDP, Grid
from torchnpg.mdp.outcomes import Outcomes

_ACTIONS = {
    "FrozenLakeEnv": ["left", "down", "right", "up"],
    "CliffWalkingEnv": ["up", "right", "down", "left"],
    "TaxiEnv": ["south", "north", "east", "west", "pickup", "dropoff"],
}
MOVES = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


def from_gymnasium(env: Any, gamma: float, *, rho: Any = None, **kwargs: Any) -> MDP:
    """The model in `env.unwrapped.P`, with one extra last state if episodes can terminate.

    Wrappers and time limits are not in that table, so they are not in the model.

    Args:
        env: an environment, or an id. An id without a version means the installed version.
        rho: the start distribution: the environment's own by default, "uniform", or an array.
        kwargs: for `gymnasium.make`, with an id.
    """
    if isinstance(env, str):
        env = _make(env, kwargs)
    elif kwargs:
        raise ValueError(f"{sorted(kwargs)} can be given with an id, not with an environment")
    env = getattr(env, "unwrapped", env)
    kind = type(env).__name__
    if not isinstance(getattr(env, "P", None), Mapping | list):
        raise ValueError(f"{kind} has no transition table (env.unwrapped.P), so it has no model")
    if getattr(env, "fickle_passenger", False):
        raise ValueError("fickle_passenger is not in Taxi's transition table, so it has no model")

    if rho is None:
        rho = getattr(env, "initial_state_distrib", None)
    elif isinstance(rho, str):
        one_of(rho, "rho", ["uniform"])
        rho = None
    outcomes = _read_table(env.P, _ACTIONS.get(kind))
    grid = None
    if kind in ("FrozenLakeEnv", "CliffWalkingEnv"):
        rows, cols = env.desc.shape if kind == "FrozenLakeEnv" else env.shape
        grid = Grid(int(rows), int(cols), tuple(MOVES[name] for name in outcomes.action_names))
    return outcomes.to_mdp(gamma, rho, grid)


def _make(env_id: str, kwargs: dict[str, Any]) -> Any:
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
                asked, env_id = env_id, get_env_id(namespace, name, newest)
                if version is not None:
                    warnings.warn(f"this Gymnasium has no {asked}; using {env_id}", stacklevel=3)
        return gymnasium.make(env_id, **kwargs)
    except (gymnasium.error.Error, TypeError, KeyError) as error:
        raise ValueError(f"Gymnasium cannot make {env_id} with {kwargs}: {error!r}") from None


def _read_table(table: Any, action_names: list[str] | None) -> Outcomes:
    try:
        rows = [
            (state, action, next_state, probability, reward, terminated)
            for state, actions in _items(table)
            for action, outcomes in _items(actions)
            for probability, next_state, reward, terminated in outcomes
        ]
        state, action, next_state, probability, reward, terminated = np.array(rows, float).T
    except (TypeError, ValueError):
        raise ValueError(
            "the table must list (probability, next state, reward, terminated) for each "
            "P[state][action], with numbered states and actions"
        ) from None
    S, A = len(table), int(action.max()) + 1
    used = np.concatenate([state, next_state[terminated == 0]])
    if used.min() < 0 or used.max() >= S or action.min() < 0:
        raise ValueError(f"the table must number its states from 0 to {S - 1}, and actions from 0")
    if (probability < 0).any():
        raise ValueError(f"state {state[probability < 0][0]:.0f} has a negative probability")
    return Outcomes(
        state.astype(np.int64),
        action.astype(np.int64),
        next_state.astype(np.int64),
        probability,
        reward,
        terminated != 0,
        state_names=[str(s) for s in range(S)],
        action_names=action_names or [str(a) for a in range(A)],
    )


def _items(container: Any) -> Iterable[tuple[int, Any]]:
    return container.items() if isinstance(container, Mapping) else enumerate(container)
