"""The policy whose KL divergence takes the place of the entropy."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import Policy
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.environments.sources import Source
from torchnpg.values.log_domain import log_softmax
from torchnpg.values.objective import checked_reference


class Reference:
    """log π_ref over the actions that the environment allows.

    Attributes:
        kind: "uniform", "network" or "table".
        table: for a known model, log π_ref [S, A].
    """

    def __init__(self, given: Any, source: Source, actor: Actor, seen: Tensor | None) -> None:
        """`seen` holds the codes of a known model's states."""
        self._logits: Callable[[Tensor], Tensor] | None = None
        self.table: Tensor | None = None
        mdp = source.mdp
        if isinstance(given, str):
            self.kind = check.one_of(given, "a reference given by name", ["uniform"])
        elif isinstance(given, nn.Module) and not isinstance(given, Policy):
            self.kind, self._logits = "network", _frozen(given, source, actor).logits
        elif mdp is None:
            raise ValueError('reference must be a network or "uniform"; a table needs a known MDP')
        else:
            self.kind, self.table = "table", checked_reference(mdp, given).to("cpu", copy=True)
        if mdp is not None and seen is not None and self.table is None:
            self.table = self._at(seen, mdp.mask.cpu(), mdp)

    def __call__(self, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """[N, A], from a stream's codes and masks."""
        if self.table is not None:
            return self.table.numpy()[codes[:, 0].astype(np.int64)]
        return self._at(torch.from_numpy(codes), torch.from_numpy(mask)).numpy()

    @torch.no_grad()
    def _at(self, codes: Tensor, mask: Tensor, mdp: MDP | None = None) -> Tensor:
        logits = self._logits(codes).cpu() if self._logits else codes.new_zeros(mask.shape)
        logits = logits.masked_fill(~mask, -math.inf)
        if not (usable := logits.amax(1).isfinite()).all():
            (row,) = check.first(~usable)
            place = f"state {mdp.state_names[row]}" if mdp else f"observation {codes[row].numpy()}"
            if (logits[row] == -math.inf).all():
                raise ValueError(f"the reference leaves no allowed action in {place}")
            raise ValueError(f"the reference's logits are {logits[row].tolist()} in {place}")
        return log_softmax(logits)


def _frozen(net: nn.Module, source: Source, actor: Actor) -> Actor:
    """A copy that training cannot reach. A bare network sees observations unnormalised, and
    has the same kind of `output` as the actor's."""
    net = copy.deepcopy(net).requires_grad_(False)
    if not isinstance(net, Actor):
        spaces = source.observation_space, source.training.single_action_space
        try:
            return Actor(net, *spaces, normalize=False, output=actor.output)
        except ValueError as error:
            raise ValueError(f"the reference: {error}") from None
    if (net.layout.width, net.n_actions) != (actor.layout.width, actor.n_actions):
        raise ValueError("the reference is a policy for other observations or actions")
    return net
