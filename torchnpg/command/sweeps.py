"""`report=`: a sweep's folder as one table and one figure."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from torchnpg.command.config import Config, key_of
from torchnpg.mdp.text import natural_order
from torchnpg.tracking.comparison import compare, titles_for
from torchnpg.tracking.run import Run, load_run
from torchnpg.tracking.store.folder import Folder

_FILES = "report.csv, report.tex, report.png and report.pdf"


def report(sweep: Path, config: Config) -> str:
    """Write the report's files into the sweep's folder, and return the text to print."""
    paths = sorted((x.parent for x in sweep.rglob("run.json")), key=lambda x: natural_order(str(x)))
    if not paths:
        raise ValueError(f"there are no runs under {sweep}")
    launched = []
    finished = []
    failures = []
    for path in paths:
        try:
            summary = Folder(path).read_summary()
            record = Folder(path).read_record()
            launched.append(_settings(record.overrides))
            if summary["status"] == "finished":
                if not record.config.get("experiment"):
                    finished.append(load_run(path))
                continue
            status = f"{summary['status']} when last heard of; it can be resumed"
            cause = summary.get("error") or status
        except ValueError as error:
            cause = str(error)
        failures.append(f"  {path.relative_to(sweep)}: {cause}")
    lines = [f"{len(failures)} of {len(paths)} jobs failed or did not finish", *failures]
    if not finished:
        return "\n".join(lines)

    is_of_command = all("log" in run.config for run in finished)
    runs = _grouped(finished, launched) if is_of_command else finished
    comparison = compare(runs, **asdict(config.compare))
    if config.compare.names is None:
        comparison = replace(comparison, titles=titles_for(comparison.groups))
    try:
        comparison.save(sweep, comparison.plot(**asdict(config.plot)))
        lines.append(f"Wrote {_FILES} in {sweep}")
    except OSError as error:
        lines.append(f"{_FILES} were not written in {sweep}: {error.strerror}")
    return "\n".join([repr(comparison), *lines])


def _settings(overrides: Sequence[str]) -> list[str]:
    """Return the overrides without the seed, and without the length, which resuming may change."""
    return [x.lstrip("+") for x in overrides if key_of(x) not in ("steps", "env_steps", "seed")]


def _grouped(runs: list[Run], launched: list[list[str]]) -> dict[str, list[Run]]:
    """Group the runs by the overrides and the lengths that tell them apart."""
    common = set.intersection(*map(set, launched))
    lengths = [None if run.config.get("epsilon") else run.step for run in runs]
    groups = defaultdict(list)
    for run, length in zip(runs, lengths, strict=True):
        differences = [item for item in _settings(run.overrides) if item not in common]
        if length is not None and len(set(lengths)) > 1:
            differences.append(f"steps={length}")
        groups[" ".join(differences) or "all"].append(run)
    return groups
