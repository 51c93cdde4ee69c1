"""A `SampledNPG` as a `Learner`."""

import copy
import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from matplotlib.figure import Figure

import torchnpg._inputs.checks as check
import torchnpg.lqr as lqr
from torchnpg._inputs.sampled_settings import checked_keys
from torchnpg._runtime.modes import untracked
from torchnpg.fisher_matrix.solvers.registry import is_approximate
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.sampling import rules
from torchnpg.sampling.agent import SampledNPG
from torchnpg.sampling.environments import spaces
from torchnpg.sampling.step import SampledStep
from torchnpg.theory.trace import TraceState
from torchnpg.tracking.learner import Learner, Row, Series, Snapshot, Summary
from torchnpg.tracking.measure import known_model
from torchnpg.tracking.measure.meter import (
    CheckResult,
    History,
    Meter,
    median_cosine,
    record_checks,
)
from torchnpg.tracking.measure.metric import Moment
from torchnpg.tracking.show import policy_plots
from torchnpg.tracking.show.spreadsheets import write_policy
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import Objective

# With more pairs than this the exact direction can take seconds, so it is found at intervals.
_CHEAP_AUDIT = 1000
_AUDIT_INTERVAL = 25
_CHECK_INTERVAL = 20  # steps from one certificate to the next
_LQR_TAGS = ("value", "return/unregularized", "error/value", "kl/to_optimal", "audit/cosine")
_BROKEN = (
    "the episodes under way could not be stored or restored exactly, so this run may differ from "
    "one that was never resumed"
)
_NO_PROMISE = (
    "this environment's state cannot be saved. A resumed run has the same policy, critic and logs, "
    "but its later episodes may differ from an unbroken run's"
)


class Best(TypedDict):
    """The policy whose periodic evaluation was best, with the wrappers' statistics then."""

    step: int
    value: float
    policy: dict[str, Any]
    statistics: Any


class SampledMonitorState(TypedDict):
    """The state of a sampled run's measurements, as a checkpoint stores it."""

    rejected_steps: int
    history: History
    trace: TraceState | None
    best: Best | None
    checks: dict[str, CheckResult]
    checked_steps: int


