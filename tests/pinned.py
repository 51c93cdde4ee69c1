"""What each release promised: its public names, and the steps that its stored runs take next.

The tests read the pins that a release made with this file. To make them, install that release and
run `python tests/pinned.py VERSION`, where VERSION is its format version. That writes
`stored/resumed<VERSION>.zip`. An archive that exists is never made again.
"""

import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from toys import built, toy

import torchnpg as npg

STORED = Path(__file__).absolute().with_name("stored")
STORED_AT, RESUMED_TO = 2, 5
NAMESPACES = [
    "command",
    "critics",
    "features",
    "functional",
    "lqr",
    "problems",
    "rules",
    "theory",
    "tracking",
]
SMALL = {"n_envs": 4, "batch_size": 64, "critic_hidden": [8], "critic_updates": 3}
SMALL_KEYS = ["env.n_envs=4", "env.batch_size=64", "++env.critic_hidden=[8]", "++env.hidden=[8]"]


def frames():
    """Return an environment that shows 6×6 images."""
    space = spaces.Box(0, 255, (6, 6, 1), np.uint8)
    return toy(
        observation_space=space,
        look=lambda self: self.np_random.integers(256, size=(6, 6, 1), dtype=np.uint8),
    )


def odd_units():
    """Return an environment with a constant action, huge bounds and tiny observations."""
    space = spaces.Box(np.array([1.0, -1e10]), np.array([1.0, 1e10]), dtype=np.float64)
    return toy(action_space=space, look=lambda self: 1e-6 * self.np_random.normal(size=1))


def float32_net(inputs, outputs):
    layers = torch.nn.Linear, torch.nn.Tanh
    return built(
        lambda: torch.nn.Sequential(layers[0](inputs, 8), layers[1](), layers[0](8, outputs))
    )


# Each run has the first format version that could store it. A command is a list of overrides, and
# a script is a function that makes its agent.
COMMANDS = {
    "table": (1, ["mdp=garnet", "tau=0.1"]),
    "network": (1, ["mdp=garnet", "policy=mlp", "policy.width=4"]),
    "noisy critic": (1, ["mdp=garnet", "critic=noisy"]),
    "cartpole": (2, ["env=cartpole", *SMALL_KEYS]),
    "known model": (2, ["env=mdp", "mdp=garnet", "env.n_envs=4", "env.batch_size=64"]),
    "pendulum": (3, ["env=pendulum", *SMALL_KEYS]),
    "ppo": (4, ["env=pendulum", "algo=ppo", "env.family=beta", *SMALL_KEYS]),
    "exact ppo": (4, ["mdp=garnet", "algo=ppo"]),
    "undiscounted": (4, ["mdp=frozenlake", "mdp.gamma=1", "mdp.horizon=7"]),
    "mujoco": (3, ["env=mujoco", "env.id=InvertedPendulum-v5", *SMALL_KEYS]),
}
SCRIPTS = {
    "float32": (
        2,
        lambda: npg.SampledNPG(float32_net(4, 2), "CartPole-v1", weighting="discounted", **SMALL),
    ),
    "images": (2, lambda: npg.SampledNPG(None, frames(), hidden=[8], **SMALL | {"batch_size": 80})),
    "odd units": (3, lambda: npg.SampledNPG(None, odd_units(), hidden=[8], **SMALL)),
    "own means": (3, lambda: npg.SampledNPG(float32_net(3, 1), "Pendulum-v1", **SMALL)),
}


