"""`solver="auto"` beside each solver that can be asked for, over a grid of perceptrons."""

import itertools
import math
import time
import warnings
from pathlib import Path
from typing import Any

import torchnpg as npg
from torchnpg.command import Config
from torchnpg.tracking import panels, table, write_csv

from ..options import uses
from ..results import Results
from . import workloads

_TAU = 0.01
_TARGET = 1.3
_MOST_PAIRS = 60_000
_MOST_DUAL_PAIRS = 8000
_MOST_SCORES = 2**24
# A solver is timed again until it has had this long: within its first four runs, and after them.
_SECONDS = 3.0, 0.5


@uses("seed")
def run(
    config: Config,
    folder: Path,
    states: list[int],
    actions: list[int],
    widths: list[int],
    dampings: list[float],
    repeats: int,
) -> None:
    """A solver that does not converge is no rival."""
    header = ["states", "actions", "parameters", "damping", "auto", "s", "best", "s", "ratio"]
    rows: list[list[Any]] = []
    for S, A, width, damping in itertools.product(states, actions, widths, dampings):
        if S * A > _MOST_PAIRS:
            continue
        mdp, policy = workloads.wide(S, A, width, config.seed)
        size = sum(p.numel() for p in policy.parameters())
        rivals: dict[str, dict[str, Any]] = {
            "auto": {},
            "matrix-free cg": {"solver": "cg", "form": "matrix_free"},
        }
        if S * A <= _MOST_DUAL_PAIRS:
            rivals["dual"] = {"solver": "dual"}
        if S * A * size <= _MOST_SCORES:
            rivals["explicit cg"] = {"solver": "cg", "form": "explicit"}
        times, chosen = _race(mdp, policy, damping, rivals, max(repeats, 1))
        ours = times.pop("auto")
        best = min(times, key=times.__getitem__)
        rows.append([S, A, size, damping, chosen, ours, best, times[best], ours / times[best]])
        write_csv(folder / "choice.csv", header, rows)
    if not rows:
        raise ValueError(f"the grid has no problem of up to {_MOST_PAIRS:,} state-action pairs")
    ratios = [row[-1] for row in rows if not math.isnan(row[-1])]
    print(table(header, rows))
    within = sum(ratio <= _TARGET for ratio in ratios)
    worst = max(ratios, default=math.nan)
    print(f"auto is within {_TARGET} of the best at {within} of {len(ratios)}; worst {worst:.2f}")
    unsolved = len(rows) - len(ratios)
    if unsolved:
        print(f"at {unsolved} more, no solver converges")
    results = Results(folder, "choice")
    names = [*header[:5], "auto (s)", "best", "best (s)", "ratio"]
    results.rows = [dict(zip(names, row, strict=True)) for row in rows]
    figure, (ax,) = panels(size=(6, 4.4))
    for solver in dict.fromkeys(row[4] for row in rows):
        solver_rows = [row for row in rows if row[4] == solver and 0 < row[-1] < math.inf]
        ax.loglog(
            [row[0] * row[1] for row in solver_rows],
            [row[-1] for row in solver_rows],
            "o",
            label=solver,
        )
    ax.axhline(_TARGET, color="grey", linestyle=":")
    ax.set(xlabel="states × actions", ylabel="auto's time ÷ the best named solver's")
    ax.legend(frameon=False, title="auto chose")
    results.finish(figure)


def _race(
    mdp: npg.MDP, policy: Any, damping: float, rivals: dict[str, dict[str, Any]], repeats: int
) -> tuple[dict[str, float], str]:
    """The least time of each, and the solver that auto chose. They take turns of two runs, since
    the first finds the caches as another solver left them."""
    times = {name: list[float]() for name in rivals}
    chosen = ""
    for _, name, _ in itertools.product(range(repeats), rivals, range(2)):
        if sum(times[name]) < _SECONDS[len(times[name]) >= 4]:
            with warnings.catch_warnings(action="ignore", category=npg.ConvergenceWarning):
                start = time.perf_counter()
                result = npg.natural_gradient(mdp, policy, _TAU, damping=damping, **rivals[name])
            times[name].append(time.perf_counter() - start if result.converged else math.inf)
            chosen = result.solver if name == "auto" else chosen
    return {name: min(solver_rows) for name, solver_rows in times.items()}, chosen
