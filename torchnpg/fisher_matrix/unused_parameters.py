"""Finding parameters that have a gradient but no effect on the policy, such as a value head's.

F is 0 along them, so a damped natural gradient would move them by their gradient over the damping.
"""

import torch
from torch import Tensor, nn

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.jacobians import backward, gradients, unflatten

_TRIES = 8


class UnusedParameters:
    """Checks each parameter once, at the first step at which it has a gradient."""

    def __init__(self) -> None:
        self._checked: set[str] = set()

    @tracked
    def require_none(self, F: Fisher, gradient: Tensor) -> None:
        """Raise a ValueError if a parameter, or a row of one, has a gradient but no effect on π."""
        network = F.logits
        name_of = {id(p): name for name, p in network.module.named_parameters()}
        names = [name_of[id(p)] for p in network.originals]
        gradient_of = unflatten(gradient, network.theta)
        unchecked = [
            i for i, name in enumerate(names) if name not in self._checked and gradient_of[i].any()
        ]
        if not unchecked:
            return
        leaves, output = network.graph
        seed = probe(output.shape, output.device) * output.isfinite()
        effects = backward([output], [leaves[i] for i in unchecked], [seed])
        embeddings = {
            id(x.weight)
            for x in network.module.modules()
            if isinstance(x, nn.Embedding | nn.EmbeddingBag)
        }
        for i, effect in zip(unchecked, effects, strict=True):
            if (
                effect is None and _never_acts(F, i, seed).all()
            ):  # An expert may be idle here alone.
                raise _error(names[i])
            if (
                effect is not None and id(network.originals[i]) not in embeddings
            ):  # A batch need not look up every row.
                suspects = _by_unit(gradient_of[i]) & ~_by_unit(effect.to_dense())
                if suspects.any():
                    suspects &= _never_acts(F, i, seed)
                if suspects.any():
                    raise _error(f"{names[i]}[{int(suspects.nonzero()[0])}]")
        self._checked.update(names[i] for i in unchecked)


def _by_unit(tensor: Tensor) -> Tensor:
    """Return for each output unit, which is a row of a weight, whether it has a nonzero entry."""
    return torch.atleast_1d(tensor).reshape(len(torch.atleast_1d(tensor)), -1).any(1)


def _never_acts(F: Fisher, index: int, seed: Tensor) -> Tensor:
    """Return the units of one parameter that have no effect at random other parameters either.

    That tells a value's row of a shared output layer from a ReLU that is off in this batch.
    """
    network = F.logits
    is_idle = ~_by_unit(torch.zeros_like(network.theta[index]))
    for attempt in range(_TRIES):
        leaves = [
            (p + (-1) ** attempt * probe(p.shape, p.device, attempt // 2).to(p)).requires_grad_()
            for p in network.theta
        ]
        (effect,) = gradients(network(leaves), [leaves[index]], seed)
        is_idle &= ~_by_unit(effect)
        if not is_idle.any():
            break
    return is_idle


def _error(name: str) -> ValueError:
    return ValueError(
        f"{name} has a gradient but no effect on the policy, as a value head does. The Fisher "
        "matrix is 0 there, so its step would be its gradient over the damping. Train it with "
        "another optimizer: leave it out of params=, or its term out of this loss"
    )
