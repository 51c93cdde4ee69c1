"""Exact NPG beside the plain gradient, on a linear-quadratic problem."""

import math
from pathlib import Path
from typing import Any

import torch

import torchnpg as npg
from torchnpg import lqr
from torchnpg.command import Config
from torchnpg.tracking import panels, positive, table

from .options import regularized, steps_of, uses
from .results import GAP, Results, log_axis

_TAGS = ("value", "error/value", "kl/to_optimal")


@uses("tau", "steps", "eta")
def run(config: Config, folder: Path, problem: Any, rates: list[float]) -> bool:
    """Run both from the gain 0 and σ = 1. `rates` are the step sizes of the plain gradient."""
    problem = problem if isinstance(problem, lqr.Problem) else lqr.Problem(**problem)
    tau = regularized(config.tau)
    steps = steps_of(config.steps)
    results = Results(folder, "lqr")
    best = lqr.solve(problem, tau)
    optimum = lqr.evaluate(problem, best.gain, best.log_std, tau)
    first = lqr.evaluate(problem, 0 * best.gain, 0 * best.log_std, tau)
    eta = safe_step(problem, first, tau) if config.eta is None else config.eta
    name = "NPG" if config.eta is None else f"NPG, eta = {eta:g}"
    methods = {name: ("direction", config.eta)}
    methods |= {f"gradient, eta = {rate:g}": ("gradient", rate) for rate in rates}
    figure, axes = panels(1, 2, size=(5.2, 4.6))
    rows = []
    distance = 0.0
    for method, (along, size) in methods.items():
        path = _ascend(problem, first, tau, along, size, steps)
        if along == "direction":
            distance = max(_from_the_closed_form(problem, now, tau) for now in path)
        metrics = [(now.value, best.value - now.value, optimum.kl(now)) for now in path]
        columns = dict(zip(_TAGS, torch.tensor(metrics, dtype=torch.float64).T, strict=True))
        results.add(method, columns)
        for ax, tag in zip(axes, _TAGS[1:], strict=True):
            ax.plot(positive(columns[tag]), label=method)
        ending = "" if len(path) > steps else f"unstable at step {len(path)}"
        rows.append([method, *(columns[tag][-1].item() for tag in _TAGS[1:]), ending])
    print(table(["method", "value gap", "KL to the optimum", ""], rows))

    print(f"F^+ grad V, by module_fisher and autograd, is within {distance:.1e} of the closed form")
    log_axis(axes[0], "step", GAP, "Value gap", floor=1e-14)
    log_axis(axes[1], "step", "KL(π* ‖ π)", "KL to the optimum", floor=1e-14)
    results.finish(figure)
    return distance <= 1e-8


def safe_step(problem: lqr.Problem, now: lqr.Evaluation, tau: float) -> float:
    """Return half of the step at which the gain's stiffest direction reaches its greedy value.

    It is the counterpart of η = (1 − γ)/(2τ), and equals it at the optimum if H is diagonal.
    """
    sigma = now.log_std.exp()
    stiffest = torch.linalg.eigvalsh(sigma[:, None] * now.H * sigma)[-1].item()
    return (1 - problem.gamma) / (2 * max(2 * stiffest, tau))


def _ascend(
    problem: lqr.Problem, now: lqr.Evaluation, tau: float, along: str, eta: Any, steps: int
) -> list[lqr.Evaluation]:
    """Take the steps, and stop early if the gain becomes unstable."""
    path = [now]
    for _ in range(steps):
        change = (safe_step(problem, now, tau) if eta is None else eta) * getattr(now, along)
        of_gain, of_scale = change.split([now.gain.numel(), len(now.log_std)])
        gain = now.gain + of_gain.view_as(now.gain)
        log_std = now.log_std + of_scale
        if not (log_std.abs().max() < 300 and problem.radius(gain) < 1):
            break
        now = lqr.evaluate(problem, gain, log_std, tau)
        path.append(now)
    return path


class _Policy(torch.nn.Module):
    def __init__(self, now: lqr.Evaluation) -> None:
        super().__init__()
        self.gain, self.log_std = (torch.nn.Parameter(x.clone()) for x in (now.gain, now.log_std))

    def forward(self, states: torch.Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(states @ self.gain.T, self.log_std.exp())


def _from_the_closed_form(problem: lqr.Problem, now: lqr.Evaluation, tau: float) -> float:
    """F is linear in E[xxᵀ], so any states with the second moment X give it exactly."""
    policy = _Policy(now)
    values, vectors = torch.linalg.eigh(now.X)
    F = npg.module_fisher(policy, (vectors * (len(values) * values.clamp(min=0)).sqrt()).T)
    value = lqr.evaluate(problem, policy.gain, policy.log_std, tau).value
    g = torch.cat([x.flatten() for x in torch.autograd.grad(value, list(policy.parameters()))])
    error = (F.solve(g).direction - now.direction).norm().item()
    return error / max(now.direction.norm().item(), 1.0) if math.isfinite(error) else math.inf
