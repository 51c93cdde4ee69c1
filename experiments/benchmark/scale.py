"""Time and peak memory at scale, and the cost of diagnostics."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchnpg.command import Config
from torchnpg.tracking import COLOURS, panels, table

from ..options import steps_of, uses
from ..results import Results
from .workloads import measure

Row = tuple[str, float, float | None]  # what, the figure, its limit
_QUIET = ("log.diagnostics=false", "log.pictures=false")


@uses("steps")
def run(config: Config, folder: Path, states: int, only: str | None) -> None:
    groups = {"large": _large, "small": _small, "network": _network, "chain": _chain, "csv": _csv}
    chosen = [group for name, group in groups.items() if (only or "") in name]
    if not chosen:
        raise ValueError(f"experiment.only is one of {', '.join(groups)}")
    rows: list[Any] = [
        [
            what,
            float(figure),
            limit,
            "" if limit is None else "met" if figure <= limit else "missed",
        ]
        for group in chosen
        for what, figure, limit in group(states, max(steps_of(config.steps), 2))
    ]
    header = ["what", "measured", "limit", "verdict"]
    results = Results(folder, "scale")
    print(table(header, rows))
    results.rows = [dict(zip(header, row, strict=True)) for row in rows]
    limited = [row for row in rows if row[2]]
    figure, (ax,) = panels(size=(9, 1.6 + 0.33 * len(limited)))
    ax.barh([row[0] for row in limited], [row[1] / row[2] for row in limited])
    ax.axvline(1, color=COLOURS[1])
    ax.set(xlabel="measured ÷ limit")
    ax.invert_yaxis()
    results.finish(figure)


def _overhead(name: str, logged: dict[str, float], quiet: dict[str, float]) -> Iterator[Row]:
    yield f"{name}: seconds in all", logged["seconds"], None
    yield f"{name}: seconds a step", logged["step"], None
    yield f"{name}: diagnostics on ÷ off, whole command", logged["seconds"] / quiet["seconds"], 2
    yield f"{name}: diagnostics on ÷ off, a step", logged["step"] / quiet["step"], 2


def _large(states: int, steps: int) -> Iterator[Row]:
    garnet = ("command", "mdp=garnet", "mdp.branching=5", "mdp.gamma=0.99", f"steps={steps}")
    full, tenth = (measure(*garnet, f"mdp.n_states={S}") for S in (states, states // 10))
    yield f"{states:,} states: peak GB", full["GB"], 4
    quiet = measure(*garnet, f"mdp.n_states={states}", *_QUIET)
    yield from _overhead(f"{states:,} states", full, quiet)
    yield (
        f"{states:,} states: the same, first 20 steps",
        full["early step"] / quiet["early step"],
        2,
    )
    yield "10 times the states: time a step", full["step"] / tenth["step"], 15
    yield "10 times the states: memory", full["GB"] / tenth["GB"], 12


def _small(states: int, steps: int) -> Iterator[Row]:
    logged = measure("command")
    quiet = measure("command", *_QUIET)
    yield "default run: seconds in all", logged["seconds"], None
    yield (
        "default run: diagnostics on ÷ off, whole command",
        logged["seconds"] / quiet["seconds"],
        2,
    )
    long = ("command", f"steps={50 * steps}")
    yield from _overhead(
        f"64 states, {50 * steps:,} steps", measure(*long), measure(*long, *_QUIET)
    )


def _network(states: int, steps: int) -> Iterator[Row]:
    measured = measure("matrix_free", max(states // 500, 3), round(states**0.5))
    name = f"matrix-free step, {measured['parameters']:,} parameters"
    yield f"{name}: peak GB", measured["GB"], 4
    yield f"{name}: seconds, with {measured['iterations']} CG iterations", measured["step"], None


def _chain(states: int, steps: int) -> Iterator[Row]:
    measured = measure("chain", states // 10)
    name = f"chain of {states // 10:,} states, gamma=0.9999"
    yield f"{name}: error at tau=0", measured["error"], 1e-6
    yield f"{name}: error bound at tau=0.01", measured["bound"], 1e-6
    yield f"{name}: seconds at tau=0", measured["plain"], 10
    yield f"{name}: seconds at tau=0.01", measured["soft"], 10


def _csv(states: int, steps: int) -> Iterator[Row]:
    full = measure("csv_load", states)
    tenth = measure("csv_load", states // 10)
    yield f"CSV of {states:,} rows: seconds", full["load"], 10
    yield "10 times the rows: time", full["load"] / tenth["load"], 15
