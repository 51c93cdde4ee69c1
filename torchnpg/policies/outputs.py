"""Reading the result of a network's forward pass as action distributions.

This runs at every forward pass. `networks.probe_network` checks once that it reads rightly.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, TransformedDistribution

from torchnpg.policies.families import FAMILIES, Categorical, Family, padded

OUTPUTS = ("logits", "probabilities")
# A user's code may raise any of these when it is given inputs that it does not expect.
FAILURES = (RuntimeError, TypeError, IndexError, KeyError, AttributeError, ValueError)


class NoPolicy(ValueError):
    """The network ran, but what it returned cannot be read as a policy."""


def policy_in(result: Any) -> Any:
    """Return the policy within a forward pass's result, without an actor-critic's value.

    That is a tensor, or the list of the torch distributions whose product the policy is.
    """
    result = getattr(result, "distribution", result)  # as Stable-Baselines3 wraps them
    if isinstance(result, Mapping) and "logits" in result:
        return policy_in(result["logits"])
    if isinstance(result, tuple | list) and result:
        distributions = [x for x in result if isinstance(x, Distribution)]
        return distributions or policy_in(policy_entry(result))
    if isinstance(result, Distribution):
        return [result]
    return getattr(result, "logits", result)


def policy_entry(entries: tuple[Any, ...] | list[Any]) -> Any:
    """Return the first entry of a tuple that does not have the shape of a value."""
    return next((x for x in entries if not has_value_shape(x)), entries[0])


def has_value_shape(entry: Any) -> bool:
    return isinstance(entry, Tensor) and (entry.ndim < 2 or entry.shape[-1] == 1)


def read_output(result: Any, output: str = "logits") -> tuple[type[Family], Tensor]:
    """Return the family and its parameters z [N, G, d]. A bare tensor holds logits."""
    policy = policy_in(result)
    if isinstance(policy, list) and policy:
        return parameters_of(policy)
    if not isinstance(policy, Tensor) or policy.ndim < 2:
        what = list(policy.shape) if isinstance(policy, Tensor) else type(policy).__name__
        raise NoPolicy(
            f"net must return logits of shape [N, A] or a distribution, got {what}. For "
            "continuous actions, return torch.distributions.Normal(mean, std)"
        )
    logits = log_of(policy) if output == "probabilities" else policy
    return Categorical, logits.reshape(len(logits), -1, logits.shape[-1])


def log_of(probabilities: Tensor) -> Tensor:
    """Return the logarithm, in two steps, so that a probability of 0 has no infinite derivative."""
    is_zero = probabilities == 0
    return probabilities.masked_fill(is_zero, 1).log().masked_fill(is_zero, -torch.inf)


def is_torch_distribution(kind: type) -> bool:
    """Return whether a class is one of those that `torch.distributions` exports."""
    return kind in vars(torch.distributions).values()


def family_of(distribution: Distribution) -> type[Family] | None:
    return next((FAMILIES[kind] for kind in type(distribution).__mro__ if kind in FAMILIES), None)


def unwrap(distribution: Distribution) -> tuple[Distribution, list[Transform]]:
    """Return the base distribution beneath any wrappers of torch's, and the transforms on it."""
    transforms: list[Transform] = []
    while family_of(distribution) is None:
        if not isinstance(distribution, Independent | TransformedDistribution):
            known = ", ".join(kind.__name__ for kind in FAMILIES)
            raise NoPolicy(
                f"net returns a {type(distribution).__name__}, which is of no known action family. "
                f"Those are {known}, and Independent or TransformedDistribution of each. To add "
                "one, subclass torchnpg.Family"
            )
        transforms[:0] = getattr(distribution, "transforms", [])
        distribution = distribution.base_dist
    return distribution, transforms


def parameters_of(distributions: list[Distribution]) -> tuple[type[Family], Tensor]:
    """Return the family and z [N, G, d] of a product of torch distributions.

    Batch dimensions past the first are independent parts, with or without `Independent`. A
    Categorical with fewer actions than another is filled up with masked ones.
    """
    families, tables = [], []
    for distribution in distributions:
        base, _ = unwrap(distribution)
        family = family_of(base)
        assert family is not None
        z = torch.atleast_2d(family.parameters(base))
        families.append(family)
        tables.append(z.reshape(len(z), -1, z.shape[-1]))
    if len(set(families)) > 1:
        names = " and ".join(dict.fromkeys(family.__name__ for family in families))
        raise NoPolicy(f"the parts of an action must be of one family, but net returns {names}")
    if len(tables) == 1:
        return families[0], tables[0]
    if not issubclass(families[0], Categorical) and len({z.shape[2] for z in tables}) > 1:
        raise NoPolicy(f"the {families[0].__name__} parts of an action must have one size")
    return families[0], padded(tables)


def tensors_in(value: Any) -> list[Tensor]:
    """Return the tensors in nested tuples, lists and dicts. A distribution gives its z."""
    if isinstance(value, Distribution):
        return [parameters_of([value])[1]]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def are_equal(one: Any, other: Any) -> bool:
    """Return whether two results hold the same tensors, up to rounding."""
    ones, others = tensors_in(one), tensors_in(other)
    return len(ones) == len(others) and all(
        x.shape == y.shape and x.to_dense().allclose(y.to_dense().to(x), equal_nan=True)
        for x, y in zip(ones, others, strict=True)
    )


def is_softmax_of(entry: Any, logits: Any) -> bool:
    """Return whether an entry of a result holds the π or the log π of these logits."""
    if not (isinstance(entry, Tensor) and isinstance(logits, Tensor)):
        return False
    if entry.shape != logits.shape or not logits.is_floating_point():
        return False
    log_pi = logits.log_softmax(-1).to(entry.dtype)
    return entry.allclose(log_pi) or entry.allclose(log_pi.exp())
