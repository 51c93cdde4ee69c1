"""The policy whose KL divergence takes the place of the entropy."""

import copy
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.mdp.model import MDP
from torchnpg.policies.families import Categorical, Samplable
from torchnpg.policies.softmax import Policy
from torchnpg.sampling.actor import Actor
from torchnpg.values.objective import checked_reference


class Reference:
    """π_ref, of the policy's own family, over the actions that the environment allows.

    Attributes:
        kind: "uniform", "network" or "table".
        network: a frozen copy, if it is one.
        table: for a known model, log π_ref [S, A].
    """

    def __init__(self, given: Any, actor: Actor, mdp: MDP | None, seen: np.ndarray | None) -> None:
        """`seen` holds the codes of a known model's states."""
        self.actions = actor.actions
        self.network: Actor | None = None
        self.table: Tensor | None = None
        if isinstance(given, str):
            self.kind = check.one_of(given, "a reference given by name", ["uniform"])
            if self.actions.is_continuous:
                raise ValueError(
                    "no Gaussian is uniform, so with Box actions the reference must be a network"
                )
        elif isinstance(given, nn.Module) and not isinstance(given, Policy):
            self.kind, self.network = "network", _frozen(given, actor)
        elif mdp is None:
            raise ValueError('reference must be a network or "uniform"; a table needs a known MDP')
        else:
            self.kind, self.table = "table", checked_reference(mdp, given).to("cpu", copy=True)
        if mdp is not None and seen is not None and self.table is None:
            self.table = self._at(seen, mdp.mask.cpu().numpy(), mdp).z[:, 0]

    def __call__(self, codes: np.ndarray, mask: np.ndarray) -> Samplable:
        """From a stream's codes and masks."""
        if self.table is not None:
            return Categorical(self.table[codes[:, 0].astype(np.int64), None])
        return self._at(codes, mask)

    def allowed(self, codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """The masks without the actions to which it gives probability 0."""
        if self.kind == "uniform" or not mask.size:
            return mask
        return self.actions.flat(self(codes, mask).z > -math.inf).numpy()

    @torch.no_grad()
    def _at(self, codes: np.ndarray, mask: np.ndarray, mdp: MDP | None = None) -> Samplable:
        actions, net = self.actions, self.network
        if net is None:
            z = torch.zeros(len(codes), actions.outputs, dtype=torch.float64)
            z = actions.by_part(z).flatten(1) if mask.size else z
        else:
            z = net.parameters_at(
                torch.from_numpy(codes), torch.float64 if mdp else net.dtype
            ).cpu()
        policy = actions.policy(z, mask)
        if not (usable := policy.entropy().isfinite().all(1)).all():
            (row,) = check.first(~usable)
            place = f"state {mdp.state_names[row]}" if mdp else f"observation {codes[row]}"
            if mask.size and (z[row] < math.inf).all():
                raise ValueError(f"the reference leaves no allowed action in {place}")
            raise ValueError(f"the reference's output is {z[row].tolist()} in {place}")
        return policy


def _frozen(net: nn.Module, actor: Actor) -> Actor:
    """A copy that training cannot reach. A bare network is fed and read as the policy's own is,
    but sees observations unnormalised."""
    net = copy.deepcopy(net).requires_grad_(False)
    if not isinstance(net, Actor):
        options = asdict(actor.settings) | {"normalize": False}
        try:
            return Actor(net, actor.layout.space, actor.actions.space, **options)
        except ValueError as error:
            raise ValueError(f"the reference: {error}") from None
    own, other = actor.actions, net.actions
    if (net.layout.stored, net.layout.width, other.family, other.counts, other.parts) != (
        actor.layout.stored,
        actor.layout.width,
        own.family,
        own.counts,
        own.parts,
    ):
        raise ValueError("the reference is a policy for other observations or actions")
    if own.is_continuous and not (
        np.all(own.unit == other.unit) and np.all(own.offset == other.offset)
    ):
        raise ValueError("the reference's actions are in other units: give both the same rescale")
    return net
