"""The scalars that the claims compare, measured on a window of k consecutive iterates at once.

Tables here are [k, S', A] over the reachable states, with 0 where masked. Results are [k].
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnpg.functional import closed_form_update, soft_maximum, spi_update
from torchnpg.functional.softmax import minus_mean, neginf_to_zero, probabilities
from torchnpg.theory.columns import Column
from torchnpg.theory.setting import Setting
from torchnpg.values.evaluation import action_values

Columns = dict[Column, Tensor]
_NEED_SOFTMAX_STEPS = (
    Column.CLOSED_FORM_GAP,
    Column.KL_TO_CLOSED_FORM,
    Column.EFFECTIVE_DELTA,
    Column.COMPATIBLE_ERROR,
    Column.TRANSFER_ERROR,
)


@dataclass(frozen=True)
class Iterate:
    """A policy, with whatever else its source computed. What is left out is computed exactly.

    Attributes:
        log_pi: [S, A].
        v, q, visitation: this policy's values, to have them checked in the place of ours.
        q_hat: the estimate of the previous policy's Q from which this one was made, eq. (26).
        fit: ψ(s, a)ᵀw [S, A] for the direction w that led here from the previous policy.
        size: the multiple of w that was taken, for the error budget; by default the trace's η.
            Without `fit`, the budget takes log π itself for θ, as in a table.
    """

    log_pi: Any
    v: Any = None
    q: Any = None
    visitation: Any = None
    q_hat: Any = None
    fit: Any = None
    size: float | None = None


@dataclass
class Window:
    """The tables of k consecutive iterates, stacked along a first axis."""

    setting: Setting
    log_pi: Tensor
    pi: Tensor
    q: Tensor
    v: Tensor
    d: Tensor
    is_zero: Tensor  # True where an allowed action has probability 0. `log_pi` holds 0 there.

    @classmethod
    def of(cls, iterates: list[Iterate], setting: Setting) -> "Window":
        log_pi, q, v, d = (
            stack(iterates, key, setting) for key in ("log_pi", "q", "v", "visitation")
        )
        is_zero = (log_pi == -math.inf) & setting.mask
        return cls(
            setting, neginf_to_zero(log_pi), probabilities(log_pi), neginf_to_zero(q), v, d, is_zero
        )

    def last(self) -> "Window":
        return Window(self.setting, *(table[-1:] for table in self._tables()))

    def shifted(self, previous: "Window") -> "Window":
        """Return the iterates one step earlier, given the one before this window."""
        if len(self.v) == 1:
            return previous
        pairs = zip(previous._tables(), self._tables(), strict=True)
        return Window(self.setting, *(torch.cat([first, table[:-1]]) for first, table in pairs))

    def _tables(self) -> list[Tensor]:
        return [self.log_pi, self.pi, self.q, self.v, self.d, self.is_zero]

    @cached_property
    def masked_q(self) -> Tensor:
        return _masked(self.q, self.setting, -math.inf)

    def advantage(self) -> Tensor:
        """Return the soft advantage Q − τ log π − V, as a new tensor."""
        return minus_mean(torch.sub(self.q, self.log_pi, alpha=self.setting.tau), self.pi)

    def kl_to(self, log_other: Tensor) -> Tensor:
        return _kl(self.pi, self.log_pi, log_other)


def stack(iterates: list[Iterate], key: str, setting: Setting) -> Tensor:
    """Return one field of the iterates as a table [k, S', ...] over the reachable states."""
    return setting.restrict(_stack([getattr(iterate, key) for iterate in iterates]), 1)


def measure_policies(now: Window, iterates: list[Iterate]) -> Columns:
    """Measure each iterate's distances from the optimum."""
    setting = now.setting
    soft_max = soft_maximum(_stack([iterate.q for iterate in iterates]), setting.tau)
    backed_up = _stack(
        [neginf_to_zero(setting.restrict(action_values(setting.mdp, m), 0)) for m in soft_max]
    )
    ratio = torch.where(setting.d_star > 0, setting.d_star / now.d, 0.0)
    columns = {
        Column.VALUE: _mean(now.v, setting.rho),
        Column.GAP: _mean(setting.v_star - now.v, setting.rho),
        Column.ENTROPY: -_mean((now.pi * now.log_pi).sum(-1), now.d),
        Column.ERROR_Q: _norm(setting.q_star - now.q),
        Column.ERROR_V: _norm(setting.v_star - now.v),
        Column.KL_TO_OPTIMAL: _mean(
            _kl(setting.pi_star, setting.log_pi_star, now.log_pi), setting.d_star
        ),
        Column.BELLMAN_RESIDUAL: _norm(backed_up - now.q),
        Column.BACKED_UP_ERROR: _norm(backed_up - setting.backed_up_q_star),
        Column.ABOVE_SOFT_MAX: (now.v - setting.restrict(soft_max, 1)).amax(1),
        Column.MISMATCH: ratio.amax(1),
        Column.VISITATION_ERROR: _norm(1 - ratio),
        Column.LOG_PI_SCALE: _norm(now.log_pi),
    }
    if setting.tau > 0:
        error = setting.log_pi_star - now.log_pi
        high = _masked(error, setting, -math.inf).amax(-1)
        low = _masked(error, setting, math.inf).amin(-1)
        spread = high - low
        columns |= {Column.ERROR_LOG_PI: _norm(error), Column.SPREAD_LOG_PI: spread.amax(1)}
    if setting.beta is not None and setting.mu_star is not None:
        columns[Column.STATIONARY_GAP] = _mean(setting.v_star - now.v, setting.mu_star)
    return columns


def measure_steps(before: Window, now: Window) -> Columns:
    """Measure the change from each iterate to the next."""
    setting = now.setting
    backward = before.kl_to(now.log_pi)
    columns = {
        Column.KL_STEP: _mean(backward, before.d),
        Column.KL_OLD_NEW: _mean(backward, now.d),
        Column.KL_NEW_OLD: _mean(now.kl_to(before.log_pi), now.d),
        Column.KL_OLD_NEW_OPTIMAL: _mean(backward, setting.d_star),
        Column.IMPROVEMENT: _mean(now.v - before.v, setting.rho),
        Column.Q_DROP: _masked(before.q - now.q, setting, -math.inf).flatten(1).amax(1),
        Column.V_DROP: (before.v - now.v).amax(1),
    }
    if setting.beta is not None:
        greedy = neginf_to_zero(spi_update(before.masked_q, tau=setting.tau))
        columns[Column.KL_OLD_GREEDY] = _mean(before.kl_to(greedy), now.d)
    return columns


def measure_against_closed_form(
    before: Window, now: Window, q_hat: Tensor | None
) -> tuple[Columns, Tensor]:
    """Measure each step's distance from eq. (16), and return the least Q̂ − Q that explains it.

    Any step is eq. (26) for Q̂ = Q + (1−γ)/η · (log π' − log π'_closed) plus a constant for each
    state. The best constants leave half the spread over actions: the effective δ.
    """
    setting = now.setting
    assert setting.eta is not None
    closed = neginf_to_zero(
        closed_form_update(
            before.log_pi,
            before.masked_q,
            gamma=setting.mdp.gamma,
            tau=setting.tau,
            eta=setting.eta,
        )
    )
    difference = now.log_pi - closed
    high = _masked(difference, setting, -math.inf).amax(-1, keepdim=True)
    low = _masked(difference, setting, math.inf).amin(-1, keepdim=True)
    unit = setting.mdp.discounting.scale / setting.eta
    columns = {
        Column.EFFECTIVE_DELTA: (high - low).flatten(1).amax(1) * unit / 2,
        Column.KL_TO_CLOSED_FORM: _mean(now.kl_to(closed), before.d),
    }
    error = _masked((difference - (high + low) / 2).mul_(unit), setting, 0.0)
    if q_hat is not None:  # the gap is then to eq. (26), with the same Q̂
        estimate = _masked(q_hat, setting, -math.inf)
        difference = now.log_pi - neginf_to_zero(
            closed_form_update(
                before.log_pi, estimate, gamma=setting.mdp.gamma, tau=setting.tau, eta=setting.eta
            )
        )
    return columns | {Column.CLOSED_FORM_GAP: _norm(difference)}, error


def measure_critic(before: Window, q_hat: Tensor | None) -> Columns:
    """Measure ‖Q̂ − Q‖ at each step. It is 0 if there is no estimate."""
    if q_hat is None:
        return {Column.CRITIC_DELTA: torch.zeros_like(before.v[:, 0])}
    return {Column.CRITIC_DELTA: _norm(_masked(q_hat - before.q, before.setting, 0.0))}


def measure_fit(before: Window, fit: Tensor) -> Columns:
    """Measure E (A_τ − (1−γ) ψᵀw)², under the visitation that w was fitted to and under π*'s."""
    setting = before.setting
    advantage = before.advantage()
    squares = _masked(
        advantage.sub_(fit, alpha=setting.mdp.discounting.scale), setting, 0.0
    ).square_()
    return {
        Column.COMPATIBLE_ERROR: _mean((before.pi * squares).sum(-1), before.d),
        Column.TRANSFER_ERROR: _mean((setting.pi_star * squares).sum(-1), setting.d_star),
    }


def measure_budget(
    before: Window, now: Window, eta: Tensor, fit: Tensor, q_hat: Tensor | None
) -> tuple[Columns, Tensor]:
    """Return the terms of `error_budget` for steps of size `eta` [k], and each state's transfer.

    Φ′ and the gap are measured apart from the other terms, so that the residual is a check.
    """
    setting = before.setting
    inverse_scale = 1 / setting.mdp.discounting.scale

    def under_optimum(x: Tensor) -> Tensor:
        """Return d*(s)·E_{a∼π*} x(s, a) for each state, [k, S']."""
        return (setting.pi_star * x).sum(-1).mul_(setting.d_star)

    advantage = before.advantage()
    by_state = under_optimum(inverse_scale * advantage - fit)
    transfer = by_state.sum(-1)
    critic = torch.zeros_like(eta)
    if q_hat is not None:
        critic = inverse_scale * under_optimum(
            minus_mean(before.q - neginf_to_zero(q_hat), before.pi)
        ).sum(-1)
    curvature = under_optimum(eta[:, None, None] * fit - (now.log_pi - before.log_pi)).sum(-1)
    old, new = (under_optimum(setting.log_pi_star - at.log_pi).sum(-1) for at in (before, now))
    contraction = (1 - eta * setting.tau * inverse_scale) * old
    gap = _mean(setting.v_star - before.v, setting.rho)
    logs = (1 + eta * setting.tau * inverse_scale) * (1 + _norm(before.log_pi)) + _norm(now.log_pi)
    return {
        Column.BUDGET_ETA: eta,
        Column.BUDGET_CONTRACTION: contraction,
        Column.BUDGET_GAP: gap,
        Column.BUDGET_TRANSFER: transfer,
        Column.BUDGET_TRANSFER_CRITIC: critic,
        Column.BUDGET_TRANSFER_FIT: transfer - critic,
        Column.BUDGET_CURVATURE: curvature,
        Column.BUDGET_RESIDUAL: new - (contraction + eta * (transfer - gap) + curvature),
        Column.BUDGET_SCALE: logs + eta * (inverse_scale * _norm(advantage) + _norm(fit)),
    }, by_state


def account_for_zeros(columns: Columns, before: Window | None, now: Window) -> Columns:
    """Correct the measurements that rest on the logarithm of a probability of 0.

    A distance that is truly infinite becomes inf. A term that is not defined becomes NaN.
    """
    setting = now.setting
    has_zeros = now.is_zero.flatten(1).any(1)

    def misses(pi: Tensor, other: Window, weights: Tensor) -> Tensor:
        """Return whether `other` has a zero where π acts, in a state that has a weight."""
        return ((other.is_zero & (pi > 0)).any(-1) & (weights > 0)).any(-1)

    # With entropy π* is positive everywhere, even where it underflows.
    misses_optimum = has_zeros if setting.tau else misses(setting.pi_star, now, setting.d_star)
    infinite = {
        Column.ERROR_LOG_PI: has_zeros,
        Column.SPREAD_LOG_PI: has_zeros,
        Column.KL_TO_OPTIMAL: misses_optimum,
    }
    undefined = dict.fromkeys((Column.XI_ERROR, Column.XI_DISTANCE, Column.XI_LAG), has_zeros)
    if before is not None:
        either = has_zeros | before.is_zero.flatten(1).any(1)
        infinite |= {
            Column.KL_STEP: misses(before.pi, now, before.d),
            Column.KL_OLD_NEW: misses(before.pi, now, now.d),
            Column.KL_OLD_NEW_OPTIMAL: misses(before.pi, now, setting.d_star),
            Column.KL_NEW_OLD: misses(now.pi, before, now.d),
        }
        undefined |= dict.fromkeys(_NEED_SOFTMAX_STEPS, either)
        undefined |= {name: either for name in columns if name.startswith("budget_")}
        if setting.delta == "effective":
            infinite[Column.DELTA] = either

    corrected = dict(columns)
    for value, places in ((math.inf, infinite), (math.nan, undefined)):
        for name in places.keys() & columns.keys():
            corrected[name] = columns[name].masked_fill(places[name], value)
    if has_zeros.any():
        corrected[Column.ZEROS] = now.is_zero.sum((1, 2)).double().masked_fill(~has_zeros, math.nan)
    return corrected


def measure_xi(now: Window, xi: Tensor) -> Columns:
    """Measure the entries of x_t, y and z_t in eqs. (47) and (59), for `xi` = τ log ξ."""
    setting = now.setting
    lag = xi - now.q
    return {
        Column.XI_ERROR: _norm(setting.q_star - xi),
        Column.XI_DISTANCE: _norm(lag),
        Column.XI_LAG: _masked(lag, setting, -math.inf).flatten(1).amax(1),
    }


def _stack(tables: list[Tensor]) -> Tensor:
    return torch.stack(tables) if len(tables) > 1 else tables[0][None]


def _masked(x: Tensor, setting: Setting, value: float) -> Tensor:
    return x if setting.unmasked else torch.where(setting.mask, x, value)


def _kl(p: Tensor, log_p: Tensor, log_q: Tensor) -> Tensor:
    return (log_p - log_q).mul_(p).sum(-1).clamp_(min=0)


def _mean(x: Tensor, distribution: Tensor) -> Tensor:
    return (x * distribution).sum(-1)  # not a matrix product, whose rounding depends on k


def _norm(x: Tensor) -> Tensor:
    """Return the max norm of each of the k tables."""
    return torch.maximum(x.flatten(1).amax(1), -x.flatten(1).amin(1)).abs_()
