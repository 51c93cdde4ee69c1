"""Tracing an optimizer, and writing an experiment's curves, table and figure."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_job
from torchnpg.tracking import METRICS, Board, log_scale, save_figure, write_csv

from .options import UPDATES, has_plain_update, steps_of

ERROR_Q = r"$\|Q^*_\tau - Q_\tau\|_\infty$"
ERROR_LOG_PI = r"$\|\log\pi^*_\tau - \log\pi\|_\infty$"
GAP = r"$V^*_\tau(\rho) - V_\tau(\rho)$"
_MOST_STATES_IN_A_STUDY = 200  # A study makes P dense.


def traced(
    optimizer: npg.PolicyOptimizer,
    steps: int | None,
    fits: bool = False,
    each: Callable[[npg.Step], None] = lambda step: None,
) -> theory.Trace:
    """Take the steps, pass each to `each`, and return their trace."""
    first = optimizer.evaluate()
    trace = theory.Trace(optimizer.mdp, [first], tau=first.tau, **optimizer.rule())
    for _ in range(steps_of(steps)):
        step = optimizer.step()
        each(step)
        fit = (
            step.fisher.scores_times(step.cg.direction)
            if fits and step.fisher and step.cg
            else None
        )
        q_hat = step.estimate.q if step.estimate else None
        trace.append(theory.Iterate(optimizer.evaluate(), q_hat=q_hat, fit=fit, size=step.size))
    return trace


def curves(
    config: Config, mdp: npg.MDP, taus: list[float], etas: list[float], critics: list[Any]
) -> list[dict[str, np.ndarray]]:
    """Return the metrics of the config's run for each τ, η and critic, with the critic fastest.

    Plain steps on a small table run as one study. Any others run one by one.
    """
    steps = steps_of(config.steps)
    is_table = config.policy == {"_target_": "torchnpg.TabularPolicy"}
    is_small = mdp.gamma < 1 and mdp.n_states <= _MOST_STATES_IN_A_STUDY
    if is_table and is_small and has_plain_update(config):
        study = npg.study(
            mdp,
            steps,
            tau=taus,
            eta=etas,
            update=UPDATES[config.algo["_target_"]],
            critic=dict(enumerate(critics)),
            seeds=[config.seed],
            progress=False,
        )
        series = {tag: x.reshape(-1, steps + 1) for tag, x in study.metrics.items()}
        return [{tag: x[run] for tag, x in series.items()} for run in range(len(series["step"]))]
    runs = []
    for tau, eta, critic in itertools.product(taus, etas, critics):
        optimizer = build_job(replace(config, tau=tau, eta=eta), mdp).optimizer
        optimizer.critic = critic
        runs.append(npg.train(optimizer, steps, progress=False).metrics)
    return runs


def tagged(trace: theory.Trace, *tags: str) -> dict[str, Any]:
    """Return the series of those tags that the trace has, as a plain run logs them."""
    return {tag: series for tag in tags if (series := METRICS[tag].series(trace)) is not None}


def bound_of(report: theory.Report, length: int) -> np.ndarray:
    """Return a claim's right side at each iterate, with NaN where it says nothing."""
    bound = np.full(length, math.nan)
    if report.comparisons:
        bound[report.comparisons[0].steps.numpy()] = report.comparisons[0].rhs.numpy()
    return bound


def draw_band(ax: Any, values: np.ndarray, label: str) -> Any:
    """Draw the median of runs [runs, steps] between its quartiles, and return the line."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    style = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))[len(ax.collections) % 5]
    (line,) = ax.plot(median, linestyle=style, label=label)
    ax.fill_between(range(len(median)), low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def log_axis(
    ax: Any, xlabel: str, ylabel: str, title: str, x: str = "linear", floor: float = 1e-16
) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title, xscale=x)
    log_scale(ax)
    if ax.get_ylim()[0] < floor < ax.get_ylim()[1]:
        ax.set_ylim(bottom=floor)
    if ax.get_legend_handles_labels()[0]:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
        ax.legend(ncols=2, frameon=False, fontsize="small", columnspacing=1, **place)


class Results:
    """Writes an experiment's results.

    Each series becomes a TensorBoard run and rows of NAME.csv. The figure becomes NAME.png.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.folder = folder
        self.name = name
        self.rows: list[dict[str, Any]] = []

    def add(self, series: str, columns: Mapping[str, Any]) -> None:
        """Record columns of equal length. Without a "step" column, the steps count from 0."""
        self.rows += [{"series": series} | row for row in self.add_events(series, columns)]

    def add_events(self, series: str, columns: Mapping[str, Any]) -> list[dict[str, float]]:
        """Write the columns to TensorBoard alone, and return their rows."""
        table = {key: np.asarray(values).tolist() for key, values in columns.items()}
        rows = [
            {"step": index}
            | {k: x for k, x in zip(table, values, strict=True) if not math.isnan(x)}
            for index, values in enumerate(zip(*table.values(), strict=True))
        ]
        Board(self.folder / series.replace(" ", "_")).scalars(rows)
        return rows

    def finish(self, figure: Figure) -> None:
        header = list(dict.fromkeys(key for row in self.rows for key in row))
        rows = [[row.get(key) for key in header] for row in self.rows]
        write_csv(self.folder / f"{self.name}.csv", header, rows)
        save_figure(figure, self.folder / f"{self.name}.png")
        Board(self.folder).figure(self.name, (self.folder / f"{self.name}.png").read_bytes())
        print(f"Wrote {self.name}.png and {self.name}.csv in {self.folder}")
