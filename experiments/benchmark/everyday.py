"""The contests at the sizes that most people run: small tables, many actions, images."""

import operator
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg

from . import images, workloads
from .contest import Call, Contest, close

_TAU = 0.01
_ETA = 1.0
_STEPS = 200


def textbook_step(P: Tensor, mdp: npg.MDP, theta: Tensor) -> Tensor:
    """Take eq. (15)'s step in plain torch, with one LU for V and d and a `pinv` for each block."""
    log_pi = theta.log_softmax(1)
    gamma = mdp.gamma
    pi = log_pi.exp()
    lu = torch.linalg.lu_factor(torch.eye(len(P)) - gamma * torch.einsum("sa,sat->st", pi, P))
    v = torch.linalg.lu_solve(*lu, (pi * (mdp.r - _TAU * log_pi)).sum(1, keepdim=True))
    d = (1 - gamma) * torch.linalg.lu_solve(*lu, mdp.rho[:, None], adjoint=True)
    advantage = mdp.r + gamma * P @ v[:, 0] - _TAU * log_pi - v
    F = d[:, :, None] * (pi.diag_embed() - pi[:, :, None] * pi[:, None])
    g = d * pi * advantage / (1 - gamma)
    return theta + _ETA * (torch.linalg.pinv(F) @ g[:, :, None])[:, :, 0]


def table(shrink: float, seed: int) -> Iterator[Contest]:
    """The rewards are small, so that the policy stays soft enough for `pinv` to be right."""
    S = max(round(64 / shrink), 3)
    rng = np.random.default_rng(seed)
    P = torch.from_numpy(rng.dirichlet(np.ones(S), (S, 4)))
    mdp = npg.MDP(P, 0.02 * rng.random((S, 4)), 0.9)
    steps = max(int(_STEPS / max(shrink, 1)), 2)

    def textbook() -> Tensor:
        theta = torch.zeros_like(mdp.r)
        for _ in range(steps):
            theta = textbook_step(P, mdp, theta)
        return theta.log_softmax(1)

    def ours(logged: bool) -> Tensor:
        policy = npg.TabularPolicy(mdp)
        optimizer = npg.NPG(policy, mdp, _TAU, _ETA)
        if logged:
            with tempfile.TemporaryDirectory() as folder:
                npg.train(optimizer, steps, folder, pictures=False, progress=False)
        for _ in range(0 if logged else steps):
            optimizer.step()
        return policy().detach()

    peers = {"the textbook step": lambda: textbook}
    agree = partial(close, tolerance=1e-8)
    yield Contest(f"{steps} of NPG.step, {S} x 4", 1.5, partial(ours, False), peers, agree)
    yield Contest("the same under train", 6.0, partial(ours, True), peers, agree)


def _process(*line: str, release: str | None = None) -> bool:
    """Run Python in an empty folder, with its bytecode cached, as pip leaves it."""
    env = {key: x for key, x in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    env |= {"PYTHONPATH": workloads.installed(release)} if release else {}
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([sys.executable, *line], cwd=folder, env=env, capture_output=True)
    return done.returncode == 0


def command(shrink: float, seed: int) -> Iterator[Contest]:
    peers = {"import torch": lambda: partial(_process, "-c", "import torch")}
    ours = partial(_process, "-m", "torchnpg")
    yield Contest("torchnpg with no arguments", 2.5, ours, peers, operator.and_, patience=20)


def sweep(baseline: str | None, shrink: float, seed: int) -> Iterator[Contest]:
    """Time three values of τ on three seeds, against the release in the folder `baseline`."""
    seeds = ",".join(str(seed + i) for i in range(max(round(3 / shrink), 1)))
    ours = partial(_process, "-m", "torchnpg", "-m", "tau=1,0.1,0.01", f"seed={seeds}")

    def earlier() -> Call:
        if baseline is None:
            raise ImportError(name="experiment.baseline")
        return partial(ours, release=baseline)

    name = f"a sweep of {3 * len(seeds.split(','))} runs"
    yield Contest(name, 1.25, ours, {"baseline": earlier}, operator.and_, patience=130)


def _agree(ours: Any, theirs: Any) -> bool:
    """Both leave a residual of 1e-10 at most, which the damping may amplify."""
    near = (ours.direction - theirs.direction).norm() <= 1e-5 * theirs.direction.norm()
    return ours.converged and theirs.converged and bool(near)


def actions(shrink: float, seed: int) -> Iterator[Contest]:
    for count in (4, 30, 100, 300, 1000):
        mdp, policy = workloads.wide(max(round(50 / shrink), 3), count, 64, seed)
        ours = partial(npg.natural_gradient, mdp, policy, _TAU, damping=1e-3)
        peers = {"matrix-free CG": partial(partial, ours, solver="cg", form="matrix_free")}
        yield Contest(f"natural gradient, {count:,} actions", 1.2, ours, peers, _agree)


def tokens(shrink: float, seed: int) -> Iterator[Contest]:
    """Each side has a process of its own, for its peak memory."""
    count = max(round(2000 / shrink), 20)

    def theirs() -> Call:
        import transformers  # noqa: F401

        return partial(workloads.measure, "gpt2", count, "cg", "matrix_free")

    yield Contest(
        f"module_fisher.solve, GPT-2, {count:,} tokens",
        1.2,
        partial(workloads.measure, "gpt2", count, "auto", "auto"),
        {"matrix-free CG": theirs},
        lambda a, b: abs(a["value"] - b["value"]) <= 1e-6 * b["value"],
        seconds=lambda answer: answer["step"],
        note=lambda a, b: f"peak {a['GB']:.2f} GB, against {b['GB']:.2f}",
    )


def frames(shrink: float, seed: int) -> Iterator[Contest]:
    """Time whole steps: collecting, the natural gradient, the line search and the critic."""
    batch = max(round(512 / shrink), 16)

    def timed(step: Call) -> Call:
        def run() -> float:
            start = time.perf_counter()
            step()
            return time.perf_counter() - start

        return run

    agent = images.agent(batch, seed)
    peers = {"sb3-contrib's TRPO": lambda: timed(images.trpo_step(batch, seed))}
    name = f"SampledNPG.step, Nature CNN, batch {batch}"
    yield Contest(name, 0.5, timed(agent.step), peers, lambda a, b: True, patience=60)
    agent.close()
