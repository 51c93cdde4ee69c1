"""The logs that grow step by step: metrics.csv, seconds.csv and TensorBoard's events.

Writes are synchronous, so that a full disk is an error here and not in a background thread. A
resumed run cuts the logs back to its checkpoint.
"""

import csv
import io
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from torchnpg._runtime.files import atomic
from torchnpg.tracking.learner import Series
from torchnpg.tracking.show.spreadsheets import as_text

EVENTS = "events.out.tfevents.*.torchnpg"  # a user's own writer may share the folder
_METRICS = "metrics.csv"
_SECONDS = "seconds.csv"


class AppendOnly:
    """A file to which each write is added whole or not at all."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.length = path.stat().st_size if path.exists() else 0

    def write(self, data: bytes) -> None:
        try:
            with self.path.open("ab") as file:
                file.write(data)
        except OSError as error:
            if self.path.exists():
                os.truncate(self.path, self.length)
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        self.length += len(data)

    def sync(self) -> None:
        with self.path.open("ab") as file:
            os.fsync(file.fileno())


def lengths(folder: Path) -> dict[str, int]:
    """Return the size in bytes of metrics.csv and of each event file, by name."""
    paths = [*folder.glob(_METRICS), *folder.glob(EVENTS)]
    return {path.name: path.stat().st_size for path in paths}


def require_rows(folder: Path, step: int | None) -> None:
    """Raise a ValueError unless metrics.csv has a row for `step`."""
    path = folder / _METRICS
    if step is not None and not (path.exists() and path.read_bytes().count(b"\n") >= step + 2):
        raise ValueError(f"{path} has lost rows since the checkpoint was written")


def cut_back(folder: Path, saved_lengths: dict[str, int], step: int) -> None:
    """Drop whatever was logged after the checkpoint at `step`, which recorded these lengths."""
    for name, length in lengths(folder).items():
        path = folder / name
        if name not in saved_lengths:
            path.unlink()
        elif name == _METRICS:  # by rows, since it may have been given more columns
            os.truncate(
                path, sum(len(line) + 1 for line in path.read_bytes().split(b"\n")[: step + 2])
            )
        elif length > saved_lengths[name]:
            os.truncate(path, saved_lengths[name])


class MetricsFile(AppendOnly):
    """The file metrics.csv. It is rewritten with more columns when a new tag appears."""

    def __init__(self, path: Path, tags: Iterable[str]) -> None:
        super().__init__(path)
        if self.length == 0:
            self.columns = _ordered({"step", *tags})
            self.write(self._header())
        else:
            with path.open(encoding="utf-8", newline="") as file:
                self.columns = _tags(next(csv.reader(file)))

    def add(self, rows: list[dict[str, float]]) -> None:
        new = set().union(*rows) - set(self.columns)
        if new:
            self._widen(new)
        self.write(self._cells({tag: repr(x) for tag, x in row.items()} for row in rows))

    def _widen(self, tags: set[str]) -> None:
        with self.path.open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file, self.columns))[1:]
        self.columns = _ordered({*self.columns, *tags})
        with atomic(self.path) as target:
            target.write(self._header() + self._cells(rows))
        self.length = self.path.stat().st_size

    def _header(self) -> bytes:
        return _lines([[as_text(tag) for tag in self.columns]])

    def _cells(self, rows: Iterable[Mapping[str, str]]) -> bytes:
        return _lines([row.get(tag, "") for tag in self.columns] for row in rows)


def read_metrics(path: Path) -> Series:
    whole_lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.exists() else []
    try:
        header, *rows = list(csv.reader(whole_lines)) or [["step"]]
        table = np.array([[float(cell or "nan") for cell in row] for row in rows])
        return dict(zip(_tags(header), table.reshape(len(rows), len(header)).T, strict=True))
    except (ValueError, csv.Error):
        raise ValueError(f"{path} is damaged: it is not a table of numbers") from None


class Clock:
    """Logs the seconds that the steps have taken so far, without the time to measure and log them.

    They have a file of their own, so that metrics.csv stays the same from one run to the next.
    """

    def __init__(self, folder: Path, step: int) -> None:
        known = read_seconds(folder, step)
        self._step = step
        self._started = time.perf_counter()
        self._total = float(np.nanmax(known))
        rows = [[str(i), repr(x)] for i, x in enumerate(known.tolist()) if not np.isnan(x)]
        with atomic(folder / _SECONDS) as file:
            file.write(_lines([["step", "seconds"], *rows]))
        self._file = AppendOnly(folder / _SECONDS)
        self._unwritten: list[list[str]] = []

    def start(self) -> None:
        self._started = time.perf_counter()

    def stop(self) -> None:
        """Count one more step, and add the time since `start` to the total."""
        self._step += 1
        self._total += time.perf_counter() - self._started
        self._unwritten.append([str(self._step), f"{self._total:.6g}"])

    def flush(self) -> None:
        self._file.write(_lines(self._unwritten))
        self._unwritten = []


def read_seconds(folder: Path, last_step: int) -> np.ndarray:
    """Return the seconds up to each step from 0 to `last_step`, with NaN where they are unknown."""
    seconds = np.full(last_step + 1, np.nan)
    seconds[0] = 0.0
    table = read_metrics(folder / _SECONDS)
    if "seconds" in table:
        is_wanted = table["step"] <= last_step
        seconds[table["step"][is_wanted].astype(int)] = table["seconds"][is_wanted]
    return seconds


def _tags(header: list[str]) -> list[str]:
    """Undo `as_text`."""
    return [cell[1:] if cell[:1] == "'" and as_text(cell[1:]) == cell else cell for cell in header]


def _ordered(tags: set[str]) -> list[str]:
    return sorted(tags, key=lambda tag: (tag != "step", tag != "value", tag))


def _lines(rows: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
