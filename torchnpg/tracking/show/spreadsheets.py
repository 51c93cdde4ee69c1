"""Tables for the screen and for spreadsheets."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchnpg._runtime.files import atomic
from torchnpg.values.evaluation import Evaluation

_ROWS_AT_ONCE = 2**16


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return rows as aligned columns, for the screen."""
    cells = [[_formatted(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _formatted(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def write_csv(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    text = io.StringIO()
    safe = ([as_text(x) if isinstance(x, str) else x for x in row] for row in (header, *rows))
    csv.writer(text, lineterminator="\n").writerows(safe)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def write_policy(path: Path, evaluation: Evaluation) -> None:
    """Write policy.csv, with one row for each allowed state-action pair."""
    mdp = evaluation.mdp
    states = [_cell(name) for name in mdp.given_state_names or ()] or range(mdp.n_states)
    actions = [_cell(name) for name in mdp.action_names]
    with atomic(path) as file:
        file.write(b"state,action,probability,q\n")
        for pairs in mdp.mask.nonzero().split(_ROWS_AT_ONCE):
            s, a = pairs.T
            columns = s, a, evaluation.log_pi[s, a].exp(), evaluation.q[s, a]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            file.write(
                "".join(f"{states[s]},{actions[a]},{p!r},{q!r}\n" for s, a, p, q in rows).encode()
            )


def as_text(name: str) -> str:
    """Return a name with an apostrophe in front if a spreadsheet would take it for a formula."""
    formula = name.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"[+-]\d+(\.\d+)?", name)
    return "'" + name if formula else name


def _cell(name: str) -> str:
    """Return a name as one CSV cell, quoted if it needs to be."""
    if name.isalnum():
        return name
    buffer = io.StringIO()
    csv.writer(buffer).writerow([as_text(name)])
    return buffer.getvalue()[:-2]
