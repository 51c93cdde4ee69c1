"""An environment for the manual: walk to the right end of a corridor."""

import gymnasium
import numpy as np


class Corridor(gymnasium.Env):
    def __init__(self, length=6):
        self.length = length
        self.observation_space = gymnasium.spaces.Box(0, length, (1,))
        self.action_space = gymnasium.spaces.Discrete(3)  # left, stay, right

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(2))
        return np.array([self.place], np.float32), {}

    def step(self, action):
        self.place += action - 1
        done = self.place == self.length
        return np.array([self.place], np.float32), -1.0, done, False, {"place": self.place}

    def action_masks(self):
        return [self.place > 0, True, True]


gymnasium.register("Corridor-v0", Corridor, max_episode_steps=50)
