"""Naming why a loss's expected gradient is not the true one.

Each question is an experiment on the loss: change one input of a few groups, and see how the
gradient responds. So a cause is named only if the loss itself shows it.
"""

from torchnpg.checkers.losses import importance, normalisation, objective, plumbing
from torchnpg.checkers.losses.expectation import PRECISION
from torchnpg.checkers.losses.oracle import Fit
from torchnpg.checkers.losses.probe import Finding, LossProbe

_UNEXPLAINED = Finding(
    "unexplained", "Some of its gradient follows none of the four terms, for no cause known here."
)


class Diagnosis(LossProbe):
    """Runs the experiments on one loss, and decides which of their findings to report."""

    def on_policy(self, fit: Fit) -> list[Finding]:
        """Name the causes of a bias on fresh batches.

        A loss that reads the wrong logits, by a shift, padding or the temperature, would hide the
        other causes. So such a fault is named alone.
        """
        faults = [*plumbing.misplaced_tokens(self), *plumbing.temperature(self)]
        if faults:
            return faults
        if fit.unexplained <= PRECISION:
            return list(objective.wrong_terms(self, fit))
        findings = [
            *normalisation.length_weights(self),
            *normalisation.deviation(self),
            *objective.kl_weighted_by_sequence(self),
        ]
        about_terms = objective.terms_beneath_normalisation(self)
        findings += about_terms or []
        if any(not finding.is_choice for finding in findings):
            return findings
        # The choices may be blamed only if the loss is right once they are undone.
        if about_terms is None or not normalisation.explains_the_bias(self, findings):
            findings.append(_UNEXPLAINED)
        return findings

    def off_policy(self) -> list[Finding]:
        """Name how the loss weights a batch that an older policy drew."""
        return list(plumbing.padding_in_ratio(self)) or list(importance.weights(self))
