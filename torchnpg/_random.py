"""Random numbers that leave the global generators alone."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchnpg._checks import integer

_RUN = 20


def generator_for(device: torch.device, seed: int, step: int = 0) -> torch.Generator:
    """A stream of its own for each seed and step, so a resumed run needs no generator state."""
    run, place = divmod(step, _RUN)
    return torch.Generator(device).manual_seed(_seeds(integer(seed, "seed", 0), run)[place])


@lru_cache(4)
def _seeds(seed: int, run: int) -> list[int]:
    """For a run of steps at once. Between other work, each would take five times as long."""
    steps = range(run * _RUN, (run + 1) * _RUN)
    return [int(np.random.SeedSequence([seed, t]).generate_state(1, np.uint64)[0]) for t in steps]


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds torch's global generator, which layers draw from, and puts it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(integer(seed, "seed", 0) % 2**64)
        yield


def probe(shape: Sequence[int], device: torch.device, seed: int = 0) -> Tensor:
    """Fixed float64 numbers of mean 0 and variance 1, to test a linear map on."""
    draw = _kept if math.prod(shape) <= 4096 else _kept.__wrapped__
    return torch.from_numpy(draw(tuple(shape), seed).copy()).to(device)


@lru_cache(16)
def _kept(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, shape)
