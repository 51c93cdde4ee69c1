"""A fair comparison of runs: by a measure that they share, over seeds, as a table and a figure."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchnpg._inputs.checks as check
from torchnpg._inputs.nested import flatten
from torchnpg.tracking import progress, statistics
from torchnpg.tracking.measure.tags import HEADLINE_TAGS, METRICS
from torchnpg.tracking.progress import Point
from torchnpg.tracking.run import Run, load_run
from torchnpg.tracking.show import comparison as show, labels
from torchnpg.tracking.show.comparison import COLUMN, Curve
from torchnpg.tracking.show.scores import Score, Table

_RETURNS = ("return/unregularized", "episode/return", "evaluation/return")
# These tags depend on τ and on the reference. The others measure the same thing in any run.
_OF_THE_OBJECTIVE = ("value", "error/", "bound/", "budget/", "lemma1/", "kl/to_optimal")
_NOT_THE_METHOD = (
    "seed",
    "log",
    "compare",
    "plot",
    "threads",
    "checkpoint_every",
    "resume",
    "init",
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. It prints as its table and notes.

    Attributes:
        groups: the runs of each method, by name.
        scores: for each name and tag, the `centre`, `low` and `high` over the runs, at `point`.
        ranked_by: the tag by which `scores` are ordered, best first; None if none is fair.
        notes: what a reader must know, such as that there are too few seeds.
        objective_ranking: the names by V_τ(ρ), best first, if all runs have that one objective.
        point: the `position` at which the runs are compared, and its `unit`.
        titles: what the figure and the LaTeX table call each method, if not by its name.
    """

    groups: dict[str, list[Run]]
    tags: tuple[str, ...]
    x: str
    statistic: str
    scores: dict[str, dict[str, Score]]
    ranked_by: str | None
    notes: tuple[str, ...]
    objective_ranking: tuple[str, ...] | None = None
    point: Point = Point()  # noqa: RUF009 (it is frozen)
    titles: dict[str, str] | None = None

    def __repr__(self) -> str:
        return "\n".join([self._table(list(self.scores)).as_text(), *self.notes])

    def latex(self) -> str:
        """Return the table as a LaTeX `tabular`, which needs no package."""
        return self._table([self._title(name) for name in self.scores]).as_latex(self.notes)

    def plot(
        self,
        tags: str | Sequence[str] | None = None,
        *,
        against: str | None = None,
        width: float = COLUMN,
        xscale: str | None = None,
        yscale: str | None = None,
    ) -> Figure:
        """Return a figure of each tag, with each method's interval as a band.

        Args:
            tags: by default those of the table.
            against: a setting, such as "eta". The final values are then drawn against it.
            width: in inches; by default that of one column of two.
            xscale, yscale: "linear" or "log". By default errors are on a log axis.
        """
        runs = [run for group in self.groups.values() for run in group]
        chosen = self.tags if tags is None else _chosen_tags(runs, tags, False)
        curves = {
            tag: self._sweeps(tag, against) if against else self._curves(tag) for tag in chosen
        }
        x_label = labels.of_setting(against or self.x)
        return show.figure(
            curves, x_label, is_sweep=bool(against), width=width, xscale=xscale, yscale=yscale
        )

    def save(self, folder: str | os.PathLike[str], figure: Figure | None = None) -> None:
        """Write report.csv, report.tex, report.png and report.pdf, of `plot()` or your figure."""
        path = Path(folder).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        show.write(path, self._spreadsheet(), self.latex(), figure or self.plot())

    def _title(self, name: str) -> str:
        return (self.titles or {}).get(name, name)

    def _curves(self, tag: str) -> dict[str, Curve]:
        taus = self._taus()
        curves = {}
        for name, runs in self.groups.items():
            title = self._title(name)
            if taus and taus[name] and "τ" not in title and "tau=" not in title:
                title += f" (τ = {taus[name]})"
            curves[title] = progress.curve(runs, tag, self.x, self.statistic)
        return curves

    def _sweeps(self, tag: str, key: str) -> dict[str, Curve]:
        """Return the scores against a setting. Methods that differ only in it make one line."""
        lines: dict[str, dict[float, list[Run]]] = defaultdict(lambda: defaultdict(list))
        for name, runs in self.groups.items():
            settings = labels.settings_in(name)
            title = self._title(name)
            if title == labels.of_settings(settings):  # It is not one that the user gave.
                title = labels.of_settings({k: x for k, x in settings.items() if k != key})
            for run in runs:
                lines[title][_setting(run, key)].append(run)
        curves = {}
        for title, by_value in lines.items():
            x = sorted(by_value)
            scores = [_score(self.point.values(by_value[at], tag), self.statistic) for at in x]
            curves[title] = Curve(np.array(x), *np.array([*map(astuple, scores)], float).T)
        return curves

    def _taus(self) -> dict[str, str] | None:
        """Return each method's τ, if they differ."""
        taus = {}
        for name, runs in self.groups.items():
            values = (_tau(run, self.point) for run in runs)
            taus[name] = ", ".join(sorted({f"{tau:g}" for tau in values if tau is not None}))
        return taus if len(set(taus.values())) > 1 else None

    def _table(self, names: list[str]) -> Table:
        taus = self._taus()
        facts = {"tau": [taus[name] for name in self.scores]} if taus else {}
        facts["seeds"] = [str(len(self.groups[name])) for name in self.scores]
        scores = {tag: [row[tag] for row in self.scores.values()] for tag in self.tags}
        caption = (
            f"Each entry is the {statistics.STATISTICS[self.statistic]} over seeds, with its 95% "
            "t interval. That covers less often if the results are skewed."
        )
        return Table(names, facts, scores, caption, is_symmetric=True)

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
                finals = self.point.values(group, tag)
                row += [float(finals.mean()), float(finals.std(ddof=1)) if len(group) > 1 else None]
            row.append(_tau(group[0], self.point))
            for tag in self.tags:
                mean, iqm = (_score(self.point.values(group, tag), x) for x in ("mean", "iqm"))
                row += [mean.low, mean.high, iqm.centre, iqm.low, iqm.high]
            rows.append(row)
        return rows


