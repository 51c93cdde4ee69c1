"""The true price of τ beside eq. (12), and what a larger or an annealed τ does to the steps."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import COLOURS, panels, positive, table

from .options import steps_of, uses
from .results import Results, log_axis

_SOLVED = 1e-3  # on ‖log π* − log π‖, relative to ‖log π*‖
_COUNTS = {"to an ε-optimal policy": "optimal", "to π*_τ itself": "solved"}


@uses("mdp", "steps", "device")
def run(
    config: Config,
    folder: Path,
    epsilons: list[float],
    fraction: float,
    start: float,
    anneal_steps: int,
) -> None:
    """Draw the cost of τ, and count the steps that each choice of τ needs.

    Annealing takes τ from `start` times the largest τ down to it, in `anneal_steps`. Each step is
    `fraction` of the longest that Theorem 1 allows.
    """
    if not (0 < fraction <= 1 and start >= 1):
        raise ValueError("experiment.fraction must be in (0, 1], and experiment.start at least 1")
    mdp = build_mdp(config)
    results = Results(folder, "bias")
    figure, axes = panels(1, 3, size=(5.0, 5.2))
    _price(mdp, axes[0], results)

    rows: list[dict[str, Any]] = []
    for epsilon in epsilons:
        # Half of ε is left for the optimization, which only nears π*_τ.
        small = npg.tau_for_epsilon(mdp, epsilon)
        large = npg.largest_tau(mdp, epsilon / 2)
        if math.isinf(large):
            print(f"Every tau is affordable at epsilon = {epsilon:g}, so it is left out")
            continue
        product = fraction * mdp.discounting.scale
        choices = {
            "eq. (25)": (small, small),
            "largest": (large, large),
            "annealed": (start * large, large),
        }
        for name, (first, last) in choices.items():
            # With one η, it is the largest τ's. Annealing may then begin above Theorem 1's range.
            for regime, eta in {"one η": product / large, "one η·τ": product / first}.items():
                schedule = npg.Anneal(
                    first, last, anneal_steps, eta if regime == "one η·τ" else None
                )
                counts = _count(mdp, schedule, eta, epsilon, steps_of(config.steps))
                rows.append(
                    {"series": f"{regime}/{name}", "epsilon": epsilon, "tau": last} | counts
                )
    results.rows += [{key: x for key, x in row.items() if x != math.inf} for row in rows]
    header = [
        "step size/tau",
        "epsilon",
        "tau",
        "steps to epsilon-optimal",
        "to pi*_tau",
        "promised",
    ]
    print(table(header, [[_plain(x, config.steps) for x in row.values()] for row in rows]))
    for ax, regime in zip(axes[1:], ("one η", "one η·τ"), strict=True):
        _steps(ax, regime, rows)
    results.finish(figure)


def _price(mdp: npg.MDP, ax: Any, results: Results) -> None:
    gap = npg.action_gap(mdp)
    if math.isinf(gap):
        raise ValueError("every action of this MDP is optimal, so regularization costs nothing")
    taus = np.geomspace(gap / 28, 100 * gap, 50)
    loss = np.array([npg.regularization_loss(mdp, tau) for tau in taus])
    bound = taus * math.log(int(mdp.mask.sum(1).max())) / mdp.discounting.scale
    results.add("loss", {"tau": taus, "loss": loss, "bound": bound})
    ax.plot(taus, bound, "--", label="eq. (12)")
    ax.plot(taus, positive(loss), label="real loss")
    ax.plot(taus, loss[0] * np.exp(gap / taus[0] - gap / taus), ":", label="∝ exp(−Δ/τ)")
    log_axis(
        ax, "τ", r"$\max_s V^*(s) - V^{\pi^*_\tau}(s)$", f"The loss, with Δ = {gap:.3g}", x="log"
    )
    print(
        f"The least action gap is {gap:.4g}. At tau = {taus[0]:.3g} the loss is {loss[0]:.2g}, "
        f"and eq. (12) allows {bound[0]:.2g}"
    )


def _count(
    mdp: npg.MDP, schedule: npg.Anneal, eta: float, epsilon: float, limit: int
) -> dict[str, Any]:
    """Count the steps until the policy is ε-optimal, and until it is π*_τ.

    The result also has Theorem 1's count for ‖Q*_τ − Q‖ ≤ ε/2. Infinity means more than the limit.
    """
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, schedule.end, eta)
    promised = None
    if schedule.start == schedule.end:
        trace = npg.theory.Trace(mdp, [optimizer.evaluate()], tau=schedule.end, eta=eta)
        promised = npg.theory.predicted_iterations(trace, epsilon / 2).q
    best = npg.solve(mdp, 0.0, tol=None).v
    counted = mdp.mask & mdp.reachable[:, None]
    goal = npg.solve(mdp, schedule.end, tol=None).log_pi[counted]
    steps = dict.fromkeys(_COUNTS.values(), math.inf)
    for step in range(limit + 1):
        log_pi = optimizer.evaluate().log_pi
        if (
            steps["optimal"] > step
            and (best - npg.evaluate(mdp, log_pi, 0.0).v)[mdp.reachable].max() <= epsilon
        ):
            steps["optimal"] = step
        if (log_pi[counted] - goal).abs().max() <= _SOLVED * goal.abs().max():
            steps["solved"] = min(steps["solved"], step)
        if max(steps.values()) <= step:
            break
        schedule(optimizer, step)
        optimizer.step()
    return steps | {"promised": promised}


def _steps(ax: Any, regime: str, rows: list[dict[str, Any]]) -> None:
    counts = {}
    for colour, name in zip(COLOURS, ("eq. (25)", "largest", "annealed"), strict=False):
        series = [row for row in rows if row["series"] == f"{regime}/{name}"]
        counts[name] = np.array([row["optimal"] for row in series])
        for style, (label, key) in zip(("o-", "s--"), _COUNTS.items(), strict=True):
            values = positive([row[key] for row in series])
            ax.plot(
                [row["epsilon"] for row in series],
                values,
                style,
                color=colour,
                label=f"{name}: {label}",
            )
    log_axis(ax, "ε", "steps", f"Steps with {regime} for all", x="log")
    total = len(counts["annealed"])
    wins = [int((counts["annealed"] < counts[name]).sum()) for name in ("largest", "eq. (25)")]
    verdict = "Annealing did not help" if not any(wins) else "Annealing helped at times"
    print(
        f"{verdict} with {_plain(regime)}: it was epsilon-optimal sooner than the largest tau in "
        f"{wins[0]} of {total} cases, and sooner than eq. (25)'s in {wins[1]}"
    )


def _plain(value: Any, limit: int | None = None) -> Any:
    if isinstance(value, str):
        return value.replace("η", "eta").replace("·τ", "*tau")
    return f"> {limit}" if value == math.inf else value
