"""From an error, and what rounding can explain of it, to the report on one link."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg.theory.given import Given
from torchnpg.theory.report import Comparison, Report, Verdict

_FIRST = torch.zeros(1, dtype=torch.long)
_FLOAT32_EXCUSES = 1e-3  # the largest relative error that holds by float32's slack alone


def verdict(
    label: str,
    error: Tensor,
    slack: float,
    size: Any,
    slip: Callable[[], str] = str,
    given: Given | None = None,
    allowed: float = 0.0,
) -> Report:
    """`slack` is for rounding, at the precision of `given`. `allowed` is a solver's tolerance."""
    size, advice, used = float(size), "", float(error)
    strict = max(slack * check.EPS / given.eps, _FLOAT32_EXCUSES * size) if given else slack
    if given and strict < used - allowed <= slack:
        if given.narrow:
            doubt = f"{label} is {used:.3g}, beside a size of {size:.3g}, but float32's"
            doubt += " rounding could explain that. Check it in float64, with net.double()"
            return skipped(": ".join(filter(None, [doubt, slip()])))
        slack, advice = strict, "if it was computed in float32, pass it in float32"
    limit = slack + allowed
    lhs, rhs, room = (torch.from_numpy(np.array([x])) for x in (used, 0.0, limit))
    sides = Comparison(label, _FIRST, lhs, rhs, room)
    if (ratio := used / limit if 0 < limit < math.inf and used >= 0 else sides.ratios.item()) <= 1:
        note = "it is 0 up to rounding, so only an error of another shape would show"
        return Report("", Verdict.HOLDS, (sides,), ratio, note * (size < min(slack, strict)))
    share = f", {used / size:.3g} times its size" if size > slack else ""
    reason = f"{label} is {used:.3g}{share}, where rounding explains {slack + allowed:.1e}"
    return Report(
        "", Verdict.VIOLATED, (sides,), ratio, ": ".join(filter(None, [reason, slip() or advice]))
    )


def skipped(reason: str) -> Report:
    return Report("", Verdict.NOT_APPLICABLE, reason=reason)
