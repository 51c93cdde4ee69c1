"""Reading a model from a CSV or TSV file that has a row for each transition."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchnpg.mdp.delimited import (
    Headings,
    TextColumn,
    read_numbers,
    read_table,
    require_probabilities,
)
from torchnpg.mdp.outcomes import Outcomes
from torchnpg.mdp.text import WHOLE_NUMBER, named_states, natural_order, normalized_name
from torchnpg.mdp.validation import SUM_TOLERANCE

_REQUIRED = ("state", "action", "next_state", "probability", "reward")
_SPELLINGS = {name.replace("_", ""): name for name in _REQUIRED} | {"prob": "probability"}
_SPELLINGS |= dict.fromkeys(("terminated", "terminal", "done"), "terminated")
_SPELLINGS |= {"idstatefrom": "state", "idaction": "action", "idstateto": "next_state"}  # CRAAM
_TRUE = ("1", "1.0", "1,0", "1.00", "1,00", "true", "t", "yes", "y", "wahr", "vrai", "verdadero")
_FALSE = ("", "0", "0.0", "0,0", "0.00", "0,00", "false", "f", "no", "n", "falsch", "faux", "falso")


def read_csv(
    path: Path,
    terminal: Any,
    encoding: str | None,
    decimal: str | None,
    columns: Mapping[str, str] | None = None,
) -> Outcomes:
    """Read the file's transitions, and check them. The options are those of `load_mdp`."""
    headings = Headings(_REQUIRED, _SPELLINGS).renamed(columns)
    table, delimiter = read_table(path, encoding, headings)
    probability, reward = read_numbers([table["probability"], table["reward"]], decimal, delimiter)
    require_probabilities(table["probability"], probability)
    terminated = np.zeros(len(reward), dtype=bool)
    if "terminated" in table:
        terminated = _flags(table["terminated"])

    action_names, (action,) = _labels([table["action"]])
    names, (state, next_state) = _labels([table["state"], table["next_state"]])
    declared = named_states(terminal, names, "terminal")
    terminated |= np.array([name in declared for name in names])[next_state]

    has_rows = np.bincount(state, minlength=len(names)) > 0
    bad = np.flatnonzero(~has_rows[next_state] & ~terminated)
    if len(bad):
        table["next_state"].fail(
            table["next_state"].cell_of_row[bad[0]],
            "has no rows of its own. Correct the name, or declare it terminal: with the terminated "
            "column or the terminal option",
        )
    index = np.cumsum(has_rows) - 1  # states that only end an episode merge into the absorbing one
    names = [name for name, kept in zip(names, has_rows, strict=True) if kept]
    outcomes = Outcomes(
        index[state],
        action,
        index[next_state],
        probability,
        reward,
        terminated,
        names,
        action_names,
    )
    _require_sums(outcomes, np.asarray(table["state"].lines))
    return outcomes


def _flags(column: TextColumn) -> np.ndarray:
    """Return each row's value of a column of true and false, as spreadsheets spell them."""
    texts = [text.lower() for text in column.texts()]
    for code, text in enumerate(texts):
        if text not in _TRUE + _FALSE:
            column.fail(code, "is neither true nor false")
    return column.per_row([text in _TRUE for text in texts])


def _labels(columns: list[TextColumn]) -> tuple[list[str], list[np.ndarray]]:
    """Return the names in sorted order, and each row's index among them.

    Numbers are names too, sorted by value, so they may start anywhere and have gaps.
    """
    texts = [[normalized_name(text) for text in column.texts()] for column in columns]
    for column, cells in zip(columns, texts, strict=True):
        if "" in cells:
            column.fail(cells.index(""), "is empty")
    distinct = set().union(*texts)
    whole = {text: match[1] for text in distinct if (match := WHOLE_NUMBER.fullmatch(text))}
    if len(whole) == len(distinct):  # 3 and 3.0 are then one state
        texts = [[whole[text] for text in cells] for cells in texts]
        names = sorted(set(whole.values()), key=lambda name: (int(name), name))
    else:
        names = sorted(distinct, key=natural_order)
    folded = {name.casefold(): name for name in names}
    if len(folded) < len(names):
        twin = next(name for name in names if folded[name.casefold()] != name)
        message = f"{twin!r} and {folded[twin.casefold()]!r} are read as two {columns[0].name}s"
        warnings.warn(message, stacklevel=4)
    index = {name: i for i, name in enumerate(names)}
    rows = [
        c.per_row([index[text] for text in cells]) for c, cells in zip(columns, texts, strict=True)
    ]
    return names, rows


def _require_sums(outcomes: Outcomes, lines: np.ndarray) -> None:
    """Check that each pair's probabilities sum to 1. `MDP` does too, but cannot name the line."""
    _, pair = np.unique(
        outcomes.state * len(outcomes.action_names) + outcomes.action, return_inverse=True
    )
    sums = np.bincount(pair, outcomes.probability)[pair]
    bad = np.flatnonzero(abs(sums - 1) > SUM_TOLERANCE)
    if len(bad):
        row = bad[0]
        state = outcomes.state_names[outcomes.state[row]]
        action = outcomes.action_names[outcomes.action[row]]
        raise ValueError(
            f"line {lines[row]}: the probabilities of state {state}, action {action} sum to "
            f"{sums[row]:.9g}, not 1"
        )
