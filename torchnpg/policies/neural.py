"""Any torch module as the policy."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.random import seeded
from torchnpg.mdp.model import MDP
from torchnpg.policies.networks import call_network, checked_network
from torchnpg.policies.observations import arrays
from torchnpg.policies.pure_call import CALLS_PURELY, CASTS_NOTHING
from torchnpg.policies.softmax import Policy

_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "gelu": nn.GELU, "elu": nn.ELU, "silu": nn.SiLU}
_MOST_GAIN = 12.0


class NeuralPolicy(Policy):
    """The policy with logits = net(observations), where `net` maps observations [S, ...] to [S, A].

    The net is used as it is, and training updates it in place. It is run in float64 and as in
    eval mode whatever its dtype and mode, which are left alone, as are its buffers.

    Args:
        net: returns a table, a `Categorical`, or a tuple such as (logits, value).
        observations: an array, or a dict or tuple of arrays, each with one row for each state.
        output: "probabilities" if the net's table has been through a softmax.
    """

    output = "logits"

    def __init__(self, mdp: MDP, net: nn.Module, observations: Any, output: str = "logits") -> None:
        super().__init__(mdp)
        for array in arrays(observations):
            check.warn_if_tracked(array, "the observations")
        self.observations, logits = checked_network(net, observations, mdp.device, output)
        check.require_shape(logits, tuple(mdp.mask.shape), "net(observations)", "[S, A]")
        self.net = net
        self.output = output

    def logits(self) -> Tensor:
        return call_network(self.net, self.observations, output=self.output)


CASTS_NOTHING.add(NeuralPolicy)
CALLS_PURELY.add(NeuralPolicy)


def mlp_policy(
    mdp: MDP,
    observations: Any,
    width: int = 32,
    depth: int = 2,
    activation: str = "tanh",
    seed: int = 0,
    gain: float | str = 1.0,
) -> NeuralPolicy:
    """Return a float64 perceptron with `depth` hidden layers.

    It is initialised as torch does, from `seed`.

    `gain` multiplies the first layer. With "auto" it grows with the number of states that each
    input has to tell apart: at torch's scale, neighbouring cells of a grid look all but the same.
    """
    leaves = arrays(observations) if isinstance(observations, Mapping) else [observations]
    tables = [check.as_tensor(array, "observations", mdp.device) for array in leaves]
    inputs = torch.cat([torch.atleast_2d(x.reshape(*x.shape[:1], -1)) for x in tables], 1)
    hidden = [check.integer(width, "width")] * check.integer(depth, "depth", 0)
    shapes = list(itertools.pairwise([inputs.shape[1], *hidden, mdp.n_actions]))
    check.require_memory(100 * sum(map(math.prod, shapes)), "the network")
    nonlinearity = _ACTIVATIONS[check.one_of(activation, "activation", _ACTIVATIONS)]
    with seeded(seed), torch.device("cpu"):  # whose generator is the seeded one
        layers = [
            m for shape in shapes for m in (nn.Linear(*shape, dtype=torch.float64), nonlinearity())
        ]
    if gain == "auto":
        gain = _gain(inputs) if depth else 1.0  # with no hidden layer it would scale the logits
    gain = check.positive(gain, 'gain, unless it is "auto",')
    with torch.no_grad():
        for parameter in layers[0].parameters():
            parameter.mul_(gain)
    return NeuralPolicy(mdp, nn.Sequential(*layers[:-1]).to(mdp.device), inputs)


def _gain(inputs: Tensor) -> float:
    """Return a gain that spreads neighbouring states apart.

    S states in k inputs of unit size lie about 2/(S^(1/k) − 1) apart.
    """
    side = len(inputs) ** (1 / inputs.shape[1])
    size = max(inputs.square().mean().sqrt().item(), 1.0)
    return min(max(2 * (side - 1) / size, 1.0), _MOST_GAIN)
