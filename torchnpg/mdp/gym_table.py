"""Reading a table P[state][action] = [(probability, next state, reward, terminated), ...]."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from torchnpg._inputs.checks import as_tensor
from torchnpg.mdp.outcomes import Outcomes


def read_outcomes(table: Any, first_action: int | None = None) -> tuple[Outcomes, dict[Any, int]]:
    """Return the table's outcomes, and the index of each of its states.

    Numbered states and actions are sorted, and others keep the table's order. Actions that are
    numbered from 0, or whose space starts there (`first_action`), keep their numbers as indices.
    """
    try:
        rows = [
            (key_of(state), key_of(action), key_of(target), (probability, reward, terminated))
            for state, actions in _items(table)
            for action, outcomes in _items(actions)
            for probability, target, reward, terminated in outcomes
        ]
        sources, choices, targets, numbers = zip(*rows, strict=True)
        probability, reward, terminated = np.array(numbers, float).T
        states = _numbered(key_of(state) for state, _ in _items(table))
        next_state = np.array([states.get(target, -1) for target in targets])
    except (TypeError, ValueError):
        raise ValueError(
            "the table must list (probability, next state, reward, terminated) for each "
            "P[state][action]"
        ) from None
    actions = _numbered(choices)
    whole = all(isinstance(action, int) and action >= 0 for action in actions)
    if whole and (0 in actions or first_action == 0):
        actions = _numbered(range(max(actions) + 1))
    bad = np.flatnonzero((next_state < 0) & (terminated == 0))
    if len(bad):
        raise ValueError(
            f"state {sources[bad[0]]}, action {choices[bad[0]]} leads to {targets[bad[0]]!r}, "
            "which is not a state of the table. Add it, or mark the transition as terminated"
        )
    bad = np.flatnonzero(probability < 0)
    if len(bad):
        raise ValueError(f"state {sources[bad[0]]} has a negative probability")
    outcomes = Outcomes(
        np.array([states[state] for state in sources]),
        np.array([actions[action] for action in choices]),
        next_state,
        probability,
        reward,
        terminated != 0,
        state_names=[str(state) for state in states],
        action_names=[str(action) for action in actions],
    )
    return outcomes, states


def distribution_over(states: dict[Any, int], weights: Any, name: str) -> np.ndarray:
    """Return a distribution as an array in the order of `states`.

    `weights` is a mapping from states, an array in their order, or an array that the states index,
    if they are tuples.
    """
    if isinstance(weights, Mapping):
        result = np.zeros(len(states))
        for state, weight in weights.items():
            if key_of(state) not in states:
                raise ValueError(f"{name} has {state!r}, which is not a state of the table")
            result[states[key_of(state)]] = weight
        return result
    array = as_tensor(weights, name).cpu().numpy()
    indices = all(isinstance(state, tuple) and len(state) == array.ndim for state in states)
    if indices and array.ndim > 1:
        try:
            return np.array([array[state] for state in states])
        except IndexError:
            raise ValueError(f"the table's states do not index {name}") from None
    return array


def key_of(value: Any) -> Hashable:
    """Convert a state or an action to plain Python values, so that equal ones have one name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(key_of, value)) if isinstance(value, list | tuple) else value


def _numbered(keys: Iterable[Any]) -> dict[Any, int]:
    """Return the index of each distinct key. Numbers are sorted, and others keep their order."""
    distinct = list(dict.fromkeys(keys))
    if all(isinstance(key, int | float) for key in distinct):
        distinct = [int(key) if float(key).is_integer() else key for key in sorted(distinct)]
    return {key: i for i, key in enumerate(distinct)}


def _items(container: Any) -> Iterable[tuple[Any, Any]]:
    return container.items() if isinstance(container, Mapping) else enumerate(container)
