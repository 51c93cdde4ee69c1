"""Any torch module as the policy."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg import _checks as check
from torchnpg._random import seeded
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import call_pure
from torchnpg.policies.softmax import Policy

_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "gelu": nn.GELU, "elu": nn.ELU, "silu": nn.SiLU}


class NeuralPolicy(Policy):
    """logits = net(observations), where `net` maps observations[S, ...] to [S, A].

    The net is used as it is, and training updates it in place. It is run in float64 and as in
    eval mode whatever its dtype and mode, which are left alone, as are its buffers.
    """

    def __init__(self, mdp: MDP, net: nn.Module, observations: Any) -> None:
        super().__init__(mdp)
        self.observations, logits = checked_network(net, observations, mdp.device)
        check.require_shape(logits, tuple(mdp.mask.shape), "net(observations)", "[S, A]")
        self.net = net

    def logits(self) -> Tensor:
        return call_network(self.net, self.observations)


def mlp_policy(
    mdp: MDP,
    observations: Any,
    width: int = 32,
    depth: int = 2,
    activation: str = "tanh",
    seed: int = 0,
) -> NeuralPolicy:
    """A float64 perceptron with `depth` hidden layers, initialised as torch does, from `seed`."""
    inputs = check.as_tensor(observations, "observations", mdp.device)
    inputs = torch.atleast_2d(inputs.reshape(*inputs.shape[:1], -1))
    hidden = [check.integer(width, "width")] * check.integer(depth, "depth", 0)
    shapes = list(itertools.pairwise([inputs.shape[1], *hidden, mdp.n_actions]))
    check.require_memory(100 * sum(map(math.prod, shapes)), "the network")
    bend = _ACTIVATIONS[check.one_of(activation, "activation", _ACTIVATIONS)]
    with seeded(seed):
        layers = [m for shape in shapes for m in (nn.Linear(*shape, dtype=torch.float64), bend())]
    return NeuralPolicy(mdp, nn.Sequential(*layers[:-1]).to(mdp.device), inputs)


def call_network(
    net: nn.Module, observations: Tensor, substitutes: Sequence[tuple[Tensor, Tensor]] = ()
) -> Tensor:
    # A copy, since a first layer may work in place.
    return call_pure(net, lambda: net(observations.clone()), substitutes)


@torch.no_grad()
def checked_network(
    net: nn.Module, observations: Any, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The observations in a dtype that `net` takes, and its logits, if it can serve as a policy."""
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch.nn.Module, got {type(net).__name__}")
    if any(isinstance(p, nn.parameter.UninitializedParameter) for p in net.parameters()):
        raise ValueError("net has lazy layers with no weights yet: call it once first")
    inputs = check.as_tensor(observations, "observations", device).detach().clone()
    if inputs.ndim == 0 or len(inputs) == 0:
        raise ValueError("observations must have one row for each state")
    check.require_finite(inputs, "observations")
    given = observations if isinstance(observations, Tensor) else np.asarray(observations)
    whole = not given.is_floating_point() if isinstance(given, Tensor) else given.dtype.kind in "iu"

    with torch.random.fork_rng(devices=[]):
        # An Embedding takes indices.
        for candidate in [inputs, inputs.long()] if whole else [inputs]:
            try:
                logits = call_network(net, candidate)
                break
            except (RuntimeError, TypeError, IndexError) as error:
                failure = error
        else:
            shape = list(inputs.shape)
            raise ValueError(f"net fails on observations of shape {shape}: {failure}") from failure
        if not isinstance(logits, Tensor) or logits.ndim != 2 or len(logits) != len(inputs):
            found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise ValueError(f"net must return logits of shape [{len(inputs)}, A], got {found}")
        _require_rowwise(net, candidate, logits)
    return candidate, logits


def _require_rowwise(net: nn.Module, observations: Tensor, logits: Tensor) -> None:
    logits = logits.nan_to_num(0, 0, 0)
    slack = check.EPS**0.5 * (1 + logits.abs().max())
    if (call_network(net, observations).nan_to_num(0, 0, 0) - logits).abs().max() > slack:
        raise ValueError("net gives random logits even in eval mode, so it defines no one policy")
    for row in {0, len(logits) // 2, len(logits) - 1}:
        try:
            alone = call_network(net, observations[row : row + 1]).nan_to_num(0, 0, 0)
            same = bool((alone - logits[row]).abs().max() <= slack)
        except (RuntimeError, ValueError):
            same = False
        if not same:
            raise ValueError(
                "net's logits for one observation depend on the rest of the batch, as with "
                "BatchNorm without running statistics. Use LayerNorm, or subclass Policy"
            )
