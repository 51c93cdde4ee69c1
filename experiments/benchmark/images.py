"""The Nature CNN on stacks of frames, for us and for sb3-contrib's TRPO."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from torch import nn

import torchnpg as npg

_N_ENVS = 8
_CG_STEPS = 10
_ACTIONS = 6


class Frames(gymnasium.Env):
    """Noise that costs nothing to make, so that the time is the learner's."""

    observation_space = gymnasium.spaces.Box(0, 255, (4, 84, 84), np.uint8)
    action_space = gymnasium.spaces.Discrete(_ACTIONS)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        if seed is not None or not hasattr(self, "frames"):
            self.frames = self.np_random.integers(256, size=(68, 84, 84), dtype=np.uint8)
        self.time = 0
        return self.frames[:4], {}

    def step(self, action: Any) -> Any:
        reward = float(action == self.frames[self.time, 0, 0] % _ACTIONS)
        self.time = self.time + 1
        return self.frames[self.time : self.time + 4], reward, self.time == 64, False, {}


def nature_cnn(outputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(4, 32, 8, 4), nn.ReLU(), nn.Conv2d(32, 64, 4, 2), nn.ReLU()),
        *(nn.Conv2d(64, 64, 3), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(3136, 512), nn.ReLU(), nn.Linear(512, outputs)),
    )


def agent(batch: int, seed: int) -> npg.SampledNPG:
    """With the critic that it has by default."""
    sizes: Any = {"n_envs": _N_ENVS, "batch_size": batch, "cg_iterations": _CG_STEPS}
    return npg.SampledNPG(nature_cnn(_ACTIONS), Frames, damping=0.1, seed=seed, **sizes)


def trpo_step(batch: int, seed: int) -> Callable[[], Any]:
    """With its defaults, but for the batch and the steps of CG."""
    from sb3_contrib import TRPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.logger import Logger

    sizes: Any = {
        "n_steps": batch // _N_ENVS,
        "batch_size": min(batch, 128),
        "cg_max_steps": _CG_STEPS,
    }
    model = TRPO("CnnPolicy", make_vec_env(Frames, _N_ENVS, seed), device="cpu", **sizes)
    model.set_logger(Logger(None, []))
    return lambda: model.learn(batch, reset_num_timesteps=False)
