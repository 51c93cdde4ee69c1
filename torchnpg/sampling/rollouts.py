"""Running a policy in a stream, for a batch to learn from."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from torchnpg.policies.families import Family
from torchnpg.sampling.environments.stream import Stream


class Behaviour(Protocol):
    """The policy that acts in a stream."""

    def __call__(self, obs: np.ndarray, mask: np.ndarray) -> Family:
        """Return the distributions at the stream's encoded observations and action masks."""

    def for_env(self, samples: np.ndarray) -> np.ndarray:
        """Return the actions that the environment takes for samples of those distributions."""


@dataclass(frozen=True)
class Batch:
    """N transitions, ordered by step and then by sub-environment.

    Attributes:
        grid: [steps, sub-environments], True at the N places that hold a transition.
        policy: the action distributions that the actions were drawn from.
        actions: their samples, flat, before any bijection or bound was applied.
        time: the number of steps since the episode began.
        ended: terminated, truncated, or cut to stagger the sub-environments.
        returns, lengths: those of the episodes that came to their end.
    """

    grid: np.ndarray
    policy: Family
    obs: np.ndarray
    mask: np.ndarray
    actions: np.ndarray
    time: np.ndarray
    rewards: np.ndarray
    next_obs: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


def collect(
    stream: Stream, behaviour: Behaviour, steps: int, rng: np.random.Generator, once: bool = False
) -> Batch:
    """Take `steps` steps in every sub-environment. With `once`, keep only its first episode."""
    grid: list[np.ndarray] = []
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    live = np.ones(stream.count, bool)
    while len(grid) < steps and live.any():
        obs = stream.obs
        mask = stream.allowed()
        time = stream.time
        policy = behaviour(obs, mask)
        actions = policy.sample(rng)
        step = stream.step(behaviour.for_env(actions))
        transitions = {
            "policy": policy.z.cpu().numpy(),
            "obs": obs,
            "mask": mask,
            "actions": actions,
            "time": time,
            "rewards": step.reward,
            "next_obs": step.next_obs,
            "terminated": step.terminated,
            "ended": step.ended,
        }
        kept = step.valid & live
        grid.append(kept)
        is_whole = kept.all()
        for name, values in transitions.items():
            columns[name].append(values if is_whole else values[kept])
        columns["returns"].append(step.returns[live[step.finished]])
        columns["lengths"].append(step.lengths[live[step.finished]])
        if once:
            live = live & ~step.ended
    arrays = {name: np.concatenate(pieces) for name, pieces in columns.items()}
    acted = type(policy)(torch.from_numpy(arrays.pop("policy")))
    return Batch(np.stack(grid), acted, **arrays)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 2**20))  # A sub-environment adds its index to this int32.
