"""The work that is measured in a process of its own.

Run as a script with a function's name and its arguments, it prints one JSON line. It keeps to
names that every release has, so that an earlier one can run it too.
"""

import json
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import torchnpg as npg

Figures = dict[str, float]


def installed(release: str) -> str:
    if not Path(release, "torchnpg").expanduser().is_dir():
        raise ValueError(f"{release} holds no installed torchnpg")
    return str(Path(release).expanduser().absolute())


def measure(*arguments: object, release: str | None = None, threads: int = 0) -> Figures:
    """Run a function of this file in a new process, and add its "seconds" and its peak "GB"."""
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    if release is not None:
        environment["PYTHONPATH"] = installed(release)
    start = time.perf_counter()
    line = [sys.executable, "-P", __file__, *map(str, arguments)]
    process = subprocess.run(line, capture_output=True, text=True, check=False, env=environment)
    if process.returncode:
        raise ValueError(f"{arguments} failed: {process.stderr.strip()[-300:]}")
    return json.loads(process.stdout.splitlines()[-1]) | {"seconds": time.perf_counter() - start}


def command(*overrides: str) -> Figures:
    """Run the `torchnpg` command, and measure the wall time from each step to the next."""
    stamps = []
    register_optimizer_step_pre_hook(lambda *_: stamps.append(time.perf_counter()))
    with tempfile.TemporaryDirectory() as folder:
        sys.argv[1:] = [*overrides, f"hydra.run.dir='{folder}'", "log.progress=false"]
        runpy.run_module("torchnpg", run_name="__main__")
        value = json.loads(Path(folder, "summary.json").read_bytes())["final"]["value"]
    steps = np.diff(stamps)
    return {"step": float(steps.mean()), "early step": float(steps[:20].mean()), "value": value}


def matrix_free(states: str, width: str) -> Figures:
    mdp = npg.problems.garnet(int(states))
    policy = npg.mlp_policy(mdp, npg.features.random(mdp, 16), int(width))
    return _one_step(npg.NPG(policy, mdp, 0.01, 5.0, damping=1e-3, max_kl=0.02))


def log_linear_policy(states: int, least: float, seed: int = 0) -> tuple[npg.MDP, npg.Policy]:
    """Return a policy with 4 actions and 200 features, whose least log π is about `least`."""
    mdp = npg.problems.garnet(states, 4, 5, seed=seed)
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((states, 4, 200))
    theta = rng.standard_normal(200)
    policy = npg.LogLinearPolicy(mdp, features)
    with torch.no_grad():
        policy.theta.copy_(torch.from_numpy(theta * -least / np.ptp(features @ theta, 1).max()))
    return mdp, policy


def log_linear(states: str) -> Figures:
    """Time one log-linear step, as the quickest of five."""
    problems = (log_linear_policy(int(states), -3) for _ in range(5))
    runs = (_one_step(npg.NPG(policy, mdp, 0.01, 0.1)) for mdp, policy in problems)
    return min(runs, key=lambda figures: figures["step"])


def lake(width: int, seed: int = 0) -> tuple[npg.MDP, npg.NeuralPolicy]:
    mdp = npg.from_gymnasium("FrozenLake8x8", 0.95)
    return mdp, npg.mlp_policy(mdp, npg.features.coordinates(mdp), width, seed=seed)


def natural_gradient(width: str) -> Figures:
    """Time one natural gradient with the default solver, as the median of seven."""
    mdp, policy = lake(int(width))
    times = []
    for _ in range(7):
        start = time.perf_counter()
        result = npg.natural_gradient(mdp, policy, 0.01, damping=1e-6)
        times.append(time.perf_counter() - start)
    return {"step": float(np.median(times)), "value": result.direction.norm().item()}


def wide(states: int, actions: int, width: int, seed: int = 0) -> tuple[npg.MDP, npg.NeuralPolicy]:
    mdp = npg.problems.garnet(states, actions, 3, 0.9, seed)
    return mdp, npg.mlp_policy(mdp, npg.features.random(mdp, 16, seed), width, seed=seed)


class _LastToken(torch.nn.Module):
    def __init__(self, model: torch.nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.model(tokens, logits_to_keep=1).logits[:, -1]


def gpt2(tokens: str, solver: str, form: str) -> Figures:
    """Time a solve for a random GPT-2 of 2 layers and width 64, on 32 prompts of 8 tokens."""
    from transformers import GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    sizes: Any = {"n_positions": 8, "n_embd": 64, "n_layer": 2, "n_head": 2}
    config = GPT2Config(vocab_size=int(tokens), bos_token_id=0, eos_token_id=0, **sizes)
    net = _LastToken(GPT2LMHeadModel(config))
    prompts = torch.randint(int(tokens), (32, 8))
    log_pi = net.eval()(prompts).log_softmax(1)
    gain = log_pi.gather(1, log_pi.exp().multinomial(1))[:, 0] @ torch.randn(32) / 32
    g = torch.cat([part.flatten() for part in torch.autograd.grad(gain, list(net.parameters()))])
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = npg.module_fisher(net, prompts, form=form, solver=solver).solve(g, damping=0.01)
        times.append(time.perf_counter() - start)
    return {"step": min(times), "value": result.direction.norm().item()}


def _one_step(optimizer: npg.NPG) -> Figures:
    start = time.perf_counter()
    step = optimizer.step()
    seconds = time.perf_counter() - start
    assert step.fisher and step.cg
    return {
        "step": seconds,
        "value": optimizer.evaluate().value.item(),
        "parameters": step.fisher.shape[0],
        "iterations": step.cg.iterations,
    }


def chain(states: str) -> Figures:
    """Solve a long chain. From state s the reward starts H + 1 − s steps later, which checks it."""
    mdp = npg.problems.chain(int(states) - 2, gamma=0.9999)
    start = time.perf_counter()
    plain = npg.solve(mdp, 0.0, 1e-6)
    middle = time.perf_counter()
    soft = npg.solve(mdp, 0.01, 1e-6)
    end = time.perf_counter()
    exact = mdp.gamma ** torch.arange(mdp.n_states - 1, -1, -1, dtype=torch.float64) / (
        1 - mdp.gamma
    )
    error = max(
        (v - exact).abs().max().item() for v in (plain.v, npg.evaluate(mdp, plain.log_pi, 0.0).v)
    )
    return {
        "plain": middle - start,
        "soft": end - middle,
        "error": error,
        "bound": soft.error_bound,
    }


def csv_load(rows: str) -> Figures:
    S = int(rows) // 20
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.csv")
        with path.open("w") as file:
            file.write("state,action,next_state,probability,reward\n")
            columns = (
                rng.integers(S, size=20 * S),
                rng.dirichlet(np.ones(5), 4 * S).ravel(),
                rng.random(20 * S),
            )
            for i, (target, p, r) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
                file.write(f"s{i // 20},a{i // 5 % 4},s{target},{p!r},{r!r}\n")
        start = time.perf_counter()
        npg.load_mdp(path, 0.9)
        return {"load": time.perf_counter() - start}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(json.dumps(figures | {"GB": peak / 1e9}))
