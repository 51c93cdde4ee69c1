"""The metrics of a batch, under the tags of `train`, and the checks of its runs."""

import math
from collections import defaultdict

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.functional.batches import rows_last
from torchnpg.functional.softmax import minus_max, neginf_to_zero
from torchnpg.mdp.validation import sum_rounding
from torchnpg.studies.batch import Batch, Iterates
from torchnpg.theory.theorems import bound_factors, error_floor, initial_error

_CLOSED_FORM_TOLERANCE = 1e-10  # relative to the size of the terms of eq. (16)


class Meter:
    """Collects a series [runs, steps + 1] for each tag, with NaN where it has no value."""

    def __init__(self, batch: Batch, steps: int) -> None:
        self.batch = batch
        best = fn.solve(batch.P, batch.r, **batch.shared)
        self.best = best._replace(q=rows_last(best.q), log_pi=rows_last(best.log_pi))
        self.best_visitation = Iterates(batch, best.log_pi, self.best.log_pi).visitation
        self.rewards = neginf_to_zero(batch.r)
        self._columns: dict[str, Tensor] = defaultdict(
            lambda: batch.rho.new_full((steps + 1, len(batch.runs)), math.nan)
        )

    def measure(
        self, step: int, now: Iterates, before: Iterates | None, own: dict[str, Tensor]
    ) -> None:
        """Measure the policies after `step` steps, and the step that led to them."""
        batch = self.batch
        best = self.best
        d = now.visitation
        gap = best.v - now.v
        values = {
            "value": _mean(now.v, batch.rho),
            "return/unregularized": _mean((now.pi * self.rewards).sum(-1), d) / (1 - batch.gamma),
            "entropy": _mean(fn.entropy(now.log_pi), d),
            "error/value": _mean(gap, batch.rho),
            "error/q": batch.largest(best.q - now.q),
            "error/v": (gap * batch.reachable).abs().amax(-1),
            "error/log_pi": batch.largest(best.log_pi - now.log_pi).where(batch.tau > 0, math.nan),
            "kl/to_optimal": _mean(fn.kl(best.log_pi, now.log_pi), self.best_visitation),
        }
        if before is not None:
            values["kl/step"] = _mean(fn.kl(before.log_pi, now.log_pi), before.visitation)
        for tag, value in (values | own).items():
            self._columns[tag][step] = value

    def measure_critic(self, step: int, before: Iterates, q: Tensor) -> None:
        self._columns["critic/delta"][step] = self.batch.largest(q - before.q)

    def leaves_closed_form(self, step: int, now: Iterates, before: Iterates, q: Tensor) -> Tensor:
        """Measure a step's distance from eq. (16), and return where rounding cannot explain it."""
        batch = self.batch
        closed = fn.closed_form_update(before.log_pi, q, eta=batch.eta, **batch.shared)
        gap = self._columns["fisher/closed_form_gap"][step] = batch.largest(now.log_pi - closed)
        rate = batch.eta / (1 - batch.gamma)
        size = 1 + (1 + rate * batch.tau) * batch.largest(before.log_pi)
        size += rate * batch.largest(minus_max(q)) + neginf_to_zero(now.theta).flatten(
            1
        ).abs().amax(1)
        return gap > _CLOSED_FORM_TOLERANCE * size

    def series(self) -> dict[str, Tensor]:
        return {tag: column.T for tag, column in self._columns.items()}

    def bounds(self, fraction: Tensor, is_npg: bool) -> tuple[dict[str, Tensor], Tensor]:
        """Return the bounds of Theorem 1, and whether each run exceeds them by more than rounding.

        With a critic, NPG's are those of Theorem 2. Where τ = 0 they are NaN.

        Args:
            fraction: ητ/(1 − γ) for each run, or NaN if the theorems do not admit its η.
        """
        batch = self.batch
        series = self.series()
        gamma = batch.gamma[:, None]
        tau = batch.tau[:, None]
        fraction = fraction[:, None].where(tau > 0, math.nan)
        eta = fraction * (1 - gamma) / tau
        errors = {key: series[f"error/{key}"] for key in ("q", "v", "log_pi")}
        c1 = initial_error(errors["q"][:, :1], errors["log_pi"][:, :1], tau, 1 - fraction)
        steps = torch.arange(-1, errors["q"].shape[1] - 1, device=tau.device)
        envelope = c1 * (1 - eta * tau) ** steps.double().where(steps >= 0, math.nan)
        if is_npg and "critic/delta" in series:
            delta = series["critic/delta"].nan_to_num().cummax(1).values
            envelope = envelope + error_floor(delta, gamma, eta, tau)

        # As in `theory.rounding`: rounding makes every step an inexact one, with a tiny δ.
        S, A = batch.r.shape[1:]
        largest_value = (batch.largest(batch.r)[:, None] + tau * math.log(A)) / (1 - gamma)
        rounding = 8 * sum_rounding(S + A) * largest_value / (1 - gamma)
        log_pi_size = 1 + batch.largest(self.best.log_pi)[:, None] + errors["log_pi"][:, :1]
        delta = rounding + 8 * check.EPS * A * log_pi_size * (1 - gamma) / eta
        slack = error_floor(delta, gamma, eta, tau) + 5 * rounding

        factors = bound_factors(gamma, tau)
        is_broken = torch.zeros_like(batch.tau, dtype=torch.bool)
        for key in ("q", "log_pi") if is_npg else ("q",):
            is_broken |= (errors[key] > factors[key] * (envelope + slack) + rounding).any(1)
        if not is_npg:
            return {"bound/npg": gamma * envelope}, is_broken
        return {f"bound/{key}": k * envelope for key, k in factors.items()}, is_broken


def _mean(x: Tensor, weights: Tensor) -> Tensor:
    """Return Σ weights·x over the states. An infinite x with no weight adds nothing."""
    return (x.where(weights > 0, 0.0) * weights).sum(-1)
