"""Calling a user's network for its distributions, and checking that it can serve as a policy."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

import torchnpg._checks as check
from torchnpg._modes import untracked
from torchnpg.policies.families import Categorical, Family, parameters_of
from torchnpg.policies.functional import call_pure
from torchnpg.policies.observations import Observations, arrays, each, readings, rows

OUTPUTS = ("logits", "probabilities")
_FAILURES = (RuntimeError, TypeError, IndexError, KeyError, AttributeError, ValueError)


def call_network(
    net: nn.Module,
    observations: Observations,
    substitutes: Sequence[tuple[Tensor, Tensor]] = (),
    output: str = "logits",
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """The distributions' parameters z, flat: [N, G·d]. For one softmax, the logits [N, A].

    They are computed in `dtype`, which the observations must have, and returned in float64.
    """

    def parameters() -> Tensor:
        # Copies, since a first layer may work in place.
        return read_output(net(each(Tensor.clone, observations)), output)[1].flatten(1)

    return call_pure(net, parameters, substitutes, dtype).double()


def policy_in(result: Any) -> Any:
    """What stands for the policy in a forward pass's result: a tensor, or a list of the torch
    distributions whose product it is. An actor-critic's value is left out."""
    result = getattr(result, "distribution", result)  # as Stable-Baselines3 wraps them
    if isinstance(result, Mapping) and "logits" in result:
        return policy_in(result["logits"])
    if isinstance(result, tuple | list) and result:
        if parts := [x for x in result if isinstance(x, Distribution)]:
            return parts
        wide = (x for x in result if not isinstance(x, Tensor) or (x.ndim > 1 and x.shape[-1] > 1))
        return policy_in(next(wide, result[0]))
    return [result] if isinstance(result, Distribution) else getattr(result, "logits", result)


def read_output(result: Any, output: str = "logits") -> tuple[type[Family], Tensor]:
    """The family and z [N, G, d]. A bare tensor holds the logits of one softmax or of several."""
    found = policy_in(result)
    if isinstance(found, list) and found:
        return parameters_of(found)
    if not isinstance(found, Tensor) or found.ndim < 2:
        what = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise _NoPolicy(f"net must return logits of shape [N, A] or a distribution, got {what}")
    if output == "probabilities":  # in two steps, so that a 0 has no infinite derivative
        found = found.masked_fill(found == 0, 1).log().masked_fill(found == 0, -torch.inf)
    return Categorical, found.reshape(len(found), -1, found.shape[-1])


class _NoPolicy(ValueError):
    pass


def checked_network(
    net: nn.Module, observations: Any, device: torch.device, output: str = "logits"
) -> tuple[Observations, Tensor]:
    """`checked_family` for a policy of an MDP, which is one softmax: with its logits [N, A]."""
    inputs, family, z = checked_family(net, observations, device, output)
    if family is not Categorical or z.shape[1] != 1:
        found = list(z.shape) if family is Categorical else f"a {family.__name__}"
        raise ValueError(f"net must return logits of shape [{len(z)}, A], got {found}")
    return inputs, z[:, 0]


@untracked
def checked_family(
    net: nn.Module, observations: Any, device: torch.device, output: str = "logits"
) -> tuple[Observations, type[Family], Tensor]:
    """The observations in dtypes that `net` takes, its family, and z [N, G, d], if it can serve
    as a policy."""
    check.one_of(output, "output", OUTPUTS)
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch.nn.Module, got {type(net).__name__}")
    if any(isinstance(p, nn.parameter.UninitializedParameter) for p in net.parameters()):
        raise ValueError("net has lazy layers with no weights yet: call it once first")
    with torch.random.fork_rng(devices=[]):
        inputs, family, z = _first_that_runs(net, observations, device)
        _require_rowwise(net, inputs, z.flatten(1))
        if output == "probabilities":
            z = call_network(net, inputs, output=output).view(z.shape)
            if not _is_distribution(z.exp()):
                raise ValueError(
                    'with output="probabilities", each row of net(observations) must be >= 0 and '
                    "sum to 1"
                )
        elif family is Categorical and _gives_probabilities(net, inputs, z):
            warnings.warn(
                "net returns probabilities, as after a softmax, but they are taken as logits: no "
                "action can then be more than e times as likely as another. Remove the softmax, or "
                'pass output="probabilities" (policy.output=probabilities in the command)',
                stacklevel=5,
            )
    return inputs, family, z


def _first_that_runs(
    net: nn.Module, given: Any, device: torch.device
) -> tuple[Observations, type[Family], Tensor]:
    problems: list[tuple[str, Exception | None]] = []
    families: list[type[Family]] = []

    def parameters() -> Tensor:
        family, z = read_output(net(each(Tensor.clone, inputs)))
        families.append(family)
        return z

    for inputs in readings(given, device):
        count = len(arrays(inputs)[0])
        try:
            z = call_pure(net, parameters)
        except _NoPolicy as error:
            problems.insert(0, (str(error).replace("[N,", f"[{count},"), None))
        except _FAILURES as error:
            shape = each(lambda array: list(array.shape), inputs)
            problems.append((f"net fails on observations of shape {shape}: {error}", error))
        else:
            if len(z) == count:
                return inputs, families[-1], z
            found = f"got {len(z)} rows"
            problems.insert(0, (f"net must return logits of shape [{count}, A], {found}", None))
    message, cause = problems[0]
    raise ValueError(". ".join([message, *_batch_mixers(net)])) from cause


def _require_rowwise(net: nn.Module, observations: Observations, logits: Tensor) -> None:
    logits = logits.nan_to_num(0, 0, 0)
    slack = check.EPS**0.5 * (1 + logits.abs().max())

    def same(index: Any) -> bool | None:
        try:
            part = call_network(net, rows(observations, index)).nan_to_num(0, 0, 0)
        except _FAILURES:
            return None
        if part.shape != logits[index].shape:
            return None
        return bool((part - logits[index]).abs().max() <= slack)

    if not same(slice(None)):
        raise ValueError("net gives random logits even in eval mode, so it defines no one policy")
    for row in {0, len(logits) // 2, len(logits) - 1}:
        alone = same([row])
        if not (same([row, row]) if alone is None else alone):  # squeeze() spoils a batch of one
            causes = _batch_mixers(net) or ["If that is meant, subclass Policy and write logits()"]
            message = "net's logits for one observation depend on the rest of the batch"
            raise ValueError(". ".join([message, *causes]))


def _batch_mixers(net: nn.Module) -> list[str]:
    """The usual layers through which one row of a batch can reach another."""
    causes = {}
    for part in net.modules():
        name = type(part).__name__
        if getattr(part, "batch_first", True) is False:
            causes[name] = (
                f"Its {name} has batch_first=False, so it reads the first axis as time: give it "
                "batch_first=True, or transpose its input"
            )
        elif "BatchNorm" in name and not getattr(part, "track_running_stats", True):
            causes[name] = f"Its {name} keeps no running statistics: use LayerNorm"
    return list(causes.values())


def _gives_probabilities(net: nn.Module, observations: Observations, table: Tensor) -> bool:
    """Logits may sum to 1 by chance, but then not at other parameters too."""
    if table.shape[-1] == 1 or not _is_distribution(table):
        return False
    nudged = [
        (p, p.double() + 0.01 * torch.randn_like(p, dtype=torch.float64))
        for p in net.parameters()
        if p.requires_grad
    ]
    return _is_distribution(call_network(net, observations, nudged).view(table.shape))


def _is_distribution(table: Tensor) -> bool:
    return bool((table >= 0).all() and ((table.sum(-1) - 1).abs() <= 1e-5).all())
