"""Objects that each release pickled whole, with the numbers that they gave after loading.

To make the pins of a release, install it and run `python tests/pickled.py VERSION`, where VERSION
is its format version. That writes `stored/pickled<VERSION>.zip`, which is never made again.
"""

import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchnpg as npg

STORED = Path(__file__).absolute().with_name("stored")
BATCH = torch.linspace(-1, 1, 24).view(6, 4).sin()


def garnet(**options):
    return npg.problems.garnet(5, 3, 2, **options)


def table(mdp):
    return npg.TabularPolicy(mdp, mdp.r)


def log_linear(mdp):
    return npg.LogLinearPolicy(mdp, np.random.default_rng(0).normal(size=(*mdp.mask.shape, 4)))


def perceptron(mdp):
    return npg.mlp_policy(mdp, npg.features.one_hot(mdp), width=3)


def stepped(kind, make_policy, *arguments, mdp=None, **options):
    mdp = mdp or garnet()
    optimizer = kind(make_policy(mdp), mdp, *arguments, **options)
    optimizer.step()
    return optimizer


def own_step(optimizer):
    optimizer.zero_grad()
    optimizer.net(BATCH).log_softmax(1)[:, 0].mean().backward()
    return optimizer.step(BATCH)


def own_loop(**options):
    net = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2))
    optimizer = npg.NaturalGradient(net, **options)
    own_step(optimizer)
    return optimizer


def agent(env, **options):
    small = {"n_envs": 2, "batch_size": 16, "hidden": [4], "critic_hidden": [4]}
    made = npg.SampledNPG(None, env, **small, **options)
    made.step()
    return made


def tokens():
    return npg.problems.random_tokens(3, 2)


def checks_of_a_batch():
    net = nn.Linear(4, 2).double()
    return npg.theory.check_batch(net, BATCH, fisher=npg.module_fisher(net, BATCH).to_dense())


def reinforce(batch):
    return -(batch.rewards[:, None] * batch.log_probs * batch.mask).sum(1).mean()


OBJECTS = {
    "sparse model": lambda: garnet(sparse=True),
    "dense model": lambda: garnet(sparse=False),
    "grid": lambda: npg.problems.gridworld(3),
    "horizon": lambda: garnet(gamma=1).with_horizon(3),
    "tokens": tokens,
    "table": lambda: table(garnet()),
    "log-linear": lambda: stepped(npg.NPG, log_linear, 0.1, 0.3).policy,
    "perceptron": lambda: perceptron(garnet()),
    "transformer": lambda: npg.transformer_policy(tokens(), width=4),
    "NPG": lambda: stepped(npg.NPG, table, 0.1, 0.3),
    "NPG, log-linear": lambda: stepped(npg.NPG, log_linear, 0.1, 0.3),
    "NPG, perceptron": lambda: stepped(npg.NPG, perceptron, 0.1, 0.3, "auto", 0.02),
    "NPG, pinv": lambda: stepped(npg.NPG, table, 1.0, 0.05, solver="pinv"),
    "NPG, reference": lambda: stepped(npg.NPG, table, 0.1, 0.3, reference="uniform"),
    "NPG, noisy": lambda: stepped(npg.NPG, table, 0.1, 0.3, critic=npg.critics.Noisy(0.1)),
    "NPG, episodes": lambda: stepped(npg.NPG, table, 0.1, 1, mdp=garnet(gamma=1).with_horizon(3)),
    "closed form": lambda: stepped(npg.ClosedFormNPG, table, 0.1, 0.3),
    "SPI": lambda: stepped(npg.SoftPolicyIteration, table, 0.1),
    "CPI": lambda: stepped(npg.ConservativePolicyIteration, table, 0.1, 0.5),
    "value iteration": lambda: stepped(npg.SoftValueIteration, table, 0.1),
    "policy gradient": lambda: stepped(npg.PolicyGradient, log_linear, 0.1, 0.3),
    "PPO": lambda: stepped(npg.PPO, table, 0.1),
    "own loop": own_loop,
    "own loop, auto": lambda: own_loop(damping="auto", cg_iterations=None),
    "actor": lambda: agent("CartPole-v1").policy,
    "Gaussian actor": lambda: agent("Pendulum-v1").policy,
    "agent": lambda: agent("CartPole-v1"),
    "agent on a model": lambda: agent(garnet()),
    "PPO agent": lambda: agent("Pendulum-v1", rule=npg.rules.PPO(epochs=1)),
    "schedule": lambda: npg.Anneal(1.0, 0.1, 5),
    "solution": lambda: npg.solve(garnet(), 0.1),
    "solve": lambda: npg.natural_gradient(garnet(), table(garnet()), 0.1),
    "F of a table": lambda: npg.fisher(garnet(), table(garnet()), samples=50),
    "F of a network": lambda: npg.module_fisher(nn.Linear(4, 2), BATCH),
    "own step": lambda: own_step(own_loop(certify=True)),
    "sampled step": lambda: agent("CartPole-v1").step(),
    "derivation": lambda: npg.theory.derivation(garnet(), table(garnet()), 0.1),
    "checks of a batch": checks_of_a_batch,
    "checks of a loss": lambda: npg.theory.check_loss(reinforce, tau=0.0),
    "LQR": lambda: npg.lqr.Problem(1, 1, 1, 1, 0.9),
}


def figures(loaded):
    """Use an object as its owner would, and return the numbers that it gives."""
    kinds = [kind.__name__ for kind in type(loaded).__mro__]
    if "MDP" in kinds:
        return npg.solve(loaded, 0.1).v
    if "Policy" in kinds:
        return loaded().exp()
    if "Actor" in kinds:
        return torch.cat([p.flatten() for p in loaded.parameters()])
    if "NaturalGradient" in kinds:
        return own_step(loaded).cg.direction
    if "PolicyOptimizer" in kinds or "SampledNPG" in kinds:
        loaded.step()
        return figures(loaded.policy)
    if "Fisher" in kinds:
        return loaded.solve(loaded.to_dense()[0], damping=0.1).direction
    if "Solution" in kinds:
        return loaded.v
    if "CGResult" in kinds:
        return loaded.direction
    return repr(loaded)


def as_plain(value):
    return value if isinstance(value, str) else value.detach().flatten().tolist()


def make_pins(version):
    pins = {}
    with zipfile.ZipFile(STORED / f"pickled{version}.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for name, make in OBJECTS.items():
            torch.manual_seed(0)
            try:
                data = pickle.dumps(make())
                pins[name] = as_plain(figures(pickle.loads(data)))
            except (AttributeError, TypeError, ValueError, RuntimeError, pickle.PickleError) as e:
                print(f"this release cannot make, pickle or load {name}: {e}")
            else:
                archive.writestr(f"{name}.pickle", data)
        archive.writestr("figures.json", json.dumps(pins))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    make_pins(int(sys.argv[1]))
