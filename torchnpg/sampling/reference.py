"""The policy whose KL divergence takes the place of the entropy."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg.mdp.model import MDP
from torchnpg.policies.families import Bernoulli, Categorical, Family
from torchnpg.policies.softmax import Policy
from torchnpg.sampling.actor import Actor
from torchnpg.values.objective import checked_reference


class Reference:
    """The reference π_ref, which is of the policy's own family.

    It is a distribution over the actions that the environment allows.

    Attributes:
        kind: "uniform", "network" or "table".
        network: a frozen copy, if it is one.
        table: for a known model, log π_ref [S, A].
    """

    def __init__(
        self, reference: Any, actor: Actor, mdp: MDP | None, state_obs: np.ndarray | None
    ) -> None:
        """`state_obs` holds the encoded observations of a known model's states."""
        self.actions = actor.actions
        self._actor = actor
        self.network: Actor | None = None
        self.table: Tensor | None = None
        if isinstance(reference, str):
            self.kind = check.one_of(reference, "a reference given by name", ["uniform"])
            if actor.family not in (Categorical, Bernoulli):
                raise ValueError(
                    f"with {actor.family.__name__} actions the reference must be a network: only "
                    "discrete actions have a uniform one"
                )
        elif isinstance(reference, nn.Module) and not isinstance(reference, Policy):
            self.kind = "network"
            self.network = _frozen(reference, actor)
        elif mdp is None:
            raise ValueError('reference must be a network or "uniform"; a table needs a known MDP')
        else:
            self.kind = "table"
            self.table = checked_reference(mdp, reference).to("cpu", copy=True)
        if mdp is not None and state_obs is not None and self.table is None:
            self.table = self._at(state_obs, mdp.mask.cpu().numpy(), mdp).z[:, 0]

    def __call__(self, obs: np.ndarray, mask: np.ndarray) -> Family:
        """Return π_ref at a stream's encoded observations and masks."""
        if self.table is not None:
            return Categorical(self.table[obs[:, 0].astype(np.int64), None])
        return self._at(obs, mask)

    def allowed(self, obs: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return the masks without the actions to which it gives probability 0."""
        if self.kind == "uniform" or not issubclass(self._actor.family, Categorical):
            return mask
        return self.actions.flat(self(obs, mask).z > -math.inf).numpy()

    @torch.no_grad()
    def _at(self, obs: np.ndarray, mask: np.ndarray, mdp: MDP | None = None) -> Family:
        actions = self.actions
        net = self.network
        if net is None:
            z = torch.zeros(len(obs), actions.outputs, dtype=torch.float64)
            z = actions.by_part(z).flatten(1) if mask.size else z
        else:
            z = net.parameters_at(torch.from_numpy(obs), torch.float64 if mdp else net.dtype).cpu()
        policy = self._actor.distributions(z, mask)
        if not policy.is_valid().all():
            (row,) = check.first(~policy.is_valid())
            place = f"state {mdp.state_names[row]}" if mdp else f"observation {obs[row]}"
            if mask.size and (z[row] < math.inf).all():
                raise ValueError(f"the reference leaves no allowed action in {place}")
            raise ValueError(f"the reference's output is {z[row].tolist()} in {place}")
        return policy


def _frozen(net: nn.Module, actor: Actor) -> Actor:
    """Return a copy that training cannot reach, after checking that it acts as `actor` does.

    A bare network is fed and read as the policy's own is, but sees observations unnormalised.
    """
    net = copy.deepcopy(net)
    if not isinstance(net, Actor):
        options = vars(actor.settings) | {"normalize": False}
        try:
            net = Actor(net, actor.layout.space, actor.actions.space, **options)
        except ValueError as error:
            raise ValueError(f"the reference: {error}") from None

    def shape_of(policy: Actor) -> tuple[Any, ...]:
        layout = policy.layout
        actions = policy.actions
        return layout.stored, layout.width, actions.counts, actions.free.tolist()

    if shape_of(net) != shape_of(actor):
        raise ValueError("the reference is a policy for other observations or actions")
    if net.family is not actor.family:
        raise ValueError(
            f"the reference is a {net.family.__name__}, but the policy is a "
            f"{actor.family.__name__}: give both the same family"
        )
    if actor.actions.is_continuous and not _same_actions(net, actor):
        raise ValueError(
            "the reference's actions are in other units, or under another bijection: give both the "
            "same rescale and family"
        )
    return net.requires_grad_(False)


def _same_actions(one: Actor, other: Actor) -> bool:
    """Return whether equal samples of their family stand for equal actions."""
    samples = np.linspace(0.1, 0.9, 5)[:, None].repeat(one.actions.free.sum(), 1)
    ones, others = (
        x.actions.offset + x.actions.unit * x.transformed(samples) for x in (one, other)
    )
    return bool(np.all(np.abs(ones - others) <= 1e-6 * np.ptp(ones, 0)))
