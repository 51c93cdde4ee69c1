"""Playing whole episodes, to judge a policy by."""

import random
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import numpy as np
import torch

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
        short = f", {count} cut short by a limit" if (count := self.cut + self.truncated) else ""
        figures = f"return {self.mean:.4g} ± {self.std:.2g}{short}"
        return f"Episodes({len(self.returns)} episodes, {figures})"


@contextmanager
def evaluation_stream(source: Source, training: Stream, episodes: int) -> Iterator[Stream]:
    """New copies, or failing those training's own, with training's normalisation frozen in them.

    An environment may draw from the global generators, so they are put back afterwards.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(devices=[]))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        statistics = training.statistics()
        if backend := source.fresh(episodes):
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
    """Each copy plays one episode a round, since taking the first to end would favour the short."""
    returns: list[float] = []
    lengths: list[int] = []
    cut = truncated = 0
    while len(returns) < episodes:
        stream.reset(draw_seed(rng))
        wanted = np.arange(stream.count) < episodes - len(returns)
        live, earned, length = wanted.copy(), np.zeros(len(wanted)), np.zeros(len(wanted), np.int64)
        for _ in range(max_steps):
            actions = behaviour(stream.codes, stream.allowed()).draw(None if greedy else rng)
            step = stream.step(actions, live)
            earned += step.raw * live
            length += live
            truncated += int((live & step.ended & ~step.terminated).sum())
            live &= ~step.ended
            if not live.any():
                break
        returns += earned[wanted].tolist()
        lengths += length[wanted].tolist()
        cut += int(live.sum())
    if cut:
        warnings.warn(
            f"{cut} of {episodes} evaluation episodes were stopped at max_steps={max_steps}",
            stacklevel=4,
        )
    return Episodes(tuple(returns), tuple(lengths), cut, truncated)
