"""Warnings from a batch: about a run that is going wrong, or that has met a known limit."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchnpg._horizon import Horizon
from torchnpg._inputs.sampled_settings import Settings
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.rollouts import Batch

# Limits on σ, relative to half of an action's range. Without bounds, 1 stands for that unit.
_COLLAPSED = 1e-3
_EXPLODED = 5.0
_EXPLODED_UNBOUNDED = 1e3
_LARGEST_COUNT = 15
_EXTREME_INPUT = 1e4


def warnings_of(
    batch: Batch, actor: Actor, settings: Settings, time_limit: int | None, entropy_bonus: float
) -> Iterator[tuple[str, str]]:
    """Yield each warning with a name, so that it can be given once.

    The batch must hold the observations as the actor sees them. `entropy_bonus` is τ times the
    policy's entropy, or 0 if there is a reference or if no episode can last for ever.
    """
    horizon = Horizon(settings.gamma or 0.0)
    earliest = int(batch.time.min())
    if settings.weighting == "discounted" and not time_limit and horizon.weights(earliest) < 1e-3:
        yield (
            "weights",
            f"every state of this batch is {earliest} or more steps into its episode, so "
            'weighting="discounted" gives it next to no weight. Set max_episode_steps',
        )
    is_pixels = batch.obs.dtype == np.uint8 and actor.layout.parts == actor.layout.images
    if is_pixels and batch.obs.max() <= _LARGEST_COUNT:
        yield (
            "counts",
            "uint8 observations are taken for pixels and divided by 255, yet none of this batch "
            f"is above {batch.obs.max()}. If they are counts or codes, set pixels=False",
        )
    yield from _about_units(batch, actor)
    yield from _about_finishing(batch, horizon, entropy_bonus)
    scales = action_scales(batch, actor)
    if scales is not None:
        yield from _about_scales(scales.median(0).values.numpy(), actor)


def action_scales(batch: Batch, actor: Actor) -> Tensor | None:
    """Return the standard deviations of a Box's entries before any bijection, if they exist."""
    try:
        scales = batch.policy.scale() if actor.actions.is_continuous else None
    except NotImplementedError:
        return None
    return scales if scales is not None and scales.isfinite().any() else None


def _about_units(batch: Batch, actor: Actor) -> Iterator[tuple[str, str]]:
    """Warn if a network is given raw observations that are far from unit size."""
    layout = actor.layout
    if actor.features.moments is not None or layout.images:
        return
    real = batch.obs[:, layout.columns_of("real").numpy()]
    size = np.abs(real).max(initial=0)
    if 0 < size < 1 / _EXTREME_INPUT or size > _EXTREME_INPUT:
        yield (
            "units",
            f"the policy is given raw observations, whose largest entry is {size:.1e}. A network "
            "learns poorly from inputs so far from 1. Set normalize=True, unless it scales them",
        )


def _about_finishing(batch: Batch, horizon: Horizon, bonus: float) -> Iterator[tuple[str, str]]:
    if bonus <= 0 or not batch.terminated.any() or batch.terminated.all():
        return
    for_finishing = batch.rewards[batch.terminated].max()
    each_step = batch.rewards[~batch.terminated].mean()
    steps = 1 / horizon.scale if horizon.is_discounted else math.inf
    plain, with_bonus = (steps * x if x else 0.0 for x in (each_step, each_step + bonus))
    if plain < for_finishing < with_bonus:
        worth = f"worth about {with_bonus:.3g}" if with_bonus < math.inf else "paid without limit"
        yield (
            "entropy bonus",
            f"the entropy bonus pays more than finishing: an episode that never ends is {worth}, "
            f"and ending one has paid at most {for_finishing:.3g}. So the policy may learn to "
            "avoid the goal. Set reference=uniform, or lower tau",
        )


def _about_scales(scales: np.ndarray, actor: Actor) -> Iterator[tuple[str, str]]:
    reach = actor.actions.reach
    entries = actor.actions.free.nonzero()[0]
    relative = scales / np.where(np.isfinite(reach), reach, 1.0)
    i = relative.argmin()
    if relative[i] < _COLLAPSED:
        yield (
            "collapsed",
            f"the scale of action {entries[i]} has collapsed to {scales[i]:.1e}, so the policy no "
            "longer explores. Raise tau, or lower max_kl",
        )
    excess = relative / np.where(np.isfinite(reach), _EXPLODED, _EXPLODED_UNBOUNDED)
    i = excess.argmax()
    if excess[i] > 1:
        yield (
            "exploded",
            f"the scale of action {entries[i]} has exploded to {scales[i]:.1e}. Entropy grows "
            "without limit, and an action beyond its bounds costs no more than one on "
            "them. Lower tau",
        )
