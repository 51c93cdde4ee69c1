"""The policy of a sampled run: from raw observations to actions."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions, nn

import torchnpg._inputs.checks as check
import torchnpg._legacy.names as old_names
from torchnpg._inputs.sampled_settings import HIDDEN, Settings
from torchnpg.fisher_matrix.jacobians import NetworkLogits
from torchnpg.policies import recurrence, tuples
from torchnpg.policies.bijections import Bijection
from torchnpg.policies.families import Categorical, Family, Head
from torchnpg.policies.networks import call_network, probe_network
from torchnpg.policies.observations import each, rows
from torchnpg.policies.outputs import policy_in, read_output
from torchnpg.policies.pure_call import call_pure, own_dtype
from torchnpg.policies.softmax import trainable
from torchnpg.sampling.adapter import NetworkAdapter
from torchnpg.sampling.built_in import Recipe, built_in_network
from torchnpg.sampling.environments.actions import ActionSpace
from torchnpg.sampling.environments.boundary import MASK, Boundary, read_mask, require_choice
from torchnpg.sampling.environments.observations import Layout
from torchnpg.sampling.environments.wrappers import Normalisers, Statistics, method_of
from torchnpg.sampling.heads import ApplyHead, BaseDistribution, head_for
from torchnpg.sampling.support import ToEnvironment, fit_support


@old_names.with_actor_aliases
class Actor(NetworkAdapter):
    """A policy network with its observation normalisation. Its `state_dict` holds both.

    Args:
        net: used as it is and trained in place; or None for a built-in one. It returns a torch
            distribution, or a tensor: logits, those of a MultiDiscrete's parts side by side, or for
            a Box the outputs of the head that `family` names, by default the means of a Gaussian.
        options: those of `Settings` that concern the policy.

    Attributes:
        family: the `Family` of its distributions, beneath any bijection.
        bijection: the map from that family's samples to actions in the policy's units, or None.
        dtype: what training computes in.
        allowed: a function that narrows the environment's masks, as a reference policy does.
        outside_masks: where training's masks came from, if not from the observation.
        statistics: the moments of the normalising wrappers in which it was trained.
        needs_statistics: whether to warn, as a loaded policy does, until `prepare` is called.
    """

    head: Head
    family: type[Family]
    bijection: Bijection | None

    def __init__(
        self, net: nn.Module | None, observation_space: Any, action_space: Any, **options: Any
    ) -> None:
        is_built_in = net is None
        settings = Settings(**options).completed(
            continuous=False, hidden=HIDDEN, normalize=is_built_in, rescale=is_built_in
        )
        super().__init__(net, Layout(observation_space, settings.pixels), settings, "net")
        outputs = ["logits"] if is_built_in else ["logits", "probabilities"]
        self.output = check.one_of(settings.output, "output", outputs)
        self.allowed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
        self.outside_masks: list[str] = []
        self.statistics: Statistics = {}
        self.needs_statistics = False
        self._rng = np.random.default_rng()
        self._read_actions(action_space)
        head = head_for(self.actions, settings)
        self._outputs = head.outputs
        self._take_net(net)
        self.head = head.to(self.device, own_dtype(self.net))
        self._connect_net()
        if not self._uses_head:
            self.head = Head(torch.empty(0))  # The net returns its own distribution.

    def configure(self, settings: Settings) -> None:
        """Follow other settings from now on, with the same weights."""
        self._reconnect(settings, self._connect_net)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self._in_float64 else own_dtype(self.net)

    @property
    def network(self) -> nn.Module:
        """The module from features to `family`'s distributions, which may be the net itself."""
        layers = self._layers()
        if self.bijection is not None or not self.actions.free.all():
            layers.append(BaseDistribution(torch.from_numpy(self.actions.free)))
        return nn.Sequential(*layers) if len(layers) > 1 else layers[0]

    def forward(self, observations: Any, mask: Any = None) -> Any:
        """Return the policy for a batch of raw observations, in float64.

        With Discrete actions it is logits [N, A], where column a is the action `start + a`, and
        -inf where `mask` [N, A] or the observation's own `action_mask` is 0. With others it is a
        torch distribution of flat actions. For a Box that is in the environment's units, before any
        clipping, and without the constant entries.
        """
        numbers = self.layout.numbers(observations)
        allowed = np.ones((len(numbers), self.actions.mask_size), bool)
        has_mask = isinstance(observations, Mapping) and allowed.size
        for masks in (mask, observations.get(MASK) if has_mask else None):
            if masks is not None:
                allowed &= [
                    read_mask(x, self.actions, "mask") for x in self._rows(masks, len(numbers))
                ]
        z = self.parameters_at(numbers, torch.float64)
        if self.actions.is_single and issubclass(self.family, Categorical):
            return z.masked_fill(~torch.from_numpy(allowed).to(z.device), -math.inf)
        policy = self.distributions(z, allowed)
        if self.actions.is_continuous:
            return ToEnvironment(self.bijection, self.actions).distribution(policy)
        return distributions.Independent(policy.to_distribution(), 1)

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
        """Return an action that `env.step` takes, for one raw observation.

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
        obs = np.empty((1, self.layout.stored), self.layout.dtype)
        self.layout.write(observation, obs[0])
        self.layout.require_valid(obs)
        require_choice(allowed, self.actions)
        policy = self.policy(obs, self.allowed(obs, allowed) if self.allowed else allowed)
        samples = policy.mode() if greedy else policy.sample(rng or self._rng)
        return self.actions.one(self.for_env(samples)[0])

    def prepare(self, env: Any) -> Any:
        """Freeze training's moments in the normalising wrappers of `env`, and return it."""
        Normalisers([env]).impose(self.statistics, frozen=True)
        self.needs_statistics = False
        return env

    def policy(self, obs: np.ndarray, mask: np.ndarray, dtype: torch.dtype | None = None) -> Family:
        """Return the distributions at encoded observations, in the policy's own units."""
        return self.checked(self.parameters_at(torch.from_numpy(obs), dtype or self.dtype), mask)

    def distributions(self, z: Tensor, mask: np.ndarray) -> Family:
        """Return the distributions for the network's flat output, and masks [N, Σ counts]."""
        z = z.unflatten(1, (-1, self._parameters_per_part))
        is_masked = issubclass(self.family, Categorical) or not mask.all()
        return self.family.of(z, self.actions.mask_by_part(mask, z.device) if is_masked else None)

    def checked(self, z: Tensor, mask: np.ndarray) -> Family:
        """Return `distributions`, after checking that their parameters are finite."""
        policy = self.distributions(z, mask)
        is_valid = policy.is_valid()
        if not is_valid.all():
            (row,) = check.first(~is_valid)
            what = f"{self.family.__name__} parameters" if self.actions.is_continuous else "logits"
            raise ValueError(f"net gives the {what} {z[row].tolist()}, which are no policy")
        return policy

    def transformed(self, samples: np.ndarray) -> np.ndarray:
        """Return the actions [N, parts], in the policy's units, for samples of `family`."""
        actions = self.actions.with_constants(samples)
        if self.bijection is None:
            return actions
        return self.bijection(torch.from_numpy(actions).to(self.device)).cpu().numpy()

    def for_env(self, samples: np.ndarray) -> np.ndarray:
        """Return the actions that `env.step` takes for samples of `family`."""
        return self.actions.for_env(self.transformed(samples))

    def log_det(self, samples: np.ndarray) -> np.ndarray:
        """Return log|det ∂action/∂sample| [N] of the bijection, or 0 if there is none."""
        if self.bijection is None:
            return np.zeros(len(samples))
        x = torch.from_numpy(samples).to(self.device)
        return ToEnvironment(self.bijection, self.actions).log_det_of_bijection(x).cpu().numpy()

    def parameters_at(self, obs: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the distributions' parameters z at encoded observations, flat and in float64."""
        return self.parameters_from(self.features(obs.to(self.device), dtype))

    def parameters_from(self, features: Tensor) -> Tensor:
        """Return z from features, computed in their dtype."""
        dtype = features.dtype
        if self.is_built_in and dtype == own_dtype(self.net) and self.actions.free.all():
            # It has no modes, buffers or other dtypes, so it needs no `call_pure`.
            outputs = self.net(features)
            result = self.head(outputs) if self._uses_head else outputs
            return read_output(result)[1].flatten(1).double()
        return call_network(self.network, features, (), self.reading, dtype)

    def linearized(self, obs: np.ndarray, dtype: torch.dtype) -> NetworkLogits:
        """Return the network at these observations, with a copy of its present parameters."""
        network = self.network
        features = self.features(torch.from_numpy(obs).to(self.device), dtype)
        theta = [p.detach().to(dtype, copy=True) for p in trainable(network)]
        return NetworkLogits(network, features, self.reading, theta)

    @property
    def reading(self) -> str:
        """How to read the output of `network`: as "logits" or as "probabilities"."""
        # A head has taken the logarithm of probabilities already.
        return self.output if self.actions.is_single else "logits"

    def _built_in(self, convolves: bool) -> nn.Module:
        recipe = Recipe(self.settings.hidden or (), self._outputs, 0.01, self.settings.seed)
        return built_in_network(self.layout, convolves, recipe, torch.float64)

    def _read_actions(self, space: Any) -> None:
        settings = self.settings
        self.actions = ActionSpace(
            space, bool(settings.rescale), settings.infinite_bound, settings.learn_constants
        )
        if not self.actions.free.any():
            raise ValueError(
                f"every entry of the action space {space} has equal bounds, so there is nothing to "
                "choose. In MuJoCo, a motor with no ctrlrange has such bounds"
            )

    def _layers(self) -> list[nn.Module]:
        if self._uses_head:
            return [self.on_features, ApplyHead(self.head, self.actions)]
        return [self.on_features]

    def _connect_net(self) -> None:
        self._read_actions(self.actions.space)
        what = "logits" if self.actions.mask_size else "outputs, or a torch distribution"
        refusal = f"net must map observations in {self.layout.space} to {self._outputs} {what}."
        self._connect(bool(self.settings.normalize), refusal)

    @torch.no_grad()
    def _verify(self) -> None:
        actions = self.actions
        example = self.layout.example(5)
        features = self.features(example.to(self.device))
        self._uses_head = self._returns_bare_outputs(features) and not actions.is_single
        layers = self._layers()
        probe = probe_network(
            nn.Sequential(*layers), features, self.device, self.reading, is_discrete=True
        )
        fit_support(probe, actions, stretch=self._uses_head or bool(self.settings.rescale))
        self.family = probe.family
        self.bijection = probe.bijection
        if self.bijection and not (self.bijection.is_elementwise or actions.free.all()):
            raise ValueError(
                "its transform mixes the action's entries, but some of them are constant"
            )
        network = call_pure(self.network, lambda: read_output(self.network(features))[1])
        self._parameters_per_part = network.shape[2]
        self._in_float64 = self.settings.precision == "float64"
        try:
            self.parameters_at(example, self.dtype)
        except RuntimeError:  # Its forward pass makes float64 tensors of its own.
            self._in_float64 = True
            self.parameters_at(example, self.dtype)

    def _returns_bare_outputs(self, features: Tensor) -> bool:
        """Run the net without a head, and refuse it if it is recurrent."""
        results = []

        def call(**more: Any) -> Any:
            return self.on_features(features.clone(), **more)

        def run() -> Any:
            result = recurrence.require_memoryless(self.net, call)
            tuples.require_no_drawn_action(result)
            results.append(policy_in(result))
            return results[-1] if isinstance(results[-1], Tensor) else None

        with torch.random.fork_rng(devices=[]):
            call_pure(self.net, run)
        return isinstance(results[-1], Tensor)

    def _rows(self, masks: Any, count: int) -> list[Any]:
        several = isinstance(masks, tuple) and not self.actions.is_single  # one for each part
        if len(masks[0] if several else masks) != count:
            raise ValueError(f"mask must have shape [N, A] = [{count}, {self.actions.mask_size}]")
        return [rows(each(np.asarray, masks), i) if several else masks[i] for i in range(count)]
