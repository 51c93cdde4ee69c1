"""Single environments, stepped in turn.

Each episode is seeded, and its actions are recorded. A seeded episode depends on nothing else, so
an environment whose state cannot be saved is restored by playing the episode again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchnpg.sampling.environments import identity, wrappers
from torchnpg.sampling.environments.backend import Backend, View
from torchnpg.sampling.environments.boundary import Boundary, EnvStep

_LONGEST = 100_000  # actions kept for one episode


class SubEnv:
    """One environment and its episode under way.

    Args:
        limit: truncate episodes here.
        generators: random generators of its own, which are seeded with each episode.
    """

    def __init__(self, env: Any, limit: int | None, generators: Sequence[Any] = ()) -> None:
        self.env = env
        self.limit = limit
        self.generators = generators
        self.masks = wrappers.method_of(env, "action_masks")
        self.reward_normaliser = wrappers.reward_normaliser(env)
        self.normalisers = wrappers.Normalisers([env])
        self.seed = self.episode = self.time = 0
        self.actions: list[Any] | None = []
        # The state of the normalising wrappers, as it was before the episode.
        self.statistics: wrappers.Statistics = {}
        self.discounted_returns: list[Any] = []

    def begin(self, boundary: Boundary, bits: int) -> tuple[Any, Any]:
        self.actions = []
        self.time = 0
        self.statistics = self.normalisers.read()
        self.discounted_returns = self.normalisers.discounted_returns()
        sequence = np.random.SeedSequence([self.seed, self.episode])
        seed, *others = sequence.generate_state(1 + len(self.generators)).tolist()
        for generator, other_seed in zip(self.generators, others, strict=True):
            identity.reseed(generator, other_seed)
        observation, info = boundary.call(self.env, "reset", seed=seed % 2**bits)
        return observation, boundary.mask(observation, info, self.masks)

    def step(self, boundary: Boundary, action: Any) -> tuple[Any, Any, float, float, bool, bool]:
        """Step one environment.

        It returns the observation, `info`, the reward, the raw reward, `terminated` and
        `truncated`.
        """
        self.time += 1
        if self.time > _LONGEST:
            self.actions = None
        elif self.actions is not None:
            self.actions.append(action)
        action = boundary.actions.one(action)
        raw_rewards: list[float] = []

        def record(result: Any) -> Any:
            raw_rewards.append(boundary.number(result[1], "reward"))
            return result

        if self.reward_normaliser is None:
            result = boundary.call(self.env, "step", action)
        else:
            with wrappers.step_hook_beneath(self.reward_normaliser, record):
                result = boundary.call(self.env, "step", action)
        observation, reward, terminated, truncated, info = result
        reward = boundary.number(reward, "reward")
        terminated = boundary.flag(terminated, "terminated")
        truncated = boundary.flag(truncated, "truncated") or self.time == self.limit
        raw_reward = sum(raw_rewards) if raw_rewards else reward
        return observation, info, reward, raw_reward, terminated, truncated


class SubEnvs(Backend):
    def __init__(self, sub_envs: list[SubEnv], boundary: Boundary) -> None:
        self.sub_envs = sub_envs
        self.boundary = boundary
        self.count = len(sub_envs)
        self.limit = sub_envs[0].limit or wrappers.time_limit(sub_envs[0].env)
        self.normalisers = wrappers.Normalisers([sub_env.env for sub_env in sub_envs])

    def reset(self, seed: int) -> View:
        for i, sub_env in enumerate(self.sub_envs):
            sub_env.seed = seed + i
            sub_env.episode = -1
        everyone = np.ones(self.count, bool)
        view = self.blank()
        self.restart(everyone, everyone, view)
        return view

    def step(self, actions: np.ndarray, wanted: np.ndarray) -> EnvStep:
        boundary = self.boundary
        scalars = np.zeros((self.count, 4))
        obs, mask = self.blank()
        for i in wanted.nonzero()[0].tolist():
            sub_env = self.sub_envs[i]
            observation, info, reward, raw, terminated, truncated = sub_env.step(
                boundary, actions[i]
            )
            boundary.layout.write(observation, obs[i])  # before a reset can overwrite it
            boundary.watch(info)
            scalars[i] = reward, raw, terminated, truncated
            if not (terminated or truncated):
                mask[i] = boundary.mask(observation, info, sub_env.masks)
        boundary.layout.require_valid(obs)
        if any(sub_env.actions is None for sub_env in self.sub_envs):
            self.is_replayable = False
        rewards, raw_rewards, terminations, truncations = scalars.T
        return EnvStep(obs, mask, rewards, raw_rewards, terminations > 0, truncations > 0, wanted)

    def restart(self, ended: np.ndarray, cut: np.ndarray, view: View) -> None:
        obs, mask = view
        for i in (ended | cut).nonzero()[0].tolist():
            self.sub_envs[i].episode += 1
            observation, mask[i] = self.sub_envs[i].begin(self.boundary, self.seed_bits)
            self.boundary.layout.write(observation, obs[i])
        self.boundary.layout.require_valid(obs)

    def state_dict(self) -> dict[str, Any]:
        episodes = [
            {
                "seed": sub_env.seed,
                "episode": sub_env.episode,
                "actions": None
                if sub_env.actions is None
                else torch.from_numpy(np.array(sub_env.actions)),
                "statistics": sub_env.statistics,
                "discounted_returns": sub_env.discounted_returns,
            }
            for sub_env in self.sub_envs
        ]
        return {"episodes": episodes}

    def restore(self, state: dict[str, Any]) -> View | None:
        if "episodes" not in state or any(
            episode["actions"] is None for episode in state["episodes"]
        ):
            return None
        boundary = self.boundary
        episode_return = np.zeros(self.count)
        obs, mask = self.blank()
        for i, (sub_env, episode) in enumerate(zip(self.sub_envs, state["episodes"], strict=True)):
            sub_env.seed = episode["seed"]
            sub_env.episode = episode["episode"]
            if episode["statistics"]:
                sub_env.normalisers.impose(episode["statistics"])
                sub_env.normalisers.set_discounted_returns(episode["discounted_returns"])
            observation, mask[i] = sub_env.begin(boundary, self.seed_bits)
            for action in episode["actions"].numpy():
                observation, info, _, raw, *ends = sub_env.step(boundary, action)
                if any(ends):
                    return None
                mask[i] = boundary.mask(observation, info, sub_env.masks)
                episode_return[i] += raw
            boundary.layout.write(observation, obs[i])
        then, now = (boundary.layout.values(x) for x in (state["obs"], torch.from_numpy(obs)))
        same = torch.equal(then, now) and np.array_equal(
            episode_return, state["episode_return"].numpy()
        )
        return (obs, mask) if same else None

    def close(self) -> None:
        for sub_env in self.sub_envs:
            sub_env.env.close()
