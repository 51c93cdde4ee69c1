"""A delimited text file as named columns, with the line that each cell came from."""

import csv
import difflib
import io
import re
import warnings
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # lines


@dataclass
class Column:
    """Each distinct cell is stored once; `codes` says which one each row has."""

    name: str
    lines: array
    cells: dict[str, int] = field(default_factory=dict)
    codes: array = field(default_factory=lambda: array("q"))

    def texts(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

    def spread(self, values: Sequence[object]) -> np.ndarray:
        """One value for each row, from one for each distinct cell."""
        return np.array(values)[np.asarray(self.codes)]

    def fail(self, code: int, problem: str) -> NoReturn:
        line = self.lines[self.codes.index(code)]
        raise ValueError(f"line {line}: {self.name} {self.texts()[code][:60]!r} {problem}")


def read_table(
    text: str, required: Sequence[str], spellings: Mapping[str, str]
) -> tuple[dict[str, Column], str]:
    """The columns under the first line that names all of `required`, and the delimiter.

    `spellings` maps headings, in lower case and without spaces or punctuation, to column names.
    """
    stream = io.StringIO(text.rstrip("\x1a\0"), newline="")
    header, delimiter, header_line = _find_header(stream, required, spellings)
    lines = array("q")
    columns = {i: Column(name, lines) for i, name in _named(header, spellings, header_line).items()}
    sinks = [(i, column.cells, column.codes.append) for i, column in columns.items()]
    width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    needed = max(i for i, column in columns.items() if column.name in required) + 1
    lead = next(i for i, cell in enumerate(header) if cell.strip())
    for line, row in _rows(stream, delimiter, header_line):
        if len(row) != width or not row[lead].strip():
            if not "".join(row).strip() or (len(row) == 1 and row[0].lstrip().startswith("#")):
                continue
            if len(row) < needed or "".join(row[width:]).strip():
                hint = " A decimal comma or a comma in a name needs quotes." * (len(row) > width)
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


def _rows(stream: io.StringIO, delimiter: str, offset: int) -> Iterator[tuple[int, list[str]]]:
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


def _find_header(
    stream: io.StringIO, required: Sequence[str], spellings: Mapping[str, str]
) -> tuple[list[str], str, int]:
    fewest, nearest = list(required), 1
    for line in range(1, _HEADER_WITHIN + 1):
        text = stream.readline()[:10_000]
        for delimiter in _DELIMITERS:
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            found = {spellings.get(_key(cell)) for cell in row}
            if not (missing := [name for name in required if name not in found]):
                return row, delimiter, line
            if len(missing) < len(fewest):
                fewest, nearest = missing, line
    if len(fewest) == len(required):
        raise ValueError(f"no line is a header with the columns {', '.join(required)}")
    raise ValueError(f"the header on line {nearest} has no column {', '.join(fewest)}")


def _named(header: list[str], spellings: Mapping[str, str], line: int) -> dict[int, str]:
    named = {i: spellings[_key(cell)] for i, cell in enumerate(header) if _key(cell) in spellings}
    for i, cell in enumerate(header):
        if i in named and list(named.values()).count(named[i]) > 1:
            raise ValueError(f"the header on line {line} has more than one column for {named[i]}")
        if i not in named and cell.strip():
            absent = [key for key, name in spellings.items() if name not in named.values()]
            for key in difflib.get_close_matches(_key(cell), absent, 1, 0.7):
                raise ValueError(
                    f"line {line}: is the column {cell!r} meant to be {spellings[key]}?"
                )
            warnings.warn(f"the column {cell.strip()!r} on line {line} is ignored", stacklevel=6)
    return named
