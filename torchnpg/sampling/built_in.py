"""The networks that a policy and a critic have unless the user brings their own."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.random import seeded
from torchnpg.sampling.environments.observations import Layout

# (channels, kernel, stride) of each layer, by the least side of the images that they suit. The
# first is the network of Mnih et al. (Nature, 2015).
_TORSOS = {36: [(32, 8, 4), (64, 4, 2), (64, 3, 1)], 5: [(16, 3, 1), (32, 3, 2)]}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


@dataclass(frozen=True)
class Recipe:
    """How to build the fully connected layers of a built-in network.

    Attributes:
        hidden: the widths of the hidden layers.
        gain: the scale of the last layer's weights.
    """

    hidden: Sequence[int]
    outputs: int
    gain: float
    seed: int
    activation: str = "tanh"


def perceptron(inputs: int, recipe: Recipe, dtype: torch.dtype) -> nn.Sequential:
    """Return the layers of a recipe, with orthogonal weights."""
    shapes = list(itertools.pairwise([inputs, *recipe.hidden, recipe.outputs]))
    check.require_memory(100 * sum(map(math.prod, shapes)), "the network")
    layers: list[nn.Module] = []
    with seeded(recipe.seed):
        for i, shape in enumerate(shapes, 1):
            layer = nn.Linear(*shape, dtype=dtype, device="cpu")
            gain = recipe.gain if i == len(shapes) else math.sqrt(2)
            layers += [_initialised(layer, gain), _ACTIVATIONS[recipe.activation]()]
    return nn.Sequential(*layers[:-1])


class Convolutional(nn.Module):
    """A float32 network that convolves each image.

    A perceptron follows, on the results and on the observation's other parts.
    """

    def __init__(self, layout: Layout, recipe: Recipe) -> None:
        super().__init__()
        self.layout = layout
        self.torsos = nn.ModuleList()
        with seeded(recipe.seed):
            for part in layout.parts:
                self.torsos.append(_torso(part.shape) if part in layout.images else nn.Sequential())
        with torch.no_grad():
            width = self._joined(torch.zeros(1, layout.width)).shape[1]
        self.rest = perceptron(width, recipe, torch.float32)

    @staticmethod
    def suits(layout: Layout) -> bool:
        return any(len(_layers(part.shape)) for part in layout.images)

    @staticmethod
    def wrote(state: Mapping[str, Any], prefix: str) -> bool:
        """Return whether a `state_dict` is of such a network, and not of a perceptron."""
        return any(key.startswith(f"{prefix}torsos.") for key in state)

    def forward(self, features: Tensor) -> Tensor:
        return self.rest(self._joined(features))

    def _joined(self, features: Tensor) -> Tensor:
        pieces = [
            torso(_channels_first(piece.unflatten(1, part.shape))) if len(torso) else piece  # type: ignore[arg-type]
            for torso, (part, piece) in zip(
                self.torsos, self.layout.split(features, True), strict=True
            )
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)


def _channels_first(images: Tensor) -> Tensor:
    """Return images as [N, C, H, W].

    Colours are on the last axis if that is the shortest of the last three. Any axes before the
    picture's, such as a stack of frames, are channels too.
    """
    if images.ndim > 3 and images.shape[-1] < min(images.shape[-3:-1]):
        images = images.movedim(-1, -3)
    return images.reshape(len(images), -1, *images.shape[-2:])


def _layers(shape: Sequence[int]) -> list[tuple[int, int, int]]:
    side = min(_channels_first(torch.empty(1, *shape, device="meta")).shape[2:])
    return next((layers for least, layers in _TORSOS.items() if side >= least), [])


def _torso(shape: Sequence[int]) -> nn.Sequential:
    channels = _channels_first(torch.empty(1, *shape)).shape[1]
    torso = nn.Sequential()
    for outputs, kernel, stride in _layers(shape):
        layer = nn.Conv2d(channels, outputs, kernel, stride, dtype=torch.float32, device="cpu")
        torso.extend([_initialised(layer, math.sqrt(2)), nn.ReLU()])
        channels = outputs
    return torso.append(nn.Flatten()) if len(torso) else torso


def _initialised(layer: Any, gain: float) -> nn.Module:
    nn.init.orthogonal_(layer.weight, gain)
    nn.init.zeros_(layer.bias)
    return layer


def built_in_network(
    layout: Layout, convolves: bool, recipe: Recipe, dtype: torch.dtype
) -> nn.Module:
    """Return a convolutional network, which is always in float32, or else a perceptron."""
    return Convolutional(layout, recipe) if convolves else perceptron(layout.width, recipe, dtype)
