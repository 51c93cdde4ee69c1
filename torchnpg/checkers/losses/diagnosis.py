"""Naming why a loss's expected gradient is not the true one.

Each question is an experiment on the loss: change one input of a few groups, and see how the
gradient responds. So a cause is named only if the loss itself shows it.
"""

from dataclasses import replace

from torchnpg.checkers.losses import importance, normalisation, objective, plumbing, surroundings
from torchnpg.checkers.losses.oracle import Fit
from torchnpg.checkers.losses.probe import Finding, LossProbe
from torchnpg.checkers.losses.recipes import find_recipe

_UNEXPLAINED = Finding(
    "unexplained", "Some of its gradient follows none of the terms, for no cause known here."
)


class Diagnosis(LossProbe):
    """Runs the experiments on one loss, and decides which of their findings to report."""

    def on_policy(self, fit: Fit, is_unbiased: bool) -> list[Finding]:
        """Name the causes of a bias on fresh batches, and of one that more than a group would show.

        A loss that reads the wrong logits, or weights by the wrong ratio, would hide the other
        causes. So such a fault is named alone.
        """
        findings = []
        if not is_unbiased:
            faults = [*plumbing.misplaced_tokens(self), *plumbing.temperature(self)]
            faults = faults or list(importance.misused_ratio(self))
            if faults:
                return [replace(fault, hides_others=True) for fault in faults]
            is_exact = fit.unexplained <= self.tolerance
            findings = list(objective.wrong_terms(self, fit)) if is_exact else self._normalised()
            findings = findings or ([] if self.lam < 1 and not is_exact else [_UNEXPLAINED])
        return [
            *findings,
            *surroundings.bootstrapping(self),
            *surroundings.other_prompts(self),
            *surroundings.tool_output(self),
        ]

    def off_policy(self) -> list[Finding]:
        """Name how the loss weights a batch that an older policy drew."""
        padding = [replace(x, hides_others=True) for x in plumbing.padding_in_ratio(self)]
        return padding or normalisation.with_baseline_noted(self, list(importance.weights(self)))

    def _normalised(self) -> list[Finding]:
        """Name the causes of a bias that follows no objective.

        They count as explained only if the loss is known in full once the choices are allowed for.
        """
        has_deviation = normalisation.divides_by_deviation(self)
        choices = list(normalisation.length_weights(self))
        if not has_deviation:
            fit = normalisation.undone(self, self.with_critic, choices)
            if fit.unexplained <= self.tolerance:
                return [
                    *normalisation.with_baseline_noted(self, choices),
                    *objective.wrong_terms(self, fit),
                ]
        if has_deviation or self.lam < 1:
            recipe = find_recipe(self, self.groups(range(len(self.tree.completions))))
            about_terms = objective.terms_beside_recipe(self, recipe) if recipe else None
            if recipe and about_terms is not None:
                return [*normalisation.of_recipe(recipe), *about_terms]
        findings = [
            *choices,
            *[normalisation.DEVIATION] * has_deviation,
            *objective.kl_weighted_by_sequence(self),
            *objective.terms_at_equal_lengths(self),
        ]
        return findings if any(x.hides_others for x in findings) else [*findings, _UNEXPLAINED]
