"""Taking all the steps of one batch."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpg._runtime.modes import untracked
from torchnpg.functional.batches import rows_last
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.optimizers.base import LEAST_LOG_PI
from torchnpg.studies.batch import Batch, Iterates
from torchnpg.studies.grid import Grid
from torchnpg.studies.measure import Meter
from torchnpg.studies.own_update import OwnUpdate, own_metrics
from torchnpg.studies.rules import RULES, estimates, is_batched
from torchnpg.tracking.measure.tags import is_about_our_optimum

# What is kept of each run beside its metrics. Each is a count, or 0 and 1 for no and yes.
OUTCOMES = (
    "finished",
    "diverged",  # the step that could not be taken, or 0
    "checked",  # the steps that were held to the closed form
    "off_closed_form",  # those of them that failed
    "covered",  # whether Theorem 1 or 2 is about the run
    "above_bound",
    "solved_alone",
    "unverified",
    "unrepeatable",
)
Arrays = dict[str, np.ndarray]


@untracked
def run_batch(
    grid: Grid, numbers: list[int], steps: int, advance: Callable[[int], Any]
) -> tuple[Arrays, Arrays]:
    """Return the metrics and the outcomes of these runs. `advance` is told of each step."""
    batch = Batch(grid, numbers)
    run = batch.runs[0]
    is_ours = isinstance(grid.updates[run["update"]], str) and batch.features is None
    # Inference mode makes each operation cheaper, but other code could not use its tensors.
    is_plain = is_ours and is_batched(grid.critics[run["critic"]]) and grid.metrics is None
    with torch.inference_mode() if is_plain else nullcontext():
        return _steps(grid, batch, steps, advance)


def _steps(
    grid: Grid, batch: Batch, steps: int, advance: Callable[[int], Any]
) -> tuple[Arrays, Arrays]:
    update = grid.updates[batch.runs[0]["update"]]
    critic = grid.critics[batch.runs[0]["critic"]]
    rule = RULES[update] if isinstance(update, str) else None
    own = None if rule else OwnUpdate(update, grid.own_settings)
    is_table = batch.features is None
    is_npg = bool(rule and rule.is_npg and is_table)
    counts = {name: torch.zeros_like(batch.tau, dtype=torch.int64) for name in OUTCOMES}

    meter = Meter(batch, steps)
    theta = rows_last(batch.first_theta) if is_table else batch.first_theta
    now = Iterates(batch, theta, batch.log_pi(theta))
    state = own.state if own else {}
    meter.measure(0, now, None, own_metrics(grid, batch, now, 0, state))
    for step in range(1, steps + 1):
        is_checked = step.bit_count() == 1 or step == steps  # steps 1, 2, 4, 8, … and the last
        q = estimates(critic, batch, now, step - 1)
        if rule:
            theta = rule.step(batch, now, q, counts)
        elif own:
            theta = own(batch, now, q, step - 1, is_checked)
        before = now
        now = _next_iterates(batch, before, theta, step, counts["diverged"], own is not None)
        meter.measure(step, now, before, own_metrics(grid, batch, now, step, state))
        if q is not before.q:
            meter.measure_critic(step, before, q)
        if is_checked and (rule is None or rule.is_npg):
            is_off = meter.leaves_closed_form(step, now, before, q)
            if is_table and update == "npg":
                counts["checked"] += counts["diverged"] == 0
                counts["off_closed_form"] += is_off & (counts["diverged"] == 0)
        advance(len(batch.runs))

    series = meter.series()
    stopped_at = counts["diverged"].where(counts["diverged"] > 0, steps + 1)
    is_after_stop = torch.arange(steps + 1, device=batch.P.device) >= stopped_at[:, None]
    for values in series.values():
        values[is_after_stop] = math.nan
    counts["unrepeatable"] += own is not None and not own.is_repeatable
    counts["finished"] += 1
    if own and grid.own_objective:
        series = {tag: x for tag, x in series.items() if not is_about_our_optimum(tag)}
        return _arrays(series), _arrays(counts)
    fraction = batch.setting("fraction")
    if is_npg:
        fraction = fraction.where(fraction <= 1, math.nan)
    else:  # as for `bound/npg` under `train`
        fraction = torch.ones_like(fraction) if update == "pg" else fraction.clamp(max=1)
    bounds, is_above = meter.bounds(fraction, is_npg)
    counts["above_bound"] += is_above
    counts["covered"] += is_npg * (batch.tau > 0) * (fraction <= 1)
    return _arrays(series | bounds), _arrays(counts)


def _next_iterates(
    batch: Batch, before: Iterates, theta: Tensor, step: int, diverged: Tensor, allow_zeros: bool
) -> Iterates:
    """Evaluate the new θ. A run whose policy is invalid is noted in `diverged`, and stays put."""
    log_pi = batch.log_pi(theta)
    has_zeros = allow_zeros or batch.has_mask
    least = (neginf_to_zero(log_pi) if has_zeros else log_pi).amin(-1).amin(-1)
    diverged += step * (~(least > LEAST_LOG_PI) & (diverged == 0))
    if diverged.any():
        theta = torch.where(diverged.view(-1, *[1] * (theta.ndim - 1)) > 0, before.theta, theta)
        log_pi = batch.log_pi(theta)
    return Iterates(batch, theta, log_pi)


def _arrays(tensors: dict[str, Tensor]) -> Arrays:
    return {name: x.cpu().numpy() for name, x in tensors.items()}
