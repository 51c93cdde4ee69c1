"""Reading runs of different lengths at one point: a number of steps, transitions or seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torchnpg._inputs.checks as check
from torchnpg.tracking import statistics
from torchnpg.tracking.run import Run
from torchnpg.tracking.show.comparison import Curve

X_AXES = ("steps", "transitions", "seconds")
_CURVE_POINTS = 200


@dataclass(frozen=True)
class Point:
    """Where runs are compared. A `position` of inf stands for each run's own end."""

    unit: str = "steps"
    position: float = np.inf

    def values(self, runs: list[Run], tag: str) -> np.ndarray:
        """Return each run's latest known value of a tag at this point."""
        return np.array([_latest(run, tag, self.unit, self.position) for run in runs])


def common_point(runs: list[Run], x: str, at: Any) -> tuple[Point, list[str]]:
    """Return the point that `at` asks for, with the notes that a reader of the table needs."""
    # A step of one method may take more transitions than a step of another.
    is_sampled = all("env_steps" in run.metrics for run in runs)
    unit = "transitions" if x == "steps" and is_sampled and isinstance(at, str) else x
    ends = [x_values(run, unit)[-1] for run in runs]
    shortest, longest = min(ends), max(ends)
    if not isinstance(at, str):
        if check.nonnegative(at, "at") > shortest:
            raise ValueError(f"at = {at:g} is past the end of a run of {shortest:g} {unit}")
        return Point(unit, at), [f"The runs are compared after {at:g} {unit}."]
    check.one_of(at, "at, unless it is a number,", ("shortest", "end"))
    if shortest == longest:
        return Point(), []
    lengths = f"The runs took from {shortest:g} to {longest:g} {unit}"
    if at == "end":
        return Point(), [f"{lengths}, and each counts as it ended, so they had unequal budgets."]
    return Point(unit, shortest), [
        f"{lengths}, so they are compared after {shortest:g}. For each run's end, give at=end."
    ]


def x_values(run: Run, x: str) -> np.ndarray:
    """Return the steps, seconds or transitions that a run had taken at each of its rows."""
    if x == "steps":
        return run.metrics["step"]
    if x == "seconds":
        if run.seconds is None or np.isnan(run.seconds).any():
            raise ValueError(f"the run in {run.folder} did not record the seconds of all its steps")
        return run.seconds
    counts = run.metrics.get("env_steps", run.metrics.get("critic/samples"))
    if counts is None or not np.nan_to_num(counts).any():
        raise ValueError(
            "x=transitions needs runs that sample, but one is exact. Use steps or seconds"
        )
    return np.nan_to_num(counts)


def curve(runs: list[Run], tag: str, x: str, statistic: str) -> Curve:
    """Return a statistic over the runs and its interval, as far as the shortest run goes."""
    grid = min((x_values(run, x) for run in runs), key=lambda positions: positions[-1])
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _CURVE_POINTS).round().astype(int))]
    values = np.stack([_latest(run, tag, x, grid) for run in runs], 1)
    centre = np.where(np.isnan(values).any(1), np.nan, statistics.centre(values, statistic))
    return Curve(grid, centre, *statistics.interval(values, statistic))


def _latest(run: Run, tag: str, x: str, positions: Any) -> Any:
    """Return the last value of a tag that the run had logged by each position."""
    series = run.metrics[tag]
    last_known = np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(len(series))))
    return series[last_known[np.searchsorted(x_values(run, x), positions, side="right") - 1]]
