"""Reading a delimited text file as named columns, with the line that each cell came from."""

import csv
import difflib
import io
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from torchnpg._inputs.checks import require_memory
from torchnpg.mdp.text import Numbers, decode, normalized_name
from torchnpg.mdp.validation import SUM_TOLERANCE

_DELIMITERS = ",;\t|"
_REMARKS = ("#", "```")  # a comment, or the fence around a table pasted from Markdown
_HEADER_WITHIN = 100  # The header must be among the first so many lines.


@dataclass
class TextColumn:
    """One column of a file. Each distinct cell is stored once, and `cell_of_row` indexes them."""

    name: str
    lines: array
    cells: dict[str, int] = field(default_factory=dict)
    cell_of_row: array = field(default_factory=lambda: array("q"))

    def texts(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

    def per_row(self, values: Sequence[object]) -> np.ndarray:
        """Expand one value for each distinct cell into one value for each row."""
        return np.array(values)[np.asarray(self.cell_of_row)]

    def fail(self, code: int, problem: str) -> NoReturn:
        """Raise a ValueError about the distinct cell number `code`, naming its first line."""
        line = self.lines[self.cell_of_row.index(code)]
        raise ValueError(f"line {line}: {self.name} {self.texts()[code][:60]!r} {problem}")


@dataclass(frozen=True)
class Headings:
    """How the columns of one kind of file are recognised.

    Attributes:
        spellings: maps headings, in lower case and without spaces or punctuation, to column names.
        chosen: the user's own heading for a column, in the place of its spellings.
        unread: the spellings of columns that are skipped without a warning.
    """

    required: Sequence[str]
    spellings: Mapping[str, str]
    chosen: Mapping[str, str] = field(default_factory=dict)
    unread: Sequence[str] = ()

    def renamed(self, columns: Mapping[str, str] | None) -> "Headings":
        """Return these headings with the user's own, which `columns` gives by column name."""
        if columns is None:
            return self
        known = list(dict.fromkeys(self.spellings.values()))
        if not isinstance(columns, Mapping) or not set(columns) <= set(known):
            raise ValueError(
                f"columns must map some of {', '.join(known)} to the file's headings, got {columns}"
            )
        chosen = {name: normalized_name(str(heading)) for name, heading in columns.items()}
        if len(set(chosen.values())) < len(chosen):
            raise ValueError(f"columns gives one heading to two columns: {chosen}")
        spellings = {key: name for key, name in self.spellings.items() if name not in chosen}
        return replace(self, spellings=spellings, chosen=chosen)

    def name_of(self, cell: str) -> str | None:
        """Return the name of the column that a cell of the header stands for, or None."""
        # Punctuation counts in the user's own headings, which may be s and s'.
        for fold in (str, str.casefold):
            for name, heading in self.chosen.items():
                if fold(heading) == fold(normalized_name(cell)):
                    return name
        return self.spellings.get(_key(cell))

    def describe(self, names: Sequence[str]) -> str:
        return ", ".join(repr(self.chosen[n]) if n in self.chosen else n for n in names)


def read_table(
    path: Path, encoding: str | None, headings: Headings
) -> tuple[dict[str, TextColumn], str]:
    """Return the columns and the delimiter.

    The header is the first line that names all the required columns.
    """
    require_memory(25 * path.stat().st_size, "a text file of this length")
    stream = io.StringIO(decode(path.read_bytes(), encoding).rstrip("\x1a\0"), newline="")
    header, delimiter, header_line = _find_header(stream, headings)
    lines = array("q")
    columns = {
        i: TextColumn(name, lines) for i, name in _named(header, headings, header_line).items()
    }
    sinks = [(i, column.cells, column.cell_of_row.append) for i, column in columns.items()]
    width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    needed = max(i for i, column in columns.items() if column.name in headings.required) + 1
    first_column = next(i for i, cell in enumerate(header) if cell.strip())
    for line, row in _rows(stream, delimiter, header_line):
        if len(row) != width or not row[first_column].strip():
            if not "".join(row).strip() or (len(row) == 1 and row[0].lstrip().startswith(_REMARKS)):
                continue
            if len(row) < needed or "".join(row[width:]).strip():
                hint = ""
                if len(row) > width:
                    hint = " A decimal comma or a comma in a name needs quotes."
                raise ValueError(
                    f"line {line} has {len(row)} cells, but the header has {width}.{hint}"
                )
            row += [""] * width
        lines.append(line)
        for i, cells, append in sinks:
            append(cells.setdefault(row[i], len(cells)))
    if not lines:
        raise ValueError(f"there are no rows under the header on line {header_line}")
    return {column.name: column for column in columns.values()}, delimiter


def read_numbers(
    columns: list[TextColumn], decimal: str | None, delimiter: str
) -> list[np.ndarray]:
    """Return each column's values. An ambiguous decimal mark is decided by the other numbers."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    numbers = Numbers(decimal)
    read: list[list[float | None]] = []
    for column in columns:
        read.append([])
        for code, text in enumerate(column.texts()):
            try:
                value = numbers.read(text)
            except ValueError:
                column.fail(code, "is not a number")
            if value is not None and not math.isfinite(value):
                column.fail(code, "is not a finite number")
            read[-1].append(value)
    for column, values in zip(columns, read, strict=True):
        for code, text in enumerate(column.texts()):
            if values[code] is None:
                values[code] = numbers.settle(text, delimiter)
            if values[code] is None:
                column.fail(
                    code, "could have a decimal mark or a thousands mark. Give decimal: '.' or ','"
                )
    return [column.per_row(values) for column, values in zip(columns, read, strict=True)]


def require_probabilities(column: TextColumn, values: np.ndarray) -> None:
    bad = np.flatnonzero((values < 0) | (values > 1 + SUM_TOLERANCE))
    if len(bad):
        column.fail(column.cell_of_row[bad[0]], "is not between 0 and 1")


def _rows(stream: io.StringIO, delimiter: str, offset: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of its first line. `offset` lines have been read already."""
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    line = offset + 1
    try:
        for row in reader:
            yield line, row
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quote left open?") from None


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _find_header(stream: io.StringIO, headings: Headings) -> tuple[list[str], str, int]:
    """Return the header's cells, its delimiter and its line number."""
    required = headings.required
    fewest_missing = list(required)
    nearest_line = 1
    for line in range(1, _HEADER_WITHIN + 1):
        text = stream.readline()[:10_000]
        for delimiter in _DELIMITERS:
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            present = {headings.name_of(cell) for cell in row}
            missing = [name for name in required if name not in present]
            if not missing:
                return row, delimiter, line
            if len(missing) < len(fewest_missing):
                fewest_missing = missing
                nearest_line = line
    if len(fewest_missing) == len(required):
        raise ValueError(f"no line is a header with the columns {headings.describe(required)}")
    raise ValueError(
        f"the header on line {nearest_line} has no column {headings.describe(fewest_missing)}"
    )


def _named(header: list[str], headings: Headings, line: int) -> dict[int, str]:
    """Return the column name for each position in the header that is read.

    An unknown heading gets a warning, or an error if it looks like a misspelling.
    """
    spellings = headings.spellings
    named = {i: name for i, cell in enumerate(header) if (name := headings.name_of(cell))}
    missing = [name for name in headings.chosen if name not in named.values()]
    if missing:
        raise ValueError(f"the header on line {line} has no column {headings.describe(missing)}")
    for i, cell in enumerate(header):
        if i in named and list(named.values()).count(named[i]) > 1:
            raise ValueError(f"the header on line {line} has more than one column for {named[i]}")
        if i not in named and cell.strip() and _key(cell) not in headings.unread:
            absent = [key for key, name in spellings.items() if name not in named.values()]
            for key in difflib.get_close_matches(_key(cell), absent, 1, 0.7):
                raise ValueError(
                    f"line {line}: is the column {cell!r} meant to be {spellings[key]}?"
                )
            warnings.warn(f"the column {cell.strip()!r} on line {line} is ignored", stacklevel=6)
    return named
