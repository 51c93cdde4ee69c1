"""A `PolicyOptimizer` on a known model, as a `Learner`."""

import math
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.optimizers.attributes as attributes
from torchnpg._runtime.memory import trimmed
from torchnpg._runtime.modes import untracked
from torchnpg._runtime.random import probe
from torchnpg.checkers.certificate import Certificate, certify
from torchnpg.fisher_matrix.forms import fisher
from torchnpg.fisher_matrix.jacobians import TableLogits, logits_of
from torchnpg.fisher_matrix.solvers.methods import describe
from torchnpg.fisher_matrix.solvers.registry import is_approximate
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.mdp.tokens import TokenMDP
from torchnpg.optimizers.base import PolicyOptimizer, Step
from torchnpg.optimizers.copies import Seal, for_a_user
from torchnpg.optimizers.critics import Exact, Linear
from torchnpg.optimizers.npg import NPG
from torchnpg.policies.observations import arrays
from torchnpg.temperature.target import Target
from torchnpg.theory.report import Report, Verdict
from torchnpg.theory.trace import TraceState
from torchnpg.tracking.learner import Learner, Row, Series, Snapshot, Summary
from torchnpg.tracking.measure import budget, causes, known_model, other_rules, stop_reason
from torchnpg.tracking.measure.meter import (
    CheckResult,
    History,
    Meter,
    median_cosine,
    record_checks,
)
from torchnpg.tracking.measure.metric import CHEAP_SPECTRUM, Moment
from torchnpg.tracking.show import plots, policy_plots
from torchnpg.tracking.show.spreadsheets import write_policy
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.undiscounted import WHAT_HELPS, EndlessEpisodeError

# A check of the derivation takes about one multiplication for each transition, and one for each
# parameter in each state. If that work is at most `_CHEAP_CHECK`, each of the first
# `_EVERY_STEP_UNTIL` steps is checked. Otherwise, and later, the checks come at intervals.
_CHEAP_CHECK = 2e6
_EVERY_STEP_UNTIL = 200
_INTERVAL = 10
# With more pairs than this, a network's natural gradient is slow to find, so the cosine with it is
# measured only at intervals.
_CHEAP_COSINE = 1000
_COSINE_INTERVAL = 25
_ABOUT_THE_DIRECTION = ("solve", "least norm", "closed form")
_FALL = 1e-6  # A fall of V below this share of max |V| may be a float32 network's rounding.


class ExactMonitorState(TypedDict):
    """The state of an exact run's measurements, as a checkpoint stores it."""

    totals: dict[str, int]
    form: str | None
    gap: float
    trace: TraceState | None
    history: History | None
    solver: str | None
    methods: dict[str, int]
    checks: dict[str, CheckResult]
    first_fall: int | None
    npg_bound: tuple[float, float] | None


