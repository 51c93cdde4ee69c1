"""The entry points that check a natural gradient on a known model, or a step of a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchnpg._modes import tracked
from torchnpg._random import probe
from torchnpg.algorithms.optimizer import Step
from torchnpg.fisher.forms import fisher_at
from torchnpg.fisher.natural import evaluated, scaled_advantage
from torchnpg.fisher.solvers.cg import SolveOptions
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import trainable
from torchnpg.theory.checks.batch import BatchChecker
from torchnpg.theory.checks.batch_oracle import BatchOracle
from torchnpg.theory.checks.candidate import Candidate, Computed, read_product, read_vector
from torchnpg.theory.checks.checker import CHECKS, Checker
from torchnpg.theory.checks.exact import ExactChecker
from torchnpg.theory.checks.exact_oracle import ExactOracle
from torchnpg.theory.report import Reports

_WHOLE_MATRIX = 256  # parameters up to which every column of F is compared
_PROBES = 8  # the steps of a run cycle through this many random vectors to test F on


@tracked
def derivation(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    fisher: Any = None,
    gradient: Any = None,
    direction: Any = None,
    *,
    damping: float = 0.0,
    tol: float | None = None,
    reference: Any = None,
) -> Reports:
    """Check one natural gradient, ours or yours, against an oracle that shares no formula with it.

    Returns a `Report` for each check. A wrong input violates its own check, and no earlier one.

        "gradient"     eq. (90) against autograd through V_τ(ρ)
        "fisher"       eq. (14) against the Hessian of E_d KL(π_old ‖ π)
        "solve"        (F + damping·I) w = ∇V, with both sides from the oracle
        "least norm"   w has no part in F's null space
        "closed form"  Lemma 6 and eq. (16), where the policy's class can represent the step

    Args:
        fisher: your F, as an array [P, P] or as a function v ↦ F v of a float64 tensor [P].
        gradient, direction: your ∇V_τ(ρ) and your w: flat, or one array for each parameter.
        damping, tol: what your solver adds to F, and the relative residual at which it stops. By
            default that is rounding, or with damping 1e-10.

    Where float32's rounding could hide an error of 0.1%, a check is not applicable.
    """
    evaluation, policy = evaluated(mdp, policy, tau, reference)
    F = fisher_at(evaluation, policy, "auto", None, torch.Generator())
    target = scaled_advantage(evaluation, evaluation.q)
    settings = SolveOptions.checked(damping, tol, None)
    result = F.fit(target, damping=damping, tol=tol) if direction is None else None
    parameters = trainable(policy)
    size = F.shape[0]
    probes = probe((3, size), mdp.device)
    if size <= _WHOLE_MATRIX:
        probes = torch.cat([torch.eye(size).to(probes), probes[:1] / math.sqrt(size)])
    candidate = Candidate(
        read_vector(gradient, parameters, "gradient")
        if gradient is not None
        else Computed(F.gradient(target)),
        read_product(F if fisher is None else fisher, parameters),
        Computed(result.direction) if result else read_vector(direction, parameters, "direction"),
        probes,
        settings.damping,
    )
    oracle = ExactOracle(evaluation.mdp, F.logits.plain, evaluation.tau)
    return ExactChecker(oracle, candidate, F.logits, settings, result).run(CHECKS)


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
def certify(step: Step, seed: int = 0, thorough: bool = True) -> Certificate:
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


def certify_batch(
    oracle: BatchOracle, candidate: Candidate, tol: float | None, truncated: bool
) -> Certificate:
    """Check the gradient, F and solve of a step from rollouts. See `BatchChecker` for the rest."""
    checker = BatchChecker(oracle, candidate, tol, truncated, with_cosines=False)
    return _certificate(checker, CHECKS[:3])


def _certificate(checker: Checker[Any], names: Sequence[str]) -> Certificate:
    reports = checker.run(names)
    gap = math.nan if checker.gradient_gap is None else checker.gradient_gap
    return Certificate(reports, gap, checker.residual)
