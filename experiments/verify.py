"""Checks the derivation, the paper's claims and later results, on a suite or on the given MDP."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import COLOURS, panels, table

from .options import TRAINING, uses
from .results import Results, tagged, traced

_SOURCES = ("The derivation", "The paper", "Later results")
# The derivation is checked at the first steps, and then at intervals.
_FIRST_STEPS = 5
_INTERVAL = 10


@uses(*TRAINING, "critic", "epsilon", "reference")
def run(config: Config, folder: Path, delta: float, beta: float) -> bool:
    results = Results(folder, "verify")
    reports: dict[str, dict[str, dict[str, theory.Report]]] = {
        source: defaultdict(dict) for source in _SOURCES
    }
    for problem, mdp in _problems(config).items():
        for algorithm, optimizer in _optimizers(config, mdp, delta, beta):
            series = f"{problem}/{algorithm}"
            derivation, trace = _checked(optimizer, config.steps)
            by_source = derivation, theory.check_all(trace), theory.check_later(trace)
            for source, checks in zip(_SOURCES, by_source, strict=True):
                for claim, report in checks.items():
                    reports[source][claim][series] = report
            results.add_events(series, tagged(trace, "error/q", "error/v"))

    rows: list[list[Any]] = []
    for source, claims in reports.items():
        if claims:
            rows.append([source, None, None, None, None])
        for claim, by_run in claims.items():
            rows.append(_row(claim, by_run))
            results.rows += [
                {
                    "claim": claim,
                    "run": name,
                    "verdict": str(r.verdict),
                    "ratio": r.ratio,
                    "reason": r.reason,
                    "source": source,
                }
                for name, r in by_run.items()
            ]
    cells = [[row[0] if row[1] else f"-- {row[0]}", *row[1:]] for row in rows]
    print(table(["claim", "verdict", "tightest ratio", "runs", "where, or why not"], cells))
    results.finish(_figure(rows))
    return all(row[1] != "violated" for row in rows)


def _checked(
    optimizer: npg.PolicyOptimizer, steps: int | None
) -> tuple[dict[str, theory.Report], theory.Trace]:
    """Run the steps. Return the worst report of each of the derivation's checks, and the trace."""
    worst: dict[str, theory.Report] = {}

    def certify(step: npg.Step) -> None:
        count = optimizer.param_groups[0]["steps"]
        if step.system and (count <= _FIRST_STEPS or count % _INTERVAL == 0):
            for name, report in theory.certify(step, count).reports.items():
                worst[name] = max(worst.get(name, report), report, key=_ratio)

    return worst, traced(optimizer, steps, each=certify)


def _ratio(report: theory.Report) -> float:
    return -1.0 if report.ratio is None else report.ratio


def _row(claim: str, by_run: dict[str, theory.Report]) -> list[Any]:
    name, worst = max(by_run.items(), key=lambda item: _ratio(item[1]))
    if worst.ratio is None:
        reasons = dict.fromkeys(report.reason for report in by_run.values())
        return [claim, "not applicable", None, 0, "; ".join(reasons)]
    runs = sum(report.ratio is not None for report in by_run.values())
    return [claim, str(worst.verdict), worst.ratio, runs, f"{name} {worst.reason}"]


def _figure(rows: list[list[Any]]) -> Figure:
    figure, (ax,) = panels(size=(7.5, 7.5))
    ratios = [min(row[2] or 0.0, 2.0) for row in rows]
    colours = [COLOURS[row[1] == "violated"] for row in rows]
    bars = ax.barh([row[0] for row in rows], ratios, color=colours)
    ax.bar_label(bars, [row[1] or "" for row in rows], padding=4, fontsize="small")
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if row[1] else "bold")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xlabel="tightest ratio of the two sides (above 1 is a violation)",
        xlim=(0, 1.2 * max(1, *ratios)),
    )
    ax.invert_yaxis()
    ax.set_axisbelow(True)
    return figure


def _problems(config: Config) -> dict[str, npg.MDP]:
    if config.mdp is not None:
        return {"mdp": build_mdp(config)}
    suite = {
        "bandit": npg.problems.bandit(),
        "two_state": npg.problems.two_state(),
        "garnet": npg.problems.garnet(seed=config.seed),
        "sutton_barto": npg.problems.sutton_barto(),
        "frozenlake": npg.from_gymnasium("FrozenLake", 0.95),
        "finite_horizon": npg.problems.garnet(4, gamma=1, seed=config.seed).with_horizon(4),
    }
    return {name: mdp.to(config.device) for name, mdp in suite.items()}


def _optimizers(
    config: Config, mdp: npg.MDP, delta: float, beta: float
) -> Iterator[tuple[str, npg.PolicyOptimizer]]:
    """Yield the configured algorithm, and then one for each further family of claims."""
    default = (
        0.1
        if config.tau is None and config.epsilon is None and "tau" not in config.algo
        else config.tau
    )
    job = build_job(replace(config, tau=default), mdp)
    yield "configured", job.optimizer
    tau = job.config.tau
    if tau:
        largest = mdp.discounting.scale / tau
        shared = {"mdp": mdp, "tau": tau, "reference": job.optimizer.objective.reference}
        yield "spi", npg.NPG(npg.TabularPolicy(mdp), eta=largest, **shared)
        yield "cpi", npg.ConservativePolicyIteration(npg.TabularPolicy(mdp), beta=beta, **shared)
        critic = npg.critics.Noisy(delta, worst_case=True)
        yield "inexact", npg.NPG(npg.TabularPolicy(mdp), eta=largest / 2, critic=critic, **shared)
