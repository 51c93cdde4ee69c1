"""The contests of log-linear and neural policies."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import torchnpg as npg

from ..neural import adam_step
from . import peers, workloads
from .contest import Call, Contest

_TAU = 0.01
_DAMPING = 1e-6
_GAP = 1e-6
_SLOWER = 1.1  # than an earlier release, at most
_WIDTHS = {32: 1 / 10, 256: 1 / 100}  # with their targets
_RATES = (0.001, 0.003, 0.01, 0.03)
_MINUTE = 60.0


def saturated(shrink: int, seed: int) -> Iterator[Contest]:
    def step(least: float) -> Call:
        mdp, policy = workloads.log_linear_policy(max(5000 // shrink, 100), least, seed)
        return lambda: npg.natural_gradient(mdp, policy, _TAU)

    yield Contest(
        "log-linear step at log pi = -1000",
        10,
        step(-1000),
        {"the same at -3": partial(step, -3)},
        lambda ours, theirs: ours.converged and theirs.converged,
    )


def dual(shrink: int, seed: int) -> Iterator[Contest]:
    def agree(ours: Any, theirs: Any) -> bool:
        """Both leave a residual of 1e-10 at most, which the damping may amplify."""
        w = getattr(theirs, "direction", theirs)
        solved = ours.converged and getattr(theirs, "converged", True)
        return solved and bool((ours.direction - w).norm() <= 1e-5 * w.norm())

    for width, target in _WIDTHS.items():
        mdp, policy = workloads.lake(max(width // shrink, 4), seed)
        name = f"natural gradient, width {width}"
        ours = partial(npg.natural_gradient, mdp, policy, _TAU, damping=_DAMPING)
        yield Contest(name, target, ours, {"solver=cg": partial(partial, ours, solver="cg")}, agree)
    others = {"torch.func and a dense dual": partial(peers.dense_dual, mdp, policy, _TAU, _DAMPING)}
    yield Contest(name, 1 / 5, ours, others, agree)


def adam(shrink: int, seed: int) -> Iterator[Contest]:
    """Adam is stopped at a minute, so where it takes that long the true ratio is smaller."""

    def race(
        make_step: Callable[[npg.NPG], Callable[[], float]], limit: float
    ) -> tuple[float, float]:
        mdp, policy = workloads.lake(32, seed)
        optimizer = npg.NPG(policy, mdp, _TAU, mdp.discounting.scale / (2 * _TAU), "auto", 0.02)
        best = (mdp.rho @ npg.solve(mdp, _TAU).v).item()
        step = make_step(optimizer)
        start = time.perf_counter()
        gap = math.inf
        while gap > _GAP and time.perf_counter() - start < limit:
            gap = best - step()
        return time.perf_counter() - start, gap

    def npg_step(optimizer: npg.NPG) -> Callable[[], float]:
        def step() -> float:
            optimizer.step()
            return optimizer.evaluate().value.item()

        return step

    race(npg_step, 0.1)  # parts of torch load slowly, once
    yield Contest(
        "a gap of 1e-6, width 32",
        1 / 20,
        partial(race, npg_step, _MINUTE),
        {
            f"Adam at {lr}": partial(partial, race, partial(adam_step, lr=lr), _MINUTE / shrink)
            for lr in _RATES[:: 1 if shrink == 1 else len(_RATES)]
        },
        lambda ours, theirs: ours[1] <= _GAP and np.isfinite(theirs[1]),
        seconds=lambda answer: answer[0],
    )


def release(baseline: str | None, shrink: int, seed: int) -> Iterator[Contest]:
    """Compare with the release in the folder `baseline`, each in its own process."""

    def contest(name: str, agree: Any, *work: object, threads: int = 0) -> Contest:
        def earlier() -> Call:
            if baseline is None:
                raise ImportError(name="experiment.baseline")
            return partial(workloads.measure, *work, release=baseline, threads=threads)

        ours = partial(workloads.measure, *work, threads=threads)
        clock = "seconds" if work[0] == "command" else "step"
        return Contest(
            name, _SLOWER, ours, {"baseline": earlier}, agree, seconds=lambda x: x[clock]
        )

    def same(ours: Any, theirs: Any) -> bool:
        return math.isclose(ours["value"], theirs["value"], rel_tol=1e-8)

    def no_worse(ours: Any, theirs: Any) -> bool:
        return ours["value"] >= theirs["value"] - 1e-8

    yield contest("log-linear step at log pi = -3", same, "log_linear", max(5000 // shrink, 100))
    for width in _WIDTHS:
        work = "natural_gradient", max(width // shrink, 4)
        yield contest(f"natural gradient, width {width}", same, *work)
    size = max(2000 // shrink, 3), round(1000 / shrink**0.5)
    yield contest("one step, 1e6 parameters", same, "matrix_free", *size)
    taxi = "mdp=taxi", "policy=mlp", f"steps={max(100 // shrink, 2)}", f"seed={seed}"
    yield contest("Taxi with a perceptron", no_worse, "command", *taxi, threads=1)
