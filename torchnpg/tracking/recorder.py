"""Measuring, logging and checkpoints around a loop that someone else drives."""

import math
import os
import time
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import is_dataclass, replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import torch

import torchnpg._inputs.checks as check
import torchnpg._legacy.names as old_names
from torchnpg.optimizers.base import PolicyOptimizer
from torchnpg.tracking.learner import Learner, Row, Snapshot
from torchnpg.tracking.measure.exact_learner import ExactLearner
from torchnpg.tracking.measure.tags import METRICS
from torchnpg.tracking.resuming import resume
from torchnpg.tracking.run import Run, load_run
from torchnpg.tracking.show import plots
from torchnpg.tracking.show.board import Board
from torchnpg.tracking.show.summary import describe, title
from torchnpg.tracking.signals import HeldSignals
from torchnpg.tracking.store import encoding, logs
from torchnpg.tracking.store.folder import Checkpoint, Folder, Record

_FLUSH_STEPS = 64
_FLUSH_SECONDS = 2.0


@old_names.with_recorder_aliases
class Recorder:
    """Gives your own loop the folder, tags and verdicts of the command.

        with Recorder(optimizer, "runs/mine") as recorder:  # records step 0
            while recorder.step < 100:
                recorder.record(optimizer.step(), {"mine/x": 1.0})
        print(recorder.run)

    If the folder holds this same run, entering restores the optimizer and its policy from the
    checkpoint. η, τ and the model may be changed between steps.

    Args:
        optimizer: a `PolicyOptimizer`, a `SampledNPG`, or your own `tracking.Learner`.
        writer: your `SummaryWriter`, which then gets all that the folder's event file gets.
        diagnostics: compare with the optimum, and check the derivation and the theorems.
        pictures: draw the policy, F's spectrum and the convergence figure.
        spectrum_every, checkpoint_every: in steps.
        epsilon: measure the gap to the unregularized optimum, and set `done` once it is this small.
        episodes: for a `SampledNPG`, the episodes in each evaluation. The run ends with one greedy
            and one stochastic evaluation.
        evaluate_every: for a `SampledNPG`, also play greedy episodes every so many steps, and keep
            the policy that did best.
        info: for a `SampledNPG`, keys of the environment's `info` to log.
    """

    def __init__(
        self,
        optimizer: Any,
        folder: str | os.PathLike[str],
        *,
        writer: Any = None,
        diagnostics: bool = True,
        pictures: bool = True,
        spectrum_every: int = 10,
        checkpoint_every: int = 100,
        epsilon: float | None = None,
        episodes: int = 20,
        evaluate_every: int | None = None,
        info: Sequence[str] = (),
    ) -> None:
        self._checkpoint_every = check.integer(checkpoint_every, "checkpoint_every")
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise ValueError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        of_rollouts = {"episodes": episodes != 20, "evaluate_every": evaluate_every, "info": info}
        if isinstance(optimizer, PolicyOptimizer | Learner):
            for name, is_set in of_rollouts.items():
                if is_set:
                    _ignored(name, "it is for a run from rollouts, such as env=mdp or a SampledNPG")
        if spectrum_every != 10 and not (isinstance(optimizer, PolicyOptimizer) and diagnostics):
            _ignored(
                "spectrum_every", "it is for exact runs with diagnostics. See log.evaluate_every"
            )
        if isinstance(optimizer, PolicyOptimizer):
            optimizer = ExactLearner(optimizer, diagnostics, spectrum_every, epsilon)
        elif epsilon is not None:
            raise ValueError("epsilon needs an optimizer with a known model")
        elif not isinstance(optimizer, Learner):
            episodes = check.integer(episodes, "episodes", 0)
            optimizer = _sampled_learner(optimizer, diagnostics, episodes, evaluate_every, info)
        self.learner: Learner = optimizer
        self.folder = Path(folder).expanduser().absolute()
        self.step = 0
        self._files = Folder(self.folder)
        self._writer = writer
        self._pictures = pictures
        self._record = Record(self.learner.settings(), source="python")
        self._adjustable: Collection[str] = ()
        self._labels: Mapping[str, Any] = self._record.config
        self._open: ExitStack | None = None

    def describe_as(
        self, record: Record, labels: Mapping[str, Any], adjustable: Collection[str]
    ) -> None:
        """Set the record to store, the columns for HParams, and the keys that resuming may change.

        Call it before entering. By default all three come from the optimizer.
        """
        self._record = record
        self._labels = labels
        self._adjustable = adjustable

    def note_schedule(self, schedule: Any) -> None:
        """Record a schedule as a setting that a resumed run must keep. Call it before entering."""
        if schedule is not None:
            name = getattr(schedule, "__name__", type(schedule).__name__)
            self._record.config["schedule"] = repr(schedule) if is_dataclass(schedule) else name

    @property
    def done(self) -> bool:
        """Whether the policy is `epsilon`-optimal."""
        return self.learner.done

    @property
    def run(self) -> Run:
        """The results, as of the last checkpoint. The end of the `with` block writes one."""
        return load_run(self.folder)

    def __enter__(self) -> Self:
        return self.open()

    def open(self, steps: int | None = None) -> Self:
        """Enter the recorder, as `with` does, but refuse a run that is past `steps` already."""
        if self._open:
            raise ValueError("this Recorder is open already")
        with ExitStack() as stack:
            stack.enter_context(self._files.locked())
            self._fingerprint = self.learner.fingerprint()
            checkpoint = None
            if self._files.checkpoint.exists():
                checkpoint = self._files.read_checkpoint(None)
                if steps is not None and steps < checkpoint.step:
                    raise ValueError(
                        f"steps = {steps}, but this run has already taken {checkpoint.step}"
                    )
                resume(self.learner, self._files, checkpoint, self._record, self._adjustable)
                if self._adjustable:
                    first = self._files.read_record().first_format_version
                    self._files.write_record(replace(self._record, first_format_version=first))
            else:
                self._files.require_no_results()
                self._files.write_record(self._record)
            stack.enter_context(self._files.running())
            self._start(checkpoint)
            self._open = stack.pop_all()
        return self

    def _start(self, checkpoint: Checkpoint | None) -> None:
        """Open the logs: cut back to the checkpoint, or for a new run with step 0 measured."""
        self._rows = list[Row]()
        self._extras = dict[int, Row]()
        self._is_consistent = True
        self._unflushed = 0
        self.step = checkpoint.step if checkpoint else 0
        # A network may hold constants, such as bounds, that are infinite on purpose.
        first = checkpoint.snapshot if checkpoint else self.learner.snapshot()
        self._infinite_at_start = _not_finite(first)
        fresh = not (checkpoint and checkpoint.logs)
        if checkpoint:
            logs.cut_back(self.folder, checkpoint.logs, checkpoint.step)
        if fresh:
            # A checkpoint comes before any log, so that logs without one are never this run's.
            self._write_checkpoint({})
            self._rows += self.learner.measure(0, None)
        self._taken = self.learner.steps_taken
        self._last_drawn_step = self.step
        self._metrics = logs.MetricsFile(self._files.metrics, self.learner.tags)
        self._clock = logs.Clock(self.folder, self.step)
        self._board = Board(self.folder, 0 if fresh else self.step + 1, self._writer)
        self._board.not_in_overview = self.learner.not_in_overview
        if fresh:
            self._board.hyperparameters(self._labels)
            self._board.charts(self.learner.tags)
            self._board.text("config", self._files.config.read_text(encoding="utf-8"))
        self._flush()
        self._clock.start()

    def record(self, step: Any = None, scalars: Mapping[str, Any] | None = None) -> None:
        """Log the policy as it is now.

        Args:
            step: what `optimizer.step()` returned; None after an update of your own.
            scalars: your own numbers for this step, by tag.
        """
        if not self._open:
            raise ValueError("use the Recorder in a `with` block")
        extras = {tag: _scalar(tag, value) for tag, value in (scalars or {}).items()}
        with HeldSignals() as signals:
            self._clock.stop()
            self._is_consistent = False
            self._rows += self.learner.measure(self.step + 1, step)
            self.step += 1
            self._unflushed += 1
            self._extras[self.step] = extras
            self._taken = self.learner.steps_taken
            if math.log10(self.step) % 1 == 0:
                self._draw()
            if (
                self._unflushed >= _FLUSH_STEPS
                or time.monotonic() > self._last_flush_time + _FLUSH_SECONDS
            ):
                self._flush()
            self._is_consistent = True
            if signals.received or self.step % self._checkpoint_every == 0:
                self.save()
        self._clock.start()
        signals.pass_on()

    def save(self) -> None:
        """Write a checkpoint now."""
        self._is_consistent = False
        self._flush()
        self._metrics.sync()
        self._board.file.sync()
        self._write_checkpoint(logs.lengths(self.folder))
        self._is_consistent = True

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        stack = self._open
        assert stack is not None
        try:
            if error is None:
                with stack:
                    self._catch_up()
                    self._draw()
                    self.save()
                    self._finish()
                return
            try:
                # If the error interrupted a measurement or a write, the last checkpoint must stay.
                if self._is_consistent:
                    with suppress(OSError, ValueError):
                        self._catch_up()
                        self.save()
            finally:
                stack.__exit__(kind, error, trace)
        finally:
            self._open = None

    def _catch_up(self) -> None:
        """Record a step that was taken but not recorded, as when Ctrl-C comes between the two."""
        if self.learner.steps_taken != self._taken:
            self.record()

    def _draw(self) -> None:
        if self._pictures and self._last_drawn_step != self.step:
            self._last_drawn_step = self.step
            figures = self.learner.pictures()
            for tag, figure in figures.items():
                self._board.figure(tag, figure, self.step)
            self.learner._drawn_figures = figures

    def _flush(self) -> None:
        """Write the rows that have been measured to metrics.csv and to TensorBoard."""
        rows = [
            {tag: check.one_number(x, tag) for tag, x in row.items()}
            | self._extras.pop(int(row["step"]), {})
            for row in self._rows + self.learner.drain()
        ]
        self._rows = []
        self._unflushed = 0
        self._metrics.add(rows)
        self._clock.flush()
        self._board.scalars(rows)
        self._last_flush_time = time.monotonic()

    def _write_checkpoint(self, lengths: dict[str, int]) -> None:
        threads = torch.get_num_threads()
        snapshot = self.learner.snapshot()
        if self.learner.data_may_change:
            self._fingerprint = self.learner.fingerprint()
        broken = _not_finite(snapshot) - self._infinite_at_start
        if broken:
            raise ValueError(
                f"after step {self.step}, {min(broken)} is not finite, so no checkpoint "
                "is written. The last good one stays"
            )
        self._files.write_checkpoint(
            Checkpoint(
                self.step, self._fingerprint, threads, lengths, snapshot, self.learner.identity()
            )
        )

    def _finish(self) -> None:
        """Write the summary and the convergence figure."""
        metrics = logs.read_metrics(self._files.metrics)
        final = {tag: float(x[-1]) for tag, x in metrics.items() if not math.isnan(x[-1])}
        summary = {"status": "finished", "steps": self.step}
        summary |= self.learner.finish(self.folder, metrics) | {"final": final}
        if self._pictures:
            path = self.folder / "convergence.png"
            plots.save_figure(plots.convergence(metrics, title(summary)), path)
            self._board.figure("convergence", path.read_bytes(), self.step)
        self._board.text("summary", describe(summary), self.step)
        self._files.write_summary(summary)


