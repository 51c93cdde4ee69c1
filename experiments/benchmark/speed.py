"""Our time beside each peer's, in one process. A ratio is reported only if the answers agree."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp

import torchnpg as npg
from torchnpg.command import Config
from torchnpg.tracking import COLOURS, panels, table, write_csv

from ..options import uses
from ..results import Results
from . import approximate, batches, everyday, optimizer, peers
from .contest import HEADER, Contest, close

_TOL = 1e-6
_GAMMA = 0.99
_TAU = 0.01
_EVERYDAY = ("table", "command", "sweep", "actions", "tokens", "frames")


@uses("seed", "device")
def run(
    config: Config,
    folder: Path,
    repeats: int,
    only: str | list[str] | None,
    shrink: float,
    baseline: str | None = None,
) -> bool:
    """Time each chosen group of workloads, and return whether all the answers agreed.

    `only` picks a group, or a list of them. `shrink` divides the sizes, for a quick look, and below
    1 raises those of the `everyday` groups. `baseline` is a folder that holds an earlier release,
    as `pip install --no-deps --target` leaves it.
    """
    groups: dict[str, Callable[[Any, int], Iterator[Contest]]] = {
        "garnet": _garnet,
        "grid": _grid,
        "dense": _dense,
        "explicit": _explicit,
        "product": _product,
        "step": _step,
        "saturated": approximate.saturated,
        "dual": approximate.dual,
        "adam": approximate.adam,
        "optimizer": optimizer.optimizer,
        "jax": batches.beside_jax,
        "scaling": batches.scaling,
        "table": everyday.table,
        "command": everyday.command,
        "sweep": partial(everyday.sweep, baseline),
        "actions": everyday.actions,
        "tokens": everyday.tokens,
        "frames": everyday.frames,
        "release": partial(approximate.release, baseline),
    }
    wanted = only if isinstance(only, list) else [only or ""]
    chosen = [name for name in groups if any(x in name for x in wanted)]
    if not chosen or config.device != "cpu":
        raise ValueError(
            f"the benchmark runs on the CPU, and experiment.only is one of {', '.join(groups)}"
        )
    results = Results(folder, "benchmark")
    rows: list[list[Any]] = []
    for name in chosen:
        grows = name in _EVERYDAY and shrink > 0
        for contest in groups[name](shrink if grows else max(int(shrink), 1), config.seed):
            rows += contest.rows(max(repeats, 1))
            write_csv(folder / "benchmark.csv", HEADER, rows)
    print(table(HEADER, rows), f"{torch.get_num_threads()} threads, warm, medians", sep="\n")

    timed = [row for row in rows if row[4] is not None]
    for work, peer, ours, theirs, ratio, *_ in timed:
        results.add_events(f"{work}/{peer}", {"ours": [ours], "theirs": [theirs], "ratio": [ratio]})
    results.rows = [dict(zip(HEADER, row, strict=True)) for row in rows]
    figure, (ax,) = panels(size=(8, 1.6 + 0.33 * len(timed)))
    labels = [f"{row[0]}: {row[1]}" for row in timed]
    ax.barh(labels, [row[4] for row in timed], label="measured")
    ax.plot(
        [row[5] for row in timed],
        labels,
        "|",
        color=COLOURS[1],
        markersize=16,
        markeredgewidth=3,
        label="target",
    )
    ax.set(xlabel="our time ÷ the peer's (less is better)", xscale="log" if timed else "linear")
    ax.invert_yaxis()
    ax.legend(frameon=False)
    results.finish(figure)
    return all(row[6] != "ANSWERS DIFFER" for row in rows)


def _sparse_solves(name: str, mdp: npg.MDP) -> Iterator[Contest]:
    def soft_agrees(ours: Any, theirs: Any) -> bool:
        """Check eq. (12) against the peers, which are unregularized, and eq. (36) by SciPy."""
        v = ours.numpy()
        bias = _TAU * math.log(mdp.n_actions) / (1 - _GAMMA)
        q = mdp.r.numpy() + _GAMMA * (peers.sparse_transitions(mdp) @ v).reshape(mdp.r.shape)
        solved = close(v, _TAU * logsumexp(q / _TAU, axis=1), 2 * _TOL * (1 - _GAMMA))
        return solved and close(v - bias / 2, theirs, bias / 2 + 2 * _TOL)

    others = {
        "QuantEcon": partial(peers.quantecon, mdp, _TOL),
        "mdpsolver": partial(peers.mdpsolver, mdp, _TOL),
    }
    yield Contest(
        f"solve {name}, tau=0",
        0.7,
        lambda: npg.solve(mdp, 0.0, _TOL).v,
        others,
        partial(close, tolerance=2 * _TOL),
    )
    yield Contest(
        f"solve {name}, tau={_TAU}", 0.9, lambda: npg.solve(mdp, _TAU, _TOL).v, others, soft_agrees
    )


def _garnet(shrink: int, seed: int) -> Iterator[Contest]:
    return _sparse_solves("Garnet", npg.problems.garnet(100_000 // shrink, 10, 10, _GAMMA, seed))


def _grid(shrink: int, seed: int) -> Iterator[Contest]:
    side = round(300 / math.sqrt(shrink))
    return _sparse_solves(
        "grid", npg.problems.gridworld(side, reward_fraction=0.001, gamma=_GAMMA, seed=seed)
    )


def _dense(shrink: int, seed: int) -> Iterator[Contest]:
    S = round(1000 / math.sqrt(shrink))
    mdp = npg.problems.garnet(S, 10, S, _GAMMA, seed, sparse=False)
    others = {"msdm": partial(peers.msdm, mdp, _TAU)}
    yield Contest(
        "solve dense", 0.17, lambda: npg.solve(mdp, _TAU).v, others, partial(close, tolerance=_TOL)
    )


def _network(states: int, width: int, seed: int) -> tuple[npg.MDP, npg.NeuralPolicy]:
    """With γ = 0 the visitation is uniform, which is the weighting that the peers know."""
    mdp = npg.problems.garnet(states, 4, 3, 0.0, seed)
    return mdp, npg.mlp_policy(mdp, npg.features.random(mdp, 16, seed), width, seed=seed)


def _explicit(shrink: int, seed: int) -> Iterator[Contest]:
    mdp, policy = _network(max(500 // shrink, 3), 32, seed)
    others = {"NNGeometry": partial(peers.nngeometry, policy.net, policy.observations)}
    # NNGeometry adds float32's epsilon to a denominator.
    yield Contest(
        "explicit F",
        0.67,
        lambda: npg.fisher(mdp, policy).to_dense(),
        others,
        partial(close, tolerance=1e-6),
    )


def _product(shrink: int, seed: int) -> Iterator[Contest]:
    mdp, policy = _network(max(2000 // shrink, 3), 64, seed)
    F = npg.fisher(mdp, policy, form="matrix_free")
    vector = torch.from_numpy(np.random.default_rng(seed).standard_normal(F.shape[0]))
    arguments = policy.net, policy.observations, vector
    others = {
        "double backprop": partial(peers.double_backprop, *arguments),
        "curvlinops": partial(peers.curvlinops, *arguments),
    }
    yield Contest(
        "Fisher-vector product",
        0.8,
        lambda: F @ vector,
        others,
        partial(close, tolerance=1e-12),
        calls=50,
    )


def _step(shrink: int, seed: int) -> Iterator[Contest]:
    mdp = npg.problems.garnet(100_000 // shrink, 10, 10, _GAMMA, seed)
    eta = (1 - _GAMMA) / _TAU / 2
    logits = np.random.default_rng(seed).standard_normal(mdp.r.shape)

    def by_fisher() -> Any:
        policy = npg.TabularPolicy(mdp, logits)
        npg.NPG(policy, mdp, _TAU, eta).step()
        return policy().detach()

    def byclosed_form(log_pi: Any) -> Any:
        return npg.closed_form_update(
            log_pi, npg.evaluate(mdp, log_pi, _TAU).q, tau=_TAU, eta=eta, gamma=_GAMMA
        )

    others = {
        "our closed form": lambda: partial(byclosed_form, npg.TabularPolicy(mdp, logits)().detach())
    }
    yield Contest("tabular NPG step", 4, by_fisher, others, partial(close, tolerance=1e-10))
