"""Running a policy in a stream, for a batch to learn from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torchnpg.policies.families import Samplable
from torchnpg.sampling.environments.stream import Stream

Behaviour = Callable[[np.ndarray, np.ndarray], Samplable]  # from codes and masks


@dataclass(frozen=True)
class Batch:
    """N transitions, ordered by step and then by copy.

    Attributes:
        grid: [steps, copies], True at the N places that hold a transition.
        policy: the distributions that acted.
        actions: [N, G], as they were drawn: before any bound was applied.
        time: the number of steps since the episode began.
        ended: terminated, truncated or cut.
        returns, lengths: those of the episodes that came to their end.
    """

    grid: np.ndarray
    policy: Samplable
    codes: np.ndarray
    mask: np.ndarray
    actions: np.ndarray
    time: np.ndarray
    rewards: np.ndarray
    following: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


def collect(
    stream: Stream, behaviour: Behaviour, steps: int, rng: np.random.Generator, once: bool = False
) -> Batch:
    """`steps` steps of every copy. With `once`, only the episodes now under way are kept."""
    grid: list[np.ndarray] = []
    rows, episodes = [], []
    live = np.ones(stream.count, bool)
    while len(grid) < steps and live.any():
        codes, mask, time = stream.codes, stream.allowed(), stream.time
        actions = (policy := behaviour(codes, mask)).draw(rng)
        step = stream.step(actions)
        grid.append(kept := step.valid & live)
        row = policy.z.cpu().numpy(), codes, mask, actions, time, step.reward, step.following
        columns = *row, step.terminated, step.ended
        rows.append(columns if kept.all() else tuple(column[kept] for column in columns))
        episodes.append((step.returns[live[step.finished]], step.lengths[live[step.finished]]))
        if once:
            live = live & ~step.ended
    z, *rest = map(np.concatenate, (*zip(*rows, strict=True), *zip(*episodes, strict=True)))
    return Batch(np.stack(grid), type(policy)(torch.from_numpy(z)), *rest)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 2**20))  # copies add their index, and some seeds are int32
