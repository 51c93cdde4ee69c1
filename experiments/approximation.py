"""Five ways to train a log-linear policy, each with its error budget.

It also draws the error floor against the number of features.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import draw_budget, panels, save_figure, table

from .options import TRAINING, steps_of, uses
from .results import ERROR_Q, GAP, Results, bound_of, log_axis, tagged, traced

Case = tuple[npg.MDP, Tensor, float, float | None]  # with its features, τ and η
_CASES = ("suffice", "limit", "local", "collapse")
_SAFE: dict[str, Any] = {"damping": 1e-9, "max_kl": 0.02}
_HEADER = [
    "case",
    "method",
    "gap",
    "ending",
    "cause",
    "fit",
    "critic",
    "curvature",
    "better gap",
    "unverified",
    "confirmed",
]
_ERRORS = {
    "bound/q": "Theorem 2's bound on Q",
    "bound/bellman": "Bellman-residual bound",
    "error/q": ERROR_Q,
    "error/value": GAP,
}
_TERMS = {
    "approx/effective_delta": "effective δ",
    "approx/compatible_error": "compatible error",
    "approx/transfer_error": "transfer error",
    "kl/to_closed_form": "KL to the closed-form step",
    "approx/mismatch": r"mismatch $\|d^*/d\|_\infty$",
}


@uses(*TRAINING, "critic")
def run(config: Config, folder: Path, counts: list[int], cases: list[str]) -> None:
    """Compare the methods on each case, and draw the error floor for the configured problem.

    With `features`, the configured problem is one more case.
    """
    unknown = set(cases) - set(_CASES)
    if unknown:
        raise ValueError(f"experiment.cases are among {', '.join(_CASES)}, not {unknown.pop()}")
    chosen = {name: _case(name, config.seed) for name in cases}
    if config.features is not None:
        optimizer = build_job(config).optimizer
        if not isinstance(optimizer.policy, npg.LogLinearPolicy):
            raise ValueError("the comparison on your own features needs policy=loglinear")
        chosen["own"] = optimizer.mdp, optimizer.policy.features, optimizer.tau, optimizer.eta
    if not (chosen or counts):
        raise ValueError("experiment.cases and experiment.counts are both empty")
    results = Results(folder, "approximation")
    if counts:
        figure = _floor(config, results, counts)
        save_figure(figure, folder / "floor.png")
    results.finish(_comparison(config, results, chosen) if chosen else figure)


def _case(name: str, seed: int) -> Case:
    if name == "suffice":
        mdp = npg.problems.linear()
        return mdp, npg.features.own(mdp), 0.1, None
    if name == "limit":
        mdp = npg.problems.garnet()
        tau = 0.1
        observations = npg.features.aggregation(mdp, 2)
    elif name == "local":
        mdp = npg.from_gymnasium("CliffWalking", 0.95)
        tau = 0.01
        observations = npg.features.random(mdp, 8, seed)
    else:
        mdp = npg.problems.gridworld()
        tau = 0.01
        observations = npg.features.radial_basis(mdp)
    return mdp, npg.features.per_action(mdp, observations), tau, None


def _methods(case: Case) -> Iterator[tuple[str, npg.NPG]]:
    mdp, features, tau, eta = case
    eta = eta or mdp.discounting.scale / (2 * tau)
    settings: dict[str, dict[str, Any]] = {
        "eq. (15)": {},
        "trust region": _SAFE,
        "Q-NPG uniform": {"critic": npg.critics.Linear(features, "uniform")},
        "Q-NPG policy": {"critic": npg.critics.Linear(features, "policy")},
    }
    for name, options in settings.items():
        yield name, npg.NPG(npg.LogLinearPolicy(mdp, features), mdp, tau, eta, **options)
    start = npg.project(mdp, npg.LogLinearPolicy(mdp, features), npg.solve(mdp, tau).log_pi)
    yield "projection", npg.NPG(start.policy, mdp, tau, eta, **_SAFE)


def _comparison(config: Config, results: Results, cases: dict[str, Case]) -> Figure:
    figure, axes = panels(len(cases), 6, size=(3.0, 2.9))
    rows = []
    for (name, case), row_axes in zip(cases.items(), axes.reshape(-1, 6), strict=True):
        for (method, optimizer), ax in zip(_methods(case), row_axes[1:], strict=True):
            run, stopped = _trained(optimizer, steps_of(config.steps))
            tags = [tag for tag in run.metrics if tag.startswith(("budget/", "error/", "kl/"))]
            results.add(f"{name}/{method}", {tag: run.metrics[tag] for tag in tags})
            rows.append([name, method, *_row(run, stopped)])
            row_axes[0].plot(np.maximum(run.metrics["error/value"], 1e-14), label=method)
            draw_budget(ax, run.metrics)
            ax.set(title=method, ylabel="")
            ax.get_legend().remove()
            if (name, method) == ("local", "trust region"):
                save_figure(run.plot_budget(), results.folder / "budget.png")
        row_axes[0].set(title=name, xlabel="step", ylabel=GAP, yscale="log")
    for ax, place in ((axes[0], "outside lower left"), (axes[3], "outside lower right")):
        figure.legend(*ax.get_legend_handles_labels(), loc=place, ncols=5, frameon=False)  # type: ignore[call-overload]
    print(table(_HEADER, rows))
    return figure


def _trained(optimizer: npg.NPG, steps: int) -> tuple[npg.Run, bool]:
    """Return the run, and whether a step that would not be finite cut it short."""
    stopped = False
    with TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"V\(rho\) fell|this direction")  # the table says so
        with npg.Recorder(optimizer, scratch, pictures=False) as recorder:
            while recorder.step < steps and not stopped:
                try:
                    step = optimizer.step()
                except ValueError as error:
                    warnings.warn(str(error), stacklevel=1)
                    stopped = True
                else:
                    recorder.record(step)
        return recorder.run, stopped


def _row(run: npg.Run, stopped: bool) -> list[Any]:
    ending, budget, final = (run.summary[key] for key in ("ending", "budget", "final"))
    kind = f"stopped at {run.step}" if stopped else ending["kind"]
    gap = final["error/value"]
    better = ending.get("better_value")
    sizes = [gap, budget["fit"], budget["critic"], budget["curvature"]]
    gap_text, *terms = map(_number, sizes)
    unverified = run.summary["unverified_steps"] or None
    solved = kind in ("converged", "nearly there", "rare states")
    better_gap = None if better is None else _number(gap + final["value"] - better)
    largest = None if solved else budget["cause"]
    return [gap_text, kind, largest, *terms, better_gap, unverified, ending["cause"]]


def _number(x: float) -> str:
    return f"{x:.3g}" if abs(x) > 1e-9 else "~0"


def _floor(config: Config, results: Results, counts: list[int]) -> Figure:
    mdp = build_mdp(config)
    finals = []
    for count in counts:
        features = {"_target_": "torchnpg.features.random", "n_features": count}
        trace = traced(
            build_job(replace(config, features=features), mdp).optimizer, config.steps, fits=True
        )
        columns = {
            **tagged(trace, "error/value", "error/q"),
            "bound/q": bound_of(theory.theorem_2(trace), len(trace)),
            "bound/bellman": trace["bellman_residual"] / mdp.discounting.scale,
            **tagged(trace, *_TERMS),
        }
        results.add(f"features={count}", columns)
        finals.append({tag: float(values[-1]) for tag, values in columns.items()})

    figure, axes = panels(1, 2, size=(5.4, 4.8))
    for ax, labels, title in zip(
        axes, (_ERRORS, _TERMS), ("The error floor", "The error terms"), strict=True
    ):
        for marker, (tag, label) in zip("osD^v", labels.items(), strict=False):
            if tag in finals[0]:
                values = [max(final[tag], 1e-9) for final in finals]
                ax.plot(counts, values, "--" if "bound" in tag else "-", marker=marker, label=label)
        log_axis(
            ax,
            f"random features of each of {mdp.n_states} states",
            "at the last step, cut off at 1e-9",
            title,
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
    return figure
