"""The paper's claims, as functions of a `Trace` of iterates from any source.

Each returns a `Report` with both sides of the claim and a verdict. The checkers of a user's own
code are exported here too, from `torchnpg/checkers`.
"""

from typing import TYPE_CHECKING

from torchnpg._lazy import export
from torchnpg.theory.beyond_paper import error_budget, finite_termination, local_rate, regret_bound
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

if TYPE_CHECKING:
    from torchnpg.checkers.batch import BatchReports, check_batch
    from torchnpg.checkers.certificate import Certificate, certify
    from torchnpg.checkers.derivation import derivation
    from torchnpg.checkers.losses.check import LossReport, OffPolicyReport, check_loss
    from torchnpg.checkers.losses.probe import Finding
    from torchnpg.checkers.losses.training import EndPoint
    from torchnpg.checkers.losses.tree import LossBatch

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

export(
    __name__,
    {
        "torchnpg.checkers.batch": ["BatchReports", "check_batch"],
        "torchnpg.checkers.certificate": ["Certificate", "certify"],
        "torchnpg.checkers.losses.check": ["LossReport", "OffPolicyReport", "check_loss"],
        "torchnpg.checkers.losses.probe": ["Finding"],
        "torchnpg.checkers.losses.training": ["EndPoint"],
        "torchnpg.checkers.losses.tree": ["LossBatch"],
        "torchnpg.checkers.derivation": ["derivation"],
    },
)
