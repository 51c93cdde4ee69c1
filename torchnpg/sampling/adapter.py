"""Connecting a network, the user's or a built-in one, to an observation space."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._inputs.sampled_settings import INPUTS, Settings
from torchnpg.policies.observations import arrays, each
from torchnpg.policies.outputs import parameters_of, policy_in
from torchnpg.policies.pure_call import call_pure
from torchnpg.sampling.built_in import Convolutional
from torchnpg.sampling.environments.observations import Layout
from torchnpg.sampling.normalization import Features


class NetworkAdapter(nn.Module):
    """A network with the features that it is given. Policies, references and critics are these.

    A subclass writes `_built_in` and `_verify`, and calls `_connect`.

    Attributes:
        inputs: the form in which `net` is given observations.
            "structured": tensors in the space's own shapes, dicts and tuples, categories one-hot.
            "flat": all of those in one matrix [N, k].
            "indices": as "structured", but categories, from 0, and integer Boxes are int64.
    """

    net: nn.Module
    features: Features
    inputs: str

    def __init__(self, net: Any, layout: Layout, settings: Settings, name: str) -> None:
        super().__init__()
        if not isinstance(net, nn.Module | None):
            raise ValueError(f"{name} must be a torch.nn.Module or None, got {type(net).__name__}")
        self.layout = layout
        self.settings = settings
        self.is_built_in = net is None

    @property
    def device(self) -> torch.device:
        tensors = itertools.chain(self.net.parameters(), self.net.buffers())
        return next((tensor.device for tensor in tensors), torch.device("cpu"))

    @property
    def on_features(self) -> nn.Module:
        """The net as a module of the feature matrix [N, k], wrapped only if it has to be."""
        is_vector = self.inputs == "structured" and self.layout.is_vector
        if self.inputs == "flat" or is_vector:
            return self.net
        return _Unflattened(self.net, self.layout, one_hot=self.inputs == "structured")

    def _built_in(self, convolves: bool) -> nn.Module:
        raise NotImplementedError

    def _verify(self) -> None:
        """Raise an exception unless the net works with the present `inputs` and `features`."""
        raise NotImplementedError

    def _take_net(self, net: nn.Module | None) -> None:
        convolves = self.settings.convolutions and Convolutional.suits(self.layout)
        self.net = self._built_in(convolves) if net is None else net
        check.device(self.device)

    def _connect(self, normalize: bool, refusal: str) -> None:
        """Give the net each form of inputs in turn, and keep the first that it accepts."""
        failures: dict[str, list[str]] = {}
        for form in self._forms():
            self.inputs = form
            features = Features(self.layout, normalize, self.settings, one_hot=form != "indices")
            self.features = features.to(self.device)
            try:
                self._verify()
                return
            except Exception as error:  # whatever the user's forward raises on the wrong inputs
                failures.setdefault(str(error), []).append(form)
        lines = [f"With {' or '.join(forms)} inputs: {text}" for text, forms in failures.items()]
        raise ValueError("\n".join([refusal, *lines]))

    def _reconnect(self, settings: Settings, connect: Callable[[], None]) -> None:
        """Follow other settings, and keep the weights and the observations' moments."""
        state = self.features.state_dict()
        self.settings = settings
        connect()
        self.features.load_state_dict(state, strict=False)

    def _forms(self) -> list[str]:
        if self.is_built_in:
            return ["flat"]
        if self.settings.inputs in INPUTS:
            return [self.settings.inputs]
        if self.settings.inputs == "auto" and self._reads_indices():
            return ["indices", "structured", "flat"]
        return list(INPUTS)

    def _reads_indices(self) -> bool:
        """Return whether the net accepts one-hot vectors only by taking their entries as indices.

        An `Embedding` after `x.long()` does so. Its output then has no derivative in them.
        """
        layout = self.layout
        if not any(part.counts for part in layout.parts):
            return False
        features = Features(layout, False, self.settings).to(self.device)
        inputs = layout.nested(features(layout.example(5).to(self.device)), True)
        inputs = each(lambda x: x.clone().requires_grad_(), inputs)
        leaves = [x for x, part in zip(arrays(inputs), layout.parts, strict=True) if part.counts]

        def output() -> Tensor:
            policy = policy_in(self.net(inputs))
            return policy if isinstance(policy, Tensor) else parameters_of(policy)[1]

        try:
            with torch.enable_grad(), torch.random.fork_rng(devices=[]):
                in_graph = torch.zeros((), requires_grad=True)  # even if the net is frozen
                total = call_pure(self.net, output).sum() + in_graph
                gradients = torch.autograd.grad(total, leaves, allow_unused=True)
        except Exception:  # It does not accept them at all.
            return False
        return any(gradient is None for gradient in gradients)

    def net_for(self, state: Mapping[str, Any], prefix: str = "") -> nn.Module:
        """Return the net to load `state` into, rebuilding a built-in one of another kind."""
        convolves = Convolutional.wrote(state, f"{prefix}net.")
        if self.is_built_in and convolves != isinstance(self.net, Convolutional):
            return self._built_in(convolves).to(self.device)
        return self.net

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        self.net = self.net_for(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


class _Unflattened(nn.Module):
    """Gives `net` a matrix of features in the structure of the observation space."""

    def __init__(self, net: nn.Module, layout: Layout, one_hot: bool) -> None:
        super().__init__()
        self.net = net
        self.layout = layout
        self.one_hot = one_hot

    def forward(self, features: Tensor, **more: Any) -> Any:
        return self.net(self.layout.nested(features, self.one_hot), **more)
