"""A fair comparison of runs: by a measure that they share, over seeds, as a table and a figure."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchnpg._inputs.checks as check
from torchnpg._inputs.nested import flatten
from torchnpg.tracking import statistics
from torchnpg.tracking.measure.tags import HEADLINE_TAGS, METRICS
from torchnpg.tracking.run import Run, load_run
from torchnpg.tracking.show import comparison as show
from torchnpg.tracking.show.comparison import Curve, Score

X_AXES = ("steps", "transitions", "seconds")
_RETURNS = ("return/unregularized", "episode/return", "evaluation/return")
# These tags depend on τ and on the reference. The others measure the same thing in any run.
_OF_THE_OBJECTIVE = ("value", "error/", "bound/", "budget/", "lemma1/", "kl/to_optimal")
_NOT_THE_METHOD = ("seed", "log", "compare", "threads", "checkpoint_every", "resume", "init")
_CURVE_POINTS = 200


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as its table and notes.

    Attributes:
        groups: the runs of each method, by name.
        scores: for each name and tag, the `centre`, `low` and `high` of the runs' last values.
        ranked_by: the tag by which `scores` are ordered, best first; None if none is fair.
        notes: what a reader must know, such as that there are too few seeds.
    """

    groups: dict[str, list[Run]]
    tags: tuple[str, ...]
    x: str
    statistic: str
    scores: dict[str, dict[str, Score]]
    ranked_by: str | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join([show.as_text(self._table()), *self.notes])

    def latex(self) -> str:
        """Return the table as a LaTeX `tabular`, which needs no package."""
        return show.as_latex(self._table(), self.notes)

    def plot(self) -> Figure:
        """Draw each tag against the x-axis, with each method's bootstrap interval."""
        taus = self._taus()

        def label(name: str) -> str:
            return name if taus is None or "tau=" in name else f"{name} (τ = {taus[name]})"

        curves = {
            tag: {
                label(name): _curve(runs, tag, self.x, self.statistic)
                for name, runs in self.groups.items()
            }
            for tag in self.tags
        }
        return show.figure(curves, self.x, statistics.STATISTICS[self.statistic])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write report.csv, report.tex, report.png and report.pdf into the folder."""
        path = Path(folder).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        show.write(path, self._spreadsheet(), self.latex(), self.plot())

    def _taus(self) -> dict[str, str] | None:
        """Return each method's τ, if they differ."""
        taus = {
            name: ", ".join(sorted({f"{_tau(run):g}" for run in runs if _tau(run) is not None}))
            for name, runs in self.groups.items()
        }
        return taus if len(set(taus.values())) > 1 else None

    def _table(self) -> show.Table:
        seeds = {name: len(runs) for name, runs in self.groups.items()}
        return show.Table(self.scores, seeds, self._taus(), statistics.STATISTICS[self.statistic])

    def _spreadsheet(self) -> list[list[Any]]:
        """Return the header and the rows of report.csv. It has every headline tag, unranked."""
        runs = [run for group in self.groups.values() for run in group]
        headline = [tag for tag in HEADLINE_TAGS if all(tag in run.metrics for run in runs)]
        plain_tags = headline + [tag for tag in self.tags if tag not in headline]
        header = ["settings", "seeds"]
        header += [f"{tag} {what}" for tag in plain_tags for what in ("mean", "std")]
        extras = ("mean low", "mean high", "iqm", "iqm low", "iqm high")
        header += ["tau", *(f"{tag} {what}" for tag in self.tags for what in extras)]
        rows: list[list[Any]] = [header]
        for name, group in self.groups.items():
            row: list[Any] = [name, len(group)]
            for tag in plain_tags:
                finals = _finals(group, tag)
                row += [float(finals.mean()), float(finals.std(ddof=1)) if len(group) > 1 else None]
            row.append(_tau(group[0]))
            for tag in self.tags:
                mean, iqm = (_score(_finals(group, tag), x) for x in ("mean", "iqm"))
                row += [mean.low, mean.high, iqm.centre, iqm.low, iqm.high]
            rows.append(row)
        return rows


