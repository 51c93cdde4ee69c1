"""`derivation`: the entry point that checks a user's natural gradient on a known model."""

import math
from typing import Any

import torch
from torch import nn

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import probe
from torchnpg.checkers.gradients.candidate import Candidate, Computed, read_product, read_vector
from torchnpg.checkers.gradients.checker import CHECKS
from torchnpg.checkers.gradients.exact import ExactChecker
from torchnpg.checkers.gradients.exact_oracle import ExactOracle
from torchnpg.fisher_matrix.forms import fisher_at
from torchnpg.fisher_matrix.natural import evaluated
from torchnpg.fisher_matrix.solvers.result import SolveOptions
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import trainable
from torchnpg.theory.report import Reports
from torchnpg.values.evaluation import scaled_advantage

_WHOLE_MATRIX = 256  # parameters up to which every column of F is compared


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
    reports = ExactChecker(oracle, candidate, F.logits, settings, result).run(CHECKS)
    reports.not_covered = "other parameters or models than these, sampling, and the step size"
    return reports