def compare(
    runs: Iterable[Any] | Mapping[str, Iterable[Any]],
    tags: str | Sequence[str] | None = None,
    x: str = "steps",
    statistic: str = "mean",
    *,
    at: str | float = "shortest",
    names: Sequence[str] | None = None,
) -> Comparison:
    """Compare runs over their seeds, on measures that they all share.

    Args:
        runs: `Run`s or their folders. Those whose settings differ only in the seed are one method.
            A dict from names to lists of runs gives the methods yourself.
        tags: what to compare. By default that is the unregularized return, and if all runs have one
            objective, their distance from its optimum too.
        x: the figure's x-axis: "steps", "transitions" or "seconds".
        statistic: "mean", or "iqm" for the interquartile mean.
        at: where the runs are compared: at the end of the "shortest", at a value of x, or each at
            its own "end".
        names: your own names for the methods, in the order of their first runs.
    """
    check.one_of(x, "x", progress.X_AXES)
    check.one_of(statistic, "statistic", statistics.STATISTICS)
    if isinstance(runs, Mapping):
        groups = {str(name): _loaded(group) for name, group in runs.items()}
    else:
        groups = _by_settings(_loaded(runs))
    if not groups or not all(groups.values()):
        raise ValueError("there are no runs to compare")
    titles = None
    if names is not None:
        groups = _renamed(groups, names)
    elif not isinstance(runs, Mapping):
        titles = titles_for(groups)
    all_runs = [run for group in groups.values() for run in group]
    for run in all_runs:
        progress.x_values(run, x)
    point, length_notes = progress.common_point(all_runs, x, at)
    environments = {run.summary.get("environment") for run in all_runs} - {None}
    is_one_problem = len({_problem(run) for run in all_runs}) == 1 and len(environments) <= 1
    # A summary describes a run's last model, which may not be the one where it is compared.
    is_one_problem &= all(
        run.summary["model_since"] <= point.values([run], "step")[0]
        for run in all_runs
        if "model_since" in run.summary
    )
    is_one_objective = is_one_problem and len({_objective(run, point) for run in all_runs}) == 1
    chosen = _chosen_tags(all_runs, tags, is_one_objective)

    scores = {
        name: {tag: _score(point.values(group, tag), statistic) for tag in chosen}
        for name, group in groups.items()
    }
    ranked_by = next((tag for tag in chosen if tag in _RETURNS), None) if is_one_problem else None
    if ranked_by is not None:
        order = np.argsort([-scores[name][ranked_by].centre for name in groups], kind="stable")
        scores = {name: scores[name] for name in (list(groups)[i] for i in order)}
    ranking = _by_objective(groups, point, statistic) if is_one_objective else None
    notes = [
        *length_notes,
        *_fairness_notes(chosen, is_one_problem, is_one_objective),
        *_seed_notes(groups, chosen, point),
        *([] if isinstance(runs, Mapping) else _pooling_notes(groups, chosen[0], point)),
    ]
    if ranking is not None and len(groups) > 1:
        notes.insert(0, f"By their shared objective, value, the order is: {'; '.join(ranking)}.")
    if ranked_by is not None and len(groups) > 1:
        notes.insert(0, f"The methods are ordered by {ranked_by}, best first.")
    return Comparison(
        groups, chosen, x, statistic, scores, ranked_by, tuple(notes), ranking, point, titles
    )


