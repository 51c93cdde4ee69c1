"""The policy of a sampled run: from raw observations to actions."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions, nn

import torchnpg._checks as check
from torchnpg.fisher.jacobians import NetworkLogits
from torchnpg.policies.families import Bernoulli, Categorical, Samplable
from torchnpg.policies.functional import own_dtype, trainable
from torchnpg.policies.networks import call_network, checked_family, policy_in, read_output
from torchnpg.policies.observations import each, rows
from torchnpg.sampling.built_in import Convolutional, perceptron
from torchnpg.sampling.environments.actions import Actions
from torchnpg.sampling.environments.boundary import MASK, Boundary, read_mask, require_choice
from torchnpg.sampling.environments.codes import Layout
from torchnpg.sampling.environments.wrappers import Normalisers, Statistics, method_of
from torchnpg.sampling.inputs import Features, Fed, candidates, device_of, first_accepted
from torchnpg.sampling.settings import INPUTS, Settings

HIDDEN = (64, 64)


class Actor(nn.Module):
    """A network, with the normalisation of its observations, which is in the `state_dict` too.

    Args:
        net: used as it is and trained in place; or None for a built-in one. It returns a torch
            distribution, or a tensor: logits, those of a MultiDiscrete's parts side by side, or a
            Box's means, to which a free log σ is added.
        options: those of `Settings` that concern the policy.

    Attributes:
        inputs: what `net` is given.
            "structured": tensors in the space's own shapes, dicts and tuples, categories one-hot.
            "flat": all of those in one matrix [N, k].
            "indices": as "structured", but categories, from 0, and integer Boxes are int64.
        dtype: what training computes in.
        allowed: further masks, from codes and the environment's masks, as a reference sets them.
        outside_masks: where training's masks came from, if not from the observation.
        statistics: those of the normalising wrappers in which it was trained.
        needs_statistics: whether to warn, as a loaded policy does, until `prepare` is called.
    """

    features: Features

    def __init__(
        self, net: nn.Module | None, observation_space: Any, action_space: Any, **options: Any
    ) -> None:
        super().__init__()
        if not isinstance(net, nn.Module | None):
            raise ValueError(f"net must be a torch.nn.Module or None, got {type(net).__name__}")
        self.is_built_in = own = net is None
        self.settings = Settings(**options).completed(
            False, hidden=HIDDEN, normalize=own, rescale=own
        )
        self.layout = Layout(observation_space, self.settings.pixels)
        self.actions = Actions(action_space, bool(self.settings.rescale))
        self.output = check.one_of(
            self.settings.output, "output", ["logits", "probabilities"][: 2 - own]
        )
        self.allowed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
        self.outside_masks: list[str] = []
        self.statistics: Statistics = {}
        self.needs_statistics = False
        self._rng = np.random.default_rng()
        convolves = self.settings.convolutions and Convolutional.suits(self.layout)
        self.net = self._built_in(convolves) if net is None else net
        self.head = _Head(self.actions, self.output)
        self._connect(["flat"] if own else candidates(self.net, self.layout, self.settings.inputs))

    @property
    def device(self) -> torch.device:
        return self.features.divisor.device

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self._in_float64 else own_dtype(self.net)

    @property
    def network(self) -> nn.Module:
        """The module from features to distributions: the bare net, where that will do."""
        fed = Fed.of(self.net, self.layout, self.inputs)
        return fed if self.actions.is_single else nn.Sequential(fed, self.head)

    def forward(self, observations: Any, mask: Any = None) -> Any:
        """For a batch of raw observations, in float64.

        With Discrete actions: logits [N, A], where column a is the action `start + a`, and -inf
        where `mask` [N, A] or the observation's own `action_mask` is 0. With others: the torch
        distribution over [N, G], for a Box in the environment's units and before its bounds.
        """
        numbers = self.layout.numbers(observations)
        allowed = np.ones((len(numbers), self.actions.mask_size), bool)
        own = observations.get(MASK) if isinstance(observations, Mapping) and allowed.size else None
        for given in (x for x in (mask, own) if x is not None):
            allowed &= [read_mask(x, self.actions, "mask") for x in self._rows(given, len(numbers))]
        z = self.parameters_at(numbers, torch.float64).unflatten(1, (self.actions.parts, -1))
        if self.actions.family is Categorical:
            z = z.masked_fill(
                ~(self.actions.by_part(torch.from_numpy(allowed).to(z)) > 0), -math.inf
            )
            if self.actions.is_single:
                return z[:, 0]
            parts: Any = distributions.Categorical(logits=z)
        elif self.actions.family is Bernoulli:
            parts = distributions.Bernoulli(logits=z[..., 0])
        else:
            offset, unit = (
                torch.as_tensor(x).to(z) for x in (self.actions.offset, self.actions.unit)
            )
            parts = distributions.Normal(offset + unit * z[..., 0], unit * z[..., 1].exp())
        return distributions.Independent(parts, 1)

    @torch.no_grad()
    def act(
        self,
        observation: Any,
        greedy: bool = True,
        *,
        mask: Any = None,
        info: Any = None,
        env: Any = None,
        rng: np.random.Generator | None = None,
    ) -> Any:
        """One observation in, and an action that `env.step` takes out.

        Args:
            greedy: take the likeliest action. Otherwise one is drawn, from `rng` if it is given.
            mask, info, env: where to find the legal actions, beside the observation: a mask, the
                `info` that came with the observation, or an environment with `action_masks()`.
        """
        boundary = Boundary(self.layout, self.actions)
        allowed = np.ones((1, self.actions.mask_size), bool)
        allowed &= boundary.mask(observation, info, env and method_of(env, "action_masks"))
        if mask is not None:
            allowed &= boundary.mask(None, None, lambda: mask)
        elif self.outside_masks and info is None and env is None:
            warnings.warn(
                f"this policy was trained with masks from {' and '.join(self.outside_masks)}, so "
                "its action may be illegal here. Pass mask=, info= or env=",
                stacklevel=3,
            )
        if self.needs_statistics:
            warnings.warn(
                "this policy was trained in a wrapper that normalises observations. Wrap your "
                "environment likewise, and call policy.prepare(env) to give it training's moments",
                stacklevel=3,
            )
        codes = np.empty((1, self.layout.stored), self.layout.dtype)
        self.layout.write(observation, codes[0])
        self.layout.require_valid(codes)
        require_choice(allowed, self.actions)
        policy = self.policy(codes, self.allowed(codes, allowed) if self.allowed else allowed)
        drawn = policy.draw(None if greedy else rng or self._rng)
        return self.actions.one(self.actions.for_env(drawn)[0])

    def prepare(self, env: Any) -> Any:
        """Freeze training's moments in the normalising wrappers of `env`, and return it."""
        Normalisers([env]).impose(self.statistics, frozen=True)
        self.needs_statistics = False
        return env

    def policy(
        self, codes: np.ndarray, mask: np.ndarray, dtype: torch.dtype | None = None
    ) -> Samplable:
        """The distributions, in the policy's own units."""
        return self.checked(self.parameters_at(torch.from_numpy(codes), dtype or self.dtype), mask)

    def checked(self, z: Tensor, mask: np.ndarray) -> Samplable:
        policy = self.actions.policy(z, mask)
        sizes = policy.z.amax(2) if self.actions.family is Categorical else policy.z.sum(2)
        if not math.isfinite(sizes.sum()):
            row, _ = check.first(~sizes.isfinite())
            what = "means and log scales" if self.actions.is_continuous else "logits"
            raise ValueError(f"net gives the {what} {z[row].tolist()}, which are no policy")
        return policy

    def parameters_at(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        features = self.features(codes.to(self.device), dtype)
        if self.is_built_in and dtype == own_dtype(self.net) and not self.actions.is_single:
            # It has no modes, buffers or other dtypes, so there is nothing to shield it from.
            return read_output(self.head(self.net(features)), "logits")[1].flatten(1).double()
        return call_network(self.network, features, (), self.reading, dtype)

    def linearized(self, codes: np.ndarray, dtype: torch.dtype) -> NetworkLogits:
        """The network at these observations, and at a copy of its parameters as they are now."""
        network, features = (
            self.network,
            self.features(torch.from_numpy(codes).to(self.device), dtype),
        )
        theta = [p.detach().to(dtype, copy=True) for p in trainable(network)]
        return NetworkLogits(network, features, self.reading, theta)

    @property
    def reading(self) -> str:
        """The `output` of `network`. A head has taken the logarithm of probabilities already."""
        return self.output if self.actions.is_single else "logits"

    def as_released(self, released: bool = True) -> None:
        """Compute as format version 2 did: in float64, on the first form of inputs that runs."""
        if not self.is_built_in and self.settings.inputs == "auto":
            state = self.features.state_dict()
            self._connect(list(INPUTS) if released else candidates(self.net, self.layout, "auto"))
            self.features.load_state_dict(state, strict=False)
        self._in_float64 = released or self.settings.precision == "float64"

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """A built-in network is whichever kind the state was saved from."""
        convolves = Convolutional.wrote(state, f"{prefix}net.")
        if self.is_built_in and convolves != isinstance(self.net, Convolutional):
            self.net = self._built_in(convolves).to(self.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def _built_in(self, convolves: bool) -> nn.Module:
        sizes: Any = self.settings.hidden, self.actions.outputs, 0.01, self.settings.seed
        if convolves:
            return Convolutional(self.layout, *sizes)
        return perceptron(self.layout.width, *sizes, torch.float64)  # type: ignore[call-arg]

    def _connect(self, forms: list[str]) -> None:
        what = (
            "logits" if self.actions.mask_size else f"outputs, or a {self.actions.family.__name__}"
        )
        refusal = (
            f"net must map observations in {self.layout.space} to {self.actions.outputs} {what}."
        )
        first_accepted(forms, self._try, refusal)

    def _try(self, inputs: str) -> None:
        device, actions = device_of(self.net), self.actions
        self.inputs, self._in_float64 = inputs, self.settings.precision == "float64"
        self.features = Features(
            self.layout, bool(self.settings.normalize), inputs != "indices"
        ).to(device)
        example = self.layout.example(5)
        if actions.is_continuous and self.head.log_std is None:
            self.head.begin(self.settings.log_std, own_dtype(self.net), device)
        _, family, z = checked_family(
            self.network, self.features(example.to(device)), device, self.reading
        )
        if not issubclass(family, actions.family):
            raise ValueError(
                f"it returns a {family.__name__}, but the actions are in {actions.space}"
            )
        if actions.is_single and z.shape[1] == 1:
            check.require_shape(z[:, 0], (5, actions.outputs), "its output", "[N, A]")
        shape = (5, actions.parts, max(actions.counts, default=z.shape[2]))
        check.require_shape(z, shape, "its distributions", "[N, parts, parameters]")
        self.head.settle()
        try:
            self.parameters_at(example, self.dtype)
        except RuntimeError:  # its forward pass makes float64 tensors of its own
            self._in_float64 = True
            self.parameters_at(example, self.dtype)

    def _rows(self, masks: Any, count: int) -> list[Any]:
        several = isinstance(masks, tuple) and not self.actions.is_single  # one for each part
        if len(masks[0] if several else masks) != count:
            raise ValueError(f"mask must have shape [N, A] = [{count}, {self.actions.mask_size}]")
        return [rows(each(np.asarray, masks), i) if several else masks[i] for i in range(count)]


class _Head(nn.Module):
    """From what a net returns to the distribution over a MultiDiscrete, MultiBinary or Box."""

    def __init__(self, actions: Actions, output: str) -> None:
        super().__init__()
        self.actions, self.output, self._adds_scale = actions, output, False
        self.log_std: nn.Parameter | None
        self.register_parameter("log_std", None)

    def begin(self, log_std: float, dtype: torch.dtype, device: torch.device) -> None:
        """A free log σ: `log_std` where the bounds are ±1, and in proportion to other bounds."""
        reach = torch.from_numpy(self.actions.reach).nan_to_num(posinf=1.0)
        self.log_std = nn.Parameter((log_std + reach.log()).to(device, dtype))

    def settle(self) -> None:
        """Drop it again if the net has turned out to give its own."""
        self.log_std = self.log_std if self._adds_scale else None

    def forward(self, result: Any) -> Any:
        found, actions = policy_in(result), self.actions
        if not isinstance(found, Tensor):
            return found
        if actions.is_continuous and isinstance(result, tuple | list):
            raise ValueError(
                "a tuple may hold a scale or a value: return a Normal, or the means alone"
            )
        found = found.reshape(len(found), -1)
        check.require_shape(found, (len(found), actions.outputs), "its output", "[N, outputs]")
        if actions.family is Bernoulli:
            if self.output == "probabilities":
                return distributions.Bernoulli(probs=found)
            return distributions.Bernoulli(logits=found, validate_args=False)
        if actions.family is Categorical:
            return actions.by_part(found.log() if self.output == "probabilities" else found)
        assert self.log_std is not None
        self._adds_scale = True
        return distributions.Normal(found, self.log_std.exp(), validate_args=False)
