"""A sequence of iterates, reduced as it arrives to the scalars that the claims compare."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._horizon import step_fraction
from torchnpg.functional.softmax import minus_mean, neginf_to_zero
from torchnpg.mdp.model import MDP
from torchnpg.mdp.policy_table import checked_log_policy
from torchnpg.theory import measurements
from torchnpg.theory.columns import Column
from torchnpg.theory.measurements import Iterate, Window
from torchnpg.theory.setting import Setting
from torchnpg.values.evaluation import Evaluation, value_rounding
from torchnpg.values.objective import Objective
from torchnpg.values.optimal import Solution, solve

_WINDOW_ENTRIES = 2**14  # small problems are measured many iterates at a time
_DELTAS = ("critic", "effective")


class TraceState(TypedDict):
    """Plain tensors from which a trace continues exactly."""

    columns: dict[str, Tensor]
    first: Tensor
    last: Tensor
    visitation: Tensor
    xi: Tensor | None
    transfer: NotRequired[Tensor | None]


class Trace:
    """A sequence of iterates π⁰, π¹, …, with the update that they are said to follow.

    It keeps only the scalars that the claims compare.

    Args:
        iterates: tables log π [S, A], `Evaluation`s or `Iterate`s. More can be appended later.
            Unless they are said to follow NPG or CPI itself, they may have probabilities of 0.
        eta: says that they follow NPG, eq. (16), with this step size.
        beta: says that they follow CPI, eq. (93). Soft policy iteration may be given either way.
        delta: says how far each step's Q̂ may be from Q, eq. (26). "critic" measures that from each
            `Iterate.q_hat`. "effective" takes the least δ that explains each step, so that
            Theorem 2 covers any update, at an η that it admits.
        optimum: the solution to measure against, in the place of `solve`'s.
        eps: the machine epsilon of the code that made the iterates, which the slack scales with.
            By default it is that of the first iterate's dtype.
        reference: as for `evaluate`. The claims are then about the reward r + τ log π_ref, and
            every Q that is passed in follows the usual convention.
    """

    def __init__(
        self,
        mdp: MDP,
        iterates: Iterable[Any] = (),
        *,
        tau: float,
        eta: float | None = None,
        beta: float | None = None,
        delta: float | str = 0.0,
        optimum: Solution | None = None,
        eps: float | None = None,
        reference: Any = None,
    ) -> None:
        tau = check.nonnegative(tau, "tau")
        self._objective = Objective(mdp, reference)
        mdp = self._objective.shaped(tau)
        if optimum and reference is not None:
            optimum = replace(optimum, q=self._objective.shaped_q(optimum.q, tau))
        if beta is not None:
            if eta is not None:
                raise ValueError("give eta for NPG or beta for CPI, not both")
            beta = check.share(beta, "beta")
            tau = check.positive(tau, "tau")
            eta = mdp.discounting.scale / tau if beta == 1 else None
        elif eta is not None:
            eta = check.positive(eta, "eta")
            beta = 1.0 if step_fraction(eta, tau, mdp.gamma) == 1 else None
        if isinstance(delta, str):
            check.one_of(delta, "delta", _DELTAS)
        elif check.nonnegative(delta, "delta") == 0:
            delta = 0.0
        if delta == "effective" and eta is None:
            raise ValueError("the effective delta is measured against NPG's step, so it needs eta")
        self.mdp = mdp
        self.tau = tau
        self.eta = eta
        self.beta = beta
        self.eps = eps and check.positive(eps, "eps")
        self.setting = Setting(mdp, tau, eta, beta, delta, optimum or solve(mdp, tau, tol=None))
        self._columns: dict[str, array[float]] = {}
        self._pending: list[tuple[Iterate, float, float]] = []
        self._capacity = min(64, _WINDOW_ENTRIES // mdp.mask.numel())
        self._length = 0
        self.first: Any = None  # log π⁰
        self._last: Any = None  # the newest measured log π
        self._previous: Any = None  # the window of that iterate alone
        self._visitation: Any = None  # the newest iterate's visitation
        self._xi: Any = None  # τ log ξ, or τ log ξ̂ once a step has been inexact
        self._transfer: Tensor | None = None
        for iterate in iterates:
            self.append(iterate)

    def __len__(self) -> int:
        return self._length

    def __repr__(self) -> str:
        return f"Trace({len(self)} iterates, tau={self.tau:g}, eta={self.eta}, beta={self.beta})"

    def __contains__(self, name: str) -> bool:
        self._measure()
        return name in self._columns

    def __getitem__(self, name: str) -> Tensor:
        """Return one scalar for each iterate, such as "error_q".

        A scalar that describes a step is NaN at the first iterate.
        """
        if name not in self:
            raise KeyError(
                f"{name!r} is not measured here; there are {sorted(map(str, self._columns))}"
            )
        return torch.frombuffer(self._columns[name], dtype=torch.float64).clone()

    @property
    def transfer_by_state(self) -> Tensor | None:
        """Each state's part [S] of the newest step's transfer term, if that step has a budget."""
        self._measure()
        return self._transfer

    @torch.no_grad()
    def append(self, iterate: Any) -> None:
        """Add the next iterate: a table log π [S, A], an `Evaluation` or an `Iterate`."""
        iterate = iterate if isinstance(iterate, Iterate) else Iterate(iterate)
        if len(self) and self.setting.delta == "critic" and iterate.q_hat is None:
            raise ValueError(
                "with delta='critic', append Iterate(log_pi, q_hat=the step's estimate)"
            )
        self._pending.append(self._completed(iterate))
        self._length += 1
        if self._length == 1 or len(self._pending) >= self._capacity:
            self._measure()

    def _completed(self, iterate: Iterate) -> tuple[Iterate, float, float]:
        """Return the iterate with every table filled in, its values' rounding, and its horizon."""
        mdp = self.mdp
        source = iterate.log_pi
        if self.eps is None:
            narrow = str(getattr(source, "dtype", "")).endswith("float32")
            self.eps = torch.finfo(torch.float32).eps if narrow else check.EPS
        source = source.shaped if isinstance(source, Evaluation) else source
        if not (isinstance(source, Evaluation) and source.mdp is mdp and source.tau == self.tau):
            log_pi = source.log_pi if isinstance(source, Evaluation | Solution) else source
            source = Evaluation(mdp, checked_log_policy(mdp, log_pi).detach(), self.tau)
        is_softmax_rule = (self.eta or self.beta) and self.setting.delta != "effective"
        if is_softmax_rule and not torch.equal(source.log_pi > -math.inf, mdp.mask):
            raise ValueError(
                f"iterate {len(self)} gives an allowed action probability 0, so it is no softmax "
                "policy. Keep the update in the log domain"
            )
        tables: dict[str, Any] = {"log_pi": source.log_pi.detach(), "size": self.setting.step_size}
        if iterate.size is not None:
            tables["size"] = check.nonnegative(iterate.size, "size")
        for key in ("v", "q", "visitation", "q_hat", "fit"):
            table = vars(iterate)[key]
            if table is not None:
                table = check.as_tensor(table, key, mdp.device).detach()
                like = mdp.rho if key in ("v", "visitation") else mdp.r
                check.require_shape(
                    table, tuple(like.shape), key, "[S]" if like.ndim == 1 else "[S, A]"
                )
                if key in ("q", "q_hat"):
                    table = self._objective.shaped_q(table, self.tau)
                tables[key] = (
                    table.clone() if like.ndim == 1 else torch.where(mdp.mask, table, -math.inf)
                )
            elif key not in ("q_hat", "fit"):
                tables[key] = getattr(source, key).detach()
        self._visitation = tables["visitation"]
        v = tables["v"]
        if iterate.v is not None or iterate.q is not None:  # its source may not centre the values
            v = torch.cat([v, -v])
        horizon = source.effective_horizon
        rounding = value_rounding(mdp, self.tau, v, horizon) * self.eps / check.EPS
        return Iterate(**tables), rounding, horizon

    @torch.no_grad()
    def _measure(self) -> None:
        """Measure the pending iterates as one window, and add the results to the columns."""
        if not self._pending:
            return
        iterates, rounding, horizons = (list(part) for part in zip(*self._pending, strict=True))
        self._pending = []
        setting = self.setting
        now = Window.of(iterates, self.setting)
        columns = measurements.measure_policies(now, iterates)
        columns[Column.ROUNDING] = torch.tensor(rounding, dtype=torch.float64)
        if not self.mdp.discounting.is_discounted:
            columns[Column.HORIZON] = torch.tensor(horizons, dtype=torch.float64)
        before = None if self.first is None else now.shifted(self._previous)
        if before is None:
            self.first = iterates[0].log_pi
            if self.follows_xi:  # eq. (42a)
                self._xi = (setting.v_star[:, None] + self.tau * now.log_pi) * setting.mask
                columns |= measurements.measure_xi(now, self._xi)
        else:
            columns |= self._measure_steps(before, now, iterates)
        if now.is_zero.any() or (before is not None and before.is_zero.any()):
            columns = measurements.account_for_zeros(columns, before, now)
        self._previous = now.last()
        self._last = iterates[-1].log_pi

        values = torch.stack([column.cpu() for column in columns.values()]).tolist()
        measured_before = len(self) - len(iterates)
        for name, new in zip(columns, values, strict=True):
            if name not in self._columns:
                self._columns[name] = array("d", [math.nan] * measured_before)
            self._columns[name].extend(new)
        for column in self._columns.values():
            column.extend([math.nan] * (len(self) - len(column)))

    def _measure_steps(
        self, before: Window, now: Window, iterates: list[Iterate]
    ) -> measurements.Columns:
        """Measure the steps that led to these iterates, and advance the auxiliary sequence ξ."""
        setting = self.setting
        q_hat = None
        if any(iterate.q_hat is not None for iterate in iterates):
            estimates = [
                exact if iterate.q_hat is None else setting.restrict(iterate.q_hat, 0)
                for iterate, exact in zip(iterates, before.q, strict=True)
            ]
            q_hat = torch.stack(estimates)
        columns = measurements.measure_steps(before, now)
        columns |= measurements.measure_critic(before, q_hat)
        if all(iterate.fit is not None for iterate in iterates):
            columns |= measurements.measure_fit(
                before, measurements.stack(iterates, "fit", setting)
            )
        columns |= self._measure_budget(before, now, iterates, q_hat)
        if self.eta is not None:
            distances, error = measurements.measure_against_closed_form(before, now, q_hat)
            columns |= distances
        if isinstance(setting.delta, str):
            columns[Column.DELTA] = columns[Column(f"{setting.delta}_delta")]
        else:
            columns[Column.DELTA] = torch.full_like(columns[Column.CRITIC_DELTA], setting.delta)
        if self.follows_xi:  # eq. (42b), and eq. (57b) where a step is inexact
            inexact = columns[Column.DELTA] > 0
            used = before.q + error * inexact[:, None, None] if inexact.any() else before.q
            xi = []
            for q in (1 - setting.alpha) * used:
                self._xi = self._xi * setting.alpha + q
                xi.append(self._xi)
            columns |= measurements.measure_xi(now, torch.cat(xi))
        return columns

    def _measure_budget(
        self, before: Window, now: Window, iterates: list[Iterate], q_hat: Tensor | None
    ) -> measurements.Columns:
        """Measure the error budget. Its terms are NaN at a step whose size is not known."""
        self._transfer = None
        if all(iterate.size is None for iterate in iterates):
            return {}
        eta = now.v.new_tensor([math.nan if x.size is None else x.size for x in iterates])
        fit = minus_mean(now.log_pi - before.log_pi, before.pi)
        fit /= eta.masked_fill(eta == 0, math.inf)[:, None, None]
        with_fit = [i for i, iterate in enumerate(iterates) if iterate.fit is not None]
        if with_fit:
            fit[with_fit] = neginf_to_zero(
                measurements.stack([iterates[i] for i in with_fit], "fit", self.setting)
            )
        columns, by_state = measurements.measure_budget(before, now, eta, fit, q_hat)
        if iterates[-1].size is not None and not (before.is_zero[-1] | now.is_zero[-1]).any():
            zeros = torch.zeros_like(self.mdp.rho)
            self._transfer = zeros.masked_scatter_(self.mdp.reachable, by_state[-1])
        return {name: x.masked_fill(eta.isnan(), math.nan) for name, x in columns.items()}

    @property
    def follows_xi(self) -> bool:
        """Whether the auxiliary sequence ξ of eq. (42) is defined: τ > 0 and η ≤ (1−γ)/τ."""
        return self.tau > 0 and self.eta is not None and self.setting.alpha >= 0

    def state(self) -> TraceState:
        self._measure()
        return TraceState(
            columns={str(name): self[name] for name in self._columns},
            first=self.first,
            last=self._last,
            visitation=self._visitation,
            xi=self._xi,
            transfer=self._transfer,
        )

    def restore(self, state: TraceState) -> None:
        self._columns = {name: array("d", x.tolist()) for name, x in state["columns"].items()}
        self._length = len(self._columns[Column.VALUE])
        self.first = state["first"]
        self._last = state["last"]
        self._xi = state["xi"]
        self._visitation = state["visitation"]
        self._transfer = state.get("transfer")
        evaluation = Evaluation(self.mdp, self._last, self.tau)
        last, *_ = self._completed(Iterate(evaluation, visitation=self._visitation))
        self._previous = Window.of([last], self.setting)
