"""A study's table, figure and files: the median over models and seeds, for each setting."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchnpg._inputs.checks as check
from torchnpg.studies import checks
from torchnpg.studies.grid import Axes, settings_of
from torchnpg.studies.loop import Arrays
from torchnpg.tracking.measure.tags import METRICS
from torchnpg.tracking.show import comparison as show, labels, plots
from torchnpg.tracking.show.board import Board
from torchnpg.tracking.show.comparison import Curve
from torchnpg.tracking.show.scores import Score, Table
from torchnpg.tracking.show.spreadsheets import write_csv
from torchnpg.tracking.store.logs import EVENTS

_POOLED = ("model", "seed")
_HIGHER_IS_BETTER = ("value", "return/unregularized")
_WORST = 1e300  # It stands for a run that has diverged. With inf, a quantile would be NaN.
_CAPTION = (
    "Each entry is the median over models and seeds, with the quartiles. A run that has diverged "
    "counts as the worst."
)


def titles(axes: Axes, names: Sequence[str] | None, without: str = "") -> list[str]:
    """Return a name for each combination of settings, from those that vary."""
    varying = {key: x for key, x in axes.items() if key not in _POOLED and len(x) > 1}
    ours = [
        labels.of_settings({key: _text(x) for key, x in setting.items() if key != without})
        for setting in settings_of(varying, {})
    ]
    if names is not None and not len(ours) == len(names) == len(set(names)):
        raise ValueError(f"give one different name for each of: {'; '.join(ours)}. Got {names}")
    return ours if names is None else list(map(str, names))


class Report:
    """A view of a study's arrays as groups of runs, one for each combination of settings."""

    def __init__(
        self, axes: Axes, metrics: Arrays, outcomes: Arrays, record: dict[str, Any], names: Any
    ) -> None:
        self.axes = axes
        self.metrics = metrics
        self.outcomes = outcomes
        self.record = record
        self.names = titles(axes, names)
        varying = {key: x for key, x in axes.items() if key not in _POOLED and len(x) > 1}
        keys = [",".join(f"{k}={x}" for k, x in row.items()) for row in settings_of(varying, {})]
        self.folders = [re.sub(r"[^\w=,.+-]+", "_", x)[:60] or "all" for x in names or keys]
        self.steps = np.arange(record["steps"] + 1)
        self.finished = outcomes["finished"].reshape(-1) > 0
        self.diverged = outcomes["diverged"].reshape(-1)
        # A model's index comes first and a seed's last, so the settings are the middle axis.
        numbers = np.arange(self.finished.size).reshape(len(axes["model"]), len(self.names), -1)
        self.groups = [
            runs[self.finished[runs]]
            for runs in numbers.swapaxes(0, 1).reshape(len(self.names), -1)
        ]
        self.tags = [tag for tag in metrics if tag != "step"]
        self.main_tags = ["error/value", *["return/unregularized"] * (len(axes["tau"]) > 1)]
        if record["own_objective"]:
            self.main_tags = [x for x in self.tags if x.startswith("rule/")][:2] or [
                "return/unregularized"
            ]

    def quartiles(self, tag: str, runs: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the median and the lower and upper quartiles of these runs, [3, steps]."""
        if len(runs) == 0:
            return np.full((3, len(steps)), np.nan)
        values = self.metrics[tag].reshape(-1, len(self.steps))[np.ix_(runs, steps)]
        stopped_at = self.diverged[runs, None]
        worst = -_WORST if tag in _HIGHER_IS_BETTER else _WORST
        worst = np.nan if tag.startswith("rule/") else worst  # Which way is better is not known.
        values = np.where((stopped_at > 0) & (steps >= stopped_at), worst, values)
        result = np.quantile(values.clip(-_WORST, _WORST), [0.5, 0.25, 0.75], axis=0)
        return np.where(abs(result) > _WORST / 1e3, np.copysign(np.inf, result), result)

    def text(self) -> str:
        sizes = " × ".join(f"{len(x):,} {name}s" for name, x in self.axes.items() if len(x) > 1)
        title = f"{self.finished.size:,} runs of {self.steps[-1]:,} steps: {sizes or 'one model'}"
        table = [self._table().as_text()] if self.tags else []
        return "\n".join([title, *table, *self._notes()])

    def latex(self) -> str:
        return self._table().as_latex(self._notes())

    def figure(self, tags: Sequence[str], against: str | None, **style: Any) -> Figure:
        for tag in tags:
            check.one_of(tag, "a tag", self.tags)
        curves = {tag: self._sweeps(tag, against) if against else self._curves(tag) for tag in tags}
        x_label = labels.of_setting(against or "steps")
        return show.figure(curves, x_label, is_sweep=bool(against), **style)

    def write(self, folder: Path, figure: Figure) -> None:
        self._write_runs(folder / "runs.csv")
        self._write_curves(folder)
        header = ["settings", "runs", "diverged", *self._quartile_titles()]
        rows = [
            [
                name,
                len(runs),
                np.count_nonzero(self.diverged[runs]),
                *self._row(runs, self.steps[-1:])[0],
            ]
            for name, runs in zip(self.names, self.groups, strict=True)
        ]
        show.write(folder, [header, *rows], self.latex(), figure)
        board = _new_board(folder / "curves")
        board.figure("report", (folder / "report.png").read_bytes())
        board.text("summary", self.text())

    def _table(self) -> Table:
        facts = {"runs": [str(len(runs)) for runs in self.groups]}
        if self.diverged.any():
            facts["diverged"] = [str(np.count_nonzero(self.diverged[x])) for x in self.groups]
        scores = {tag: [self._score(tag, runs) for runs in self.groups] for tag in self.main_tags}
        return Table(self.names, facts, scores, _CAPTION, is_symmetric=False)

    def _score(self, tag: str, runs: np.ndarray) -> Score:
        median, low, high = self.quartiles(tag, runs, self.steps[-1:])[:, 0]
        return Score(median, low, high) if len(runs) > 1 else Score(median, None, None)

    def _notes(self) -> list[str]:
        notes = checks.findings(self.outcomes, self.metrics)
        if objective := self.record["own_objective"]:
            return [f"Your update maximises {objective}, so its runs log no error of ours.", *notes]
        if len(self.axes["tau"]) > 1:
            return ["Each tau has its own optimum, so error/value cannot rank them.", *notes]
        return notes

    def _curves(self, tag: str) -> dict[str, Curve]:
        steps = plots.thinned(len(self.steps))
        if tag == "fisher/closed_form_gap":  # It is measured at a few steps only.
            steps = np.flatnonzero(~np.isnan(self.metrics[tag]).reshape(-1, len(self.steps)).all(0))
        return {
            name: Curve(steps, *self.quartiles(tag, runs, steps))
            for name, runs in zip(self.names, self.groups, strict=True)
        }

    def _sweeps(self, tag: str, key: str) -> dict[str, Curve]:
        """Return the final values against a setting, with a line for each of the other settings."""
        models = self.record["models"]
        numeric = [name for name, x in self.axes.items() if not isinstance(x[0], str)]
        check.one_of(key, "against", [*numeric, *models[0]])
        settings = settings_of(self.axes, {})
        names = titles(self.axes, None, key) if key in self.axes else self.names
        lines: dict[str, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
        for name, runs in zip(names, self.groups, strict=True):
            for run in runs:
                lines[name][(settings[run] | models[settings[run]["model"]])[key]].append(run)
        curves = {}
        for name, by_value in lines.items():
            x = sorted(by_value)
            finals = [self.quartiles(tag, np.array(by_value[at]), self.steps[-1:]) for at in x]
            curves[name] = Curve(np.array(x), *np.concatenate(finals, 1))
        return curves

    def _quartile_titles(self) -> list[str]:
        return [f"{tag} {what}" for tag in self.tags for what in ("median", "low", "high")]

    def _row(self, runs: np.ndarray, steps: np.ndarray) -> list[list[float | None]]:
        """Return the cells under `_quartile_titles` for each step."""
        return _cells(np.concatenate([self.quartiles(tag, runs, steps) for tag in self.tags]).T)

    def _write_runs(self, path: Path) -> None:
        """Write one row for each run that has finished, with its settings and its last values."""
        models = self.record["models"]
        settings = settings_of(self.axes, self.record["fixed"])
        finals = _cells(np.stack([self.metrics[tag][..., -1].ravel() for tag in self.tags], 1))
        outcomes = np.stack([x.ravel() for x in self.outcomes.values()], 1).tolist()
        rows = [
            [
                run,
                *settings[run].values(),
                *models[settings[run]["model"]].values(),
                *outcomes[run],
                *finals[run],
            ]
            for run in np.flatnonzero(self.finished).tolist()
        ]
        write_csv(path, ["run", *settings[0], *models[0], *self.outcomes, *self.tags], rows)

    def _write_curves(self, folder: Path) -> None:
        """Write each setting's median and quartiles to curves.csv and to TensorBoard."""
        steps = plots.thinned(len(self.steps))
        rows = []
        for index, (name, runs) in enumerate(zip(self.names, self.groups, strict=True)):
            cells = self._row(runs, steps)
            rows += [[name, step, *row] for step, row in zip(steps.tolist(), cells, strict=True)]
            board = _new_board(folder / "curves" / f"{index}_{self.folders[index]}")
            board.bands(map(_charted, self.tags))
            board.scalars(self._scalars(step, row) for step, row in zip(steps, cells, strict=True))
        write_csv(folder / "curves.csv", ["settings", "step", *self._quartile_titles()], rows)

    def _scalars(self, step: int, cells: list[Any]) -> dict[str, float]:
        """Return the medians under their own tags, and the ends of each band."""
        row: dict[str, float] = {"step": step}
        for index, tag in enumerate(self.tags):
            median, low, high = cells[3 * index : 3 * index + 3]
            if median is not None:
                ends = (
                    [low, high] if _charted(tag) == tag else np.log10(plots.positive([low, high]))
                )
                row |= {
                    tag: median,
                    f"low/{_charted(tag)}": ends[0],
                    f"high/{_charted(tag)}": ends[1],
                }
        return row


def _charted(tag: str) -> str:
    """Return the tag of the line that a band goes around. An error's is in log₁₀."""
    return f"log10/{tag}" if tag in METRICS and METRICS[tag].chart else tag


def _new_board(folder: Path) -> Board:
    for path in folder.glob(EVENTS):  # those of an earlier report, of fewer runs
        path.unlink()
    return Board(folder)


def _cells(table: np.ndarray) -> list[list[float | None]]:
    return [[None if x != x else x for x in row] for row in table.tolist()]


def _text(value: Any) -> str:
    """Return a setting as briefly as its digits allow."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)
