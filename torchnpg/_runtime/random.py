"""Random numbers that leave the global generators alone."""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg._inputs.checks import integer

_STEPS_AT_ONCE = 20


def generator_for(device: torch.device, seed: int, step: int = 0) -> torch.Generator:
    """Return a generator for this seed and step, so that a resumed run needs no generator state."""
    block, place = divmod(step, _STEPS_AT_ONCE)
    return torch.Generator(device).manual_seed(_seeds(seed, block)[place])


@lru_cache(4, typed=True)
def _seeds(seed: int, block: int) -> list[int]:
    """Return the seeds of a block of steps. That is five times faster than one by one."""
    seed = integer(seed, "seed", 0)
    steps = range(block * _STEPS_AT_ONCE, (block + 1) * _STEPS_AT_ONCE)
    return [seed_of_step(seed, step) for step in steps]


def seed_of_step(seed: int, step: int) -> int:
    """Return the number with which `generator_for` seeds its generator."""
    return int(np.random.SeedSequence([seed, step]).generate_state(1, np.uint64)[0])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator, which layers draw from, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(integer(seed, "seed", 0) % 2**64)
        yield


@contextmanager
def preserved_random_state(devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch, which a user's code may use."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=list(devices)):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def replaying(function: Callable[[], Any], device: torch.device) -> Callable[[], Any]:
    """Return a function whose later calls draw the same random numbers as its first.

    Only the first call advances the global generators: those of Python and NumPy, and torch's on
    the CPU and on `device`.
    """
    generators: list[tuple[Callable[[], Any], Callable[[Any], Any]]] = [
        (random.getstate, random.setstate),
        (np.random.get_state, np.random.set_state),
        (torch.get_rng_state, torch.set_rng_state),
    ]
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        generators.append(
            (partial(backend.get_rng_state, device), partial(backend.set_rng_state, device=device))
        )
    first: list[Any] = []

    def call() -> Any:
        present = [get_state() for get_state, _ in generators]
        if not first:
            first.extend(present)
            return function()
        with ExitStack() as undo:
            for (_, set_state), then, now in zip(generators, first, present, strict=True):
                undo.callback(set_state, now)
                set_state(then)
            return function()

    return call


@contextmanager
def all_seeded(entropy: Sequence[int]) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, and restore them afterwards."""
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    with preserved_random_state():
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        yield


def probe(shape: Sequence[int], device: torch.device, seed: int = 0) -> Tensor:
    """Return fixed float64 numbers of mean 0 and variance 1, on which to test a linear map."""
    draw = _cached_draw if math.prod(shape) <= 4096 else _cached_draw.__wrapped__
    return torch.from_numpy(draw(tuple(shape), seed).copy()).to(device)


@lru_cache(16)
def _cached_draw(shape: tuple[int, ...], seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(-(3**0.5), 3**0.5, shape)
