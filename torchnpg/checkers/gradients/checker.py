"""The checks of a natural gradient, in the order of its derivation, and their verdicts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchnpg.checkers.gradients import diagnosis
from torchnpg.checkers.gradients.candidate import Candidate, Computed
from torchnpg.checkers.gradients.oracle import Oracle
from torchnpg.fisher_matrix.linearization import OnceDifferentiable
from torchnpg.theory.report import Comparison, Report, Reports, Verdict

CHECKS = ("gradient", "fisher", "solve", "least norm", "closed form")
UNEXPLAINED = "the cause is unexplained"
AnyOracle = TypeVar("AnyOracle", bound=Oracle)


@dataclass(frozen=True)
class Distance:
    """How far a result is from the oracle's, and how much of that is allowed.

    Attributes:
        errors, slacks: one entry for each piece that is judged separately.
        size: the norm of the oracle's result.
        decisive: an error above this is too large to pass, even if rounding could explain it.
        note: what the report says if the check holds.
        advice: what it says if the check fails and no diagnosis fits.
    """

    errors: np.ndarray
    slacks: np.ndarray
    size: float
    decisive: float = math.inf
    note: str = ""
    advice: str = ""

    @property
    def error(self) -> float:
        return math.hypot(*self.errors)


class Checker(ABC, Generic[AnyOracle]):
    """Compares one candidate with an oracle.

    Attributes:
        gradient_gap, residual: the errors of g and of the solve, relative to the size of g. Each is
            None until its check has measured it.
    """

    def __init__(self, oracle: AnyOracle, candidate: Candidate) -> None:
        self.oracle = oracle
        self.candidate = candidate
        self.gradient_gap: float | None = None
        self.residual: float | None = None
        self.violated: list[str] = []  # the names of the checks that have failed so far

    def run(self, names: Sequence[str]) -> Reports:
        """Return a report for each of the named `CHECKS`."""
        reports = Reports()
        for name in names:
            try:
                report = self.check(name)
            except OnceDifferentiable:
                report = skipped("the policy is not twice differentiable")
            reports[name] = replace(report, name=name)
            if report.verdict is Verdict.VIOLATED:
                self.violated.append(name)
        return reports

    def check(self, name: str) -> Report:
        """Run one check by its name. It is not applicable if the candidate lacks its input."""
        if name == "fisher":
            times = self.candidate.fisher
            return skipped("no fisher was given") if times is None else self.fisher(times)
        argument = name if name in ("gradient", "step") else "direction"
        vector = getattr(self.candidate, argument)
        if vector is None:
            return skipped(f"no {argument} was given")
        if not vector.values.isfinite().all():
            if name in ("gradient", "solve", "step"):
                return _NOT_FINITE
            return skipped(_NOT_FINITE.reason)  # "solve" reports this direction as a violation.
        if name == "least norm" and self.candidate.damping:
            return skipped("with damping the system has one solution")
        return getattr(self, name.replace(" ", "_"))(vector)

    def gradient(self, g: Computed) -> Report:
        """Check g against the oracle's gradient."""
        distance = self.distance(g, lambda oracle: oracle.gradient, None)
        self.gradient_gap = self.relative(distance.error, distance.size)
        return judge(
            f"its distance from {self.oracle.gradient_source}",
            distance,
            lambda: diagnosis.of_gradient(self.oracle, g.values),
        )

    def fisher(self, times: Callable[[Tensor], Computed]) -> Report:
        """Check F's products with the probes against those of the Hessian of the KL."""
        probes = self.candidate.probes
        products = [times(v.clone()) for v in probes]
        computed = replace(products[0], values=torch.stack([x.values for x in products]))
        if not computed.values.isfinite().all():
            return _NOT_FINITE
        undamped = torch.stack([self.oracle.fisher_times(v) for v in probes])
        damping = self.damping_allowed_in_fisher
        added = 0.0
        if damping:
            options = 0.0, damping, float(np.float32(damping))
            added = min(options, key=lambda x: (computed.values - undamped - x * probes).norm())

        def expected(oracle: AnyOracle) -> Tensor:
            if oracle is self.oracle:
                return undamped.add(probes, alpha=added)
            return torch.stack([oracle.fisher_times(v) for v in probes]).add(probes, alpha=added)

        def diagnose() -> str:
            return diagnosis.of_fisher(
                self.oracle, lambda v: times(v.clone()).values, probes[-1], damping, computed.eps
            )

        distance = self.distance(computed, expected, probes)
        if damping:
            note = f"{distance.note}, {'with' if added else 'without'} the damping"
            distance = replace(distance, note=note)
        return judge("its distance from the Hessian of the KL", distance, diagnose)

    @abstractmethod
    def solve(self, w: Computed) -> Report:
        """Check that (F + damping·I) w = g."""

    @abstractmethod
    def least_norm(self, w: Computed) -> Report:
        """Check that w has no part in F's null space."""

    @abstractmethod
    def distance(
        self, computed: Computed, expected: Callable[[AnyOracle], Tensor], probes: Tensor | None
    ) -> Distance:
        """Measure a gradient, or F's products with `probes`, against `expected(oracle)`."""

    @property
    def damping_allowed_in_fisher(self) -> float:
        """The λ for which F + λ·I passes as F."""
        return 0.0

    def relative(self, error: float, size: float) -> float:
        """Return an error relative to the size of the gradient."""
        return error / (size or 1.0)


def judge(label: str, distance: Distance, diagnose: Callable[[], str] = str) -> Report:
    """Turn a distance into a report. `diagnose` is called only if the check does not hold."""
    errors = distance.errors
    slacks = distance.slacks
    steps = torch.from_numpy(np.arange(len(errors)))
    lhs, rhs, slack = map(torch.from_numpy, (errors, np.zeros_like(errors), slacks))
    sides = Comparison(label, steps, lhs, rhs, slack)
    # Every step of a run is judged, and NumPy is quicker than torch on the usual case.
    is_regular = math.isfinite(distance.error) and slacks.min() > 0 and slacks.max() < math.inf
    ratio = float((errors / slacks).max() if is_regular else sides.ratios.max())
    if ratio <= 1 and distance.error <= distance.decisive:
        return Report("", Verdict.HOLDS, (sides,), ratio, distance.note)

    finding = f"{label} is {distance.error:.3g}"
    explained = math.hypot(*np.minimum(errors, slacks))
    if distance.size > explained:
        finding += f", {distance.error / distance.size:.3g} times its size"
    if ratio <= 1:
        return skipped(with_cause(undecided(finding), diagnose()))
    finding += f", where rounding explains {explained:.1e}"
    reason = with_cause(finding, diagnose() or distance.advice)
    return Report("", Verdict.VIOLATED, (sides,), ratio, reason)


def skipped(reason: str) -> Report:
    return Report("", Verdict.NOT_APPLICABLE, reason=reason)


def undecided(finding: str) -> str:
    return f"{finding}, but rounding could explain that. Check it in float64, with net.double()"


def with_cause(finding: str, cause: str) -> str:
    return f"{finding}: {cause}" if cause else finding


_NOT_FINITE = Report("", Verdict.VIOLATED, (), math.inf, "it has entries that are NaN or inf")