class ExactLearner(Learner):
    """Steps a `PolicyOptimizer`, measures each iterate, and checks the derivation of its steps."""

    data_may_change = True
    _seal = Seal(None)

    def __init__(
        self,
        optimizer: PolicyOptimizer,
        diagnostics: bool = True,
        spectrum_every: int = 10,
        epsilon: float | None = None,
    ) -> None:
        self.optimizer = optimizer
        self.diagnostics = diagnostics
        self.spectrum_every = check.integer(spectrum_every, "spectrum_every")
        self._follow_model(epsilon)
        self.totals = dict.fromkeys(
            ("cg_stopped_short", "unverified_steps", "rejected_steps", "samples", "checked_steps"),
            0,
        )
        self.totals |= {"overshoots": 0, "downhill_steps": 0}  # the two kinds of a fall of V
        self.form: str | None = None
        self.solver: str | None = None  # that of the last step
        self.methods: dict[str, int] = {}  # the number of steps for each description of a solve
        self.first_fall: int | None = None
        self.gap_to_target = math.inf
        self._measured = False
        self.checks: dict[str, CheckResult] = {}
        self.npg_bound: tuple[float, float] | None = None
        group = optimizer.param_groups[0]
        traits = {
            "diagnostics": diagnostics,
            "fisher": isinstance(optimizer, NPG),
            "other_rule": other_rules.is_other_rule(optimizer),
            "damping": group.get("damping"),
            "max_kl": group.get("max_kl"),
            "critic": optimizer.critic != Exact(),
            "target": self.target,
            "reference": optimizer.objective.reference is not None,
            "own_objective": optimizer.own_objective,
        }
        self.traits = {"exact", "model", *(trait for trait, applies in traits.items() if applies)}
        self.meter = Meter(self.traits, optimizer.evaluate(), optimizer.rule())
        self.tags = self.meter.tags
        self.not_in_overview = self.meter.not_in_overview
        self._theta: Tensor | None = None  # as last measured, for an update of the user's own

    @property
    def steps_taken(self) -> int:
        return self.optimizer.param_groups[0]["steps"]

    def step(self) -> Step:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # logged and counted instead
            step = self.optimizer.step()
        # The next step reuses this evaluation, so it counts among the seconds of the algorithm.
        with torch.no_grad():
            evaluation = self.optimizer.evaluate()
            try:
                evaluation.q, evaluation.visitation  # noqa: B018
            except EndlessEpisodeError as error:
                fault = str(error).removesuffix(WHAT_HELPS)
                advice = "The step size is too large: lower eta, or with NPG set max_kl"
                if self.optimizer.is_custom() or self.optimizer.eta is None:
                    advice = WHAT_HELPS
                message = f"episodes ended before step {self.steps_taken}, but now {fault}{advice}"
                raise EndlessEpisodeError(message, error.state) from None
        return step

    @untracked
    def measure(self, index: int, step: Step | None) -> list[Row]:
        if step is not None and not (isinstance(step, Step) and step.origin):
            raise ValueError(f"record takes what optimizer.step() returned, not {step!r}")
        self._seal.require_intact()
        is_new_model = self._has_new_model()
        if is_new_model and index == 0:  # It changed before the recorder was entered.
            self.meter = Meter(self.traits, self.optimizer.evaluate(), self.optimizer.rule())
        # A schedule may have moved τ on already.
        now = self._evaluate_at(
            step.origin.evaluation.tau if step and step.origin else self.optimizer.tau
        )
        origin = self.meter.last
        certificate = None
        cosine = None
        rule: dict[str, Any] = {}
        tables: dict[str, Any] = {}
        is_on_this_model = not is_new_model
        if step and step.origin:
            origin = step.origin.evaluation
            is_on_this_model = step.origin.objective in (None, self._objective)
            is_new_model |= not is_on_this_model
            rule = step.origin.rule
            tables, certificate = self._count_step(index, step, now.tau)
        elif origin and origin.tau != now.tau:
            origin = None
        if origin and not is_on_this_model:
            # The model changed after the step was chosen, so no claim is about that step.
            origin = self._objective.evaluation(origin.log_pi, now.tau)
            rule = {}
            tables = {}
        elif self.diagnostics and index and origin:
            tables |= self._as_step(step, origin)
            if step and step.origin and "other_rule" in self.traits:
                cosine = self._cosine(index, step.origin.theta, origin.shaped, now)
        if step and origin and is_on_this_model:
            self._note_any_fall(index, origin, now, tables)
        self._keep_theta()
        if self.target:
            self.gap_to_target = self.target.gap(now.log_pi)
            self.done = self.gap_to_target <= self.target.epsilon
        due = index == 1 or index % self.spectrum_every == 0
        reference = self.optimizer.objective.reference
        samples = self.totals["samples"]
        bound = self._npg_bound(index) if "other_rule" in self.traits and not is_new_model else None
        moment = Moment(
            step, now, reference, self.gap_to_target, certificate, samples, due, cosine, bound
        )
        own = self._own_metrics(now)
        self._measured = True
        rows = self.meter.add(index, moment, origin, rule, is_new_model, own, **tables)
        self._seal = Seal(now)
        return rows

    def _follow_model(self, epsilon: float | None) -> None:
        """Measure against the optimizer's present model from now on."""
        self._objective = self.optimizer.objective
        self._next_values = self._expect_probe()
        self.target = None if epsilon is None else Target(self._objective.mdp, epsilon)

    def _has_new_model(self) -> bool:
        """Follow the model if it has changed since the last row, and return whether it has."""
        if not torch.equal(self._next_values, self._expect_probe()):
            raise ValueError(
                "the model's P was changed in place, so the earlier steps cannot be checked. Build "
                "another MDP, and set optimizer.mdp to it"
            )
        if self.optimizer.objective is self._objective:
            return False
        self._follow_model(self.target.epsilon if self.target else None)
        return True

    def _expect_probe(self) -> Tensor:
        """Return P times a fixed vector, which shows an edit of P without keeping a copy of it."""
        mdp = self._objective.mdp
        return mdp.transitions.expect(probe((mdp.n_states,), mdp.device))

    def _own_metrics(self, now: Evaluation) -> Row:
        if type(self.optimizer).own_metrics is PolicyOptimizer.own_metrics:
            return {}
        now.q, now.advantage, now.visitation  # noqa: B018 (computed now, to be sealed)
        seal = Seal(now)
        metrics = self.optimizer.own_metrics(for_a_user(now))
        seal.require_intact()
        if not isinstance(metrics, Mapping):
            raise ValueError(f"own_metrics must return a dict, got {type(metrics).__name__}")
        return {f"rule/{key}": check.one_number(x, f"rule/{key}") for key, x in metrics.items()}

    @cached_property
    def _is_table(self) -> bool:
        optimizer = self.optimizer
        return isinstance(logits_of(optimizer.policy, optimizer.objective.mdp.mask), TableLogits)

    def _cosine(self, index: int, theta: Any, before: Evaluation, now: Evaluation) -> float | None:
        """Return the update's cosine with the natural gradient, or None if it is not measured."""
        if self._is_table:
            return other_rules.cosine_of_table(before, now)
        if before.pi.numel() > _CHEAP_COSINE and index % _COSINE_INTERVAL != 1:
            return None
        return other_rules.cosine_of_network(self.optimizer.policy, before, theta)

    def _npg_bound(self, index: int) -> float | None:
        """Return Theorem 1's bound on the error of Q at this step, had the run been exact NPG."""
        if index == 1 and self.meter.trace is not None:
            eta = self.optimizer.eta if self.optimizer.is_custom() else None
            self.npg_bound = other_rules.theorem_1(self.meter.trace, eta)
        if self.npg_bound is None:
            return None
        start, rate = self.npg_bound
        return start * rate ** (index - 1)

    def _keep_theta(self) -> None:
        if self.diagnostics and not self._is_table:
            self._theta = budget.theta_of(self.optimizer.policy)

    def _as_step(self, step: Step | None, before: Evaluation) -> dict[str, Any]:
        """Return the η and the ψᵀw of the error budget."""
        theta = self._theta
        eta = None
        beta = 1.0
        if step and step.origin:
            theta = step.origin.theta
            eta = step.origin.eta
            beta = step.origin.rule.get("beta", beta)
        eta = budget.nominal_eta(before, eta, beta)
        if step and step.cg and step.fisher:
            fit = step.fisher.scores_times(step.cg.direction)
            return {"size": eta if step.size is None else step.size, "fit": fit}
        if self._is_table or theta is None:
            return {"size": eta}
        return budget.as_step(self.optimizer.policy, before.shaped, theta, eta)

    def _evaluate_at(self, tau: float) -> Evaluation:
        """Return the evaluation of the present policy at this τ, on the model of the last row."""
        now = self.optimizer.evaluate()
        is_same = now.tau == tau and self.optimizer.objective is self._objective
        return now if is_same else self._objective.evaluation(now.log_pi, tau)

    def _count_step(
        self, index: int, step: Step, tau: float
    ) -> tuple[dict[str, Any], Certificate | None]:
        """Add a step to the run's totals.

        Return the step's tables for its `Iterate`, and its certificate if it was checked.
        """
        tables = {}
        certificate = None
        if step.estimate and self.optimizer.critic != Exact():
            tables["q_hat"] = self.optimizer.objective.shaped_q(step.estimate.q, tau)
            self.totals["samples"] += step.estimate.samples
        if step.cg and step.fisher:
            self.form = step.fisher.form
            self.solver = step.cg.solver
            method = describe(step.cg, step.fisher)
            self.methods[method] = self.methods.get(method, 0) + 1
            unverified = step.cg.status == "unverified"
            self.totals["unverified_steps"] += unverified
            stopped_short = step.cg.status in ("iteration limit", "outside range")
            self.totals["cg_stopped_short"] += stopped_short
            self.totals["rejected_steps"] += step.rejected
            if self.diagnostics and step.system:
                certificate = self._certify(index, step)
        return tables, certificate

    def _note_any_fall(
        self, index: int, before: Evaluation, now: Evaluation, tables: dict[str, Any]
    ) -> None:
        """Count a fall of V(ρ) by its kind, and warn of the first."""
        fell = before.value - now.value > _FALL * before.v.abs().max()
        if not fell or self.optimizer.own_objective or stop_reason.has_noisy_critic(self.optimizer):
            return
        change = tables["size"] * tables["fit"] if "fit" in tables else None
        if self._is_table:
            change = now.log_pi - before.log_pi
        if kind := causes.kind_of_fall(before, now, change):
            self.totals[kind] += 1
        if self.first_fall is None:
            self.first_fall = index
            counts = self.totals["overshoots"], self.totals["downhill_steps"]
            advice, _, why = stop_reason.of_falls(self.optimizer, *counts)
            what = f"V(rho) fell at step {index}, from {before.value:.6g} to {now.value:.6g}"
            sentences = [what, why and f"The cause is {why}", advice]
            warnings.warn(". ".join(filter(None, sentences)), stacklevel=4)

    def _certify(self, index: int, step: Step) -> Certificate | None:
        """Check the derivation of an NPG step, or return None if no check is due at this step."""
        assert step.fisher and step.system
        mdp = self.optimizer.mdp
        size = step.fisher.shape[0]
        work = mdp.mask.numel() * mdp.transitions.longest_row
        work += 10 * size if "blocks" in step.fisher.offers else mdp.n_states * size
        periodic = index == 1 or index % _INTERVAL == 0
        if not (periodic or (work <= _CHEAP_CHECK and index <= _EVERY_STEP_UNTIL)):
            return None
        thorough = bool(step.system.settings.damping) or (periodic and work <= _CHEAP_CHECK)
        with nullcontext() if work <= _CHEAP_CHECK else trimmed():
            certificate = certify(step, index, thorough or index == 1)
        for name in _ABOUT_THE_DIRECTION if self.optimizer.is_custom() else ():
            if name in certificate.reports and not certificate.reports[name].holds:
                reason = "the rule is your own; audit/cosine compares it with the natural gradient"
                certificate.reports[name] = Report(name, Verdict.NOT_APPLICABLE, reason=reason)
        record_checks(self.checks, certificate, index)
        self.totals["checked_steps"] += 1
        return certificate

    def drain(self) -> list[Row]:
        return self.meter.drain()

    def snapshot(self) -> Snapshot:
        monitor = None
        if self._measured:
            history, trace = self.meter.state()
            monitor = ExactMonitorState(
                totals=self.totals,
                form=self.form,
                gap=self.gap_to_target,
                trace=trace,
                history=history,
                solver=self.solver,
                methods=self.methods,
                checks=self.checks,
                first_fall=self.first_fall,
                npg_bound=self.npg_bound,
            )
        return known_model.with_tables(
            self._evaluate_at(self.meter.history["tau"]),
            policy=self.optimizer.policy.state_dict(),
            optimizer=self.optimizer.state_dict(),
            monitor=monitor,
        )

    def restore(self, snapshot: Snapshot) -> None:
        self.optimizer.policy.load_state_dict(snapshot.policy)
        self.optimizer.load_state_dict(snapshot.optimizer)
        self._has_new_model()
        state: ExactMonitorState | None = snapshot.monitor
        self.meter = Meter(self.traits, self.optimizer.evaluate(), self.optimizer.rule())
        self._keep_theta()
        if state is None:
            return
        self.totals |= state["totals"]
        self.form = state["form"]
        self.gap_to_target = state["gap"]
        self._measured = True
        self.solver = state["solver"]
        self.methods = state["methods"]
        self.first_fall = state["first_fall"]
        self.checks = state["checks"]
        self.npg_bound = state["npg_bound"]
        self.done = bool(self.target and self.gap_to_target <= self.target.epsilon)
        history = state["history"] or self.meter.history
        self.meter.restore(self._evaluate_at(history["tau"]), history, state["trace"])

    def settings(self) -> dict[str, Any]:
        optimizer = self.optimizer
        group = self.optimizer.param_groups[0]
        critic = optimizer.critic
        keys = optimizer.defaults.keys() - {"lr", "steps", "boost", "differentiable"}
        rule_settings = attributes.hyperparameters(optimizer, without=group.get("unsaved", ()))
        return {
            "algo": type(optimizer).__name__,
            "policy": type(optimizer.policy).__name__,
            "parameters": sum(p.numel() for p in optimizer.policy.parameters()),
            "critic": repr(critic) if is_dataclass(critic) else type(critic).__name__,
            "gamma": optimizer.mdp.gamma,
            "eta": optimizer.eta,
            **{key: group[key] for key in sorted(keys)},
            **{f"rule.{key}": x for key, x in rule_settings.items() if optimizer.is_custom()},
            "epsilon": self.target and self.target.epsilon,
            "diagnostics": self.diagnostics,
        }

    def fingerprint(self) -> str:
        optimizer = self.optimizer  # its policy may be any module of the user's
        inputs = [getattr(optimizer.policy, name, None) for name in ("features", "observations")]
        if isinstance(optimizer.critic, Linear):
            inputs.append(optimizer.critic.features)
        objective = self._objective if self._measured else optimizer.objective
        return known_model.digest(objective.given, *arrays(tuple(inputs)), objective.reference)

    def pictures(self) -> dict[str, Figure]:
        if not self.diagnostics:
            return {}
        tables = known_model.with_tables(self.optimizer.evaluate(), policy={})
        reusable = self._drawn_figures.get
        self._drawn_figures = {}
        figures = {"policy": policy_plots.policy(tables, reusable("policy"))}
        trace = self.meter.trace
        exact = self.meter.history["rule"].get("delta") == 0  # then there is no transfer to draw
        transfer = None if exact or trace is None else trace.transfer_by_state
        if transfer is not None and "own_objective" not in self.traits:
            figures["budget/transfer_by_state"] = policy_plots.transfer(transfer, tables)
        has_zeros = not torch.equal(
            self.optimizer.evaluate().log_pi.isfinite(), self.optimizer.objective.mdp.mask
        )
        n_parameters = sum(p.numel() for p in self.optimizer.param_groups[0]["params"])
        if not has_zeros and n_parameters <= 10**5:
            F = fisher(self.optimizer.objective.mdp, self.optimizer.policy)
            if F.spectrum_cost <= 25 * CHEAP_SPECTRUM:
                figures["fisher/spectrum"] = plots.spectrum(
                    F.eigenvalues(), reusable("fisher/spectrum")
                )
        return figures

    def finish(self, folder: Path, metrics: Series) -> Summary:
        optimizer = self.optimizer
        history = self.meter.history
        now = self._evaluate_at(history["tau"])
        group = optimizer.param_groups[0]
        write_policy(folder / "policy.csv", now)
        summary: Summary = known_model.problem(self._objective) | {
            "gamma": now.mdp.gamma,
            "tau": now.tau,
            "eta": optimizer.eta,
            "algorithm": type(optimizer).__name__,
            "policy": type(optimizer.policy).__name__,
            "parameters": sum(p.numel() for p in group["params"]),
            "fisher_form": self.form,
            "fisher_samples": group.get("samples"),
            "solver": self.solver,
            "methods": self.methods,
            "first_fall": self.first_fall,
            "change": history["change"],
            **self.totals,
        }
        if self.target:
            epsilon = self.target.epsilon
            gap = self.gap_to_target
            summary["target"] = {"epsilon": epsilon, "gap": gap, "reached": self.done}
        trace = self.meter.trace
        if optimizer.own_objective:
            summary["own_objective"] = str(optimizer.own_objective)
            summary["derivation"] = self.checks
            trace = None
        if "model_since" in history:
            summary["model_since"] = history["model_since"]
        if isinstance(now.mdp, TokenMDP):
            optimal = None if trace is None else trace.setting.optimum.log_pi
            summary["completions"] = known_model.completions(now.mdp, now.log_pi, optimal)
        if trace is not None:
            gaps = metrics.get("fisher/closed_form_gap", np.empty(0))
            gaps = gaps[~np.isnan(gaps)]
            if len(gaps):
                summary["largest_closed_form_gap"] = float(gaps.max())
            summary["claims"], summary["later"] = self.meter.verdicts()
            summary["derivation"] = self.checks
        summary |= median_cosine(metrics)
        if "solver" in group and is_approximate(group["solver"]):
            summary["approximate_solver"] = self.solver
        summary |= stop_reason.explain(summary, metrics, now, trace, optimizer)
        if trace is not None and summary["ending"]["kind"] == "stationary":
            summary["ending"] = causes.with_search(
                summary, metrics, optimizer, now, trace.setting.optimum, folder
            )
        return summary
