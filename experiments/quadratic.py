"""Theorem 3: near the optimum, soft policy iteration squares its error at each step."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

import torchnpg as npg
from torchnpg import theory
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import COLOURS, panels, positive

from .options import BASIC, regularized, uses
from .results import GAP, Results, bound_of, log_axis, traced


@uses(*BASIC, "eta")
def run(config: Config, folder: Path, starts: int) -> None:
    mdp = build_mdp(config)
    results = Results(folder, "quadratic")
    tau = regularized(config.tau)
    if config.eta is not None:
        raise ValueError("Theorem 3 is about eta = (1 - gamma)/tau alone, so leave eta out")
    figure, (by_step, by_gap) = panels(1, 2, size=(5.2, 4.6))
    rng = np.random.default_rng(config.seed)
    for start in range(max(starts, 1)):
        policy = npg.TabularPolicy(mdp, 0.5 * start * rng.standard_normal(mdp.mask.shape))
        trace = traced(npg.NPG(policy, mdp, tau, mdp.discounting.scale / tau), config.steps)
        report = theory.theorem_3(trace)
        quadratic, linear = (bound_of(r, len(trace)) for r in (report, theory.theorem_4(trace)))
        results.add(
            f"start {start}",
            {"error/value": trace["gap"], "bound/quadratic": quadratic, "bound/cpi": linear},
        )
        gap = positive(
            trace["gap"] * (trace["gap"] > 8 * np.finfo(float).eps * trace["value"].abs())
        )
        by_gap.plot(
            gap[:-1],
            gap[1:],
            "o",
            color=COLOURS[0],
            alpha=0.7,
            label=None if start else "one step",
        )
        if start == 0:
            print(report)
            by_step.plot(gap, "o-", label="soft policy iteration")
            by_step.plot(positive(quadratic), "s--", label=f"Theorem 3: {report.verdict}")
            by_step.plot(positive(linear), ":", label="Theorem 4, the linear rate")
    span = np.array([1e-8, 10])
    by_gap.plot(span, span**2, "--", color=COLOURS[1], label="slope 2")
    by_gap.plot(span, span, ":", color=COLOURS[2], label="slope 1")
    by_step.xaxis.set_major_locator(MaxNLocator(integer=True))
    log_axis(by_step, "step", GAP, f"From the uniform policy, τ = {tau:g}")
    log_axis(
        by_gap, "gap before a step", "gap after it", f"From {starts} starting policies", x="log"
    )
    results.finish(figure)
