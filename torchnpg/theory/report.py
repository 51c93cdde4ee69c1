"""Verdicts, and the registry of claims."""

import functools
import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor

from torchnpg.theory.trace import Trace


class Verdict(StrEnum):
    HOLDS = "holds"
    VIOLATED = "violated"
    NOT_APPLICABLE = "not applicable"


@dataclass(frozen=True)
class Comparison:
    """The test lhs ≤ rhs + slack at the iterates `steps`.

    For an equality the test is |lhs − rhs| ≤ slack.
    """

    label: str
    steps: Tensor
    lhs: Tensor
    rhs: Tensor
    slack: Tensor
    equality: bool = False
    trivial: float = math.inf  # a right side above this would hold for any policy at all

    @property
    def ratios(self) -> Tensor:
        """The share of the allowance used at each step: above 1 is a violation."""
        used = self.lhs
        allowed = self.rhs + self.slack
        if self.equality:
            used = (self.lhs - self.rhs).abs()
            allowed = self.slack
        ratios = torch.where(allowed > 0, used / allowed, 0.0).clamp(min=0)
        return torch.where((used <= allowed) | (ratios > 1), ratios, math.inf)


def compare(
    label: str, lhs: Any, rhs: Any, slack: Any, steps: int | Tensor = 1, equality: bool = False
) -> Comparison:
    """Build a `Comparison`. `steps` lists the iterates, or gives the first of consecutive ones."""
    sides = [
        torch.as_tensor(x, dtype=torch.float64, device="cpu").reshape(-1) for x in (lhs, rhs, slack)
    ]
    lhs, rhs, slack = torch.broadcast_tensors(*sides)
    if isinstance(steps, int):
        steps = torch.arange(steps, steps + len(lhs))
    return Comparison(label, steps, lhs, rhs, slack, equality)


@dataclass(frozen=True)
class Report:
    """The outcome of one claim.

    Attributes:
        comparisons: both sides of each inequality or identity in it.
        ratio: the tightest of their ratios; above 1 is a violation.
        reason: the unmet hypothesis, the first violation, or a caveat on a claim that holds.
    """

    name: str
    verdict: Verdict
    comparisons: tuple[Comparison, ...] = ()
    ratio: float | None = None
    reason: str = ""

    @property
    def holds(self) -> bool:
        return self.verdict is Verdict.HOLDS

    def __str__(self) -> str:
        detail = self.reason or f"tightest ratio {self.ratio:.3g}"
        return f"{self.name}: {self.verdict} ({detail})"

    __repr__ = __str__


class Reports(dict[str, Report]):
    """Reports by name. It prints one to a line, and then what none of them covers."""

    not_covered = ""

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.values()), *self._limits()])

    def _limits(self) -> list[str]:
        return [f"Not covered: {self.not_covered}."] if self.not_covered else []

    def summary(self) -> str:
        """Return a text of what was violated, what held, and why the rest was not checked."""
        paragraphs = [
            f"VIOLATED: {_titled(name)}: {report.reason}."
            for name, report in self.items()
            if report.verdict is Verdict.VIOLATED
        ]
        if paragraphs:
            paragraphs.append(
                "A violation is larger than rounding can explain. Look for a mistake in the code "
                "under test, or in the settings that were given to the check."
            )
        held = [name for name, report in self.items() if report.holds]
        if held:
            paragraphs.append(f"Checked, and held: {'; '.join(map(_titled, held))}.")
        for reason, names in self._names_by_reason(Verdict.HOLDS).items():
            paragraphs.append(f"Note on {', '.join(names)}: {reason}.")
        for reason, names in self._names_by_reason(Verdict.NOT_APPLICABLE).items():
            paragraphs.append(f"Not checked, because {reason}: {'; '.join(map(_titled, names))}.")
        paragraphs += self._limits()
        return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs)

    def _names_by_reason(self, verdict: Verdict) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name, report in self.items():
            if report.verdict is verdict and report.reason:
                names.setdefault(report.reason, []).append(name)
        return names

    def assert_holds(self) -> None:
        """Raise an AssertionError if any is violated, or if none could be checked."""
        __tracebackhide__ = True  # pytest then shows the caller's line
        violated = [name for name, x in self.items() if x.verdict is Verdict.VIOLATED]
        if violated:
            raise AssertionError(f"violated: {', '.join(violated)}\n{self!r}")
        if not any(report.holds for report in self.values()):
            raise AssertionError(f"nothing was checked\n{self!r}")


def _titled(name: str) -> str:
    return f"{name} ({TITLES[name]})" if name in TITLES else name


class _Unmet(Exception):
    """A hypothesis of the claim that is being checked is false."""


def require(hypothesis: object, otherwise: str) -> None:
    """End the current claim as not applicable, for the reason `otherwise`, unless this is true."""
    if not hypothesis:
        raise _Unmet(otherwise)


Claim = Callable[[Trace], Report]
CLAIMS: dict[str, Claim] = {}
LATER_CLAIMS: dict[str, Claim] = {}  # those that are not the paper's
TITLES: dict[str, str] = {}  # what each claim says, in a few words


def claim(
    name: str, title: str = "", later: bool = False
) -> Callable[[Callable[[Trace], list[Comparison]]], Claim]:
    """Register a function that lists a claim's comparisons, and make it return a `Report`."""

    def register(sides: Callable[[Trace], list[Comparison]]) -> Claim:
        @functools.wraps(sides, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def checked(trace: Trace) -> Report:
            if not isinstance(trace, Trace) or len(trace) == 0:
                raise ValueError(f"{name} needs a Trace with at least one iterate")
            try:
                return _judge(name, sides(trace))
            except _Unmet as unmet:
                return Report(name, Verdict.NOT_APPLICABLE, reason=str(unmet))

        (LATER_CLAIMS if later else CLAIMS)[name] = checked
        if title:
            TITLES[name] = title
        return checked

    return register


def check_all(trace: Trace) -> Reports:
    """Check each of the paper's claims. The main results come first, and then the lemmas."""
    names = sorted(
        CLAIMS, key=lambda name: (name.startswith(("Lemma", "eq.")), name.startswith("eq."), name)
    )
    return Reports({name: CLAIMS[name](trace) for name in names})


def check_later(trace: Trace) -> Reports:
    """Check each of the results that came after the paper."""
    return Reports({name: check(trace) for name, check in LATER_CLAIMS.items()})


def _judge(name: str, comparisons: list[Comparison]) -> Report:
    """Return a claim's report: its first violation, or that it holds, with any caveat."""
    ratio = max(c.ratios.max().item() for c in comparisons)
    for c in comparisons:
        violations = (c.ratios > 1).nonzero()
        if len(violations):
            i = int(violations[0])
            reason = f"{c.label} at step {c.steps[i]}: {c.lhs[i]:.6g} against {c.rhs[i]:.6g}"
            return Report(name, Verdict.VIOLATED, tuple(comparisons), ratio, reason)
    bounds = [c for c in comparisons if c.rhs.any()]
    is_vacuous = bounds and all((c.rhs.abs() < c.slack).all() for c in bounds)
    note = ""
    if is_vacuous:
        note = "the rounding slack exceeds the bound at every step, so this shows little"
    elif any(c.rhs[-1] > c.trivial for c in comparisons):
        note = "its last bound on Q exceeds the range of the values, so this shows little"
    return Report(name, Verdict.HOLDS, tuple(comparisons), ratio, note)
