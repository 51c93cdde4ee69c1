"""Timing our work beside a peer's. A ratio is given only if the answers agree."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Call = Callable[[], Any]
HEADER = ["work", "peer", "ours (s)", "theirs (s)", "ratio", "target", "verdict"]


@dataclass(frozen=True)
class Contest:
    """One piece of work, with the peers to time it beside.

    Attributes:
        target: the most that our time may be, as a share of a peer's.
        peers: each does the set-up that is not timed, and returns the call to time.
        calls: timed together, for work of a few milliseconds.
        seconds: for long work, which runs once: how to read its own timing from its answer.
        patience: a peer is not repeated once it has taken so many seconds in all.
        note: what else the two answers tell.
    """

    name: str
    target: float
    ours: Call
    peers: Mapping[str, Callable[[], Call]]
    agree: Callable[[Any, Any], bool]
    calls: int = 1
    seconds: Callable[[Any], float] | None = None
    patience: float = 6.0
    note: Callable[[Any, Any], str] | None = None

    def rows(self, repeats: int) -> Iterator[list[Any]]:
        for name, prepare in self.peers.items():
            figures, verdict = self._against(prepare, repeats)
            yield [self.name, name, *(figures or [None] * 3), self.target, verdict]

    def _against(self, prepare: Callable[[], Call], repeats: int) -> tuple[list[Any], str]:
        try:
            theirs = prepare()
        except ImportError as error:
            return [], f"not installed ({error.name})"
        answers = self.ours(), theirs()  # which also warms both up
        if not self.agree(*answers):
            return [], "ANSWERS DIFFER"
        we, they = map(self.seconds, answers) if self.seconds else self._medians(theirs, repeats)
        note = f"; {self.note(*answers)}" if self.note else ""
        return [we, they, we / they], ("met" if we / they <= self.target else "missed") + note

    def _medians(self, theirs: Call, repeats: int) -> list[float]:
        times: list[list[float]] = [[], []]
        while len(times[0]) < repeats and sum(times[1]) < self.patience:
            # The two sides take turns, so that a drift in the machine's speed affects both.
            for seconds, call in zip(times, (self.ours, theirs), strict=True):
                start = time.perf_counter()
                for _ in range(self.calls):
                    call()
                seconds.append((time.perf_counter() - start) / self.calls)
        return [statistics.median(seconds) for seconds in times]


def close(ours: Any, theirs: Any, tolerance: float) -> bool:
    return bool(np.abs(np.asarray(ours) - np.asarray(theirs)).max() <= tolerance)
