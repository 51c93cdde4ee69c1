"""The paper's claims, as functions of a `Trace` of iterates from any source.

Each returns a `Report` with both sides of the claim and a verdict.
"""

from torchnpg.theory.counts import Counts, predicted_iterations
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
from torchnpg.theory.report import Comparison, Report, Verdict, check_all
from torchnpg.theory.theorems import (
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
    "Comparison",
    "Counts",
    "Iterate",
    "Report",
    "Trace",
    "Verdict",
    "check_all",
    "lemma_1",
    "lemma_2",
    "lemma_3",
    "lemma_4",
    "lemma_5",
    "lemma_6",
    "lemma_7",
    "lemma_8",
    "monotonicity",
    "predicted_iterations",
    "proposition_1",
    "sandwich",
    "soft_value_rate",
    "theorem_1",
    "theorem_2",
    "theorem_3",
    "theorem_4",
    "xi_hat_system",
    "xi_system",
]
