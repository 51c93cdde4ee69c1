"""What the training loop needs of a learner: to step, to measure itself, and to be saved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

Row = dict[str, float]  # by tag
Series = dict[str, np.ndarray]  # by tag, with NaN where it has no value
Summary = dict[str, Any]  # as summary.json holds it


@dataclass(frozen=True)
class Snapshot:
    """A learner's part of a checkpoint, in tensors and plain values.

    Attributes:
        policy, optimizer: their `state_dict`s.
        monitor: the state of the measurements, for resuming; None before anything is measured.
        log_pi, q, v, reachable, grid: the policy as tables, where the model is known.
    """

    policy: dict[str, Any]
    optimizer: dict[str, Any] = field(default_factory=dict)
    monitor: Any = None
    log_pi: Tensor | None = None
    q: Tensor | None = None
    v: Tensor | None = None
    reachable: Tensor | None = None
    grid: tuple[int, int, tuple[tuple[int, int], ...]] | None = None
    state_names: list[str] | None = None
    action_names: list[str] | None = None


class Learner(ABC):
    """The base of what `train` and `Recorder` drive. Subclass it for another kind of learner."""

    tags: tuple[str, ...] = ()  # the columns of metrics.csv; others are added as they appear
    not_in_overview: frozenset[str] = frozenset()  # tags that say little about this kind of run
    done = False  # whether to stop before the steps run out
    data_may_change = False  # whether a checkpoint needs the `fingerprint` anew
    # The recorder has written these pictures already, so they can be drawn on again.
    _drawn_figures: Mapping[str, Figure] = {}

    @abstractmethod
    def step(self) -> Any:
        """Take one step, or fail and change nothing. The result is passed to `measure`."""

    @property
    @abstractmethod
    def steps_taken(self) -> int: ...

    @abstractmethod
    def measure(self, index: int, step: Any) -> list[Row]:
        """Measure the state after step `index`, and return any rows that are complete.

        `step` is None at index 0, and after an update of which nothing is known.
        """

    def drain(self) -> list[Row]:
        """Return the rows that `measure` has held back, in order to complete them in one batch."""
        return []

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    def settings(self) -> dict[str, Any]:
        """Return plain values that tell this run from another."""
        return {}

    def fingerprint(self) -> str:
        """Return a digest of the data that it learns from."""
        return ""

    def identity(self) -> dict[str, Any]:
        """Return what else defines the run, by name.

        Each entry is a plain value, or a tensor that a network computes. A resumed run compares
        them with the stored ones once its weights are restored.
        """
        return {}

    def pictures(self) -> dict[str, Figure]:
        return {}

    def finish(self, folder: Path, metrics: Series) -> Summary:
        """Write any further results, and return what the summary should say."""
        return {}


def best_of(snapshot: Snapshot) -> dict[str, Any] | None:
    """Return the best evaluated policy that a sampled run's snapshot holds, or None."""
    is_sampled = isinstance(snapshot.monitor, dict) and "environments" in snapshot.optimizer
    return snapshot.monitor.get("best") if is_sampled else None
