"""What the experiments have in common: tracing an optimizer, and writing results."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config
from torchnpg.tracking import METRICS, Board, log_scale, save_figure, write_csv

ERROR_Q = r"$\|Q^*_\tau - Q_\tau\|_\infty$"
ERROR_LOG_PI = r"$\|\log\pi^*_\tau - \log\pi\|_\infty$"
GAP = r"$V^*_\tau(\rho) - V_\tau(\rho)$"

BASIC = ("mdp", "tau", "steps", "seed", "device")
# As a plain run reads them.
TRAINING = (*BASIC, "eta", "policy", "features", "algo", "damping", "max_kl")
Experiment = TypeVar("Experiment", bound=Callable[..., Any])


def uses(*keys: str) -> Callable[[Experiment], Experiment]:
    """Say which config keys an experiment reads. The command warns of an override of any other."""

    def mark(run: Experiment) -> Experiment:
        run.uses = keys  # type: ignore[attr-defined]
        return run

    return mark


def require_npg(config: Config, *targets: str) -> None:
    if config.algo["_target_"] not in ("torchnpg.NPG", *targets) or "tau" in config.algo:
        raise ValueError("this experiment is about regularized NPG, so leave algo out")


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
        each(step := optimizer.step())
        fit = (
            step.fisher.scores_times(step.cg.direction)
            if fits and step.fisher and step.cg
            else None
        )
        q_hat = step.estimate.q if step.estimate else None
        trace.append(theory.Iterate(optimizer.evaluate(), q_hat=q_hat, fit=fit, size=step.size))
    return trace


def tagged(trace: theory.Trace, *tags: str) -> dict[str, Any]:
    """Those of the tags that the trace has, as a plain run logs them."""
    return {tag: series for tag in tags if (series := METRICS[tag].series(trace)) is not None}


def steps_of(steps: int | None) -> int:
    if steps is None or steps < 1:
        raise ValueError(f"an experiment needs steps >= 1, got {steps}")
    return steps


def regularized(tau: float | None) -> float:
    if tau is not None and not tau > 0:
        raise ValueError(f"this experiment needs tau > 0, got {tau:g}")
    return 0.1 if tau is None else tau


def taus_of(tau: float | None, taus: Sequence[float]) -> list[float]:
    """An experiment's own list, unless `tau=` picks one."""
    return [regularized(value) for value in (taus if tau is None else [tau])]


def bound_of(report: theory.Report, length: int) -> np.ndarray:
    """A claim's right side at each iterate; NaN where it says nothing."""
    bound = np.full(length, math.nan)
    if report.comparisons:
        bound[report.comparisons[0].steps.numpy()] = report.comparisons[0].rhs.numpy()
    return bound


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
    """Each series becomes a TensorBoard run and rows of NAME.csv; the figure becomes NAME.png."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name
        self.rows: list[dict[str, Any]] = []

    def add(self, series: str, columns: Mapping[str, Any]) -> None:
        """Columns of equal length. Without a "step" column, the steps count from 0."""
        self.rows += [{"series": series} | row for row in self.add_events(series, columns)]

    def add_events(self, series: str, columns: Mapping[str, Any]) -> list[dict[str, float]]:
        """To TensorBoard alone."""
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
