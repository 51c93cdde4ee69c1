"""A run's results, for a script or a notebook."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from torchnpg.tracking.learner import Series, Snapshot, Summary, best_of
from torchnpg.tracking.show import plots, policy_plots
from torchnpg.tracking.show.summary import describe, title
from torchnpg.tracking.store.folder import Folder
from torchnpg.tracking.store.logs import read_metrics, read_seconds


@dataclass(frozen=True)
class Run:
    """A run's results, as `train` and `load_run` return them. It prints as its summary.

    Attributes:
        log_pi, q: the policy at `step` and its soft Q, [S, A]; None if the model is unknown.
        policy_state: the policy module's `state_dict`.
        best_policy_state: with `evaluate_every`, that of the best evaluated policy.
        metrics: a float64 array for "step" and for each tag, with NaN where it has no value.
        seconds: the time that the steps up to each one took, without measuring and logging.
        overrides: the command's arguments, for a run of the command.
    """

    step: int
    log_pi: Any
    q: Any
    policy_state: dict[str, Tensor]
    state_names: list[str]
    action_names: list[str]
    metrics: Series
    config: dict[str, Any]
    versions: dict[str, str]
    summary: Summary
    folder: Path | None = None
    _tables: Snapshot | None = field(default=None, compare=False)
    best_policy_state: dict[str, Tensor] | None = None
    seconds: Any = field(default=None, compare=False)
    overrides: Sequence[str] = ()

    def plot(self) -> Figure:
        """Draw the errors and their bounds against the step, or from rollouts the return."""
        return plots.convergence(self.metrics, title(self.summary))

    def plot_policy(self) -> Figure:
        """Draw the policy: on a grid as arrows over values, and otherwise as a table."""
        if self.log_pi is None:
            raise ValueError("this run has no known model, so its policy is no table to draw")
        return policy_plots.policy(self._tables or Snapshot({}, log_pi=self.log_pi))

    def plot_budget(self) -> Figure:
        """Draw the error budget over the steps, and the last transfer term by state."""
        monitor = self._tables.monitor if self._tables else None
        by_state = (
            monitor["trace"].get("transfer") if "budget" in self.summary and monitor else None
        )
        if by_state is None or self._tables is None:
            raise ValueError("only a finished exact run with diagnostics has an error budget")
        figure, axes = plots.panels(1, 2)
        plots.draw_budget(axes[0], self.metrics)
        policy_plots.draw_transfer(axes[1], by_state, self._tables)
        return figure

    def __repr__(self) -> str:
        unfinished = "" if self.summary["status"] == "finished" else f", at step {self.step:,}"
        return describe(self.summary).replace(
            title(self.summary), title(self.summary) + unfinished, 1
        )


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a run's folder, as of its last checkpoint.

    This needs no model, and runs no stored code.
    """
    folder = Folder(Path(path).expanduser())
    record = folder.read_record()
    checkpoint = folder.read_checkpoint()
    tables = checkpoint.snapshot
    best = best_of(tables)
    S, A = (0, 0) if tables.log_pi is None else tables.log_pi.shape
    return Run(
        step=checkpoint.step,
        log_pi=tables.log_pi,
        q=tables.q,
        policy_state=tables.policy,
        state_names=tables.state_names or [str(s) for s in range(S)],
        action_names=tables.action_names or [str(a) for a in range(A)],
        metrics={tag: x[: checkpoint.step + 1] for tag, x in read_metrics(folder.metrics).items()},
        config=record.config,
        versions=record.versions,
        summary=folder.read_summary(),
        folder=folder.path,
        _tables=tables,
        seconds=read_seconds(folder.path, checkpoint.step),
        overrides=record.overrides,
        best_policy_state=best["policy"] if best else None,
    )
