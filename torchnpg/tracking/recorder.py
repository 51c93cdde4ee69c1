"""Measuring, logging and checkpoints around a loop that someone else drives."""

import math
import os
import time
import warnings
from collections.abc import Collection, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import torch

import torchnpg._checks as check
from torchnpg._nested import flatten
from torchnpg.algorithms.optimizer import PolicyOptimizer
from torchnpg.sampling.agent import SampledNPG
from torchnpg.tracking.measure.exact_trainee import ExactTrainee
from torchnpg.tracking.measure.sampled_trainee import SampledTrainee
from torchnpg.tracking.measure.tags import METRICS
from torchnpg.tracking.run import Run, load_run
from torchnpg.tracking.show import plots
from torchnpg.tracking.show.board import Board
from torchnpg.tracking.show.summary import describe, title
from torchnpg.tracking.signals import HeldSignals
from torchnpg.tracking.store import encoding, logs
from torchnpg.tracking.store.folder import Checkpoint, Folder, Record
from torchnpg.tracking.trainee import Row, Snapshot, Trainee

_FLUSH_STEPS, _FLUSH_SECONDS = 64, 2.0


class Recorder:
    """Gives your own loop the folder, tags and verdicts of the command.

        with Recorder(optimizer, "runs/mine") as recorder:  # records step 0
            while recorder.step < 100:
                recorder.record(optimizer.step(), {"mine/x": 1.0})
        print(recorder.run)

    If the folder holds this same run, entering restores the optimizer and its policy from the
    checkpoint. η and τ may be changed between steps.

    Args:
        optimizer: a `PolicyOptimizer`, a `SampledNPG`, or your own `tracking.Trainee`.
        writer: your `SummaryWriter`, which then gets all that the folder's event file gets.
        diagnostics: compare with the optimum, and check the derivation and the theorems.
        pictures: draw the policy, F's spectrum and the convergence figure.
        spectrum_every, checkpoint_every: in steps.
        epsilon: measure the gap to the unregularized optimum, and set `done` once it is this small.
        episodes: for a `SampledNPG`, the number in each of the two final evaluations.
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
    ) -> None:
        self._every = check.integer(checkpoint_every, "checkpoint_every")
        if writer is not None and not hasattr(writer, "add_scalar"):
            raise ValueError(f"writer must be a SummaryWriter, got {type(writer).__name__}")
        if isinstance(optimizer, PolicyOptimizer):
            optimizer = ExactTrainee(optimizer, diagnostics, spectrum_every, epsilon)
        elif epsilon is not None:
            raise ValueError("epsilon needs an optimizer with a known model")
        elif isinstance(optimizer, SampledNPG):
            optimizer = SampledTrainee(
                optimizer, diagnostics, check.integer(episodes, "episodes", 0)
            )
        elif not isinstance(optimizer, Trainee):
            raise ValueError(
                "optimizer must be one of torchnpg's, such as NPG or SampledNPG, got "
                f"{type(optimizer).__name__}"
            )
        self.trainee: Trainee = optimizer
        self.folder, self.step = Path(folder).expanduser().absolute(), 0
        self._files, self._writer, self._pictures = Folder(self.folder), writer, pictures
        self._record = Record(self.trainee.settings(), source="python")
        self._adjustable: Collection[str] = ()
        self._labels: Mapping[str, Any] = self._record.config
        self._open: ExitStack | None = None

    def describe_as(
        self, record: Record, labels: Mapping[str, Any], adjustable: Collection[str]
    ) -> None:
        """Before entering: the record to store, the columns for HParams, and the keys that a
        resumed run may change. By default all three come from the optimizer."""
        self._record, self._labels, self._adjustable = record, labels, adjustable

    @property
    def done(self) -> bool:
        """Whether the policy is `epsilon`-optimal."""
        return self.trainee.done

    @property
    def run(self) -> Run:
        """The results, as of the last checkpoint. The end of the `with` block writes one."""
        return load_run(self.folder)

    def __enter__(self) -> Self:
        return self.open()

    def open(self, steps: int | None = None) -> Self:
        """`__enter__`, which refuses a folder that is beyond `steps` already."""
        if self._open:
            raise ValueError("this Recorder is open already")
        with ExitStack() as stack:
            stack.enter_context(self._files.locked())
            self._fingerprint, checkpoint = self.trainee.fingerprint(), None
            if self._files.checkpoint.exists():
                checkpoint = self._files.read_checkpoint(None)
                if steps is not None and steps < checkpoint.step:
                    raise ValueError(
                        f"steps = {steps}, but this run has already taken {checkpoint.step}"
                    )
                self._resume(checkpoint)
            else:
                self._files.require_no_results()
                self._files.write_record(self._record)
            stack.enter_context(self._files.running())
            self._start(checkpoint)
            self._open = stack.pop_all()
        return self

    def _resume(self, checkpoint: Checkpoint) -> None:
        stored, own = self._files.read_record(), self.trainee.snapshot()
        taken = self.trainee.steps_taken
        # The same optimizer may go on with other settings. Another one must be set up as it was.
        goes_on = taken > 0 and _same(own.policy, checkpoint.snapshot.policy)
        old, new = (flatten(encoding.to_json(r.config)) for r in (stored, self._record))
        if stored.source != self._record.source:
            made = "the command" if stored.source == "command" else "a Python script"
            raise ValueError(
                f"{self.folder} holds a run of {made}; continue it there, or use another folder"
            )
        free = {*self._adjustable, *(old.keys() - {"diagnostics", "algo"} if taken else ())}
        if changed := [key for key in old if old[key] != new.get(key) and key not in free]:
            raise ValueError(
                f"{self.folder} holds a run with another {changed[0]}. Use another folder"
            )
        if checkpoint.fingerprint != self._fingerprint:
            files = [value for key, value in new.items() if key.endswith(".path") and value]
            raise ValueError(
                f"{' or '.join(files) or 'the model'} has changed since this run began. "
                "Put the original back, or start a new run"
            )
        if taken and not goes_on:
            if any(old[key] != new.get(key) for key in old) or taken < checkpoint.step:
                raise ValueError(
                    f"{self.folder} holds another run than this optimizer's. Use another folder"
                )
            warnings.warn(
                f"the optimizer is put back to step {checkpoint.step} of {self.folder}",
                stacklevel=4,
            )
        logs.require_rows(self.folder, checkpoint.step if checkpoint.logs else None)
        snapshot = checkpoint.snapshot
        try:
            self.trainee.restore(
                Snapshot(snapshot.policy, own.optimizer, snapshot.monitor) if goes_on else snapshot
            )
        except RuntimeError as error:
            self.trainee.restore(own)
            raise ValueError(f"{self.folder} holds a run with another policy: {error}") from None
        if self._adjustable:
            self._files.write_record(self._record)

    def _start(self, checkpoint: Checkpoint | None) -> None:
        self._rows, self._extras = list[Row](), dict[int, Row]()
        self._whole, self._unflushed = True, 0
        self.step = checkpoint.step if checkpoint else 0
        fresh = not (checkpoint and checkpoint.logs)
        if checkpoint:
            logs.cut_back(self.folder, checkpoint.logs, checkpoint.step)
        if fresh:
            # A checkpoint comes before any log, so that logs without one are never this run's.
            self._write_checkpoint({})
            self._rows += self.trainee.measure(0, None)
        self._taken, self._drawn = self.trainee.steps_taken, self.step
        self._metrics = logs.MetricsFile(self._files.metrics, self.trainee.tags)
        self._board = Board(self.folder, 0 if fresh else self.step + 1, self._writer)
        if fresh:
            self._board.hyperparameters(self._labels)
            self._board.charts(self.trainee.tags)
            self._board.text("config", self._files.config.read_text(encoding="utf-8"))
        self._flush()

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
            self._whole = False
            self._rows += self.trainee.measure(self.step + 1, step)
            self.step, self._unflushed = self.step + 1, self._unflushed + 1
            self._extras[self.step], self._taken = extras, self.trainee.steps_taken
            if math.log10(self.step) % 1 == 0:
                self._draw()
            if self._unflushed >= _FLUSH_STEPS or time.monotonic() > self._flushed + _FLUSH_SECONDS:
                self._flush()
            self._whole = True
            if signals.received or self.step % self._every == 0:
                self.save()
        signals.pass_on()

    def save(self) -> None:
        """Write a checkpoint now."""
        self._whole = False
        self._flush()
        self._metrics.sync()
        self._board.file.sync()
        self._write_checkpoint(logs.lengths(self.folder))
        self._whole = True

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
                if self._whole:  # otherwise the last checkpoint is the last that is consistent
                    with suppress(OSError, ValueError):
                        self._catch_up()
                        self.save()
            finally:
                stack.__exit__(kind, error, trace)
        finally:
            self._open = None

    def _catch_up(self) -> None:
        """A step that was taken but not recorded, as when Ctrl-C comes between the two."""
        if self.trainee.steps_taken != self._taken:
            self.record()

    def _draw(self) -> None:
        if self._pictures and self._drawn != self.step:
            self._drawn = self.step
            for tag, figure in self.trainee.pictures().items():
                self._board.figure(tag, figure, self.step)

    def _flush(self) -> None:
        rows = [
            row | self._extras.pop(int(row["step"]), {})
            for row in self._rows + self.trainee.drain()
        ]
        self._rows, self._unflushed = [], 0
        self._metrics.add(rows)
        self._board.scalars(rows)
        self._flushed = time.monotonic()

    def _write_checkpoint(self, lengths: dict[str, int]) -> None:
        threads, snapshot = torch.get_num_threads(), self.trainee.snapshot()
        self._files.write_checkpoint(
            Checkpoint(self.step, self._fingerprint, threads, lengths, snapshot)
        )

    def _finish(self) -> None:
        metrics = logs.read_metrics(self._files.metrics)
        final = {tag: float(x[-1]) for tag, x in metrics.items() if not math.isnan(x[-1])}
        summary = {"status": "finished", "steps": self.step}
        summary |= self.trainee.finish(self.folder, metrics) | {"final": final}
        if self._pictures:
            path = self.folder / "convergence.png"
            plots.save_figure(plots.convergence(metrics, title(summary)), path)
            self._board.figure("convergence", path.read_bytes(), self.step)
        self._board.text("summary", describe(summary), self.step)
        self._files.write_summary(summary)


def _scalar(tag: Any, value: Any) -> float:
    if not isinstance(tag, str) or not tag.strip() or "\n" in tag or "\r" in tag:
        raise ValueError(f"a scalar's tag must be one line of text, got {tag!r}")
    if tag == "step" or tag in METRICS:
        raise ValueError(f"{tag!r} is one of torchnpg's own tags; call yours 'mine/{tag}', say")
    try:
        return float(value.detach() if isinstance(value, torch.Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"the scalar {tag!r} must be one number, got {value!r}") from None


def _same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two `state_dict`s hold the same tensors."""
    return one.keys() == other.keys() and all(
        torch.equal(x, other[key]) for key, x in one.items() if isinstance(x, torch.Tensor)
    )
