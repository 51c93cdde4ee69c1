"""The former interface of `certify_batch`, until the rollouts' certificate calls that."""

import math
from typing import Any

from torchnpg.theory.checks.batch import BatchChecker
from torchnpg.theory.checks.candidate import Candidate
from torchnpg.theory.report import Report


class BatchLinks:
    def __init__(self, oracle: Any, damping: float, thorough: bool) -> None:
        self.oracle, self.damping = oracle, damping
        self.figures = {"gradient": math.nan, "residual": math.nan}

    def gradient(self, g: Any) -> Report:
        return self._check("gradient", Candidate(g, None, None, g.values, self.damping))

    def fisher(self, times: Any, probes: Any) -> Report:
        return self._check("fisher", Candidate(None, times, None, probes, self.damping))

    def solve(self, w: Any, g: Any, tol: float | None, truncated: bool) -> Report:
        return self._check("solve", Candidate(g, None, w, w.values, self.damping), tol, truncated)

    def _check(self, name: str, candidate: Any, tol: Any = None, truncated: bool = False) -> Report:
        checker = BatchChecker(self.oracle, candidate, tol, truncated, False)
        report = checker.check(name)
        errors = {"gradient": checker.gradient_gap, "residual": checker.residual}
        self.figures |= {key: x for key, x in errors.items() if x is not None}
        return report
