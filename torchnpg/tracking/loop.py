"""The training loop."""

import math
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from tqdm import tqdm

import torchnpg._inputs.checks as check
from torchnpg.tracking.recorder import Recorder
from torchnpg.tracking.run import Run
from torchnpg.tracking.signals import HeldSignals

Schedule = Callable[[Any, int], None]


def train(
    optimizer: Any,
    steps: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    *,
    env_steps: int | None = None,
    schedule: Schedule | None = None,
    progress: bool = True,
    **options: Any,
) -> Run:
    """Step until the run has `steps` in all, with the logs and checks of the command.

    Called again with the same folder it resumes. Ctrl-C waits for the step under way, and writes
    a checkpoint before it is raised.

    Args:
        optimizer: a `PolicyOptimizer` or a `SampledNPG`. It and its policy are trained in place.
        folder: where the run is stored. With None nothing is left on disk.
        env_steps: for a `SampledNPG`, in the place of `steps`: transitions, rounded up to batches.
        schedule: called as schedule(optimizer, steps taken) before each step, as `Anneal` is.
        options: those of `Recorder`.
    """
    steps = step_count(optimizer, steps, env_steps)
    with ExitStack() as stack:
        if folder is None:
            options = {"pictures": options.get("writer") is not None} | options
        place = stack.enter_context(tempfile.TemporaryDirectory()) if folder is None else folder
        recorder = Recorder(optimizer, place, **options)
        recorder.note_schedule(schedule)
        run = run_loop(recorder, optimizer, steps, schedule, progress)
    return replace(run, folder=None) if folder is None else run


def step_count(optimizer: Any, steps: int | None, env_steps: int | None) -> int:
    """Return the number of steps to take, from `steps` or from a budget of transitions."""
    if (steps is None) == (env_steps is None):
        raise ValueError("give either steps or, for training from rollouts, env_steps")
    if steps is not None:
        return check.integer(steps, "steps", 0)
    if not getattr(optimizer, "batch_size", None):  # a learner of the user's may have one too
        raise ValueError(f"{type(optimizer).__name__} samples no environment, so give steps")
    return math.ceil(check.integer(env_steps, "env_steps", 0) / optimizer.batch_size)


def run_loop(
    recorder: Recorder, optimizer: Any, steps: int, schedule: Schedule | None, progress: bool
) -> Run:
    """Step and record until the run has `steps` steps. A signal stops it after a checkpoint."""
    with ExitStack() as stack:
        stack.push(recorder.open(steps))
        signals = stack.enter_context(HeldSignals())
        bar = stack.enter_context(progress_bar(steps, recorder.step, progress))
        while recorder.step < steps and not recorder.done:
            if schedule:
                schedule(optimizer, recorder.step)
            recorder.record(recorder.learner.step())
            bar.update()
            if signals.received:
                recorder.save()
                signals.release(f"Stopped after step {recorder.step}.")
    return recorder.run


def progress_bar(total: int, done: int, shown: bool) -> Any:
    """Return a bar of steps that suits a terminal, a log file or a notebook."""
    kind = tqdm
    live = sys.stderr.isatty()
    if "ipykernel" in sys.modules:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without widgets it falls back on text, and says so
            from tqdm.auto import tqdm as in_notebook
        kind = in_notebook
        live = True
    return kind(
        total=total, initial=done, unit="step", disable=not shown, mininterval=0.1 if live else 10
    )