def compare(
    runs: Iterable[Any] | Mapping[str, Iterable[Any]],
    tags: str | Sequence[str] | None = None,
    x: str = "steps",
    statistic: str = "mean",
) -> Comparison:
    """Compare runs over their seeds, on measures that they all share.

    Args:
        runs: `Run`s or their folders. Those whose settings differ only in the seed are one method.
            A dict from names to lists of runs gives the methods yourself.
        tags: what to compare. By default that is the unregularized return, and if all runs have one
            objective, their distance from its optimum too.
        x: the figure's x-axis: "steps", "transitions" or "seconds".
        statistic: "mean", or "iqm" for the interquartile mean.
    """
    check.one_of(x, "x", X_AXES)
    check.one_of(statistic, "statistic", statistics.STATISTICS)
    if isinstance(runs, Mapping):
        groups = {str(name): _loaded(group) for name, group in runs.items()}
    else:
        groups = _by_settings(_loaded(runs))
    if not groups or not all(groups.values()):
        raise ValueError("there are no runs to compare")
    all_runs = [run for group in groups.values() for run in group]
    for run in all_runs:
        _x_values(run, x)
    environments = {run.summary.get("environment") for run in all_runs} - {None}
    is_one_problem = len({_problem(run) for run in all_runs}) == 1 and len(environments) <= 1
    is_one_objective = is_one_problem and len({_objective(run) for run in all_runs}) == 1
    chosen = _chosen_tags(all_runs, tags, is_one_objective)

    scores = {
        name: {tag: _score(_finals(group, tag), statistic) for tag in chosen}
        for name, group in groups.items()
    }
    ranked_by = next((tag for tag in chosen if tag in _RETURNS), None) if is_one_problem else None
    if ranked_by is not None:
        order = np.argsort([-scores[name][ranked_by].centre for name in groups], kind="stable")
        names = [list(groups)[i] for i in order]
        scores = {name: scores[name] for name in names}
    notes = [
        *_fairness_notes(chosen, is_one_problem, is_one_objective),
        *_seed_notes(groups, scores),
        *([] if isinstance(runs, Mapping) else _pooling_notes(groups, chosen[0])),
    ]
    if ranked_by is not None and len(groups) > 1:
        notes.insert(0, f"The methods are ordered by {ranked_by}, best first.")
    return Comparison(groups, chosen, x, statistic, scores, ranked_by, tuple(notes))


def _loaded(runs: Any) -> list[Run]:
    runs = [runs] if isinstance(runs, Run | str | os.PathLike) else runs
    return [run if isinstance(run, Run) else load_run(run) for run in runs]


def _by_settings(runs: list[Run]) -> dict[str, list[Run]]:
    """Group the runs, and name each group by the settings that tell it from the others."""
    settings = [
        {key: x for key, x in flatten(run.config).items() if not _is_incidental(key)}
        for run in runs
    ]
    keys = dict.fromkeys(key for values in settings for key in values)
    varying = [key for key in keys if len({repr(values.get(key)) for values in settings}) > 1]
    groups = defaultdict(list)
    for run, values in zip(runs, settings, strict=True):
        differences = [f"{key}={values[key]}" for key in varying if values.get(key) is not None]
        groups[" ".join(differences).replace("._target_=torchnpg.", "=") or "all"].append(run)
    return dict(groups)


def _is_incidental(key: str) -> bool:
    """Return whether a setting may differ between runs of one method, as the seed does."""
    return key.split(".")[0] in _NOT_THE_METHOD or key.endswith(".seed")


def _tau(run: Run) -> float | None:
    return run.summary.get("tau", run.config.get("tau"))


def _problem(run: Run) -> str:
    """Return a key that is equal for runs on the same model or environment."""
    summary = run.summary
    if summary.get("env", "MDP") != "MDP":
        words = ("kwargs.", "problem.", "max_episode_steps", "wrappers")
        arguments = {
            key.removeprefix("env").lstrip("._"): value  # as a script and the command both name it
            for key, value in flatten(run.config).items()
            if any(word in key for word in words) and value not in (None, [])
        }
        return repr((summary["env"], sorted(arguments.items())))
    return repr(summary.get("model") or (summary.get("gamma"), run.config.get("mdp")))


def _objective(run: Run) -> str:
    """Return a key that is equal for runs with the same τ and the same reference."""
    reference = run.summary.get("reference") or run.config.get("reference")
    return repr((_tau(run), reference, "kl/to_reference" in run.metrics))


