"""A `SampledNPG` as a `Trainee`."""

import warnings
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from matplotlib.figure import Figure

from torchnpg._errors import ConvergenceWarning
from torchnpg.sampling.agent import SampledNPG
from torchnpg.sampling.step import SampledStep
from torchnpg.theory.trace import TraceState
from torchnpg.tracking.measure import known_model
from torchnpg.tracking.measure.meter import History, Meter
from torchnpg.tracking.measure.metric import Moment
from torchnpg.tracking.show import policy_plots
from torchnpg.tracking.show.spreadsheets import write_policy
from torchnpg.tracking.trainee import Row, Series, Snapshot, Summary, Trainee
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import Objective

# With more pairs than this the exact direction can take seconds, so it is found at intervals.
_CHEAP_AUDIT, _AUDIT_INTERVAL = 1000, 25
_NO_PROMISE = (
    "this environment's state cannot be saved. A resumed run has the same policy, critic and logs, "
    "but its later episodes may differ from an unbroken run's"
)


class MonitorState(TypedDict):
    rejected_steps: int
    history: History
    trace: TraceState | None


class SampledTrainee(Trainee):
    def __init__(self, agent: SampledNPG, diagnostics: bool = True, episodes: int = 20) -> None:
        self.agent, self.diagnostics, self.episodes = agent, diagnostics, episodes
        self.objective = agent.mdp and Objective(agent.mdp, agent.log_reference)
        traits = {
            "diagnostics": diagnostics,
            "model": agent.mdp,
            "reference": agent.settings()["reference"],
        }
        self.traits = {"rollouts", *(trait for trait, true in traits.items() if true)}
        self.meter = Meter(self.traits, self._evaluate(), {})
        self.tags, self.rejected_steps, self._measured = self.meter.tags, 0, False

    @property
    def steps_taken(self) -> int:
        return self.agent.steps

    def step(self) -> SampledStep:
        mdp, audit = self.agent.mdp, self.agent.audit
        cheap = mdp is None or mdp.mask.numel() <= _CHEAP_AUDIT
        due = cheap or (self.agent.steps + 1) % _AUDIT_INTERVAL == 0
        self.agent.audit = audit and self.diagnostics and due
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # logged instead
                return self.agent.step()
        finally:
            self.agent.audit = audit

    @torch.inference_mode(False)
    @torch.no_grad()
    def _evaluate(self, tau: float | None = None) -> Evaluation | None:
        tau = self.agent.tau if tau is None else tau
        return self.objective.evaluation(self.agent.log_pi(), tau) if self.objective else None

    def measure(self, index: int, step: SampledStep | None) -> list[Row]:
        if step is not None and not isinstance(step, SampledStep):
            raise ValueError(f"record takes what agent.step() returned, not {step!r}")
        self.rejected_steps += bool(step and step.rejected)
        self._measured, reference = True, self.objective and self.objective.reference
        moment = Moment(step, self._evaluate(), reference, samples=self.agent.batch_size)
        return self.meter.add(index, moment)

    def drain(self) -> list[Row]:
        return self.meter.drain()

    def snapshot(self) -> Snapshot:
        state: dict[str, Any] = {
            "policy": self.agent.policy.state_dict(),
            "optimizer": self.agent.state_dict(),
        }
        if self._measured:
            history, trace = self.meter.state()
            state["monitor"] = MonitorState(
                rejected_steps=self.rejected_steps, history=history, trace=trace
            )
        now = self._evaluate()
        return known_model.with_tables(now, **state) if now else Snapshot(**state)

    def restore(self, snapshot: Snapshot) -> None:
        self.agent.policy.load_state_dict(snapshot.policy)
        self.agent.load_state_dict(snapshot.optimizer)
        state: MonitorState | None = snapshot.monitor
        if state is not None:
            self.rejected_steps, self._measured = state["rejected_steps"], True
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

    def pictures(self) -> dict[str, Figure]:
        now = self._evaluate() if self.diagnostics else None
        return (
            {"policy": policy_plots.policy(known_model.with_tables(now, policy={}))} if now else {}
        )

    def finish(self, folder: Path, metrics: Series) -> Summary:
        agent, settings = self.agent, self.agent.settings()
        summary = {
            "algorithm": "SampledNPG",
            "policy": settings["net"],
            **{key: settings[key] for key in ("env", "gamma", "tau", "eta")},
            "env_steps": agent.env_steps,
            "parameters": sum(p.numel() for p in agent.policy.parameters() if p.requires_grad),
            "rejected_steps": self.rejected_steps,
            "evaluation": {},
            "resumes_exactly": agent.resumes_exactly,
            "notes": [] if agent.resumes_exactly else [_NO_PROMISE],
        }
        for name in ("greedy", "stochastic") if self.episodes else ():
            played = agent.evaluate(self.episodes, greedy=name == "greedy")
            summary["evaluation"][name] = {
                "return": float(np.mean(played.returns)),
                "std": float(np.std(played.returns)),
                "length": float(np.mean(played.lengths)),
                "episodes": len(played.returns),
            }
        if now := self._evaluate():
            write_policy(folder / "policy.csv", now)
            summary |= known_model.problem(now.mdp)
        return summary