def _not_finite(snapshot: Snapshot) -> set[str]:
    """Return the places of the tensors that hold NaN or inf.

    A table's logit of -inf does not count, since it is a probability of 0.
    """
    places = encoding.not_finite(snapshot.optimizer, "optimizer", allow_minus_inf=True)
    return places | encoding.not_finite(snapshot.policy, "policy", snapshot.log_pi is not None)


def _sampled_learner(agent: Any, *options: Any) -> Learner:
    """Return a `SampledNPG` as a learner. An exact run never comes here, and so imports neither."""
    from torchnpg.sampling.agent import SampledNPG
    from torchnpg.tracking.measure.sampled_learner import SampledLearner

    if not isinstance(agent, SampledNPG):
        raise ValueError(
            "optimizer must be one of torchnpg's, such as NPG or SampledNPG, got "
            f"{type(agent).__name__}"
        )
    return SampledLearner(agent, *options)


def _ignored(name: str, reason: str) -> None:
    warnings.warn(f"log.{name} is ignored: {reason}", stacklevel=3)


def _scalar(tag: Any, value: Any) -> float:
    if not isinstance(tag, str) or not tag.strip() or "\n" in tag or "\r" in tag:
        raise ValueError(f"a scalar's tag must be one line of text, got {tag!r}")
    if tag == "step" or tag in METRICS:
        raise ValueError(f"{tag!r} is one of torchnpg's own tags; call yours 'mine/{tag}', say")
    return float(check.one_number(value, tag))