def _chosen_tags(runs: list[Run], tags: Any, is_one_objective: bool) -> tuple[str, ...]:
    """Return the tags that were asked for, or by default the fair ones that all runs have."""
    shared = [
        tag
        for tag in runs[0].metrics
        if tag != "step" and all(not np.isnan(run.metrics.get(tag, np.nan)).all() for run in runs)
    ]
    if tags is not None:
        tags = (tags,) if isinstance(tags, str) else tuple(tags)
        missing = [tag for tag in tags if tag not in shared]
        if missing or not tags:
            raise ValueError(
                f"not every run has the tags {missing}. They share {', '.join(shared)}"
            )
        return tags
    chosen = [tag for tag in _RETURNS if tag in shared][:1]
    if is_one_objective or not chosen:
        chosen += [tag for tag in ("error/value", "value") if tag in shared][:1]
    chosen = chosen or [tag for tag in shared if tag not in METRICS][:1]
    if not chosen:
        raise ValueError("these runs share no return or value to compare them by: give tags")
    return tuple(chosen)


def _fairness_notes(tags: Sequence[str], is_one_problem: bool, is_one_objective: bool) -> list[str]:
    if not is_one_problem:
        return ["The runs are of different problems, so they are not ranked."]
    unfair = [
        tag for tag in tags if tag.startswith(_OF_THE_OBJECTIVE) and tag != "error/unregularized"
    ]
    if is_one_objective or not unfair:
        return []
    return [
        f"The runs differ in tau or in the reference, so each has its own objective, and "
        f"{', '.join(unfair)} cannot rank them."
    ]


def _seed_notes(groups: dict[str, list[Run]], scores: dict[str, dict[str, Score]]) -> list[str]:
    notes = []
    fewest = min(map(len, groups.values()))
    if fewest < statistics.ENOUGH_SEEDS:
        notes.append(
            f"There are too few seeds for a reliable interval: {fewest}, where it takes "
            f"{statistics.ENOUGH_SEEDS} or more. That matters only if the runs are random."
        )
    identical = [
        name
        for name, runs in groups.items()
        if len(runs) > 1 and all(np.ptp(_finals(runs, tag)) == 0 for tag in scores[name])
    ]
    if identical:
        notes.append(f"Every seed gave the same result for: {'; '.join(identical)}.")
    return notes


def _pooling_notes(groups: dict[str, list[Run]], tag: str) -> list[str]:
    """Warn of runs that were taken for seeds of one method, though their seeds are equal."""
    notes = []
    for name, runs in groups.items():
        results = defaultdict(set)  # by the seeds
        for run, final in zip(runs, _finals(runs, tag), strict=True):
            seeds = {key: x for key, x in flatten(run.config).items() if key.endswith("seed")}
            results[repr(seeds)].add(final)
        if any(len(finals) > 1 for finals in results.values()):
            notes.append(
                f"Runs of '{name}' have the same recorded settings and seed, but other results. "
                "They are pooled as seeds of one method. If they differ in more than their first "
                "weights, give compare a dict that names each method."
            )
    return notes


def _filled(series: np.ndarray) -> np.ndarray:
    """Return the series with the last known value at each step that has none."""
    return series[np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(len(series))))]


def _finals(runs: list[Run], tag: str) -> np.ndarray:
    """Return each run's last known value of a tag."""
    return np.array([_filled(run.metrics[tag])[-1] for run in runs])


def _score(finals: np.ndarray, statistic: str) -> Score:
    centre = float(statistics.centre(finals, statistic))
    if len(finals) < 2:
        return Score(centre, None, None)
    low, high = statistics.interval(finals, statistic)
    return Score(centre, float(low), float(high))


def _x_values(run: Run, x: str) -> np.ndarray:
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


def _curve(runs: list[Run], tag: str, x: str, statistic: str) -> Curve:
    """Put the runs on one grid, where each run holds its latest value, even after it ends."""
    positions = [_x_values(run, x) for run in runs]
    grid = max(positions, key=lambda values: values[-1])
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, _CURVE_POINTS).round().astype(int))]
    columns = [
        _filled(run.metrics[tag])[np.searchsorted(at, grid, side="right") - 1]
        for run, at in zip(runs, positions, strict=True)
    ]
    values = np.stack(columns, 1)
    centre = np.where(np.isnan(values).any(1), np.nan, statistics.centre(values, statistic))
    return Curve(grid, centre, *statistics.interval(values, statistic))
