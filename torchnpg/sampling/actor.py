"""The policy of a sampled run: from raw observations to logits."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._random import seeded
from torchnpg.policies.networks import OUTPUTS, call_network, checked_network
from torchnpg.sampling.environments.codes import Features, Layout
from torchnpg.sampling.environments.sources import count_actions

INPUTS = ("structured", "flat", "indices")


class Actor(nn.Module):
    """Maps a batch of raw observations to float64 logits [N, A]. Column a is the action
    `action_space.start + a`. Masks, the environment's or a reference's, are the caller's to pass.
    The normalisation of observations is in its `state_dict`.

    Args:
        net: the network, used as it is and trained in place; or None for a tanh perceptron with
            `hidden` layers, initialised from `seed`.
        normalize: standardise Box observations by running moments, once training has seen some.
            By default only the built-in perceptron does.
        inputs: what `net` is given, or "auto" for the first of these that it accepts.
            "structured": tensors in the space's own shapes, dicts and tuples, categories one-hot.
            "flat": all of those in one matrix [N, k].
            "indices": as "structured", but categories, from 0, and integer Boxes are int64.
        output: "probabilities" if `net` ends in a softmax.
    """

    def __init__(
        self,
        net: nn.Module | None,
        observation_space: Any,
        action_space: Any,
        *,
        normalize: bool | None = None,
        inputs: str = "auto",
        output: str = "logits",
        hidden: Sequence[int] = (64, 64),
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.layout, self.n_actions = Layout(observation_space), count_actions(action_space)
        check.one_of(inputs, "inputs", ("auto", *INPUTS))
        self.output = check.one_of(output, "output", OUTPUTS if net is not None else ["logits"])
        normalize = net is None if normalize is None else normalize
        if net is None:
            inputs = "flat"
            net = perceptron(self.layout.width, hidden, self.n_actions, 0.01, seed, torch.float64)
        if not isinstance(net, nn.Module):
            raise ValueError(f"net must be a torch.nn.Module or None, got {type(net).__name__}")
        self.net = net
        device = next(itertools.chain(net.parameters(), net.buffers(), [torch.empty(0)])).device
        failures = []
        for self.inputs in INPUTS if inputs == "auto" else [inputs]:
            self.features = Features(self.layout, normalize, self.inputs != "indices").to(device)
            try:
                self._try_network()
                return
            except Exception as error:  # whatever the user's forward raises on the wrong inputs
                failures.append(f"With {self.inputs} inputs: {error}")
        raise ValueError(
            f"net must map observations in {observation_space} to {self.n_actions} logits.\n"
            + "\n".join(failures)
        )

    @property
    def device(self) -> torch.device:
        return self.features.divisor.device

    @property
    def network(self) -> nn.Module:
        """The module that maps features to logits: the bare net where it takes them as they are."""
        if self.inputs == "flat" or (self.inputs == "structured" and self.layout.is_vector):
            return self.net
        return _Nested(self.net, self.layout, self.inputs == "structured")

    def forward(self, observations: Any, mask: Any = None) -> Tensor:
        """Logits [N, A]; -inf where the optional `mask` [N, A] is False."""
        logits = self.logits(torch.from_numpy(self.layout.codes(observations)))
        if mask is None:
            return logits
        allowed = check.as_tensor(mask, "mask", self.device) != 0
        check.require_shape(allowed, tuple(logits.shape), "mask", "[N, A]")
        return logits.masked_fill(~allowed, -math.inf)

    def logits(self, codes: Tensor) -> Tensor:
        return call_network(self.network, self.features(codes.to(self.device)), output=self.output)

    def _try_network(self) -> None:
        features = self.features(self.layout.example(5).to(self.device))
        _, logits = checked_network(self.network, features, self.device, self.output)
        check.require_shape(logits, (5, self.n_actions), "its output", "[N, A]")


class _Nested(nn.Module):
    def __init__(self, net: nn.Module, layout: Layout, one_hot: bool) -> None:
        super().__init__()
        self.net, self.layout, self.one_hot = net, layout, one_hot

    def forward(self, features: Tensor) -> Any:
        return self.net(self.layout.nested(features, self.one_hot))


def perceptron(
    inputs: int, hidden: Sequence[int], outputs: int, gain: float, seed: int, dtype: torch.dtype
) -> nn.Sequential:
    """Tanh layers with orthogonal weights, of which the last are scaled by `gain`."""
    shapes = list(itertools.pairwise([inputs, *checked_widths(hidden), outputs]))
    check.require_memory(100 * sum(map(math.prod, shapes)), "the network")
    layers: list[nn.Module] = []
    with seeded(seed):
        for i, shape in enumerate(shapes, 1):
            layer = nn.Linear(*shape, dtype=dtype, device="cpu")
            nn.init.orthogonal_(layer.weight, gain if i == len(shapes) else math.sqrt(2))
            nn.init.zeros_(layer.bias)
            layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def checked_widths(hidden: Any) -> tuple[int, ...]:
    if isinstance(hidden, str) or not isinstance(hidden, Sequence):
        raise ValueError(f"hidden layers are a list of widths, such as [64, 64]; got {hidden!r}")
    return tuple(check.integer(width, "a hidden layer's width") for width in hidden)
