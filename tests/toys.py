"""Small environments with the habits that users' own have, and agents that are quick to make."""

import copy

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

import torchnpg as npg

SMALL = {"n_envs": 4, "batch_size": 64, "critic_hidden": [8], "critic_updates": 3}


def small(env, net=None, **options):
    own = SMALL | ({"hidden": [8]} if net is None else {})
    own = {key: x for key, x in own.items() if not (key == "critic_hidden" and "critic" in options)}
    return npg.SampledNPG(net, env, **own | options)


def trained(agent, steps):
    for _ in range(steps):
        agent.step()
    return agent


def built(make, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return make()


def everything(agent):
    return copy.deepcopy({"policy": agent.policy.state_dict(), "agent": agent.state_dict()})


def same(a, b):
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list):
        return len(a) == len(b) and all(map(same, a, b))
    return torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b


class Toy(gymnasium.Env):
    """Episodes of `length` steps. It sees a number drawn at random, and is paid its action."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Discrete(2)

    def __init__(self, length=4):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.look(), self.info()

    def step(self, action):
        assert action in self.action_space
        reward, self.t = self.pay(action), self.t + 1
        return self.look(), reward, self.t == self.length, False, self.info()

    def look(self):
        self.x = self.np_random.normal(size=1)
        return self.x.copy()

    def pay(self, action):
        return float(np.sum(action))

    def info(self):
        return {}


def toy(**members):
    """A `Toy` with some members replaced."""
    return type("Toy", (Toy,), members)
