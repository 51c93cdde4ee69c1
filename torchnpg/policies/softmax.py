"""The base class of policies, and the tabular and log-linear ones."""

import math
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import call_pure
from torchnpg.values.log_domain import log_softmax


class Policy(nn.Module):
    """π_θ(a|s) ∝ exp(logits[s, a]) over the allowed actions, eq. (7).

    A subclass registers its parameters and writes `logits`. Calling the policy gives log π [S, A]
    in float64, with -inf where masked. It always runs as in eval mode.
    """

    def __init__(self, mdp: MDP) -> None:
        super().__init__()
        self.mask = mdp.mask

    def logits(self) -> Tensor:
        """Return the logits [S, A]. Masked entries are ignored."""
        raise NotImplementedError(f"{type(self).__name__} must define logits()")

    def forward(self) -> Tensor:
        is_pure = is_stock(self) and self.theta.dtype == torch.float64
        logits = self.logits() if is_pure else call_pure(self, self.logits)
        check.require_shape(logits, tuple(self.mask.shape), "the logits", "[S, A]")
        return log_softmax(torch.where(self.mask, logits, -math.inf))


class TabularPolicy(Policy):
    """The paper's policy, with one parameter θ[s, a] for each pair. It is uniform by default."""

    def __init__(self, mdp: MDP, logits: Any = None) -> None:
        super().__init__(mdp)
        theta = torch.zeros_like(mdp.r)
        if logits is not None:
            logits = check.as_tensor(logits, "logits", mdp.device).detach()
            check.require_shape(logits, tuple(theta.shape), "logits", "[S, A]")
            theta = torch.where(mdp.mask, logits, theta).contiguous()
            check.require_finite(theta, "logits")
        self.theta = nn.Parameter(theta)

    def logits(self) -> Tensor:
        return self.theta


class LogLinearPolicy(Policy):
    """The policy with logits[s, a] = θ · features[s, a], where θ starts at 0."""

    def __init__(self, mdp: MDP, features: Any) -> None:
        super().__init__(mdp)
        self.features = mdp.checked_features(features)
        self.theta = nn.Parameter(self.features.new_zeros(self.features.shape[2]))

    def logits(self) -> Tensor:
        return self.features @ self.theta


_CALLED = ("forward", "logits", "__call__", "_call_impl", "_compiled_call_impl")
_HOOKS = [f"_{way}_{when}hooks" for way in ("forward", "backward") for when in ("", "pre_")]
_methods = attrgetter(*_CALLED)
_own_hooks = itemgetter(*_HOOKS)
_global_hooks = attrgetter(*(f"_global{name}" for name in _HOOKS))
_STOCK = {kind: _methods(kind) for kind in (TabularPolicy, LogLinearPolicy)}


def is_stock(policy: nn.Module) -> bool:
    """Return whether calling the policy runs this file's code and no other.

    That is so if it is of no subclass, none of its methods is replaced, and no hook applies to it.
    torch has no public way to list hooks, so its private tables are read.
    """
    kind, attributes = type(policy), vars(policy)
    return (
        kind in _STOCK
        and _STOCK[kind] == _methods(kind)
        and attributes.keys().isdisjoint(_CALLED)
        and not any(_own_hooks(attributes) + _global_hooks(nn.modules.module))
        and list(attributes["_parameters"]) == ["theta"]
        and not attributes["_modules"]
    )
