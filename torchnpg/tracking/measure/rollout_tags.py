"""The tags that only a run from rollouts logs."""

import numpy as np

from torchnpg.tracking.measure.metric import Metric, Moment


def _mean(values: tuple[float, ...]) -> float | None:
    return float(np.mean(values)) if values else None


def _by_trainee(moment: Moment) -> None:
    """The trainee adds it to the row."""


ROLLOUT_METRICS = [
    Metric("env_steps", "The transitions collected so far", of_rollouts=lambda m: m.step.env_steps),
    Metric(
        "episode/return",
        "The mean sum of rewards of the episodes that ended in the batch: no discount, no entropy",
        of_rollouts=lambda m: _mean(m.step.returns),
        overview="plain",
    ),
    Metric(
        "episode/length",
        "Their mean number of steps",
        of_rollouts=lambda m: _mean(m.step.lengths),
        overview="plain",
    ),
    Metric(
        "evaluation/return",
        "The mean raw return of greedy episodes in other environments, on the same seeds each time",
        of_rollouts=_by_trainee,
        needs_rollouts="evaluated",
        overview="plain",
    ),
    Metric(
        "policy/scale",
        "The geometric mean of σ over the batch and the action's entries, in the policy's units",
        of_rollouts=lambda m: m.step.scale,
        needs_rollouts="continuous",
    ),
    Metric(
        "policy/clipped",
        "The share of the drawn actions' entries that lay outside the bounds",
        of_rollouts=lambda m: m.step.clipped,
        needs_rollouts="continuous",
    ),
    Metric(
        "critic/explained_variance",
        "1 − Var(target − V̂)/Var(target) on the batch, before the critic is fitted to it",
        of_rollouts=lambda m: m.step.explained_variance,
    ),
    Metric(
        "audit/cosine",
        "uᵀF w/√(uᵀF u · wᵀF w) for the sampled direction u, the exact one w and the exact F. "
        "Beyond 1,000 state-action pairs, at every 25th step.",
        of_rollouts=lambda m: m.step.cosine,
        needs_rollouts="model diagnostics",
        overview="plain",
    ),
    Metric(
        "time/steps_per_second",
        "The batch's transitions over the seconds spent collecting them and learning",
        of_rollouts=lambda m: m.samples / m.step.seconds,
    ),
]
