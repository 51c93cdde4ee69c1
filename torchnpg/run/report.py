"""A sweep's folder as one table and one plot, with the mean and spread over seeds."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchnpg._files import atomic
from torchnpg.mdp.text import natural_order
from torchnpg.run import plots
from torchnpg.run.config import key_of
from torchnpg.run.folder import Folder
from torchnpg.run.monitor import HEADLINE_TAGS
from torchnpg.run.results import as_text, read_metrics

Metrics = dict[str, np.ndarray]


def report(sweep: Path) -> str:
    """Write report.csv and report.png into the sweep's folder, and return the text to print."""
    folders = sorted(
        (Folder(p.parent) for p in sweep.rglob("run.json")),
        key=lambda f: natural_order(str(f.path)),
    )
    if not folders:
        raise ValueError(f"there are no runs under {sweep}")
    launched, finished, failures = [], [], []
    for folder in folders:
        try:
            summary, record = folder.read_summary(), folder.read_record()
            # A run may have been resumed for more steps than its overrides say.
            given = [item for item in record["overrides"] if key_of(item) != "steps"]
            steps = [f"steps={record['config']['steps']}"] * (not record["config"]["epsilon"])
            launched.append(given)
            if summary["status"] == "finished":
                if not record["config"]["experiment"]:
                    finished.append((given + steps, read_metrics(folder.metrics)))
                continue
            cause = (
                summary.get("error") or f"{summary['status']} when last heard of; it can be resumed"
            )
        except ValueError as error:
            cause = str(error)
        failures.append(f"  {folder.path.relative_to(sweep)}: {cause}")

    lines = [f"{len(failures)} of {len(folders)} jobs failed or did not finish", *failures]
    if not finished:
        return "\n".join(lines)
    common = set.intersection(*map(set, launched))
    common |= {
        item
        for item in finished[0][0]
        if item.startswith("steps=") and all(item in own for own, _ in finished)
    }
    groups = _grouped(finished, common)
    tags = [tag for tag in HEADLINE_TAGS if all(tag in metrics for _, metrics in finished)]
    header = ["settings", "seeds", *(f"{tag} {what}" for tag in tags for what in ("mean", "std"))]
    rows = [
        [name, len(runs), *(x for t in tags for x in _spread(runs, t))]
        for name, runs in groups.items()
    ]
    write_csv(sweep / "report.csv", header, rows)
    plots.save(_figure(groups, "error/q" if "error/q" in tags else "value"), sweep / "report.png")
    return "\n".join([table(header, rows), *lines, f"Wrote report.csv and report.png in {sweep}"])


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Aligned columns for the screen."""
    cells = [
        [f"{x:.4g}" if isinstance(x, float) else "" if x is None else str(x) for x in row]
        for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def write_csv(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    text = io.StringIO()
    safe = ([as_text(x) if isinstance(x, str) else x for x in row] for row in (header, *rows))
    csv.writer(text, lineterminator="\n").writerows(safe)
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def _grouped(
    finished: list[tuple[list[str], Metrics]], common: set[str]
) -> dict[str, list[Metrics]]:
    """Runs by the overrides that tell them apart, other than the seed."""
    groups = defaultdict(list)
    for overrides, metrics in finished:
        own = [item for item in overrides if item not in common and not item.startswith("seed=")]
        groups[" ".join(own) or "all"].append(metrics)
    return groups


def _spread(runs: list[Metrics], tag: str) -> tuple[float, float | None]:
    finals = np.array([metrics[tag][-1] for metrics in runs])
    return float(finals.mean()), float(finals.std(ddof=1)) if len(runs) > 1 else None


def _figure(groups: dict[str, list[Metrics]], tag: str) -> Any:
    figure, (ax,) = plots.panels(size=(8, 4.8))
    show = np.asarray if tag == "value" else plots.positive
    for index, (name, runs) in enumerate(groups.items()):
        length = max(len(metrics[tag]) for metrics in runs)  # a run that met its target stays put
        steps = plots.thinned(length)
        curves = np.stack([m[tag][np.minimum(steps, len(m[tag]) - 1)] for m in runs])
        style = ("-", "--", ":", "-.")[index // len(plots.COLOURS) % 4]
        (line,) = ax.plot(steps, show(curves.mean(0)), style, label=name[:60].replace("$", r"\$"))
        ax.fill_between(
            steps, show(curves.min(0)), show(curves.max(0)), color=line.get_color(), alpha=0.2, lw=0
        )
    ax.set(xlabel="step", ylabel=tag, title="Mean and range over seeds")
    ax.set_yscale("linear" if tag == "value" else "log")
    figure.legend(handles=ax.lines[:24], loc="outside right upper", frameon=False, fontsize="small")
    return figure
