"""`study`: checking its arguments, and running its batches one after another."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

import torchnpg._inputs.checks as check
from torchnpg._errors import TheoryWarning
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.optimizers.critics import Exact, Noisy
from torchnpg.studies import checks, grid as grids, own_update
from torchnpg.studies.batch import batches
from torchnpg.studies.grid import Grid
from torchnpg.studies.loop import Arrays, run_batch
from torchnpg.studies.result import Study, empty_study, insert
from torchnpg.studies.rules import RULES, is_batched
from torchnpg.studies.store import CRITICS, StudyFolder, description
from torchnpg.tracking.loop import progress_bar


def study(
    mdps: Any,
    steps: int,
    *,
    tau: Any,
    eta: Any = None,
    fraction: Any = None,
    update: Any = "npg",
    critic: Any = None,
    seeds: Any = None,
    features: Any = None,
    theta: Any = None,
    metrics: Callable[..., Any] | None = None,
    own_objective: str | None = None,
    names: Sequence[str] | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Study:
    """Run every combination of a model, the settings and a seed, as batches of the core.

    The results have the axes [models, taus, etas]. A list of updates, of critics or of another
    setting adds an axis each, in that order, and then `seeds` adds one.

    Args:
        mdps: an `MDP` with γ < 1, or several, which may differ in size.
        tau, eta: a number, or several.
        fraction: in the place of `eta`, its share of (1 − γ)/τ. With neither, it is 0.5.
        update: "npg" through F and CG, "closed_form", "spi", "pg", or a function that returns the
            next θ. That function's parameters name what it takes, such as `log_pi`, `q` and `eta`,
            each with a first axis over the runs. A dict gives several updates names of your own.
        critic: as for `NPG`, or a list or a dict of several.
        seeds: a list of seeds, or their number.
        features: [S, A, K], for a log-linear policy. As with `theta`, give one array for all
            models, one for each, or a function of the model, which may also take `seed`.
        theta: the first logits [S, A], or with `features` their weights [K]. By default they are 0.
        metrics: a function like an update, which returns a dict of tensors [runs] about the present
            policies. Each is logged as "rule/<its key>".
        own_objective: what your update maximises, if not V_τ(ρ). Its runs then log no error.
        names: what the table and the figure call the combinations of settings, in their order.
        folder: where each batch is stored as it finishes, and at the end the curves and the report.
            Called again with the same folder, the study runs only what is missing.
        settings: numbers, or lists of them, that your update takes by name.
    """
    models = grids.checked_models(mdps)
    names = None if names is None else [str(name) for name in names]
    updates = grids.named(update, "update", lambda x: x if isinstance(x, str) else check.name_of(x))
    critics = grids.named(critic, "critic", _name_of_critic)
    critics = {name: Exact() if x is None else x for name, x in critics.items()}
    values = {"model": list(range(len(models))), "tau": grids.axis(tau, "tau", check.nonnegative)}
    values |= _step_sizes(eta, fraction, values["tau"])
    optional: grids.Axes = {"update": [*updates], "critic": [*critics]}
    optional |= {name: grids.axis(x, name, check.number) for name, x in settings.items()}
    optional["seed"] = _seeds(seeds)
    given = {"update": update, "critic": critic, **settings, "seed": None if seeds is None else []}
    grid = Grid(
        models=models,
        steps=check.integer(steps, "steps", 0),
        axes=values | {name: x for name, x in optional.items() if grids.is_swept(given[name])},
        fixed={name: x[0] for name, x in optional.items() if not grids.is_swept(given[name])},
        updates=updates,
        critics=critics,
        starts=grids.first_policies(models, optional["seed"], theta, features),
        metrics=metrics,
        own_objective=own_objective,
    )
    taken = _checked_updates(grid, settings, has_features=features is not None)
    if (eta is not None or fraction is not None) and "eta" not in taken:
        warnings.warn("the step size is ignored: no update of this study takes eta", stacklevel=2)
    is_random = "generators" in taken or grids.takes_seed(theta) or grids.takes_seed(features)
    if len(optional["seed"]) > 1 and not (is_random or any(map(_may_draw, critics.values()))):
        warnings.warn("the seeds are ignored: nothing in this study takes a seed", stacklevel=2)
    _warn_of_limits(grid)

    result = _run(grid, names, folder, progress)
    for text in checks.alarms(result.outcomes):
        warnings.warn(text, stacklevel=2)
    for text in checks.shortfalls(result.outcomes):
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return result


def _run(grid: Grid, names: Sequence[str] | None, folder: Any, progress: bool) -> Study:
    """Run each batch that the folder lacks, and write the report even after an interrupt."""
    count = math.prod(grid.shape)
    check.require_memory(130 * count * (grid.steps + 1), "the metrics of this study")
    path = None if folder is None else Path(folder).expanduser().absolute()
    result = empty_study(description(grid), names, path, grid)
    with ExitStack() as stack:
        files = None if path is None else stack.enter_context(StudyFolder(path).opened(grid, names))
        for numbers, metrics, outcomes in files.parts() if files else ():
            _require_same_results(grid, numbers, metrics, outcomes)
            insert(result, numbers, metrics, outcomes)
        finished = result.outcomes["finished"].reshape(-1)
        done = int(finished.sum()) * grid.steps
        bar = stack.enter_context(progress_bar(count * grid.steps, done, progress))
        try:
            for numbers in batches(grid):
                missing = [number for number in numbers if not finished[number]]
                if missing:
                    part = run_batch(grid, missing, grid.steps, bar.update)
                    if files:
                        files.write_part(missing, *part)
                    insert(result, missing, *part)
        finally:
            if path and finished.any():
                result.save(path)
    return result


def _require_same_results(
    grid: Grid, numbers: list[int], metrics: Arrays, outcomes: Arrays
) -> None:
    """Run stored runs again if they use a user's function, which may have been edited.

    One run for each combination of the settings is enough if they agree. Otherwise the whole batch
    decides, since an unstable run can round differently in a smaller one.
    """
    first = grid.runs[numbers[0]]
    is_ours = type(grid.critics[first["critic"]]) in CRITICS.values()
    is_ours &= isinstance(grid.updates[first["update"]], str) and grid.metrics is None
    if is_ours or outcomes["unrepeatable"].any():
        return
    settings = [name for name in grid.axes if name not in ("model", "seed")]
    sample = {tuple(grid.runs[x][name] for name in settings): i for i, x in enumerate(numbers)}

    def agree(rows: list[int]) -> bool:
        again, _ = run_batch(grid, [numbers[i] for i in rows], grid.steps, lambda count: None)
        tags = {tag for tag in (*again, *metrics) if tag == "value" or tag.startswith("rule/")}
        return tags <= again.keys() & metrics.keys() and all(
            np.allclose(again[tag], metrics[tag][rows], 1e-9, 1e-12, equal_nan=True) for tag in tags
        )

    if not (agree([*sample.values()]) or agree([*range(len(numbers))])):
        raise ValueError(
            "the folder holds a study with another update or critic, or other metrics. Use another"
        )


def _step_sizes(eta: Any, fraction: Any, taus: list[float]) -> dict[str, list[Any]]:
    if eta is not None and fraction is not None:
        raise ValueError("give eta or fraction, not both")
    if eta is not None:
        return {"eta": grids.axis(eta, "eta", check.positive)}
    if 0 not in taus:
        fraction = 0.5 if fraction is None else fraction
        return {"fraction": grids.axis(fraction, "fraction", check.positive)}
    if fraction is not None:
        raise ValueError("a fraction of (1 - gamma)/tau needs tau > 0. Give eta")
    return {"eta": [1.0]}


def _seeds(seeds: Any) -> list[Any]:
    if not grids.is_swept(seeds):
        seeds = range(1 if seeds is None else check.integer(seeds, "the number of seeds"))
    return grids.axis(seeds, "seeds", lambda seed, name: check.integer(seed, "a seed", 0))


def _checked_updates(grid: Grid, settings: Mapping[str, Any], has_features: bool) -> set[str]:
    """Refuse an update that cannot run, and return the names of all that the updates take."""
    taken = set(own_update.wanted(grid.metrics, settings) if grid.metrics else ())
    if grid.own_objective and not any(map(callable, grid.updates.values())):
        raise ValueError("own_objective is for an update of your own. Ours maximise V_tau(rho)")
    for update in grid.updates.values():
        if callable(update):
            taken |= {*own_update.wanted(update, settings)}
            continue
        rule = RULES[check.one_of(update, "update, unless it is a function,", RULES)]
        if has_features and not rule.takes_features:
            raise ValueError(f"update={update!r} is for a table. With features, use 'npg' or 'pg'")
        if not rule.takes_eta and 0 in grid.axes["tau"]:
            raise ValueError(f"update={update!r} needs tau > 0")
        taken |= {"eta"} if rule.takes_eta else set()
    for name in settings:
        if name in (*own_update.OFFERED, "model", "seed") or name not in taken:
            raise ValueError(
                f"{name} is no argument of study, and no setting that its update takes"
            )
    return taken


def _warn_of_limits(grid: Grid) -> None:
    follows_npg = {name for name, x in grid.updates.items() if x in ("npg", "closed_form")}
    too_long = sum(run["fraction"] > 1 and run["update"] in follows_npg for run in grid.runs)
    if too_long:
        warnings.warn(
            f"in {too_long:,} runs eta is above (1 - gamma)/tau. The paper's theorems do not cover "
            "them, and they may diverge",
            TheoryWarning,
            stacklevel=3,
        )
    for name, critic in grid.critics.items():
        if not callable(critic):
            raise ValueError(f"a critic must be like critics.Noisy(0.1), got {critic!r}")
        if not is_batched(critic) and len(grid.runs) > 100 * len(grid.critics):
            warnings.warn(f"the critic {name} takes one run at a time, which is slow", stacklevel=3)


def _name_of_critic(critic: Any) -> str:
    if critic is None or critic == Exact():
        return "exact"
    if type(critic) is Noisy:
        return f"{'worst-case ' * critic.worst_case}δ = {critic.delta:g}"
    return repr(critic) if is_dataclass(critic) else check.name_of(critic)


def _may_draw(critic: Any) -> bool:
    return not (type(critic) is Exact or (type(critic) is Noisy and critic.worst_case))
