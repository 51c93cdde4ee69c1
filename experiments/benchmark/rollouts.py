"""Learning from rollouts: NPG beside TRPO, or PPO beside Stable-Baselines3's."""

import statistics
import time
from contextlib import closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import torchnpg as npg
from torchnpg.command import Config, build_job
from torchnpg.tracking import COLOURS, panels, table, write_csv

from ..options import TRAINING, uses
from ..results import Results
from .trpo import ZOO, Training, ppo, trpo

_POINTS = 40


@uses(*TRAINING, "env", "env_steps", "reference")
def run(config: Config, folder: Path, seeds: int, trpo_steps: int | None) -> None:
    """`trpo_steps` is the peer's budget if it is not ours. With 0, the peer is left out."""
    if not config.env or not config.env_steps or seeds < 1:
        raise ValueError("this experiment needs an env=..., env_steps and at least one seed")
    name = config.env.get("id")
    budget = config.env_steps if trpo_steps is None else trpo_steps
    is_ppo = config.algo["_target_"] == "torchnpg.PPO"
    peer = "SB3's PPO" if is_ppo else "TRPO"
    has_settings = bool(name) if is_ppo else name in ZOO
    has_peer = bool(budget) and has_settings and find_spec("sb3_contrib") is not None
    if budget and not has_peer:
        print(f"{peer} is left out: it needs sb3-contrib, and one of {', '.join(ZOO)}")
    trainings: dict[str, list[Training]] = {"torchnpg": [], peer: []}
    header = [
        "seed",
        "greedy return",
        "seconds",
        "share of the gap left",
        f"{peer} return",
        "seconds",
    ]
    rows: list[list[Any]] = []
    results = Results(folder, "rollouts")
    for seed in range(config.seed, config.seed + seeds):  # in turns, against drift
        ours, gap, agent = _train(replace(config, seed=seed))
        trainings["torchnpg"].append(ours)
        rows.append([seed, ours.greedy_return, ours.training_seconds, gap, None, None])
        if has_peer:
            theirs = ppo(name, budget, seed, agent) if is_ppo else trpo(name, budget, seed)
            trainings[peer].append(theirs)
            rows[-1][4:] = theirs.greedy_return, theirs.training_seconds
        write_csv(folder / "seeds.csv", header, rows)
    medians = [x[0] and statistics.median(x) for x in list(zip(*rows, strict=True))[1:]]
    shown = [i for i, cell in enumerate(rows[0]) if cell is not None]
    cells = [[row[i] for i in shown] for row in (header, *rows, ["median", *medians])]
    print(table(cells[0], cells[1:]))
    if has_peer:
        ratio = medians[1] / config.env_steps / (medians[4] / budget)
        print(f"Our time for a transition is {ratio:.2f} of that of {peer}")
    _draw(trainings, name or "MDP", results)


def _train(config: Config) -> tuple[Training, float | None, npg.SampledNPG]:
    """Train one seed. With a known model, also return V*(ρ) − V(ρ) as a share of its start."""
    job = build_job(config)
    agent: npg.SampledNPG = job.optimizer

    def gap() -> float:
        mdp = agent.mdp
        reference = agent.log_reference
        assert mdp is not None
        best = mdp.rho @ npg.solve(mdp, agent.tau, reference=reference).v
        return float(best - npg.evaluate(mdp, agent.log_pi(), agent.tau, reference=reference).value)

    with closing(agent):
        agent.audit = False
        first = agent.mdp and gap()
        episodes = []
        started = time.perf_counter()
        for _ in range(job.steps):
            step = agent.step()
            episodes += [(step.env_steps, time.perf_counter() - started, x) for x in step.returns]
        seconds = time.perf_counter() - started
        greedy = np.mean(agent.evaluate(20).returns)
        env_steps, times, returns = np.array(episodes).reshape(-1, 3).T
        training = Training(env_steps, times, returns, seconds, float(greedy))
        return training, gap() / first if first else None, agent


def _draw(trainings: dict[str, list[Training]], title: str, results: Results) -> None:
    figure, axes = panels(1, 2)
    for colour, (method, runs) in zip(COLOURS, trainings.items(), strict=False):
        for index, training in enumerate(x for x in runs if len(x.returns)):
            bins = np.ceil(_POINTS * training.env_steps / training.env_steps[-1])
            steps, seconds, returns = (
                [values[bins == k].mean() for k in np.unique(bins)]
                for values in (training.env_steps, training.seconds, training.returns)
            )
            columns = {"step": np.rint(steps), "seconds": seconds, "episode/return": returns}
            results.add(f"{method}/run {index}", columns)
            for ax, x in zip(axes, (steps, seconds), strict=True):
                ax.plot(x, returns, color=colour, alpha=0.7, label=None if index else method)
    for ax, unit in zip(axes, ("transitions", "seconds"), strict=True):
        ax.set(xlabel=unit, ylabel="return while training")
        ax.locator_params(axis="x", nbins=5)
    if axes[0].lines:
        axes[0].legend(frameon=False)
    figure.suptitle(f"{title}: one line for each seed")
    results.finish(figure)
