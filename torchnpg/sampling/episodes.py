"""Playing whole episodes, to judge a policy by."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np

from torchnpg._runtime.random import preserved_random_state
from torchnpg.sampling.environments.sources import Source
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.rollouts import Behaviour, draw_seed


@dataclass(frozen=True, repr=False)
class Episodes:
    """The raw, undiscounted returns, with no entropy, and the lengths of evaluation episodes.

    Attributes:
        cut: how many were stopped at the evaluation's own limit on their length.
        truncated: how many the environment truncated, as its time limit does.
    """

    returns: tuple[float, ...]
    lengths: tuple[int, ...]
    cut: int
    truncated: int = 0

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns))

    def __repr__(self) -> str:
        text = f"{len(self.returns)} episodes, return {self.mean:.4g} ± {self.std:.2g}"
        if self.truncated:
            text += f", {self.truncated} lasted until the time limit"
        if self.cut:
            text += f", {self.cut} stopped at max_steps"
        return f"Episodes({text})"


@contextmanager
def evaluation_stream(source: Source, training: Stream, episodes: int) -> Iterator[Stream]:
    """Open new environments, or failing those use training's, with training's normalisation frozen.

    An environment may draw from the global generators, so they are put back afterwards.
    """
    with ExitStack() as stack:
        stack.enter_context(preserved_random_state())
        statistics = training.statistics()
        backend = source.fresh(episodes)
        if backend:
            stack.enter_context(closing(backend))
        else:
            if training.state_dict():
                warnings.warn(
                    "evaluating in the training environment, whose episodes under way are dropped. "
                    "Pass an id, or a function that makes a new one, as env to keep them apart",
                    stacklevel=5,
                )
            training.drop()
            backend = training.backend
        stack.enter_context(backend.normalisers.frozen(statistics))
        yield Stream(backend)


def play(
    stream: Stream,
    behaviour: Behaviour,
    episodes: int,
    greedy: bool,
    max_steps: int,
    rng: np.random.Generator,
) -> Episodes:
    """Play whole episodes, one in each sub-environment a round.

    Taking the first episodes to end would favour the short ones.
    """
    returns: list[float] = []
    lengths: list[int] = []
    cut = truncated = 0
    while len(returns) < episodes:
        stream.reset(draw_seed(rng))
        wanted = np.arange(stream.count) < episodes - len(returns)
        live = wanted.copy()
        episode_return = np.zeros(len(wanted))
        length = np.zeros(len(wanted), np.int64)
        for _ in range(max_steps):
            policy = behaviour(stream.obs, stream.allowed())
            actions = policy.mode() if greedy else policy.sample(rng)
            step = stream.step(behaviour.for_env(actions), live)
            episode_return += step.raw * live
            length += live
            truncated += int((live & step.ended & ~step.terminated).sum())
            live &= ~step.ended
            if not live.any():
                break
        returns += episode_return[wanted].tolist()
        lengths += length[wanted].tolist()
        cut += int(live.sum())
    if cut:
        warnings.warn(
            f"{cut} of {episodes} evaluation episodes were stopped at max_steps={max_steps}",
            stacklevel=4,
        )
    return Episodes(tuple(returns), tuple(lengths), cut, truncated)