class SampledLearner(Learner):
    """Steps a `SampledNPG`, measures each step, and plays evaluation episodes."""

    def __init__(
        self,
        agent: SampledNPG,
        diagnostics: bool = True,
        episodes: int = 20,
        evaluate_every: int | None = None,
        info: Sequence[str] = (),
    ) -> None:
        self.agent = agent
        self.diagnostics = diagnostics
        self.episodes = episodes
        self.every = (
            None if evaluate_every is None else check.integer(evaluate_every, "evaluate_every")
        )
        if self.every and not episodes:
            raise ValueError("evaluate_every needs episodes of at least 1")
        if self.every and agent.source.borrowed:
            raise ValueError(
                "evaluate_every needs environments apart from training's, whose episodes it would "
                "break off. Give the agent an id, or a function that makes a new one"
            )
        self.info = checked_keys(info)
        self.objective = agent.mdp and Objective(agent.mdp, agent.log_reference)
        traits = {
            "diagnostics": diagnostics,
            "model": agent.mdp,
            "reference": agent.behaviour.reference,
            "fisher": isinstance(agent.rule, rules.NPG),
            "continuous": agent.policy.actions.is_continuous,
            "evaluated": self.every,
        }
        self.traits = {"rollouts", *(trait for trait, applies in traits.items() if applies)}
        self.meter = Meter(self.traits, self._evaluate(), {})
        self.is_lqr = diagnostics and agent.exact.has_exact_lqr
        self.tags = self.meter.tags + _LQR_TAGS if self.is_lqr else self.meter.tags
        self.not_in_overview = self.meter.not_in_overview
        self._lqr_optima: dict[float, lqr.Optimum] = {}  # by τ
        self.rejected_steps = 0
        self._measured = False
        self._extras = dict[int, Row]()
        self.best: Best | None = None
        self.checks = dict[str, CheckResult]()
        self.checked_steps = 0

    @property
    def steps_taken(self) -> int:
        return self.agent.steps

    def step(self) -> SampledStep:
        agent = self.agent
        index = self.agent.steps + 1
        audit = agent.audit
        certify = agent.certify
        cheap = agent.mdp is None or agent.mdp.mask.numel() <= _CHEAP_AUDIT
        agent.audit = audit and self.diagnostics and (cheap or index % _AUDIT_INTERVAL == 0)
        agent.certify |= self.diagnostics and (index == 1 or index % _CHECK_INTERVAL == 0)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # logged instead
                return agent.step()
        finally:
            agent.audit = audit
            agent.certify = certify

    @untracked
    def _evaluate(self, tau: float | None = None) -> Evaluation | None:
        tau = self.agent.tau if tau is None else tau
        return self.objective.evaluation(self.agent.log_pi(), tau) if self.objective else None

    def measure(self, index: int, step: SampledStep | None) -> list[Row]:
        if step is not None and not isinstance(step, SampledStep):
            raise ValueError(f"record takes what agent.step() returned, not {step!r}")
        self.rejected_steps += bool(step and step.rejected)
        self._measured = True
        reference = self.objective and self.objective.reference
        certificate = step.certificate if step else None
        if certificate:
            record_checks(self.checks, certificate, index)
            self.checked_steps += 1
        moment = Moment(step, self._evaluate(), reference, None, certificate, self.agent.batch_size)
        self._request_info()
        extras = self._lqr_metrics(step) if self.is_lqr else {}
        extras |= {f"info/{key}": value for key, value in (step.info if step else {}).items()}
        extras |= {f"rule/{key}": value for key, value in (step.metrics if step else {}).items()}
        if self.every and index and index % self.every == 0:
            extras["evaluation/return"] = self._evaluate_greedy(index)
        self._extras[index] = extras
        return self._completed(self.meter.add(index, moment))

    def drain(self) -> list[Row]:
        return self._completed(self.meter.drain())

    def _completed(self, rows: list[Row]) -> list[Row]:
        """Return the meter's rows, each with the tags that this learner measured itself."""
        return [row | self._extras.pop(int(row["step"])) for row in rows]

    def _request_info(self) -> None:
        """Make the agent report the keys of `info` that this run logs."""
        self.agent.info = tuple(dict.fromkeys([*self.agent.info, *self.info]))

    def _lqr_metrics(self, step: SampledStep | None) -> Row:
        """Return the exact metrics of the present linear policy in an LQR problem."""
        agent = self.agent
        row = {}
        if step and step.cosine is not None:
            row["audit/cosine"] = step.cosine
        now = agent.exact.lqr_evaluation(agent.tau)
        if not (agent.lqr and now):
            return row
        if agent.tau not in self._lqr_optima:
            self._lqr_optima = {agent.tau: lqr.solve(agent.lqr, agent.tau)}
        best = self._lqr_optima[agent.tau]
        row["value"] = float(now.value)
        row["error/value"] = float(best.value - now.value)
        row["return/unregularized"] = float(
            lqr.evaluate(agent.lqr, now.gain, now.log_std, 0.0).value
        )
        if agent.tau:
            optimal = lqr.evaluate(agent.lqr, best.gain, best.log_std, agent.tau)
            row["kl/to_optimal"] = float(optimal.kl(now))
        return row

    def _evaluate_greedy(self, index: int) -> float:
        """Return the mean return of greedy episodes, and keep the policy if it is the best yet."""
        policy = self.agent.policy
        value = self.agent.evaluate(self.episodes).mean
        if self.best is None or value > self.best["value"]:
            state = copy.deepcopy(policy.state_dict())
            self.best = Best(step=index, value=value, policy=state, statistics=policy.statistics)
        return value

    def snapshot(self) -> Snapshot:
        state: dict[str, Any] = {
            "policy": self.agent.policy.state_dict(),
            "optimizer": self.agent.state_dict(),
        }
        if self._measured:
            history, trace = self.meter.state()
            state["monitor"] = SampledMonitorState(
                rejected_steps=self.rejected_steps,
                history=history,
                trace=trace,
                best=self.best,
                checks=self.checks,
                checked_steps=self.checked_steps,
            )
        now = self._evaluate()
        return known_model.with_tables(now, **state) if now else Snapshot(**state)

    def restore(self, snapshot: Snapshot) -> None:
        self.agent.policy.load_state_dict(snapshot.policy)
        self.agent.load_state_dict(snapshot.optimizer)
        state: SampledMonitorState | None = snapshot.monitor
        if state is not None:
            self.rejected_steps = state["rejected_steps"]
            self._measured = True
            self.best = state["best"]
            self.checks = state["checks"]
            self.checked_steps = state["checked_steps"]
            self._request_info()
            self.meter.restore(
                self._evaluate(state["history"]["tau"]), state["history"], state["trace"]
            )

    def settings(self) -> dict[str, Any]:
        size = sum(p.numel() for p in self.agent.policy.parameters())
        return {
            "algo": "SampledNPG",
            **self.agent.settings(),
            "parameters": size,
            "diagnostics": self.diagnostics,
        }

    def fingerprint(self) -> str:
        return (
            known_model.digest(self.agent.mdp, self.agent.log_reference) if self.agent.mdp else ""
        )

    def identity(self) -> dict[str, Any]:
        source = self.agent.source
        actor = self.agent.policy
        return {
            "observation space": spaces.described(actor.layout.space),
            "action space": spaces.described(actor.actions.space),
            **{f"environment's {key}": value for key, value in source.made_with.items()},
            **self._network_outputs(),
        }

    @torch.no_grad()
    def _network_outputs(self) -> dict[str, Any]:
        """Return what each network computes, on fixed observations and in float64."""
        actor = self.agent.policy
        critic = self.agent.critic.model
        reference = self.agent.behaviour.reference
        obs = actor.layout.example(5)
        outputs = {"policy network": actor.parameters_at(obs, torch.float64)}
        if reference and reference.network:
            outputs["reference network"] = reference.network.parameters_at(obs, torch.float64)
        if not critic.is_built_in:
            outputs["critic network"] = critic(critic.features_of(obs, torch.float64))
        return outputs

    def pictures(self) -> dict[str, Figure]:
        now = self._evaluate() if self.diagnostics else None
        return (
            {"policy": policy_plots.policy(known_model.with_tables(now, policy={}))} if now else {}
        )

    def finish(self, folder: Path, metrics: Series) -> Summary:
        agent = self.agent
        settings = self.agent.settings()
        made_with = repr(sorted(agent.source.made_with.items()))
        summary = {
            "algorithm": f"Sampled{settings.get('rule', 'NPG')}",
            "policy": settings["net"],
            **{key: settings[key] for key in ("env", "gamma", "tau", "eta")},
            "environment": hashlib.sha256(made_with.encode()).hexdigest()[:16],
            "env_steps": agent.env_steps,
            "parameters": sum(p.numel() for p in agent.policy.parameters() if p.requires_grad),
            "rejected_steps": self.rejected_steps,
            "evaluation": {},
            "resumes_exactly": agent.resumes_exactly,
            "notes": list(agent.notes.values()),
        }
        if not agent.resumes_exactly and "unsaved" not in agent.notes:
            summary["notes"].append(_BROKEN if agent.source.seeded else _NO_PROMISE)
        if is_approximate(settings["solver"]):
            summary["approximate_solver"] = settings["solver"]
        summary |= median_cosine(metrics)
        unseen = [key for key in agent.info if f"info/{key}" not in metrics and agent.steps]
        if unseen:
            message = (
                f"info has had no number under {', '.join(map(repr, unseen))}, so none is logged"
            )
            warnings.warn(message, stacklevel=2)
            summary["notes"].append(message)
        if agent.lqr and self.diagnostics and not agent.exact.lqr_evaluation(agent.tau):
            unstable_note = "the gain is unstable, so its exact value is -inf and is not logged"
            nonlinear_note = (
                "exact values are logged only for the built-in linear policy, with no reference"
            )
            summary["notes"].append(unstable_note if self.is_lqr else nonlinear_note)
        if self.checks:
            summary |= {"derivation": self.checks, "checked_steps": self.checked_steps}
        if self.best:
            summary["best"] = {"step": self.best["step"], "return": self.best["value"]}
        for name in ("greedy", "stochastic") if self.episodes else ():
            episodes = agent.evaluate(self.episodes, greedy=name == "greedy")
            summary["evaluation"][name] = {
                "return": float(np.mean(episodes.returns)),
                "std": float(np.std(episodes.returns)),
                "length": float(np.mean(episodes.lengths)),
                "episodes": len(episodes.returns),
                "cut": episodes.cut,
                "truncated": episodes.truncated,
            }
        if self.objective and (now := self._evaluate()):
            write_policy(folder / "policy.csv", now)
            summary |= known_model.problem(self.objective)
        return summary
