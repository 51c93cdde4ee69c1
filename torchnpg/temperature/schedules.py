"""Changing τ or η as a run goes on."""

from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer

import torchnpg._inputs.checks as check

_SHAPES = ("geometric", "linear")


@dataclass(frozen=True)
class Anneal:
    """Moves τ geometrically from `start` at the first step to `end` at step `steps`.

    After that, τ stays at `end`. Pass the schedule to `train` as `schedule=`, or call
    `schedule(optimizer, steps_taken)` before each step.

    Args:
        eta: the step size at `start`. If given, η·τ is kept constant, and with it the local rate.
    """

    start: float
    end: float
    steps: int
    eta: float | None = None

    def __post_init__(self) -> None:
        check.positive(self.start, "the first tau of a schedule")
        check.positive(self.end, "the last tau of a schedule")
        check.integer(self.steps, "the steps of a schedule")
        if self.eta is not None:
            check.positive(self.eta, "eta")

    def tau(self, step: int) -> float:
        """Return τ for the step that follows `step` steps."""
        if step >= self.steps - 1:
            return self.end
        return self.start * (self.end / self.start) ** (step / (self.steps - 1))

    def __call__(self, optimizer: Any, step: int) -> None:
        if self.eta is not None:
            if not (isinstance(optimizer, Optimizer) and "lr" in optimizer.param_groups[0]):
                raise ValueError(
                    f"{type(optimizer).__name__} has no step size for a schedule to set"
                )
            optimizer.param_groups[0]["lr"] = self.eta * (self.start / self.tau(step))
        optimizer.tau = self.tau(step)


@dataclass(frozen=True)
class AnnealEta:
    """Moves η from `start` at the first step to `end` at step `steps`, where it then stays.

    It is used as `Anneal` is, and η may grow as well as shrink.

    Args:
        shape: "geometric", or "linear", which may end at 0.
    """

    start: float
    end: float
    steps: int
    shape: str = "geometric"

    def __post_init__(self) -> None:
        is_linear = check.one_of(self.shape, "the shape of a schedule", _SHAPES) == "linear"
        check.positive(self.start, "the first eta of a schedule")
        (check.nonnegative if is_linear else check.positive)(self.end, "the last eta of a schedule")
        check.integer(self.steps, "the steps of a schedule")

    def eta(self, step: int) -> float:
        """Return η for the step that follows `step` steps."""
        if step >= self.steps - 1:
            return self.end
        share = step / (self.steps - 1)
        if self.shape == "linear":
            return self.start + share * (self.end - self.start)
        return self.start * (self.end / self.start) ** share

    def __call__(self, optimizer: Any, step: int) -> None:
        optimizer.eta = self.eta(step)
