"""Many small runs as one batch, beside the same in JAX."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg import functional as fn

from . import in_jax
from .contest import Contest, close

_GAMMA = 0.9
_TAU = 0.1
_ETA = 0.5
_AT_ONCE = 2**20  # entries of P. Each part of the batch runs to its end, and so stays in the cache.


def through_f(P: Tensor, r: Tensor, steps: int) -> Tensor:
    """These are the parts of `npg_step`, with what does not change taken out of the loop."""
    kernel = fn.BatchKernel(P, is_normalized=True)
    r = fn.rows_last(r)
    rho = r.new_full(r.shape[1:2], 1 / r.shape[1])
    theta = torch.zeros_like(r)
    for _ in range(steps):
        log_pi = fn.log_softmax(theta)
        solver = kernel.solver(log_pi.exp(), _GAMMA)
        q = fn.action_values(kernel, r, fn.state_values(solver, r, log_pi, tau=_TAU), gamma=_GAMMA)
        d = fn.visitation(solver, rho, gamma=_GAMMA)
        target = fn.advantage(q, log_pi, tau=_TAU) / (1 - _GAMMA)
        theta += _ETA * fn.tabular_natural_gradient(log_pi, d, target).direction
    return fn.log_softmax(theta)


def by_npg_step(P: Tensor, r: Tensor, steps: int) -> Tensor:
    theta = torch.zeros_like(r)
    for _ in range(steps):
        theta = fn.npg_step(P, r, theta, gamma=_GAMMA, tau=_TAU, eta=_ETA)
    return fn.log_softmax(theta)


def closed_form(P: Tensor, r: Tensor, steps: int) -> Tensor:
    """As in JAX, neither the visitation nor the advantage is computed."""
    kernel = fn.BatchKernel(P, is_normalized=True)
    r = fn.rows_last(r)
    log_pi = fn.log_softmax(torch.zeros_like(r))
    for _ in range(steps):
        v = fn.state_values(kernel.solver(log_pi.exp(), _GAMMA), r, log_pi, tau=_TAU)
        q = fn.action_values(kernel, r, v, gamma=_GAMMA)
        log_pi = fn.closed_form_update(log_pi, q, gamma=_GAMMA, tau=_TAU, eta=_ETA)
    return log_pi


def models(count: int, S: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(S), (count, S, 5)), rng.random((count, S, 5))


def as_study(mdps: list[npg.MDP], steps: int) -> np.ndarray:
    study = npg.study(mdps, steps, tau=_TAU, eta=_ETA, progress=False)
    return study.metrics["value"][:, 0, 0, -1]


def _contests(count: int, S: int, steps: int, seed: int) -> Iterator[Contest]:
    arrays = models(count, S, seed)
    P, r = map(torch.from_numpy, arrays)
    parts = -(-P.numel() // _AT_ONCE)
    jax = partial(in_jax.runs, *arrays, _GAMMA, _TAU, _ETA, steps)
    what = f"{count:,} models of {S} states, {steps} steps"

    @torch.inference_mode()
    def ours(run: Callable[[Tensor, Tensor, int], Tensor]) -> Tensor:
        return torch.cat([run(*x, steps) for x in zip(P.chunk(parts), r.chunk(parts), strict=True)])

    def has_the_values(values: np.ndarray, log_pi: np.ndarray) -> bool:
        theirs = fn.evaluate(P, r, torch.tensor(log_pi), gamma=_GAMMA, tau=_TAU).value
        return close(values, theirs, 1e-9)

    agree = partial(close, tolerance=1e-9)
    loops = {"the closed form": closed_form, "through F": through_f, "npg_step": by_npg_step}
    for name, run in loops.items():
        peers = {"JAX": partial(jax, run is not closed_form)}
        yield Contest(f"{what}: {name}", 1.0, partial(ours, run), peers, agree, patience=40)
    mdps = [npg.MDP(*model, _GAMMA) for model in zip(*arrays, strict=True)]
    study = partial(as_study, mdps, steps)
    peers = {"JAX's bare loop through F": partial(jax, True)}
    yield Contest(f"{what}: a study", 1.5, study, peers, has_the_values, patience=40)


def beside_jax(shrink: float, seed: int) -> Iterator[Contest]:
    """The targets are for 20 states. The other sizes are there to be reported."""
    steps = max(round(200 / shrink), 2)
    for count, S in ((1000, 20), (1000, 5), (20, 200)):
        yield from _contests(max(round(count / shrink), 2), S, steps, seed)


def scaling(shrink: float, seed: int) -> Iterator[Contest]:
    count = max(round(1000 / shrink), 2)
    mdps = [npg.MDP(*x, _GAMMA) for x in zip(*models(10 * count, 20, seed), strict=True)]
    fewer = {"a tenth of them": lambda: partial(as_study, mdps[:count], 20)}
    yield Contest(
        f"a study of {len(mdps):,} models, 20 steps",
        11.0,
        partial(as_study, mdps, 20),
        fewer,
        lambda many, few: close(many[:count], few, 1e-9),
    )
