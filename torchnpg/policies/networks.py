"""Calling a user's network for its distributions, and checking that it can serve as a policy."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg._runtime.random import seeded
from torchnpg.policies import recurrence, tuples, verification
from torchnpg.policies.bijections import Bijection
from torchnpg.policies.families import Bernoulli, Categorical, Family
from torchnpg.policies.observations import Observations, arrays, each, readings, rows
from torchnpg.policies.outputs import FAILURES, OUTPUTS, NoPolicy, read_output
from torchnpg.policies.pure_call import call_pure

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


@dataclass(frozen=True)
class Probe:
    """What one verified forward pass has shown of a network.

    Attributes:
        observations: the observations, in dtypes that the network takes.
        z: [N, G, d], the parameters of its distributions in `family`.
        bijection: the map from that family's samples to the network's actions, if there is one.
    """

    observations: Observations
    family: type[Family]
    z: Tensor
    bijection: Bijection | None


def call_network(
    net: nn.Module,
    observations: Observations,
    substitutes: Sequence[tuple[Tensor, Tensor]] = (),
    output: str = "logits",
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Return the parameters z of the net's distributions, flat: for one softmax, the logits [N, A].

    They are computed in `dtype`, which the observations must have, and returned in float64.
    """

    def parameters() -> Tensor:
        # Copies, since a first layer may work in place.
        return read_output(net(each(Tensor.clone, observations)), output)[1].flatten(1)

    return call_pure(net, parameters, substitutes, dtype).double()


def checked_network(
    net: nn.Module, observations: Any, device: torch.device, output: str = "logits"
) -> tuple[Observations, Tensor]:
    """Probe the network of an MDP's policy, and return its observations and its logits [N, A]."""
    probe = probe_network(net, observations, device, output, is_discrete=True)
    if probe.family is not Categorical or probe.z.shape[1] != 1:
        what = list(probe.z.shape) if probe.family is Categorical else f"a {probe.family.__name__}"
        raise ValueError(f"net must return logits of shape [{len(probe.z)}, A], got {what}")
    return probe.observations, probe.z[:, 0]


@untracked
def probe_network(
    net: nn.Module,
    observations: Any,
    device: torch.device,
    output: str = "logits",
    *,
    is_discrete: bool = False,
    dtype: torch.dtype = torch.float64,
) -> Probe:
    """Run the net on the observations, and raise a ValueError unless it can serve as a policy.

    Args:
        is_discrete: whether the actions are known to be discrete, so that a tuple of tensors
            cannot be a mean and a scale.
    """
    check.one_of(output, "output", OUTPUTS)
    check.device(device)
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch.nn.Module, got {type(net).__name__}")
    if any(isinstance(p, nn.parameter.UninitializedParameter) for p in net.parameters()):
        raise ValueError("net has lazy layers with no weights yet: call it once first")
    with torch.random.fork_rng(devices=[]):
        probe = _first_that_runs(net, observations, device, is_discrete, dtype)

        def call(inputs: Observations, substitutes: Any = ()) -> Tensor:
            return call_network(net, inputs, substitutes, dtype=dtype)

        _require_rowwise(net, call, probe, torch.finfo(dtype).eps)
        if output == "probabilities":
            z = call_network(net, probe.observations, (), output, dtype).view(probe.z.shape)
            if not _is_distribution(z.exp()):
                raise ValueError(
                    'with output="probabilities", each row of net(observations) must be >= 0 and '
                    "sum to 1"
                )
            return replace(probe, z=z)
        if not is_discrete and probe.family is Categorical and probe.z.shape[-1] == 1:
            warnings.warn(
                "net returns one number for each observation, which is read as the logit of a "
                "single action, so F is 0. For a Gaussian's mean, return "
                "torch.distributions.Normal(mean, std), and for a coin Bernoulli(logits=...)",
                stacklevel=5,
            )
        if _gives_probabilities(net, call, probe, dtype):
            layer = "softmax" if probe.family is Categorical else "sigmoid"
            warnings.warn(
                f"net returns probabilities, as after a {layer}, but they are taken as logits: no "
                f"action can then be more than e times as likely as another. Remove the {layer}, "
                'or pass output="probabilities" (policy.output=probabilities in the command)',
                stacklevel=5,
            )
    return probe


def _first_that_runs(
    net: nn.Module, observations: Any, device: torch.device, is_discrete: bool, dtype: torch.dtype
) -> Probe:
    """Try each way of reading the observations, and probe the first that the net accepts."""
    problems: list[tuple[str, Exception | None]] = []
    for reading in readings(observations, device):
        inputs = each(lambda x: x.to(dtype) if x.is_floating_point() else x, reading)
        count = len(arrays(inputs)[0])
        try:
            probe = _probe(net, inputs, is_discrete, dtype)
        except NoPolicy as error:
            problems.insert(0, (str(error).replace("[N,", f"[{count},"), None))
        except FAILURES as error:
            shape = each(lambda array: list(array.shape), inputs)
            message = f"net fails on observations of shape {shape}: {error}"
            # Whole numbers are tried as floats too, but the error is that of the user's own dtype.
            is_as_given = _are_floats(inputs) == _are_floats(observations)
            problems.insert(
                sum(x is None for _, x in problems) if is_as_given else len(problems),
                (message, error),
            )
        else:
            if len(probe.z) == count:
                return probe
            message = f"net must return logits of shape [{count}, A], got {len(probe.z)} rows"
            problems.insert(0, (message, None))
    message, cause = problems[0]
    is_seq2seq = getattr(getattr(net, "config", None), "is_encoder_decoder", False)
    if is_seq2seq:
        message += (
            '. It is an encoder-decoder, so pass {"input_ids": ..., "decoder_input_ids": ...}'
        )
    raise ValueError(". ".join([message, *_batch_mixers(net)])) from cause


