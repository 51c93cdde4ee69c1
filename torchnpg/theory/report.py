"""Verdicts, and the registry of claims."""

import functools
import math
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
    """lhs ≤ rhs + slack, or |lhs − rhs| ≤ slack for an equality, at the iterates `steps`."""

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
        used, allowed = self.lhs, self.rhs + self.slack
        if self.equality:
            used, allowed = (self.lhs - self.rhs).abs(), self.slack
        ratios = torch.where(allowed > 0, used / allowed, 0.0).clamp(min=0)
        return torch.where((used <= allowed) | (ratios > 1), ratios, math.inf)


def compare(
    label: str, lhs: Any, rhs: Any, slack: Any, steps: int | Tensor = 1, equality: bool = False
) -> Comparison:
    """`steps` lists the iterates, or gives the first of consecutive ones."""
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
    """Reports by name. It prints one to a line."""

    def __repr__(self) -> str:
        return "\n".join(map(str, self.values()))

    def assert_holds(self) -> None:
        """Raise an AssertionError if any is violated, or if none could be checked."""
        __tracebackhide__ = True  # pytest then shows the caller's line
        if violated := [name for name, x in self.items() if x.verdict is Verdict.VIOLATED]:
            raise AssertionError(f"violated: {', '.join(violated)}\n{self!r}")
        if not any(report.holds for report in self.values()):
            raise AssertionError(f"nothing was checked\n{self!r}")


class _Unmet(Exception):
    pass


def require(hypothesis: object, otherwise: str) -> None:
    """Inside a claim: end it as not applicable unless the hypothesis is true."""
    if not hypothesis:
        raise _Unmet(otherwise)


Claim = Callable[[Trace], Report]
CLAIMS: dict[str, Claim] = {}
LATER_CLAIMS: dict[str, Claim] = {}  # those that are not the paper's


def claim(name: str, later: bool = False) -> Callable[[Callable[[Trace], list[Comparison]]], Claim]:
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
        return checked

    return register


def check_all(trace: Trace) -> Reports:
    """Each of the paper's claims, by name: the main results first, then the lemmas."""
    names = sorted(
        CLAIMS, key=lambda name: (name.startswith(("Lemma", "eq.")), name.startswith("eq."), name)
    )
    return Reports({name: CLAIMS[name](trace) for name in names})


def check_later(trace: Trace) -> Reports:
    """The same for results that came after the paper."""
    return Reports({name: check(trace) for name, check in LATER_CLAIMS.items()})


def _judge(name: str, comparisons: list[Comparison]) -> Report:
    ratio = max(c.ratios.max().item() for c in comparisons)
    for c in comparisons:
        if len(violations := (c.ratios > 1).nonzero()):
            i = int(violations[0])
            reason = f"{c.label} at step {c.steps[i]}: {c.lhs[i]:.6g} against {c.rhs[i]:.6g}"
            return Report(name, Verdict.VIOLATED, tuple(comparisons), ratio, reason)
    bounds = [c for c in comparisons if c.rhs.any()]
    empty = bounds and all((c.rhs.abs() < c.slack).all() for c in bounds)
    note = (
        "the rounding slack exceeds the bound at every step, so this shows little" if empty else ""
    )
    if not note and any(c.rhs[-1] > c.trivial for c in comparisons):
        note = "its last bound on Q exceeds the range of the values, so this shows little"
    return Report(name, Verdict.HOLDS, tuple(comparisons), ratio, note)
