"""Derivatives of a policy's logits at a snapshot of its parameters.

A score is ψ(s, a) = ∇_θ log π(a|s) = J(s)ᵀ (e_a − π(·|s)), where J(s) [A, P] is the Jacobian of
that state's logits. So each class here offers J(s)ᵀ c for given vectors c.
"""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.func import vjp, vmap

from torchnpg.policies.functional import call_pure, trainable
from torchnpg.policies.neural import NeuralPolicy, call_network
from torchnpg.policies.softmax import LogLinearPolicy


class Logits:
    """Any module that returns logits [N, A] when called with no arguments."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.originals = trainable(module)
        self.theta = [p.detach().to(torch.float64, copy=True) for p in self.originals]
        self.size = sum(p.numel() for p in self.theta)

    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return call_pure(self.module, self.module, self._substitutes(theta))

    def pull_back(self, states: Tensor, vectors: Tensor) -> Tensor:
        """J(s)ᵀ c for each of `states` [n] and each c in its `vectors` [n, K, A]: [n, K, P]."""
        return self._one_by_one(lambda theta: self(theta)[states], vectors)

    def _substitutes(self, theta: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.originals, theta, strict=True))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _one_by_one(self, function: Callable[[list[Tensor]], Tensor], vectors: Tensor) -> Tensor:
        theta = [p.detach().requires_grad_() for p in self.theta]
        rows = [
            flatten(torch.autograd.grad(row, theta, c, retain_graph=True, materialize_grads=True))
            for row, own in zip(function(theta), vectors, strict=True)
            for c in own
        ]
        return torch.stack(rows).view(*vectors.shape[:2], -1)


class LinearLogits(Logits):
    def __init__(self, policy: LogLinearPolicy) -> None:
        super().__init__(policy)
        self.features = policy.features

    def pull_back(self, states: Tensor, vectors: Tensor) -> Tensor:
        # Each c sums to 0, so one action's features may be subtracted first. That makes a feature
        # of the state alone exactly 0, where it would leave rounding noise for CG to fit.
        features = self.features[states]
        reference = vectors.abs().sum(1).argmax(1)
        rows = torch.arange(len(states), device=features.device)
        return vectors @ (features - features[rows, reference][:, None])


class NetworkLogits(Logits):
    """A network whose row s depends on observation s alone, so states can be taken one by one."""

    def __init__(self, net: nn.Module, observations: Tensor) -> None:
        super().__init__(net)
        self.observations = observations

    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return self._at(theta, self.observations)

    def pull_back(self, states: Tensor, vectors: Tensor) -> Tensor:
        def one_state(observation: Tensor, own: Tensor) -> list[Tensor]:
            pull = vjp(lambda theta: self._at(theta, observation[None])[0], self.theta)[1]
            return vmap(pull)(own)[0]

        observations = self.observations[states]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                parts = vmap(one_state)(observations, vectors)
        except RuntimeError:  # vmap refuses some operations, such as a branch on a value
            return self._one_by_one(lambda theta: self._at(theta, observations), vectors)
        return torch.cat([part.to_dense().reshape(*vectors.shape[:2], -1) for part in parts], 2)

    def _at(self, theta: Sequence[Tensor], observations: Tensor) -> Tensor:
        return call_network(self.module, observations, self._substitutes(theta))


def logits_of(policy: nn.Module) -> Logits:
    # Exact types: a subclass may have changed the logits.
    if type(policy) is LogLinearPolicy:
        return LinearLogits(policy)
    if type(policy) is NeuralPolicy:
        return NetworkLogits(policy.net, policy.observations)
    return Logits(policy)


def logit_scores(pi: Tensor, mask: Tensor) -> Tensor:
    """e_a − π(·|s), the scores with respect to the logits: [n, A] → [n, a, A]; 0 where a is masked.

    The diagonal 1 − π(a|s) is summed from the other actions, which keeps its digits as π → 1.
    """
    scores = -pi[:, None, :] * mask[:, :, None]
    diagonal = scores.diagonal(dim1=1, dim2=2).zero_()
    diagonal -= scores.sum(2)
    return scores


def flatten(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.to_dense().reshape(-1) for part in parts])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = vector.split([p.numel() for p in like])
    return [part.view(p.shape) for part, p in zip(parts, like, strict=True)]
