"""What each shortcut of a sampled natural gradient costs, against the batch size."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import torchnpg as npg
from torchnpg.command import Config, build_job
from torchnpg.tracking import panels, table

from .options import TRAINING, uses
from .results import Results, log_axis

_UNBIASED = ("sampled F", "sampled gradient")
_DEFAULT = ("damping", "truncated CG", *_UNBIASED, "learned critic", "undiscounted states")
_OPTIONAL = ("float32", "subsampled F")
_SLOPE_WITHIN = 0.1  # of −1/2, beyond the noise of the seeds: the rate is asymptotic


@uses(*TRAINING)
def run(
    config: Config,
    folder: Path,
    batch_sizes: list[int],
    seeds: int,
    damping: float,
    cg_iterations: int,
    fisher_share: float = 0.25,
) -> bool:
    """Audit the sampled direction at the policy that `steps` exact steps lead to."""
    if seeds < 2 or len(set(batch_sizes)) < 2:
        raise ValueError("an audit needs at least two seeds and two batch sizes")
    job = build_job(replace(config, steps=config.steps or 0))
    for _ in range(job.steps):
        job.optimizer.step()
    at = job.optimizer.mdp, job.optimizer.policy, job.optimizer.tau
    batches = sorted(set(batch_sizes)), range(config.seed, config.seed + seeds)
    options: dict[str, Any] = {"damping": damping, "cg_iterations": cg_iterations}
    options |= {"fisher_share": fisher_share, "shortcuts": _DEFAULT + _OPTIONAL}
    added = npg.audit(*at, *batches, **options)
    unbiased = npg.audit(*at, *batches, shortcuts=_UNBIASED)

    results = Results(folder, "audit")
    sizes = np.array(added.batch_sizes)
    figure, (by_error, by_angle) = panels(1, 2, size=(5.8, 5.2))
    stages = {"sampling alone": (unbiased, -1)}
    stages |= {f"+ {name}": (added, k) for k, name in enumerate(added.shortcuts)}
    rows = []
    for name, (audit, k) in stages.items():
        error = audit.error[k]
        angle = np.degrees(np.arccos(audit.cosine[k]))
        columns = {"step": sizes, "batch_size": sizes}
        for ax, key, values in ((by_error, "error", error), (by_angle, "angle", angle)):
            mean, reach = _interval(values)
            columns |= {key: mean, f"{key}_low": mean - reach, f"{key}_high": mean + reach}
            (line,) = ax.plot(sizes, mean, "x--" if name[2:] in _OPTIONAL else "o-", label=name)
            low = np.maximum(mean - reach, values.min(1))  # a log axis has no room below 0
            ax.fill_between(sizes, low, mean + reach, color=line.get_color(), alpha=0.2, lw=0)
        results.add(name.removeprefix("+ "), columns)
        rows.append(
            [
                name,
                *(
                    f"{e:.3f}, {a:.1f}"
                    for e, a in zip(columns["error"], columns["angle"], strict=True)
                ),
            ]
        )
    print("Mean error relative to the exact direction, and angle in degrees, both in F's metric")
    header = ["transitions", *map(str, sizes)]
    count = len(_OPTIONAL)
    print(table(header, rows[:-count]))
    print(
        "That last row is the agent's estimator. A float32 network, and then "
        f"fisher_share={fisher_share:g}, make it:"
    )
    print(table(header, rows[-count:]))

    slope, reach = _slope(sizes, unbiased.error[-1])
    passed = abs(slope + 0.5) <= _SLOPE_WITHIN + reach
    print(
        f"With sampling alone the error falls as N^({slope:.2f} +- {reach:.2f}) over the larger "
        "batches: "
        + ("as 1/sqrt(N)" if passed else "NOT as 1/sqrt(N). Rare pairs may need larger batches")
    )
    last = unbiased.error[-1, -1].mean()
    by_error.plot(sizes, last * np.sqrt(sizes[-1] / sizes), ":", color="grey", label="1/√N")
    unit = "transitions in the batch"
    log_axis(by_error, unit, r"$\|w - w^*\|_F / \|w^*\|_F$", "Error", x="log")
    log_axis(by_angle, unit, "degrees", "Angle, which is what a trust region feels", x="log")
    figure.suptitle(f"Each line adds a shortcut. Means with 95% intervals over {seeds} seeds")
    results.finish(figure)
    return bool(passed)


def _interval(values: np.ndarray) -> tuple[Any, Any]:
    """Return the mean over the last axis, and half of its 95% interval."""
    count = values.shape[-1]
    return values.mean(-1), stats.t.ppf(0.975, count - 1) * values.std(-1, ddof=1) / count**0.5


def _slope(sizes: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Fit log error against log N for each seed, over the larger half of the sizes."""
    start = (len(sizes) - 1) // 2
    return _interval(np.polyfit(np.log(sizes[start:]), np.log(error[start:]), 1)[0])
