"""The certificate of one of our own steps: its gradient, F and solve, against an oracle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import probe
from torchnpg.checkers.gradients.batch import BatchChecker
from torchnpg.checkers.gradients.batch_oracle import BatchOracle
from torchnpg.checkers.gradients.candidate import Candidate, Computed
from torchnpg.checkers.gradients.checker import CHECKS, Checker, skipped
from torchnpg.checkers.gradients.exact import ExactChecker
from torchnpg.checkers.gradients.exact_oracle import ExactOracle
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.theory.report import Reports

if TYPE_CHECKING:
    from torchnpg.optimizers.base import Step

_PROBES = 8  # the steps of a run cycle through this many random vectors to test F on


@dataclass(frozen=True)
class Certificate:
    """The checks of one step.

    Attributes:
        gradient_gap: the distance of its gradient from the oracle's, relative to ‖∇V‖.
        residual: that of its linear system, relative to ‖∇V‖, or None if it was not measured.
    """

    reports: Reports
    gradient_gap: float
    residual: float | None


@tracked
def certify(step: "Step", seed: int = 0, thorough: bool = True) -> Certificate:
    """Check an NPG step against the system that it claims to solve: damped, sampled or inexact.

    Unless `thorough`, the checks that would need a solve of their own are left out.
    """
    F = step.fisher
    system = step.system
    result = step.cg
    if not (F and system and result and step.origin):
        raise ValueError("only a step of NPG has a derivation to check")
    evaluation = step.origin.evaluation
    oracle = ExactOracle(
        evaluation.mdp,
        F.logits.plain,
        evaluation.tau,
        q_hat=None if system.q is evaluation.q else system.q,
        frequency=F.pairs.nu if F.pairs.sampled else None,
        known=evaluation,
    )
    candidate = Candidate(
        Computed(F.gradient(system.target)),
        lambda v: Computed(F.times(v)),
        Computed(result.direction),
        probe((1, F.shape[0]), evaluation.mdp.device, seed % _PROBES),
        system.settings.damping,
    )
    checker = ExactChecker(oracle, candidate, F.logits, system.settings, result)
    return _certificate(checker, CHECKS if thorough or checker.is_table else CHECKS[:3])


@tracked
def certify_batch_step(
    oracle: BatchOracle,
    F: Fisher,
    gradient: Tensor,
    result: CGResult,
    damping: float,
    is_truncated: bool,
    seed: int,
) -> Certificate:
    """Check the gradient, F and the solve. An approximate solver claims no solution to check."""
    eps = torch.finfo(F.logits.dtype).eps
    is_approximate = result.status == "approximate"
    candidate = Candidate(
        Computed(gradient, eps),
        lambda v: Computed(F.times(v), eps),
        None if is_approximate else Computed(result.direction, eps),
        probe((1, F.shape[0]), gradient.device, seed),
        damping,
    )
    promised = result.residual
    if result.converged:
        promised = 1e-10 if is_truncated else 1e-8  # what `converged` means for each kind of solver
    checker = BatchChecker(oracle, candidate, promised, is_truncated, with_cosines=False)
    certificate = _certificate(checker, CHECKS[:3])
    if is_approximate:
        reason = f"the solver {result.solver} is approximate; cg/residual says by how much"
        certificate.reports["solve"] = replace(skipped(reason), name="solve")
    return certificate


def _certificate(checker: Checker[Any], names: Sequence[str]) -> Certificate:
    reports = checker.run(names)
    gap = math.nan if checker.gradient_gap is None else checker.gradient_gap
    return Certificate(reports, gap, checker.residual)
