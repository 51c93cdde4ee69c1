"""A study's results, for a script or a notebook."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchnpg.studies.alone import optimizer_of
from torchnpg.studies.grid import Axes, Grid
from torchnpg.studies.loop import OUTCOMES, Arrays
from torchnpg.studies.report import Report, titles
from torchnpg.studies.store import CRITICS, StudyFolder
from torchnpg.tracking.loop import train
from torchnpg.tracking.run import Run
from torchnpg.tracking.show.comparison import COLUMN


@dataclass(repr=False, eq=False)
class Study:
    """What `study` and `load_study` return. It prints as its table and its checks.

    Attributes:
        axes: the name and the values of each axis of the runs, such as "model", "tau" and "eta".
        metrics: for each tag, a float64 array [*axes, steps + 1], with NaN where it has no value.
        outcomes: integer arrays [*axes]. "diverged" is the step that a run could not take, or 0.
            "above_bound" is 1 where a run exceeds its bound/q, bound/log_pi or bound/npg.
        names: what the table and the figure call the combinations of settings; None for ours.
    """

    axes: Axes
    steps: int
    metrics: Arrays
    outcomes: Arrays
    names: Sequence[str] | None = None
    folder: Path | None = None
    _record: dict[str, Any] = field(default_factory=dict)
    _grid: Grid | None = None

    @property
    def violations(self) -> int:
        """The number of runs that Theorem 1 or 2 covers, and that break its bound."""
        return int((self.outcomes["covered"] * self.outcomes["above_bound"]).sum())

    def __repr__(self) -> str:
        return self._report().text()

    def latex(self) -> str:
        """Return the table of final values as a LaTeX `tabular`, which needs no package."""
        return self._report().latex()

    def plot(
        self,
        tags: str | Sequence[str] | None = None,
        *,
        against: str | None = None,
        width: float = COLUMN,
        xscale: str | None = None,
        yscale: str | None = None,
    ) -> Figure:
        """Return a figure of each setting's median over models and seeds, between its quartiles.

        The arguments are those of `Comparison.plot`, and the default tag is the table's. `against`
        is an axis of numbers, or the models' "states", "actions" or "gamma".
        """
        report = self._report()
        tags = [tags] if isinstance(tags, str) else tags or report.main_tags[:1]
        return report.figure(tags, against, width=width, xscale=xscale, yscale=yscale)

    def save(self, folder: str | os.PathLike[str], figure: Figure | None = None) -> None:
        """Write the report with `plot()` or your figure, the CSV files and TensorBoard's."""
        path = Path(folder).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        self._report().write(path, figure or self.plot())

    def repeat(
        self, run: Any, folder: Any = None, *, update: Any = None, critic: Any = None
    ) -> Run:
        """Run one of the runs again by itself, under `train`, with all of its logs and checks.

        Args:
            run: its index along each axis, or its number in runs.csv.
            update, critic: your own function or critic, for a study that was loaded. No folder
                holds code.
        """
        shape = self.outcomes["finished"].shape
        try:
            number = np.ravel_multi_index(run, shape) if isinstance(run, tuple) else run
            index = np.unravel_index(number, shape)
            settings = {name: x[i] for (name, x), i in zip(self.axes.items(), index, strict=True)}
        except (ValueError, TypeError, IndexError):
            raise ValueError(
                f"run must be an index into the axes {list(shape)}, or a number below "
                f"{math.prod(shape)}; got {run!r}"
            ) from None
        grid = self._alone(self._record["fixed"] | settings, update, critic)
        steps = int(self.outcomes["diverged"][index] or self.steps + 1) - 1
        return train(optimizer_of(grid), steps, folder, progress=False)

    def _alone(self, run: dict[str, Any], update: Any, critic: Any) -> Grid:
        """Return the grid of one run, from the study's own objects or else from its folder."""
        model, seed = run["model"], run["seed"]
        if self._grid:
            mdp, start = self._grid.models[model], self._grid.starts[model, seed]
            update = update or self._grid.updates[run["update"]]
            critic = critic or self._grid.critics[run["critic"]]
        else:
            assert self.folder
            mdp, start = StudyFolder(self.folder).read_inputs(model, seed)
            update = update or self._record["updates"][run["update"]]
            stored = self._record["critics"][run["critic"]]
            critic = critic or (stored and CRITICS[stored[0]](**stored[1]))
        for what, value in (("update", update), ("critic", critic)):
            if value is None:
                raise ValueError(f"no folder holds code, so pass {what}={run[what]} to repeat")
        updates, critics = {run["update"]: update}, {run["critic"]: critic}
        grid = Grid([mdp], self.steps, {}, run | {"model": 0}, updates, critics, {(0, seed): start})
        metrics = self._grid.metrics if self._grid else None
        return replace(grid, metrics=metrics, own_objective=self._record["own_objective"])

    def _report(self) -> Report:
        return Report(self.axes, self.metrics, self.outcomes, self._record, self.names)


def empty_study(
    record: dict[str, Any], names: Any, folder: Path | None, grid: Grid | None
) -> Study:
    """Return a study of these settings in which no run has finished."""
    axes = record["axes"]
    shape = tuple(map(len, axes.values()))
    outcomes = {name: np.zeros(shape, np.int64) for name in OUTCOMES}
    steps = np.arange(record["steps"] + 1.0)
    metrics = {"step": np.broadcast_to(steps, (*shape, len(steps)))}
    titles(axes, names)  # Wrong names are refused before any run.
    return Study(axes, record["steps"], metrics, outcomes, names, folder, record, grid)


def insert(study: Study, numbers: list[int], metrics: Arrays, outcomes: Arrays) -> None:
    """Put the results of a batch in their places."""
    for tag, values in metrics.items():
        if not np.isnan(values).all():
            if tag not in study.metrics:
                study.metrics[tag] = np.full(study.metrics["step"].shape, np.nan)
            study.metrics[tag].reshape(-1, study.steps + 1)[numbers] = values
    for name, values in outcomes.items():
        study.outcomes[name].reshape(-1)[numbers] = values


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study's folder, with the runs that have finished. This runs no stored code."""
    files = StudyFolder(Path(path).expanduser().absolute())
    record = files.read_record()
    study = empty_study(record, record["names"], files.path, None)
    for part in files.parts():
        insert(study, *part)
    return study
