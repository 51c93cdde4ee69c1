"""The checks of the derivation from eq. (90) to eq. (16), on a known model."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg._inputs.checks import EPS
from torchnpg.checkers.gradients import diagnosis
from torchnpg.checkers.gradients.candidate import Candidate, Computed
from torchnpg.checkers.gradients.checker import UNEXPLAINED, Checker, Distance, judge, skipped
from torchnpg.checkers.gradients.exact_oracle import ExactOracle
from torchnpg.fisher_matrix.jacobians import Logits, TableLogits, flatten, unflatten
from torchnpg.fisher_matrix.solvers.cgls import least_squares
from torchnpg.fisher_matrix.solvers.methods import traits_of
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions
from torchnpg.functional import closed_form_update
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.theory.report import Report, Verdict

_VERIFIED = 1e-6  # the relative error up to which any other solver may call its answer converged
_FLOAT32_LIMIT = 1e-3  # the largest relative error that passes as float32's rounding
_TO_ROUNDING = SolveOptions.checked(0.0, None, None)


class ExactChecker(Checker[ExactOracle]):
    """Every expected number comes from the oracle, and every slack is a bound on rounding.

    Args:
        logits: only tells whether the policy is a table, or is linear in its parameters.
        settings: what the solver was asked for.
        result: what the solver reported, if the direction comes from one of our steps.
    """

    def __init__(
        self,
        oracle: ExactOracle,
        candidate: Candidate,
        logits: Logits,
        settings: SolveOptions,
        result: CGResult | None,
    ) -> None:
        super().__init__(oracle, candidate)
        self.logits = logits
        self.settings = settings
        self.result = result
        self.method = traits_of(result.solver if result else None)
        self.is_table = isinstance(logits, TableLogits)

    def check(self, name: str) -> Report:
        """Run one check. If it fails, estimate the rounding with more care and run it again."""
        report = super().check(name)
        if report.verdict is Verdict.VIOLATED:
            self.oracle.refine_rounding()
            report = super().check(name)
        return report

    def relative(self, error: float, size: float) -> float:
        """Return an error relative to the size of ∇V.

        Near the optimum ∇V is only noise, so the divisor is at least the smallest size that would
        be known to eight digits.
        """
        return super().relative(error, max(size, self.oracle.gradient_rounding() / EPS**0.5))

    def distance(
        self, computed: Computed, expected: Callable[[ExactOracle], Tensor], probes: Tensor | None
    ) -> Distance:
        reference = expected(self.oracle)
        if probes is None:
            slack = self.oracle.gradient_rounding(computed.eps)
        else:
            slack = self.oracle.product_rounding(probes, computed.eps)
        return _distance((computed.values - reference).norm(), slack, reference.norm(), computed)

    def solve(self, w: Computed) -> Report:
        oracle = self.oracle
        result = self.result
        damping = self.settings.damping
        size = oracle.gradient.norm().item()
        error = (oracle.fisher_times(w.values) + damping * w.values - oracle.gradient).norm().item()
        self.residual = self.relative(error, size)
        tolerance = self._tolerance()
        slack = oracle.gradient_rounding(w.eps) + oracle.product_rounding(w.values, w.eps)
        slack += 4 * w.eps * damping * w.values.norm().item()
        advice = "" if result else f"{UNEXPLAINED}. If your solver has a tolerance, give it as tol="
        report = judge(
            "the residual of F w = grad V",
            _distance(error, slack * (1 + tolerance), size, w, 1.01 * tolerance * size),
            lambda: diagnosis.of_solution(oracle, w.values) or advice,
        )
        if result is None or result.converged:
            return report
        if not self.method.solves_system:
            if report.holds:
                return report
            return skipped(f"the solver {result.solver} is approximate: {report.reason}")
        if report.holds:
            note = f"only to the residual of {tolerance:.1e} that it reported ({result.status})"
            return replace(report, reason=note)
        return report

    def _tolerance(self) -> float:
        """Return the relative residual that the direction is held to."""
        result = self.result
        settings = self.settings
        if result is None:
            return settings.tol
        if not self.method.solves_system:  # a user's solver cannot excuse itself by its residual
            return max(settings.tol, _VERIFIED)
        tolerance = result.residual if settings.limited or not result.converged else settings.tol
        if self.method.has_cutoff:  # its cut-off may drop a part of ∇V
            return max(tolerance, result.residual)
        return tolerance

    def least_norm(self, w: Computed) -> Report:
        """Check that w lies in the span of the scores, which is F's range for any weights."""
        oracle = self.oracle
        result = self.result
        size = w.values.norm().item()
        slack = (64 + 4 * oracle.mdp.n_actions) * w.eps * size
        is_decided = True
        condition = 1.0  # of the scores, along w
        if self.is_table and oracle.frequency is None:
            # The null space is a constant in each state, and every pair outside the support.
            table = w.values.view(oracle.pi.shape)
            support = oracle.support
            counts = support.sum(1, keepdim=True).clamp(min=1)
            null_part = torch.where(support, (table * support).sum(1, keepdim=True) / counts, table)
        else:
            fit = least_squares(
                self._times_scores, self._scores_times, w.values, self._score_norm, _TO_ROUNDING
            )
            u = fit.direction
            is_decided = bool(fit.converged)
            null_part = w.values - self._times_scores(u)
            # A solver sums the scores with weights √ν, which can raise the condition number, and
            # with it the rounding, by their range. That excuses no more than half of the digits.
            rounding = 64 * w.eps * self._score_norm * u.norm().item()
            slack += max(rounding, min(rounding * self._weight_range, EPS**0.5 * size))
            slack += self._cancellation(w)
            condition = self._score_norm * u.norm().item() / (size or 1.0)
            # The score of a nearly certain action is in the span, but is too small to be seen.
            if oracle.frequency is not None and oracle.pi[oracle.support].max() >= 1 - EPS**0.5:
                is_decided = False
        squares_condition = result is not None and not self.method.keeps_rare_pairs
        if squares_condition:
            squared = (condition * min(self._weight_range, 1e8)) ** 2
            slack += size * min(64 * w.eps * squared, _VERIFIED)
        if null_part.norm() > slack:
            if not is_decided:
                return skipped("the scores are too ill-conditioned to tell their span")
            gave_up = result is not None and not result.converged and not self.settings.limited
            if gave_up and (squares_condition or not self.is_table):
                return skipped("the solver could not verify its answer")
        return judge("its part in F's null space", _distance(null_part.norm(), slack, size, w))

    def _cancellation(self, w: Computed) -> float:
        """Return the error in w that comes from cancellation inside ∇V.

        Near a stationary point, ∇V is a small sum of large terms. Their rounding error points in
        any direction, and a solver magnifies it by ‖w‖/‖F w‖. That excuses no more than half of
        the digits of a w as large as those terms.
        """
        oracle = self.oracle
        terms = oracle.target.abs().max().item()
        product = oracle.fisher_times(w.values).norm().item()
        if not (product and self._score_norm):
            return 0.0
        rounding = 64 * w.eps * oracle.score_size * terms * w.values.norm().item() / product
        return min(rounding, EPS**0.5 * terms / oracle.score_size)

    def closed_form(self, w: Computed) -> Report:
        """Check Lemma 6, ψᵀw = A/(1−γ), if the policy class can represent that, and eq. (16)."""
        oracle = self.oracle
        result = self.result
        if not self.settings.exact or oracle.frequency is not None:
            return skipped("the step is damped, sampled or truncated")
        target = (oracle.target * oracle.support).view(-1)
        slack = oracle.target_rounding(w.eps)
        if not self.is_table:
            # The least-squares fit spreads the rounding of each entry over all the others.
            slack *= oracle.support.sum().item() ** 0.5
            best = least_squares(
                self._scores_times, self._times_scores, target, self._score_norm, _TO_ROUNDING
            ).direction
            misfit = (self._scores_times(best) - target).norm().item()
            if misfit > slack:
                return skipped("the policy's class cannot represent the step")
            slack = 2 * slack + 64 * w.eps * self._score_norm * w.values.norm().item()
            # The misfit is rounding, which a weighted fit carries from common pairs to rare ones.
            slack += misfit * min(self._weight_range, EPS**-0.5)
        elif self.method.joins_states:
            # It solves all states as one system, so its rounding is relative to the whole of w.
            slack += 64 * w.eps * self._score_norm * w.values.norm().item()
        # The textbook solvers are always checked, since their failure is the thing to show.
        is_checked = self.method.is_textbook or (self.is_table and self.method.keeps_rare_pairs)
        if result and not (result.converged or is_checked):
            return skipped(f"the solver could not verify its answer ({result.status})")
        error = (self._scores_times(w.values) - target).abs().max()
        label = "Lemma 6: the largest distance of its effect on log pi from the scaled advantage"
        report = judge(label, _distance(error, slack, target.abs().max(), w))
        if report.holds and (self.is_table or self.logits.features is not None):
            step = self._next_policy(w.values, slack)
            both = report.comparisons + step.comparisons
            ratio = max(report.ratio or 0.0, step.ratio or 0.0)
            return replace(report if step.holds else step, comparisons=both, ratio=ratio)
        return report

    def _next_policy(self, w: Tensor, slack: float) -> Report:
        """Check eq. (16), for logits that are linear in θ. Any η would do."""
        oracle = self.oracle
        theta = self.logits.theta
        eta = oracle.scale / (2 * oracle.tau or 1.0)
        with torch.no_grad():
            stepped = neginf_to_zero(oracle.policy(unflatten(flatten(theta) + eta * w, theta)))
            closed = neginf_to_zero(
                closed_form_update(
                    oracle.log_pi, oracle.q, gamma=oracle.mdp.gamma, tau=oracle.tau, eta=eta
                )
            )
        size = (
            closed.abs().max() + neginf_to_zero(self.logits.outputs.detach()).abs().max()
        ).item()
        error = ((stepped - closed) * oracle.support).abs().max()
        slack = 2 * eta * slack + 32 * EPS * (1 + size)
        return judge(
            "the next log pi's distance from eq. (16)", _distance(error, slack, size, Computed(w))
        )

    def _scores_times(self, vector: Tensor) -> Tensor:
        return (self.oracle.scores_times(vector) * self.oracle.support).view(-1)

    def _times_scores(self, u: Tensor) -> Tensor:
        return self.oracle.times_scores(u.view(self.oracle.pi.shape) * self.oracle.support)

    @cached_property
    def _weight_range(self) -> float:
        """The ratio of the largest weight √ν to the smallest."""
        nu = self.oracle.nu[self.oracle.support]
        return (nu.max() / nu.min().clamp(min=1e-300)).sqrt().item()

    @cached_property
    def _score_norm(self) -> float:
        return self.oracle.size_of_scores(self.oracle.support)


def _distance(
    error: Any, slack: float, size: Any, computed: Computed, tolerance: float = 0.0
) -> Distance:
    """Return the `Distance` of a result that is judged as a whole.

    `slack` is for rounding at the precision of `computed`, and `tolerance` is the solver's.
    """
    error, size = float(error), float(size)
    # In float32 a bound on rounding can exceed a real mistake, so a large error does not pass.
    strict = max(slack * EPS / computed.eps, _FLOAT32_LIMIT * size)
    decisive = math.inf
    advice = ""
    note = ""
    if strict < error - tolerance <= slack:
        if computed.came_in_float32:
            decisive = strict + tolerance
        else:
            slack = strict
            advice = "if it was computed in float32, pass it in float32"
    if size < min(slack, strict):
        note = "it is 0 up to rounding, so a wrong factor would not show"
    return Distance(np.array([error]), np.array([slack + tolerance]), size, decisive, note, advice)