def figures(folder):
    """Return the numbers that pin a run: its last parameters, and its entropy at each step."""
    run = npg.load_run(folder)
    state = run.policy_state
    parameters = torch.cat([state[key].double().flatten() for key in sorted(state)])
    thinned = parameters[:: len(parameters) // 200 + 1]
    return {"parameters": thinned.tolist(), "entropy": list(run.metrics["entropy"][1:])}


def train_script(name, steps):
    with SCRIPTS[name][1]() as agent:
        npg.train(agent, steps, name, pictures=False, progress=False, episodes=0)


def run_command(*overrides):
    command = [sys.executable, "-m", "torchnpg", *overrides, "log.pictures=false"]
    subprocess.run(command, check=True, capture_output=True)


def examples():
    """Return an object of each public class whose attributes its class does not show."""
    mdp = npg.problems.garnet(4, 2, 2)
    policy = npg.TabularPolicy(mdp)
    agent = npg.SampledNPG(None, gymnasium.make("Pendulum-v1"), **SMALL)
    problem = npg.lqr.Problem(1, 1, 1, 1, 0.9)
    neural = npg.mlp_policy(mdp, npg.features.one_hot(mdp), width=2)
    recorder = npg.Recorder(npg.NPG(policy, mdp, 0.1, 0.1), "unused")
    return {
        "MDP": mdp,
        "TabularPolicy": policy,
        "LogLinearPolicy": npg.LogLinearPolicy(mdp, torch.ones(4, 2, 1)),
        "NeuralPolicy": neural,
        "NPG": npg.NPG(policy, mdp, 0.1, 0.1),
        "Evaluation": npg.evaluate(mdp, policy(), 0.1),
        "Fisher of a table": npg.fisher(mdp, policy),
        "Fisher of a network": npg.fisher(mdp, neural),
        "SampledNPG": agent,
        "SampledNPG.policy": agent.policy,
        "Recorder": recorder,
        "lqr.Problem": problem,
        "theory.Trace": npg.theory.Trace(mdp, tau=0.1),
    }


def public_names():
    """Return each exported name with its attributes and its arguments."""

    def arguments(function):
        try:
            return [name for name in inspect.signature(function).parameters if name[0] != "_"]
        except (TypeError, ValueError):
            return []

    def ours(kind):
        return [base for base in kind.__mro__ if base.__module__.startswith("torchnpg")]

    def attributes(kind):
        names = {name for base in ours(kind) for name in vars(base)}
        if dataclasses.is_dataclass(kind):
            names |= {field.name for field in dataclasses.fields(kind)}
        return {name for name in names if name[0] != "_"}

    names = {}
    for prefix, module in [
        ("", npg),
        *((f"{x}.", getattr(npg, x)) for x in NAMESPACES if x in npg.__all__),
    ]:
        for name in module.__all__:
            value = getattr(module, name)
            is_ours = str(getattr(value, "__module__", "")).startswith("torchnpg")
            entry = names[prefix + name] = {"arguments": arguments(value) if is_ours else []}
            if is_ours and inspect.isclass(value):
                entry["attributes"] = {
                    key: arguments(member)
                    if inspect.isfunction(member := getattr(value, key, None))
                    else []
                    for key in sorted(attributes(value))
                }
    objects = {
        name: sorted(attributes(type(value)) | {key for key in vars(value) if key[0] != "_"})
        for name, value in examples().items()
    }
    return {"exports": names, "objects": objects, "tags": list(npg.tracking.METRICS)}


def make_pins(version):
    archive = STORED / f"resumed{version}"
    if archive.with_suffix(".zip").exists():
        sys.exit(f"{archive}.zip exists, and is never made again")
    commands = {name: own for name, (first, own) in COMMANDS.items() if first <= version}
    scripts = [name for name, (first, _) in SCRIPTS.items() if first <= version]
    with tempfile.TemporaryDirectory() as stored, tempfile.TemporaryDirectory() as resumed:
        with chdir(stored):
            for name, overrides in commands.items():
                run_command(*overrides, f"steps={STORED_AT}", f"hydra.run.dir='{name}'")
            for name in scripts:
                train_script(name, STORED_AT)
            carried = []
            if version == 3:  # runs of version 2 to which version 3 has added a step
                shutil.unpack_archive(STORED / "resumed2.zip", "older")
                carried = ["cartpole", "float32"]
                with chdir("older"):
                    run_command("resume=cartpole", f"steps={STORED_AT + 1}")
                    train_script("float32", STORED_AT + 1)
                for path in Path("older").iterdir():
                    if path.name not in carried:
                        shutil.rmtree(path) if path.is_dir() else path.unlink()
            for extra in [*Path().rglob(".hydra"), *Path().rglob("events.*")]:
                shutil.rmtree(extra) if extra.is_dir() else extra.unlink()
        shutil.copytree(stored, resumed, dirs_exist_ok=True)
        pins = {}
        for name in [*commands, *scripts, *(f"older/{name}" for name in carried)]:
            path = Path(resumed, name)
            with chdir(path.parent):
                if path.name in COMMANDS:
                    run_command(f"resume={path.name}", f"steps={RESUMED_TO}")
                else:
                    train_script(path.name, RESUMED_TO)
            pins[name] = figures(path)
        Path(stored, "figures.json").write_text(json.dumps(pins))
        if version >= 3:
            Path(stored, "names.json").write_text(json.dumps(public_names()))
        shutil.make_archive(str(archive), "zip", stored)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    make_pins(int(sys.argv[1]))
