"""Running a policy in a stream: batches to learn from, and episodes to judge it by."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchnpg.sampling.environments.stream import Stream

LogPolicy = Callable[[np.ndarray, np.ndarray], np.ndarray]  # codes, mask → log π [N, A]


@dataclass(frozen=True)
class Batch:
    """N transitions, ordered by step and then by copy.

    Attributes:
        grid: [steps, copies], True at the N places that hold a transition.
        log_pi: [N, A], the policy that acted; -inf where masked.
        time: the number of steps since the episode began.
        ended: terminated or truncated.
        returns, lengths: those of the episodes that ended.
    """

    grid: np.ndarray
    codes: np.ndarray
    log_pi: np.ndarray
    actions: np.ndarray
    time: np.ndarray
    rewards: np.ndarray
    following: np.ndarray
    terminated: np.ndarray
    ended: np.ndarray
    returns: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True, repr=False)
class Episodes:
    """The undiscounted returns, with no entropy, and the lengths of evaluation episodes.

    `cut` counts those that were stopped at the limit on their length.
    """

    returns: tuple[float, ...]
    lengths: tuple[int, ...]
    cut: int

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns))

    def __repr__(self) -> str:
        return f"Episodes({len(self.returns)} episodes, return {self.mean:.4g} ± {self.std:.2g})"


def collect(
    stream: Stream, policy: LogPolicy, steps: int, rng: np.random.Generator, once: bool = False
) -> Batch:
    """`steps` steps of every copy. With `once`, only the episodes now under way are kept."""
    grid: list[np.ndarray] = []
    rows, episodes = [], []
    live = np.ones(stream.shape[0], bool)
    while len(grid) < steps and live.any():
        codes, time = stream.codes, stream.time
        log_pi = policy(codes, stream.mask)
        actions = draw(log_pi, rng)
        step = stream.step(actions)
        grid.append(kept := step.valid & live)
        row = codes, log_pi, actions, time, step.reward, step.following, step.terminated, step.ended
        rows.append(row if kept.all() else tuple(column[kept] for column in row))
        episodes.append((step.returns[live[step.ended]], step.lengths[live[step.ended]]))
        if once:
            live = live & ~step.ended
    columns = (*zip(*rows, strict=True), *zip(*episodes, strict=True))
    return Batch(np.stack(grid), *map(np.concatenate, columns))


def play(
    stream: Stream,
    policy: LogPolicy,
    episodes: int,
    greedy: bool,
    max_steps: int,
    rng: np.random.Generator,
) -> Episodes:
    """Each copy plays one episode a round, since taking the first to end would favour the short."""
    returns: list[float] = []
    lengths: list[int] = []
    cut = 0
    while len(returns) < episodes:
        stream.reset(draw_seed(rng))
        wanted = np.arange(stream.shape[0]) < episodes - len(returns)
        live, earned, length = wanted.copy(), np.zeros(len(wanted)), np.zeros(len(wanted), np.int64)
        for _ in range(max_steps):
            log_pi = policy(stream.codes, stream.mask)
            step = stream.step(log_pi.argmax(1) if greedy else draw(log_pi, rng))
            earned += step.reward * live
            length += live
            live &= ~step.ended
            if not live.any():
                break
        returns += earned[wanted].tolist()
        lengths += length[wanted].tolist()
        cut += int(live.sum())
    if cut:
        warnings.warn(
            f"{cut} of {episodes} evaluation episodes were stopped at max_steps={max_steps}",
            stacklevel=3,
        )
    return Episodes(tuple(returns), tuple(lengths), cut)


def draw(log_pi: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One action a row, by the Gumbel-max trick, which cannot pick one of probability 0."""
    return (log_pi + rng.gumbel(size=log_pi.shape)).argmax(1)


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 2**20))  # copies add their index, and some seeds are int32
