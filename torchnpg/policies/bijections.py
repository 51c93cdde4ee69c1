"""Fixed bijections of actions, such as tanh.

A distribution under a fixed bijection has the Fisher matrix and the KL divergences of its base. So
the rest of the package works with the base. Only the actions themselves, their log-density and the
entropy depend on the bijection.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform


@dataclass(frozen=True)
class Piece:
    """The transforms of one distribution's sample, whose shape after the batch axis is `shape`."""

    shape: tuple[int, ...]
    transforms: tuple[Transform, ...]


@dataclass(frozen=True)
class Bijection:
    """A map from flat samples of base distributions, [N, entries], to flat actions."""

    pieces: tuple[Piece, ...]

    @property
    def is_identity(self) -> bool:
        return not any(piece.transforms for piece in self.pieces)

    @property
    def is_elementwise(self) -> bool:
        return all(ComposeTransform(list(x.transforms)).domain.event_dim == 0 for x in self.pieces)

    def __call__(self, samples: Tensor) -> Tensor:
        return _joined([transform(x) for transform, x in self._split(samples)])

    def inverse(self, actions: Tensor) -> Tensor:
        return _joined([transform.inv(y) for transform, y in self._split(actions)])

    def log_det(self, samples: Tensor) -> Tensor:
        """Return terms whose sum over axis 1 is log|det ∂action/∂sample|.

        An elementwise bijection has one term for each entry.
        """
        pairs = self._split(samples)
        return _joined([transform.log_abs_det_jacobian(x, transform(x)) for transform, x in pairs])

    def then(self, transform: Transform) -> "Bijection":
        """Return this bijection followed by an elementwise transform with no parameters."""
        pieces = (replace(x, transforms=(*x.transforms, transform)) for x in self.pieces)
        return Bijection(tuple(pieces))

    def image(self, support: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return each action entry's least and largest value, for a base with this torch support.

        `like` is a batch of samples. An end that is not known is infinite.
        """
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        ends = [
            getattr(support, "lower_bound", -math.inf),
            getattr(support, "upper_bound", math.inf),
        ]
        low, high = (torch.as_tensor(end).to(like) for end in ends)
        low, high = (end.reshape(-1, like.shape[1]) if end.ndim else end for end in (low, high))
        if not self.is_elementwise:
            unbounded = torch.full_like(like[0], math.inf)
            return -unbounded, unbounded
        one, other = self(low.expand_as(like)), self(high.expand_as(like))
        return torch.minimum(one, other).amin(0), torch.maximum(one, other).amax(0)

    def _split(self, flat: Tensor) -> list[tuple[Transform, Tensor]]:
        columns = flat.split([math.prod(piece.shape) for piece in self.pieces], 1)
        return [
            (ComposeTransform(list(piece.transforms)), x.reshape(len(x), *piece.shape))
            for piece, x in zip(self.pieces, columns, strict=True)
        ]


def _joined(pieces: list[Tensor]) -> Tensor:
    return torch.cat([piece.reshape(len(piece), -1) for piece in pieces], 1)