def titles_for(names: Iterable[str]) -> dict[str, str] | None:
    """Return readable titles for names such as "algo=ppo tau=0.1", unless two would be equal."""
    titles = {name: labels.of_settings(labels.settings_in(name)) for name in names}
    return titles if len(set(titles.values())) == len(titles) else None


def _renamed(groups: dict[str, list[Run]], names: Sequence[str]) -> dict[str, list[Run]]:
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if not len(groups) == len(names) == len(set(names)):
        raise ValueError(f"give one different name for each of: {'; '.join(groups)}. Got {names}")
    return dict(zip(names, groups.values(), strict=True))


def _by_objective(
    groups: dict[str, list[Run]], point: Point, statistic: str
) -> tuple[str, ...] | None:
    """Return the names by V_τ(ρ), best first, or None if some run does not maximise it."""
    runs = [run for group in groups.values() for run in group]
    if any("value" not in run.metrics or "own_objective" in run.summary for run in runs):
        return None
    value = {x: statistics.centre(point.values(groups[x], "value"), statistic) for x in groups}
    return tuple(sorted(groups, key=lambda name: -value[name]))


def _setting(run: Run, key: str) -> float:
    settings = flatten(run.config)
    if not isinstance(settings.get(key), int | float):
        numeric = [name for name, x in settings.items() if type(x) in (int, float)]
        raise ValueError(f"against must be a number that every run has set: {', '.join(numeric)}")
    return settings[key]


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


def _tau(run: Run, point: Point) -> float | None:
    """Return the τ of the run where it is compared."""
    if "step/tau" in run.metrics and len(run.metrics["step"]) > 1:
        taus = run.metrics["step/tau"]
        row = max(1, int(np.searchsorted(run.metrics["step"], point.values([run], "step")[0])))
        if row < len(taus) - 1:  # The tag is logged only from the first change on.
            return run.config.get("tau") if np.isnan(taus[row]) else float(taus[row])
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


def _objective(run: Run, point: Point) -> str:
    """Return a key that is equal for runs with the same τ and the same reference."""
    reference = run.summary.get("reference") or run.config.get("reference")
    own = run.summary.get("own_objective")
    return repr((_tau(run, point), reference, "kl/to_reference" in run.metrics, own))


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
    if "own_objective" not in runs[0].summary and (is_one_objective or not chosen):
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
        "The runs differ in tau, in the reference or in what their rule maximises. Each has its "
        f"own objective, so {', '.join(unfair)} cannot rank them."
    ]


def _seed_notes(groups: dict[str, list[Run]], tags: Sequence[str], point: Point) -> list[str]:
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
        if len(runs) > 1 and all(np.ptp(point.values(runs, tag)) == 0 for tag in tags)
    ]
    if identical:
        notes.append(f"Every seed gave the same result for: {'; '.join(identical)}.")
    return notes


def _pooling_notes(groups: dict[str, list[Run]], tag: str, point: Point) -> list[str]:
    """Warn of runs that were taken for seeds of one method, though their seeds are equal."""
    notes = []
    for name, runs in groups.items():
        results = defaultdict(set)  # by the seeds
        for run, final in zip(runs, point.values(runs, tag), strict=True):
            seeds = {key: x for key, x in flatten(run.config).items() if key.endswith("seed")}
            results[repr(seeds)].add(final)
        if any(len(finals) > 1 for finals in results.values()):
            notes.append(
                f"Runs of '{name}' have the same recorded settings and seed, but other results. "
                "They are pooled as seeds of one method. If they differ in more than their first "
                "weights, give compare a dict that names each method."
            )
    return notes


def _score(finals: np.ndarray, statistic: str) -> Score:
    centre = float(statistics.centre(finals, statistic))
    if len(finals) < 2:
        return Score(centre, None, None)
    low, high = statistics.interval(finals, statistic)
    return Score(centre, float(low), float(high))
