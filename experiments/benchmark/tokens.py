"""Workloads for token problems and for `check_loss`.

Run one as `python -m torchnpg.experiments.benchmark.tokens NAME ARGUMENT`. It prints one JSON line.
"""

import json
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.theory import LossBatch

from ..losses import METHODS, make_loss

_TAU = 0.1
_SOLVED = 1e-8  # the share of the first gap


def tree(prefixes: str) -> dict[str, float]:
    """Build and solve a tree of 10 tokens with about so many prefixes.

    The reward costs no time.
    """
    length = round(np.log10(int(prefixes))) + 1
    start = time.perf_counter()
    mdp = npg.problems.tokens(lambda prompt, completion: completion[0], [[0]], 10, length)
    built = time.perf_counter()
    value = npg.solve(mdp, _TAU).v[0].item()
    solved = time.perf_counter()
    exact = _TAU * (torch.arange(10.0).double() / _TAU).logsumexp(0).item()
    exact += _TAU * (length - 1) * np.log(10)
    return {
        "prefixes": mdp.n_states - 1,
        "build": built - start,
        "solve": solved - built,
        "error": abs(value - exact),
    }


def transformer(seeds: str) -> dict[str, float]:
    """Train the built-in transformer by NPG with the settings of `mdp=tokens`, on each seed."""

    def stepper(mdp: npg.MDP, policy: npg.Policy) -> Callable[[], float]:
        optimizer = npg.NPG(policy, mdp, _TAU, 1 / (2 * _TAU), "auto", 0.05)

        def step() -> float:
            optimizer.step()
            return optimizer.evaluate().value.item()

        return step

    return _race(stepper, int(seeds), most_steps=100)


def adam(seeds: str, lr: str = "0.003") -> dict[str, float]:
    """Train the same by Adam on the exact gradient, for at most 20 seconds."""

    def stepper(mdp: npg.MDP, policy: npg.Policy) -> Callable[[], float]:
        optimizer = torch.optim.Adam(policy.parameters(), float(lr), maximize=True)

        def step() -> float:
            optimizer.zero_grad()
            value = npg.evaluate(mdp, policy(), _TAU).value
            value.backward()
            optimizer.step()
            return value.item()

        return step

    return _race(stepper, int(seeds), most_steps=10**6)


def _race(
    stepper: Callable[[npg.MDP, npg.Policy], Callable[[], float]], seeds: int, most_steps: int
) -> dict[str, float]:
    """Return the medians over the seeds, and how many of them were solved within 20 seconds."""
    rows = []
    for seed in range(100, 100 + seeds):
        mdp = npg.problems.random_tokens(seed=seed)
        policy = npg.transformer_policy(mdp, seed=seed)
        best = npg.solve(mdp, _TAU).v[0].item()
        first_gap = best - npg.evaluate(mdp, policy(), _TAU).value.item()
        step = stepper(mdp, policy)
        start = time.perf_counter()
        steps = 0
        share = 1.0
        at_100 = 1.0
        while share > _SOLVED and steps < most_steps and time.perf_counter() - start < 20:
            share = min(share, (best - step()) / first_gap)
            steps += 1
            at_100 = share if steps <= 100 else at_100
        rows.append((steps, time.perf_counter() - start, share, at_100))
    names = ("steps", "seconds", "share of the gap", "share after 100 steps")
    solved = sum(row[2] <= _SOLVED for row in rows)
    return dict(zip(names, np.median(rows, 0).tolist(), strict=True)) | {"solved": solved}


def check_loss(kind: str) -> dict[str, float]:
    """Time the check of GRPO with k3. With the `kind` "looped", the loss cannot be vectorized."""
    grpo = make_loss(METHODS["GRPO"], "k3 in loss", 0.2)

    def looped(batch: LossBatch) -> Tensor:
        batch.rewards.mean().item()
        return grpo(batch)

    start = time.perf_counter()
    report = npg.theory.check_loss(looped if kind == "looped" else grpo, 0.2)
    checked = time.perf_counter()
    steps = report.end.steps
    return {"verdict": checked - start, "end point": time.perf_counter() - checked, "steps": steps}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*sys.argv[2:])
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(json.dumps(figures | {"GB": peak / 1e9}))
