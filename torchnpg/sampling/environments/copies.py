"""Single environments, stepped in turn.

Each episode is seeded, and its actions are noted. That is all that a seeded episode depends on, so
one whose state cannot be saved is restored by playing it again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchnpg.sampling.environments import identity, wrappers
from torchnpg.sampling.environments.backend import Backend, View
from torchnpg.sampling.environments.boundary import Boundary, Outcome

_LONGEST = 100_000  # actions kept for one episode


class Copy:
    """One environment and its episode under way.

    Args:
        limit: truncate episodes here.
        generators: random generators of its own, which are seeded with each episode.
    """

    def __init__(self, env: Any, limit: int | None, generators: Sequence[Any] = ()) -> None:
        self.env, self.limit, self.generators = env, limit, generators
        self.masks = wrappers.method_of(env, "action_masks")
        self.beneath = wrappers.beneath_reward_normaliser(env)
        self.normalisers = wrappers.Normalisers([env])
        self.seed = self.episode = self.time = 0
        self.actions: list[Any] | None = []
        self.statistics: wrappers.Statistics = {}  # as they were before the episode

    def begin(self, boundary: Boundary, bits: int) -> tuple[Any, Any]:
        self.actions, self.time, self.statistics = [], 0, self.normalisers.read()
        sequence = np.random.SeedSequence([self.seed, self.episode])
        seed, *others = sequence.generate_state(1 + len(self.generators)).tolist()
        for generator, own in zip(self.generators, others, strict=True):
            identity.reseed(generator, own)
        observation, info = boundary.call(self.env, "reset", seed=seed % 2**bits)
        return observation, boundary.mask(observation, info, self.masks)

    def step(self, boundary: Boundary, action: Any) -> tuple[Any, Any, float, float, bool, bool]:
        """The observation, `info`, the reward, the raw reward, and the two flags."""
        self.time += 1
        if self.time > _LONGEST:
            self.actions = None
        elif self.actions is not None:
            self.actions.append(action)
        action, heard = boundary.actions.one(action), list[float]()
        if self.beneath is None:
            found = boundary.call(self.env, "step", action)
        else:

            def listen(result: Any) -> Any:
                heard.append(boundary.number(result[1], "reward"))
                return result

            with wrappers.overheard(self.beneath, listen):
                found = boundary.call(self.env, "step", action)
        observation, reward, terminated, truncated, info = found
        reward = boundary.number(reward, "reward")
        truncated = boundary.number(truncated, "truncated") or self.time == self.limit
        flags = bool(boundary.number(terminated, "terminated")), bool(truncated)
        return observation, info, reward, sum(heard) if heard else reward, *flags


class Copies(Backend):
    def __init__(self, copies: list[Copy], boundary: Boundary) -> None:
        self.copies, self.boundary, self.count = copies, boundary, len(copies)
        self.limit = copies[0].limit or wrappers.time_limit(copies[0].env)
        self.normalisers = wrappers.Normalisers([copy.env for copy in copies])

    def reset(self, seed: int) -> View:
        for i, copy in enumerate(self.copies):
            copy.seed, copy.episode = seed + i, -1
        everyone = np.ones(self.count, bool)
        self.restart(everyone, everyone, view := self.blank())
        return view

    def step(self, actions: np.ndarray, wanted: np.ndarray) -> Outcome:
        boundary, (codes, mask), scalars = self.boundary, self.blank(), np.zeros((self.count, 4))
        for i in wanted.nonzero()[0].tolist():
            copy = self.copies[i]
            observation, info, *own = copy.step(boundary, actions[i])
            boundary.layout.write(observation, codes[i])  # before a reset can overwrite it
            boundary.watch(info)
            scalars[i] = own
            if not (own[2] or own[3]):
                mask[i] = boundary.mask(observation, info, copy.masks)
        boundary.layout.require_valid(codes)
        reward, raw, terminated, truncated = scalars.T
        return Outcome(codes, mask, reward, raw, terminated > 0, truncated > 0, wanted)

    def restart(self, ended: np.ndarray, cut: np.ndarray, view: View) -> None:
        codes, mask = view
        for i in (ended | cut).nonzero()[0].tolist():
            self.copies[i].episode += 1
            observation, mask[i] = self.copies[i].begin(self.boundary, self.seed_bits)
            self.boundary.layout.write(observation, codes[i])
        self.boundary.layout.require_valid(codes)

    def state_dict(self) -> dict[str, Any]:
        episodes = [
            {
                "seed": copy.seed,
                "episode": copy.episode,
                "actions": None
                if copy.actions is None
                else torch.from_numpy(np.array(copy.actions)),
                "statistics": copy.statistics,
            }
            for copy in self.copies
        ]
        return {"episodes": episodes}

    def restore(self, state: dict[str, Any]) -> View | None:
        if "episodes" not in state or any(own["actions"] is None for own in state["episodes"]):
            return None
        boundary, (codes, mask), earned = self.boundary, self.blank(), np.zeros(self.count)
        for i, (copy, episode) in enumerate(zip(self.copies, state["episodes"], strict=True)):
            copy.seed, copy.episode = episode["seed"], episode["episode"]
            if episode.get("statistics"):
                copy.normalisers.impose(episode["statistics"])
            observation, mask[i] = copy.begin(boundary, self.seed_bits)
            for action in episode["actions"].numpy():
                observation, info, _, raw, *ends = copy.step(boundary, action)
                if any(ends):
                    return None
                mask[i], earned[i] = boundary.mask(observation, info, copy.masks), earned[i] + raw
            boundary.layout.write(observation, codes[i])
        then, now = (boundary.layout.values(x) for x in (state["codes"], torch.from_numpy(codes)))
        same = torch.equal(then, now) and np.array_equal(earned, state["earned"].numpy())
        return (codes, mask) if same else None

    def close(self) -> None:
        for copy in self.copies:
            copy.env.close()
