"""The paper's claims, as functions of a `Trace` of iterates from any source.

Each returns a `Report` with both sides of the claim and a verdict.
"""

from torchnpg.theory.batch_check import BatchReports, check_batch
from torchnpg.theory.beyond_paper import error_budget, finite_termination, local_rate, regret_bound
from torchnpg.theory.certificate import Certificate, certify, derivation
from torchnpg.theory.columns import Column
from torchnpg.theory.lemmas import (
    lemma_1,
    lemma_2,
    lemma_3,
    lemma_4,
    lemma_5,
    lemma_6,
    lemma_7,
    lemma_8,
    monotonicity,
    xi_hat_system,
    xi_system,
)
from torchnpg.theory.losses.check import LossReport, OffPolicyReport, check_loss
from torchnpg.theory.losses.probe import Finding
from torchnpg.theory.losses.training import EndPoint
from torchnpg.theory.losses.tree import LossBatch
from torchnpg.theory.measurements import Iterate
from torchnpg.theory.report import Comparison, Report, Verdict, check_all, check_later
from torchnpg.theory.theorems import (
    Counts,
    error_floor,
    predicted_iterations,
    proposition_1,
    sandwich,
    soft_value_rate,
    theorem_1,
    theorem_2,
    theorem_3,
    theorem_4,
)
from torchnpg.theory.trace import Trace

__all__ = [
    "BatchReports",
    "Certificate",
    "Column",
    "Comparison",
    "Counts",
    "EndPoint",
    "Finding",
    "Iterate",
    "LossBatch",
    "LossReport",
    "OffPolicyReport",
    "Report",
    "Trace",
    "Verdict",
    "certify",
    "check_all",
    "check_batch",
    "check_later",
    "check_loss",
    "derivation",
    "error_budget",
    "error_floor",
    "finite_termination",
    "lemma_1",
    "lemma_2",
    "lemma_3",
    "lemma_4",
    "lemma_5",
    "lemma_6",
    "lemma_7",
    "lemma_8",
    "local_rate",
    "monotonicity",
    "predicted_iterations",
    "proposition_1",
    "regret_bound",
    "sandwich",
    "soft_value_rate",
    "theorem_1",
    "theorem_2",
    "theorem_3",
    "theorem_4",
    "xi_hat_system",
    "xi_system",
]
