"""The modules between a policy's network and its distribution over an action space."""

from typing import Any

import torch
from torch import Tensor, distributions, nn

import torchnpg._inputs.checks as check
from torchnpg._inputs.sampled_settings import Settings
from torchnpg.policies.families import Head, find_head
from torchnpg.policies.outputs import log_of, policy_in, read_output, unwrap
from torchnpg.sampling.environments.actions import ActionSpace


def head_for(actions: ActionSpace, settings: Settings) -> Head:
    """Return the head for a network of bare outputs, in float64.

    A Box's starts with σ = exp(log_std) where the bounds are ±1, and in proportion to other bounds.
    """
    log_std = torch.full((actions.parts,), settings.log_std, dtype=torch.float64)
    if not actions.is_continuous:
        return DiscreteHead(log_std, actions, settings.output)
    make = find_head(settings.family)
    if not has_bounded_support(make(log_std)):
        reach = torch.from_numpy(actions.reach).nan_to_num(posinf=1.0)
        log_std[torch.from_numpy(actions.free)] += reach.log()
    return make(log_std)


def has_bounded_support(head: Head) -> bool:
    support = head(torch.zeros(1, head.outputs, dtype=torch.float64)).support
    support = getattr(support, "base_constraint", support)
    return hasattr(support, "lower_bound") and hasattr(support, "upper_bound")


class DiscreteHead(Head):
    """The outputs are the logits or probabilities of a MultiDiscrete's or MultiBinary's parts."""

    def __init__(self, log_std: Tensor, actions: ActionSpace, output: str) -> None:
        super().__init__(log_std)
        self.actions = actions
        self.output = output
        self.outputs = actions.outputs

    def forward(self, outputs: Tensor) -> Any:
        if self.actions.counts:
            return self.actions.by_part(log_of(outputs) if self.output != "logits" else outputs)
        if self.output == "probabilities":
            return distributions.Bernoulli(probs=outputs, validate_args=False)
        return distributions.Bernoulli(logits=outputs, validate_args=False)


class ApplyHead(nn.Module):
    """Takes the bare outputs out of a network's result, and gives them to a head."""

    def __init__(self, head: Head, actions: ActionSpace) -> None:
        super().__init__()
        self.head = head
        self.actions = actions

    def forward(self, result: Any) -> Any:
        outputs = policy_in(result)
        counts = self.actions.counts
        if self.actions.is_continuous and isinstance(result, tuple | list):
            raise ValueError(
                "a tuple may hold a scale or a value: return "
                "torch.distributions.Normal(mean, std), "
                "or the means alone"
            )
        if counts and outputs.shape[1:] == (len(counts), max(counts)):
            outputs = self.actions.flat(outputs)  # Each part's logits are padded to one length.
        outputs = outputs.reshape(len(outputs), -1)
        check.require_shape(
            outputs, (len(outputs), self.head.outputs), "its output", "[N, outputs]"
        )
        return self.head(outputs)


class BaseDistribution(nn.Module):
    """Reduces a distribution to the base beneath its bijection.

    Only the entries that are `free` are kept.
    """

    def __init__(self, free: Tensor) -> None:
        super().__init__()
        self.free = free

    def forward(self, result: Any) -> Any:
        if self.free.all():
            return [unwrap(part)[0] for part in policy_in(result)]
        family, z = read_output(result)
        return family(z).marginal(self.free.to(z.device))
