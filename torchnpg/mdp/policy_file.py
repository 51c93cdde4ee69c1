"""Reading a policy from a CSV or TSV file that has a row for each state and action."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchnpg.mdp.delimited import (
    Headings,
    TextColumn,
    read_numbers,
    read_table,
    require_probabilities,
)
from torchnpg.mdp.load import reading
from torchnpg.mdp.model import MDP
from torchnpg.mdp.text import WHOLE_NUMBER, normalized_name
from torchnpg.mdp.validation import SUM_TOLERANCE

_REQUIRED = ("state", "action", "probability")
_SPELLINGS = {name: name for name in _REQUIRED}
_SPELLINGS |= {"prob": "probability", "idstate": "state", "idaction": "action"}


def read_policy(
    mdp: MDP,
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tensor:
    """Read log π [S, A] from the columns state, action and probability, as in a run's policy.csv.

    It is -inf for an action that has probability 0 or no row. A state with a single allowed action
    needs no row. `encoding` and `decimal` are those of `load_mdp`.
    """
    with reading(path) as file:
        table, delimiter = read_table(file, encoding, Headings(_REQUIRED, _SPELLINGS, unread=["q"]))
        (probability,) = read_numbers([table["probability"]], decimal, delimiter)
        require_probabilities(table["probability"], probability)
        state = _indices(table["state"], mdp.state_names)
        pair = state * mdp.n_actions + _indices(table["action"], mdp.action_names)
        lines = table["state"].lines
        mask = mdp.mask.cpu().numpy()

        _, first, inverse = np.unique(pair, return_index=True, return_inverse=True)
        bad = np.flatnonzero(first[inverse] != np.arange(len(pair)))
        if len(bad):
            raise ValueError(
                f"line {lines[bad[0]]}: {mdp.describe_pair(pair[bad[0]])} is already on line "
                f"{lines[first[inverse[bad[0]]]]}"
            )
        bad = np.flatnonzero(~mask.ravel()[pair] & (probability > 0))
        if len(bad):
            place = mdp.describe_pair(pair[bad[0]])
            raise ValueError(f"line {lines[bad[0]]}: the model does not allow {place}")
        unlisted = np.bincount(state, minlength=mdp.n_states) == 0
        bad = np.flatnonzero(unlisted & (mask.sum(1) > 1))
        if len(bad):
            others = f" (nor have {len(bad) - 1} more)" if len(bad) > 1 else ""
            raise ValueError(f"state {mdp.state_names[bad[0]]} has no rows{others}")

        pi = np.bincount(pair, probability, mask.size).reshape(mask.shape)
        pi[unlisted] = mask[unlisted]
        sums = pi.sum(1)
        bad = np.flatnonzero(abs(sums[state] - 1) > SUM_TOLERANCE)
        if len(bad):
            bad_state = state[bad[0]]
            raise ValueError(
                f"line {lines[bad[0]]}: the probabilities of state {mdp.state_names[bad_state]} "
                f"sum to {sums[bad_state]:.9g}, not 1"
            )
        return torch.from_numpy(pi / sums[:, None]).log().to(mdp.device)


def _indices(column: TextColumn, names: Sequence[str]) -> np.ndarray:
    """Return each row's index in `names`, which are the model's states or its actions."""
    # A run writes an apostrophe before a name that a spreadsheet would take for a formula.
    index = {normalized_name("'" + name): i for i, name in enumerate(names)}
    index |= {normalized_name(name): i for i, name in enumerate(names)}
    indices = []
    for code, text in enumerate(map(normalized_name, column.texts())):
        if text not in index and (whole := WHOLE_NUMBER.fullmatch(text)):
            text = whole[1]
        if text not in index:
            column.fail(code, "is not in the model" if text else "is empty")
        indices.append(index[text])
    return column.per_row(indices)