def _are_floats(observations: Any) -> list[bool]:
    return [not hasattr(x, "dtype") or "float" in str(x.dtype) for x in arrays(observations)]


def _probe(net: nn.Module, inputs: Observations, is_discrete: bool, dtype: torch.dtype) -> Probe:
    """Run the net on these inputs, and verify our reading of its result."""
    results, probes = [], []

    def call(**more: Any) -> Any:
        return net(each(Tensor.clone, inputs), **more)

    def verify() -> Tensor:
        result = recurrence.require_memoryless(net, call)
        tuples.require_no_drawn_action(result)
        family, z = read_output(result)
        bijection = verification.verified_bijection(result)
        results.append(result)
        probes.append(Probe(inputs, family, z.detach().double(), bijection))
        return z

    def run_at_random(index: list[int], seed: int) -> Any:
        def run() -> Tensor:
            results.append(net(rows(inputs, index)))
            return read_output(results[-1])[1]

        with seeded(seed):
            call_pure(net, run, _perturbed(net.parameters(), 1.0, dtype), dtype)
        return results[-1]

    call_pure(net, verify, dtype=dtype)
    if not is_discrete:
        tuples.require_no_scale(results[-1], run_at_random)
    return probes[-1]


def _perturbed(
    parameters: Iterable[Tensor], size: float, dtype: torch.dtype
) -> list[tuple[Tensor, Tensor]]:
    """Return each real parameter with a substitute that has noise of this size added."""
    real = (p for p in parameters if p.is_floating_point())
    return [(p, p.to(dtype) + size * torch.randn_like(p, dtype=dtype)) for p in real]


def _require_rowwise(net: nn.Module, call: Callable[..., Tensor], probe: Probe, eps: float) -> None:
    """Refuse a net whose output for one observation is random, or depends on the other rows."""
    whole = probe.z.flatten(1).nan_to_num(0, 0, 0)
    slack = eps**0.5 * (1 + whole.abs().max())

    def agrees(index: Any) -> bool | None:
        """Return whether these rows alone give the same output, or None if they give none."""
        try:
            part = call(rows(probe.observations, index)).nan_to_num(0, 0, 0)
        except FAILURES:
            return None
        if part.shape != whole[index].shape:
            return None
        return bool((part - whole[index]).abs().max() <= slack)

    if not agrees(slice(None)):
        recurrence.require_repeatable(lambda: call(probe.observations))
        raise ValueError(
            "net gives random logits even in eval mode, so it defines no one policy. If it draws "
            "an action, return the distribution that it draws from"
        )
    for row in {0, len(whole) // 2, len(whole) - 1}:
        is_same = agrees([row])
        if is_same is None:  # squeeze() spoils a batch of one
            is_same = agrees([row, row])
        if not is_same:
            causes = _batch_mixers(net) or ["If that is meant, subclass Policy and write logits()"]
            message = "net's logits for one observation depend on the rest of the batch"
            raise ValueError(". ".join([message, *causes]))


def _batch_mixers(net: nn.Module) -> list[str]:
    """Describe the net's layers of the usual kinds through which one row can reach another."""
    causes = {}
    for part in net.modules():
        name = type(part).__name__
        if getattr(part, "batch_first", True) is False:
            causes[name] = (
                f"Its {name} has batch_first=False, so it reads the first axis as time: give it "
                "batch_first=True, or transpose its input"
            )
        elif isinstance(part, _BATCH_NORMS) and not part.track_running_stats:
            causes[name] = f"Its {name} keeps no running statistics: use LayerNorm"
    return list(causes.values())


def _gives_probabilities(
    net: nn.Module, call: Callable[..., Tensor], probe: Probe, dtype: torch.dtype
) -> bool:
    """Return whether the logits are probabilities, at these parameters and at random others."""

    def perturbed(size: float) -> Tensor:
        substitutes = _perturbed((p for p in net.parameters() if p.requires_grad), size, dtype)
        return call(probe.observations, substitutes).view(probe.z.shape)

    def in_unit_interval(z: Tensor) -> bool:
        return bool(((z >= 0) & (z <= 1)).all())

    if probe.family is Bernoulli and probe.z.any() and in_unit_interval(probe.z):
        return all(in_unit_interval(perturbed(3.0)) for _ in range(8))
    is_softmax = probe.family is Categorical and probe.z.shape[-1] > 1
    return is_softmax and _is_distribution(probe.z) and _is_distribution(perturbed(0.01))


def _is_distribution(table: Tensor) -> bool:
    return bool((table >= 0).all() and ((table.sum(-1) - 1).abs() <= 1e-5).all())
