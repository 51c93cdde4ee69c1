"""A user's update and metrics: functions whose parameters name the batched tensors they want."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.studies.batch import Batch, Iterates
from torchnpg.studies.grid import Grid

_OF_BATCH = ("P", "r", "rho", "gamma", "tau", "eta", "features")
_OF_ITERATES = ("theta", "log_pi", "pi", "v", "visitation")
OFFERED = (*_OF_BATCH, *_OF_ITERATES, "q", "advantage", "step", "state", "generators")
_ADVICE = (
    "Every tensor has the runs along its first axis. Write eta[:, None, None] against a table, "
    "and sum or maximize over the last axes only"
)


def wanted(function: Callable[..., Any], settings: Collection[str]) -> list[str]:
    """Return the names of the arguments that a study will pass to this function."""
    parameters = inspect.signature(function).parameters.values()
    offered = [*OFFERED, *settings]
    if any(x.kind is x.VAR_KEYWORD for x in parameters):
        return offered
    unknown = [x.name for x in parameters if x.name not in offered and x.default is x.empty]
    if unknown:
        raise ValueError(
            f"the function {check.name_of(function)} takes {unknown[0]}, which is no setting of "
            f"this study. Pass it to study, or take any of: {', '.join(offered)}"
        )
    return [x.name for x in parameters if x.name in offered]


class OwnUpdate:
    """Calls a user's function on copies, so that nothing it does in place reaches the record."""

    def __init__(self, function: Callable[..., Any], settings: Collection[str]) -> None:
        self.function = function
        self.names = wanted(function, settings)
        self.state: dict[str, Any] = {}
        self.is_repeatable = True  # False once equal arguments have given different results

    def __call__(self, batch: Batch, now: Iterates, q: Tensor, step: int, verify: bool) -> Tensor:
        """Return the next θ. With `verify`, refuse an update in which runs affect each other."""

        def call(runs: slice, state: dict[str, Any]) -> Tensor:
            given = {x: _argument(x, batch, now, q, step, runs, state) for x in self.names}
            return self._checked(given, now.theta[runs])

        def trial(runs: slice) -> Tensor:
            return call(runs, {key: _part(x, runs, len(q)) for key, x in self.state.items()})

        ends = [slice(0, 1), slice(len(q) - 1, None)] if verify else []
        alone = [trial(runs) for runs in ends]
        if verify and not _agree(alone[0], trial(ends[0])):
            self.is_repeatable = False
        theta = call(slice(None), self.state)
        for runs, expected in zip(ends, alone, strict=True):
            if self.is_repeatable and not _agree(theta[runs], expected):
                raise ValueError(
                    f"at step {step + 1}, the update gives a run another result in the batch than "
                    f"alone. {_ADVICE}"
                )
        return theta

    def _checked(self, arguments: dict[str, Any], old: Tensor) -> Tensor:
        try:
            theta = self.function(**arguments)
        except RuntimeError as error:
            error.add_note(f"This was in the study's update. {_ADVICE}.")
            raise
        if not (isinstance(theta, Tensor) and theta.is_floating_point()):
            raise ValueError(f"the update must return the next theta, got {type(theta).__name__}")
        axes = "[runs, S, A]" if old.ndim == 3 else "[runs, K]"
        check.require_shape(theta, tuple(old.shape), "what the update returns", axes)
        if old.ndim == 3:
            check.refuse_probabilities(theta, "the update's result")
        return theta.detach().to(old, copy=True)


def own_metrics(
    grid: Grid, batch: Batch, now: Iterates, step: int, state: dict[str, Any]
) -> dict[str, Tensor]:
    """Return what a user's `metrics` says of the policies after `step` steps, by tag."""
    if grid.metrics is None:
        return {}
    names = wanted(grid.metrics, grid.own_settings)
    metrics = grid.metrics(
        **{x: _argument(x, batch, now, now.q, step, slice(None), state) for x in names}
    )
    if not isinstance(metrics, Mapping):
        raise ValueError(f"metrics must return a dict of tensors, got {type(metrics).__name__}")
    tensors = {f"rule/{key}": check.as_tensor(x, str(key)).detach() for key, x in metrics.items()}
    for tag, values in tensors.items():
        check.require_shape(values, (len(batch.runs),), f"the metric {tag}", "[runs]")
    return tensors


def _argument(
    name: str, batch: Batch, now: Iterates, q: Tensor, step: int, runs: slice, state: Any
) -> Any:
    if name in ("step", "state"):
        return step if name == "step" else state
    if name == "generators":
        return [batch.generator(run["seed"], step) for run in batch.runs[runs]]
    if name in ("q", "advantage"):
        value = q if name == "q" else fn.advantage(q, now.log_pi, tau=batch.tau)
    elif name in OFFERED:
        value = getattr(batch if name in _OF_BATCH else now, name)
    else:
        value = batch.setting(name)
    return None if value is None else value[runs].clone(memory_format=torch.contiguous_format)


def _part(value: Any, runs: slice, count: int) -> Any:
    """Return a copy of an entry of `state` for some of the runs."""
    if isinstance(value, Tensor) and value.shape[:1] == (count,):
        return value[runs].detach().clone()
    if isinstance(value, int | float | str | None):
        return value
    raise ValueError("an update's state may hold numbers, and tensors whose first axis is the runs")


def _agree(one: Tensor, other: Tensor) -> bool:
    """Return whether two results differ by no more than a batch's rounding can explain."""
    one, other = (x.nan_to_num(0.0, 0.0, 0.0) + x.isneginf() * math.pi for x in (one, other))
    return bool((one - other).abs().max() <= 1e-5 * (1 + other.abs().max()))
