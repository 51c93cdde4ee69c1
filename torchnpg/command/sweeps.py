"""A sweep's folder as one table and one plot, with the mean and spread over seeds."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import torchnpg.tracking.show.plots as plots
from torchnpg.command.config import key_of
from torchnpg.mdp.text import natural_order
from torchnpg.tracking.measure.tags import HEADLINE_TAGS
from torchnpg.tracking.show.spreadsheets import table, write_csv
from torchnpg.tracking.store.folder import Folder
from torchnpg.tracking.store.logs import read_metrics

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
            given = [
                x.lstrip("+") for x in record.overrides if key_of(x) not in ("steps", "env_steps")
            ]
            config = record.config
            steps = [f"steps={config.get('steps') or summary.get('steps')}"] * (
                not config.get("epsilon")
            )
            launched.append(given)
            if summary["status"] == "finished":
                if not config.get("experiment"):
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
    shown = next((tag for tag in ("error/q", "episode/return") if tag in tags), "value")
    try:
        write_csv(sweep / "report.csv", header, rows)
        if shown in tags:
            plots.save_figure(_figure(groups, shown), sweep / "report.png")
        lines.append(f"Wrote report.csv and report.png in {sweep}")
    except OSError as error:
        lines.append(f"report.csv and report.png were not written in {sweep}: {error.strerror}")
    return "\n".join([table(header, rows), *lines])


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
    finals = np.array([_filled(metrics[tag])[-1] for metrics in runs])
    return float(finals.mean()), float(finals.std(ddof=1)) if len(runs) > 1 else None


def _filled(series: np.ndarray) -> np.ndarray:
    """With the last known value at each step that has none, as when no episode ended."""
    return series[np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(len(series))))]


def _figure(groups: dict[str, list[Metrics]], tag: str) -> Any:
    figure, (ax,) = plots.panels(size=(8, 4.8))
    show = np.asarray if tag != "error/q" else plots.positive
    for index, (name, runs) in enumerate(groups.items()):
        length = max(len(metrics[tag]) for metrics in runs)  # a run that met its target stays put
        steps = plots.thinned(length)
        curves = np.stack([_filled(m[tag])[np.minimum(steps, len(m[tag]) - 1)] for m in runs])
        style = ("-", "--", ":", "-.")[index // len(plots.COLOURS) % 4]
        (line,) = ax.plot(steps, show(curves.mean(0)), style, label=name[:60].replace("$", r"\$"))
        ax.fill_between(
            steps, show(curves.min(0)), show(curves.max(0)), color=line.get_color(), alpha=0.2, lw=0
        )
    ax.set(xlabel="step", ylabel=tag, title="Mean and range over seeds")
    if tag == "error/q":
        plots.log_scale(ax)
    figure.legend(handles=ax.lines[:24], loc="outside right upper", frameon=False, fontsize="small")
    return figure
