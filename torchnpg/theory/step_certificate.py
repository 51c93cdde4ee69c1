"""The certificate of one of our own natural gradient steps on a batch."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpg._modes import tracked
from torchnpg._random import probe
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.solvers.cg import CGResult
from torchnpg.theory.certificate import Certificate, certify_batch
from torchnpg.theory.checks.batch_oracle import BatchOracle
from torchnpg.theory.checks.candidate import Candidate, Computed
from torchnpg.theory.checks.checker import skipped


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
    certificate = certify_batch(oracle, candidate, promised, is_truncated)
    if is_approximate:
        reason = f"the solver {result.solver} is approximate; cg/residual says by how much"
        certificate.reports["solve"] = replace(skipped(reason), name="solve")
    return certificate
