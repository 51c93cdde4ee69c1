"""What a metric is, and what it is measured from."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg.checkers.certificate import Certificate
from torchnpg.theory.columns import Column
from torchnpg.theory.trace import Trace

CHEAP_SPECTRUM = 2e8  # multiplications


@dataclass(frozen=True)
class Moment:
    """What is known after one step. A part that does not apply is None.

    Attributes:
        step: a `Step` or a `SampledStep`.
        evaluation: of the policy now, where the model is known.
        spectrum_due: whether F's eigenvalues are wanted at this step.
        cosine: between an exact update that is not NPG's and the natural gradient.
        npg_bound: Theorem 1's bound on the error of Q at this step, had the run been NPG.
    """

    step: Any
    evaluation: Any = None
    reference: Any = None
    gap_to_target: float | None = None
    certificate: Certificate | None = None
    samples: int = 0
    spectrum_due: bool = False
    cosine: float | None = None
    npg_bound: float | None = None

    @cached_property
    def spectrum(self) -> Tensor | None:
        """The eigenvalues that `torch.linalg.matrix_rank` would count."""
        if not (self.spectrum_due and self.step.fisher):
            return None
        if self.step.fisher.spectrum_cost > CHEAP_SPECTRUM:
            return None
        values = self.step.fisher.eigenvalues()
        return values[values > len(values) * check.EPS * values[0]]


@dataclass(frozen=True)
class Metric:
    """A tag. It is logged by the runs that have every trait in `needs`.

    The traits are "exact" or "rollouts", and any of: "model", "diagnostics", "tau", "eta",
    "admissible", "fisher", "damping", "max_kl", "critic", "target", "reference", "exact_steps",
    "bandit", "discounted", "cpi", "spi", "changed", "other_rule" and "rates".

    Attributes:
        of_trace: a column of the run's `Trace`, or a function of it that ends at the newest step.
        of_state, of_step: functions of a `Moment`; the second is for those with a step.
        of_rollouts: the same for a sampled run, which needs only the traits in `needs_rollouts`.
        chart: its chart of errors against bounds, in log₁₀.
        overview: "plain" or "log10", to show it in TensorBoard's first group.
        overview_needs: the traits that a run needs for that.
        from_start: whether it rests on η and τ being those of the first step.
    """

    tag: str
    formula: str
    needs: str = ""
    of_trace: Column | Callable[[Trace], Tensor | None] | None = None
    of_state: Callable[[Moment], Any] | None = None
    of_step: Callable[[Moment], Any] | None = None
    of_rollouts: Callable[[Moment], Any] | None = None
    needs_rollouts: str = ""
    chart: tuple[str, ...] = ()
    overview: str | None = None
    from_start: bool = False
    overview_needs: str = ""

    def applies(self, traits: set[str]) -> bool:
        """Return whether a run with these traits logs this tag."""
        if "rollouts" in traits:
            if self.of_rollouts:
                return traits >= set(self.needs_rollouts.split())
            if self.of_step:
                return False
        needs = {*self.needs.split(), "model"}
        if self.of_trace:
            needs.add("diagnostics")
        return bool(self.of_trace or self.of_state or self.of_step) and traits >= needs

    def series(self, trace: Trace) -> Tensor | None:
        """Return the tag's values up to the newest step, or None if the trace has none."""
        if isinstance(self.of_trace, Column):
            return None if self.of_trace not in trace else trace[self.of_trace]  # noqa: SIM401
        return self.of_trace(trace) if self.of_trace else None

    def value(self, moment: Moment, rollouts: bool) -> float | None:
        """Return the tag's value after one step, or None if it has none there."""
        of_step = self.of_rollouts if rollouts else self.of_step
        source = of_step if of_step and moment.step is not None else self.of_state
        number = source(moment) if source else None
        number = number.item() if isinstance(number, Tensor | np.generic) else number
        if number is None or math.isnan(number):
            return None
        return int(number) if isinstance(number, bool) else number
