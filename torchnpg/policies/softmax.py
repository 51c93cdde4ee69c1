"""The base class of policies, the tabular and log-linear ones, and how to read any policy."""

import math
from operator import attrgetter, itemgetter
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg.functional.softmax import log_softmax
from torchnpg.mdp.model import MDP
from torchnpg.policies.pure_call import call_pure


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
        if is_stock(self) and self.theta.dtype == torch.float64:
            logits = self.logits()
        else:
            logits = call_pure(self, self.logits)
            check.require_shape(logits, tuple(self.mask.shape), "the logits", "[S, A]")
        return log_softmax(torch.where(self.mask, logits, -math.inf))


class TabularPolicy(Policy):
    """The paper's policy, with one parameter θ[s, a] for each pair. It is uniform by default."""

    def __init__(self, mdp: MDP, logits: Any = None) -> None:
        super().__init__(mdp)
        theta = torch.zeros_like(mdp.r)
        if logits is not None:
            logits = check.constant(logits, "logits", mdp.device)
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


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """Return θ, the parameters that require a gradient, in `parameters()` order."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    if not parameters:
        raise ValueError(f"{type(module).__name__} has no trainable parameters")
    return parameters


@untracked
def log_policy(mdp: MDP, policy: nn.Module, allow_zeros: bool = False) -> Tensor:
    """Return `policy()`, after checking that it is log π [S, A] of a softmax policy of this MDP.

    With `allow_zeros`, an allowed action may have probability 0.
    """
    if not isinstance(policy, nn.Module):
        raise ValueError(f"policy must be a torch module, got {type(policy).__name__}")
    log_pi = policy().double().contiguous()
    if not torch.equal(log_pi > -math.inf, mdp.mask):
        _require_fitting(mdp, log_pi, allow_zeros)
    return log_pi


def _require_fitting(mdp: MDP, log_pi: Tensor, allow_zeros: bool) -> None:
    """Raise an error that says where log π does not fit the model's allowed actions."""
    check.require_shape(log_pi, tuple(mdp.mask.shape), "policy()", "[S, A]")
    wrong = (log_pi > -math.inf) != mdp.mask
    if allow_zeros:
        wrong &= log_pi != -math.inf
    if wrong.any():
        (row,) = check.first(wrong.view(-1))
        raise ValueError(
            f"policy() is {check.describe(log_pi.reshape(-1)[row])} at {mdp.describe_pair(row)}. "
            "It must be finite where the action is allowed, and -inf where it is masked"
        )
