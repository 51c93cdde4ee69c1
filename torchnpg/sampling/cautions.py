"""What a batch shows about a run that is going wrong, or that has met a known limit."""

from collections.abc import Iterator

import numpy as np

from torchnpg.sampling.actor import Actor
from torchnpg.sampling.rollouts import Batch
from torchnpg.sampling.settings import Settings

# Of σ, over half of an action's range. Without bounds there is no such unit, and 1 stands for it.
_COLLAPSED, _EXPLODED, _EXPLODED_UNBOUNDED = 1e-3, 5.0, 1e3
_MESSAGES = {
    "weights": "every state of this batch is {} or more steps into its episode, so "
    'weighting="discounted" gives it next to no weight. Set max_episode_steps',
    "counts": "uint8 observations are taken for pixels and divided by 255, yet none of this batch "
    "is above {}. If they are counts or codes, set pixels=False",
    "collapsed": "the scale of action {} has collapsed to {:.1e}, so the policy no longer "
    "explores. Raise tau, or lower max_kl",
    "exploded": "the scale of action {} has exploded to {:.1e}. Entropy grows without limit, and "
    "an action beyond its bounds costs no more than one on them. Lower tau",
}
_LARGEST_COUNT = 15


def cautions(
    batch: Batch, actor: Actor, settings: Settings, longest: int | None
) -> Iterator[tuple[str, str]]:
    """Each with a name, so that it is told once. `longest` is the time limit, if one is known."""
    for kind, *figures in _found(batch, actor, settings, longest):
        yield kind, _MESSAGES[kind].format(*figures)


def _found(batch: Batch, actor: Actor, settings: Settings, longest: int | None) -> Iterator[tuple]:
    if settings.weighting == "discounted" and not longest:
        earliest = int(batch.time.min())
        yield from [("weights", earliest)] * ((settings.gamma or 0) ** earliest < 1e-3)
    if batch.codes.dtype == np.uint8 and actor.layout.parts == actor.layout.images:
        largest = int(batch.codes.max())
        yield from [("counts", largest)] * (largest <= _LARGEST_COUNT)
    if actor.actions.is_continuous:
        reach = actor.actions.reach
        scale = batch.policy.z[..., 1].median(0).values.exp().numpy()
        relative = scale / np.where(np.isfinite(reach), reach, 1.0)
        if relative[i := relative.argmin()] < _COLLAPSED:
            yield "collapsed", i, scale[i]
        excess = relative / np.where(np.isfinite(reach), _EXPLODED, _EXPLODED_UNBOUNDED)
        if excess[i := excess.argmax()] > 1:
            yield "exploded", i, scale[i]
