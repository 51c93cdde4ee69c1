"""Every claim of the paper, on a built-in suite or on the given MDP."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchnpg as npg
from torchnpg import theory
from torchnpg.run import plots
from torchnpg.run.build import build_job, build_mdp
from torchnpg.run.config import Config
from torchnpg.run.report import table

from .shared import TRAINING, Results, tagged, traced, uses


@uses(*TRAINING, "critic", "epsilon")
def run(config: Config, folder: Path, delta: float, beta: float) -> bool:
    results = Results(folder, "verify")
    reports: dict[str, dict[str, theory.Report]] = defaultdict(dict)
    for problem, mdp in _problems(config).items():
        for algorithm, optimizer in _optimizers(config, mdp, delta, beta):
            series, trace = f"{problem}/{algorithm}", traced(optimizer, config.steps)
            for claim, report in theory.check_all(trace).items():
                reports[claim][series] = report
            results.add_events(series, tagged(trace, "error/q", "error/v"))

    rows: list[list[Any]] = []
    for claim, by_run in reports.items():
        checked = {name: report for name, report in by_run.items() if report.ratio is not None}
        if checked:
            name = max(checked, key=lambda name: checked[name].ratio or 0.0)
            worst = checked[name]
            rows.append(
                [claim, str(worst.verdict), worst.ratio, len(checked), f"{name} {worst.reason}"]
            )
        else:
            reasons = dict.fromkeys(report.reason for report in by_run.values())
            rows.append([claim, "not applicable", None, 0, "; ".join(reasons)])
        results.rows += [
            {
                "claim": claim,
                "run": name,
                "verdict": str(r.verdict),
                "ratio": r.ratio,
                "reason": r.reason,
            }
            for name, r in by_run.items()
        ]
    print(table(["claim", "verdict", "tightest ratio", "runs", "where, or why not"], rows))

    figure, (ax,) = plots.panels(size=(7.5, 5.5))
    ratios = [min(row[2] or 0.0, 2.0) for row in rows]
    bars = ax.barh(
        [row[0] for row in rows],
        ratios,
        color=[plots.COLOURS[row[1] == "violated"] for row in rows],
    )
    ax.bar_label(bars, [row[1] for row in rows], padding=4, fontsize="small")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xlabel="tightest ratio of the two sides (above 1 is a violation)",
        xlim=(0, 1.2 * max(1, *ratios)),
    )
    ax.set_title("The paper's claims")
    ax.invert_yaxis()
    ax.set_axisbelow(True)
    results.finish(figure)
    return all(row[1] != "violated" for row in rows)


def _problems(config: Config) -> dict[str, npg.MDP]:
    if config.mdp is not None:
        return {"mdp": build_mdp(config)}
    suite = {
        "bandit": npg.problems.bandit(),
        "two_state": npg.problems.two_state(),
        "garnet": npg.problems.garnet(seed=config.seed),
        "sutton_barto": npg.problems.sutton_barto(),
        "frozenlake": npg.from_gymnasium("FrozenLake", 0.95),
    }
    return {name: mdp.to(config.device) for name, mdp in suite.items()}


def _optimizers(
    config: Config, mdp: npg.MDP, delta: float, beta: float
) -> Iterator[tuple[str, npg.PolicyOptimizer]]:
    """The configured algorithm, and then one for each further family of claims."""
    default = (
        0.1
        if config.tau is None and config.epsilon is None and "tau" not in config.algo
        else config.tau
    )
    job = build_job(replace(config, tau=default), mdp)
    yield "configured", job.optimizer
    if tau := job.config.tau:
        largest = (1 - mdp.gamma) / tau
        yield "spi", npg.NPG(npg.TabularPolicy(mdp), mdp, tau, largest)
        yield "cpi", npg.ConservativePolicyIteration(npg.TabularPolicy(mdp), mdp, tau, beta)
        critic = npg.critics.Noisy(delta, worst_case=True)
        yield "inexact", npg.NPG(npg.TabularPolicy(mdp), mdp, tau, largest / 2, critic=critic)
