"""Derivatives of a policy's output at a snapshot of its parameters.

That output is a table z [N, D]: the logits of a softmax, or another family's parameters. A score is
ψ = J(s)ᵀc, where J(s) [D, P] is the Jacobian of that state's row and c comes from the family: for a
softmax, e_a − π(·|s). So each class here offers J(s)ᵀc for given vectors c.

`Logits` uses plain autograd on the module's own forward pass. Each of the others is a fast path. It
is used for a table or a log-linear policy that runs our code alone, and otherwise only if it agrees
with that autograd on a random probe.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import vjp, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix.convolutions import with_tangents
from torchnpg.functional.softmax import log_softmax, neginf_to_zero
from torchnpg.policies.networks import call_network
from torchnpg.policies.neural import NeuralPolicy
from torchnpg.policies.observations import Observations, rows
from torchnpg.policies.pure_call import call_pure
from torchnpg.policies.softmax import LogLinearPolicy, TabularPolicy, is_stock, trainable

# Relative. Two routes to one derivative differ by rounding alone.
_AGREEMENT = {torch.float64: 1e-10, torch.float32: 1e-4}


class Logits:
    """The output of any module that returns logits [N, A] when it is called with no arguments."""

    features: Tensor | None = None  # [N, A, P], if the logits are features @ θ

    def __init__(
        self,
        module: nn.Module,
        theta: list[Tensor] | None = None,
        originals: list[nn.Parameter] | None = None,
    ) -> None:
        """`theta` holds values for the parameters `originals`, by default all trainable ones."""
        self.module = module
        self.originals = originals or trainable(module)
        self.theta = theta or [p.detach().to(torch.float64, copy=True) for p in self.originals]
        self.size = sum(p.numel() for p in self.theta)
        self.dtype = self.theta[0].dtype

    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return call_pure(self.module, self.module, self._substitutes(theta))

    @property
    def plain(self) -> "Logits":
        """The same policy at the same parameters, by its own forward pass."""
        return self

    @property
    def network(self) -> "NetworkLogits | None":
        """The same policy as a network on observations, if it is one."""
        return None

    @cached_property
    @tracked
    def graph(self) -> tuple[list[Tensor], Tensor]:
        """The parameters θ as autograd leaves, and the logits as a function of them."""
        leaves = [p.detach().requires_grad_() for p in self.theta]
        # The other kernels of attention can be differentiated only once.
        with sdpa_kernel(SDPBackend.MATH) if not is_stock(self.module) else nullcontext():
            return leaves, self._traced(leaves)

    @property
    def outputs(self) -> Tensor:
        """The output z [N, D] at θ, from the forward pass that every product with J reuses."""
        return self.graph[1]

    def _traced(self, leaves: list[Tensor]) -> Tensor:
        return self(leaves)

    def transposed(self, u: Tensor) -> list[Tensor]:
        """Return Jᵀu for u [N, A] by plain autograd, as one tensor for each parameter."""
        leaves, output = self.graph
        return gradients(output, leaves, u)

    def pull_back(self, states: Tensor, vectors: Tensor, only: list[int] | None = None) -> Tensor:
        """Return J(s)ᵀc [n, K, P] for each of `states` [n] and each c in its `vectors` [n, K, A].

        With `only`, the columns are those of these parameters alone.
        """
        leaves, output = self.graph
        wanted = [leaves[i] for i in only or range(len(leaves))]
        scores = []
        for state, state_vectors in zip(states, vectors, strict=True):
            for c in state_vectors:
                u = torch.zeros_like(output)
                u[state] = c
                scores.append(flatten(gradients(output, wanted, u)))
        return torch.stack(scores).view(*vectors.shape[:2], -1)

    def _substitutes(self, theta: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        return list(zip(self.originals, theta, strict=True))


class _Direct(Logits):
    """Computes the logits from θ by their formula, without calling the module."""

    @cached_property
    def plain(self) -> Logits:
        return Logits(self.module, self.theta, self.originals)


class TableLogits(_Direct):
    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return theta[0]

    def pull_back(self, states: Tensor, vectors: Tensor, only: list[int] | None = None) -> Tensor:
        scores = vectors.new_zeros((*vectors.shape[:2], *self.theta[0].shape))
        scores[torch.arange(len(states), device=states.device), :, states] = vectors
        return scores.flatten(2)


class LinearLogits(_Direct):
    features: Tensor

    def __init__(self, policy: LogLinearPolicy) -> None:
        super().__init__(policy)
        self.features = policy.features

    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return self.features @ theta[0]

    def pull_back(self, states: Tensor, vectors: Tensor, only: list[int] | None = None) -> Tensor:
        # Each c sums to 0, so one action's features may be subtracted first. That makes a feature
        # of the state alone exactly 0, where it would leave rounding noise for CG to fit.
        features = self.features[states]
        reference = vectors.abs().sum(1).argmax(1)
        each_state = torch.arange(len(states), device=features.device)
        return vectors @ (features - features[each_state, reference][:, None])


class NetworkLogits(Logits):
    """A network whose row s depends on observation s alone, so states can be taken one by one."""

    def __init__(
        self,
        net: nn.Module,
        observations: Observations,
        output: str = "logits",
        theta: list[Tensor] | None = None,
        originals: list[nn.Parameter] | None = None,
    ) -> None:
        super().__init__(net, theta, originals)
        self.observations = observations
        self.output = output

    def __call__(self, theta: Sequence[Tensor]) -> Tensor:
        return self._at(theta, self.observations)

    def _traced(self, leaves: list[Tensor]) -> Tensor:
        return with_tangents(self.module, lambda: self(leaves))

    @property
    def network(self) -> "NetworkLogits":
        return self

    def pull_back(self, states: Tensor, vectors: Tensor, only: list[int] | None = None) -> Tensor:
        only = only or list(range(len(self.theta)))

        def one_state(observation: Observations, state_vectors: Tensor) -> Any:
            def logits(varied: dict[int, Tensor]) -> Tensor:
                theta = [varied.get(i, p) for i, p in enumerate(self.theta)]
                return self._at(theta, rows(observation, None))[0]

            return vmap(vjp(logits, {i: self.theta[i] for i in only})[1])(state_vectors)[0]

        try:
            with warnings.catch_warnings(), sdpa_kernel(SDPBackend.MATH):
                warnings.filterwarnings("ignore", "There is a performance drop")
                by_parameter = vmap(one_state)(rows(self.observations, states), vectors)
        except (RuntimeError, ValueError, IndexError):  # vmap refuses a branch on a value, say
            return super().pull_back(states, vectors, only)
        scores = torch.cat(
            [by_parameter[i].to_dense().reshape(*vectors.shape[:2], -1) for i in only], 2
        )

        mix = probe(vectors.shape[:2], vectors.device)
        u = torch.zeros_like(self.outputs).index_put_((states,), (mix[..., None] * vectors).sum(1))
        plain = self.transposed(u)
        mixed = mix.view(-1).to(scores) @ scores.flatten(0, 1)
        if agree(mixed, flatten([plain[i] for i in only]), scores.norm()):
            return scores
        return super().pull_back(states, vectors, only)

    def _at(self, theta: Sequence[Tensor], observations: Observations) -> Tensor:
        substitutes = self._substitutes(theta)
        return call_network(self.module, observations, substitutes, self.output, self.dtype)


class NeuralLogits(Logits):
    """The logits of a `NeuralPolicy`, whose bare network is verified only if a solver needs it."""

    def __init__(self, policy: NeuralPolicy, mask: Tensor) -> None:
        super().__init__(policy)
        self._mask = mask
        self._net = NetworkLogits(policy.net, policy.observations, policy.output, self.theta)

    @cached_property
    @tracked
    def network(self) -> NetworkLogits | None:
        return self._net if _same_policy(self._net, self, self._mask) else None

    def pull_back(self, states: Tensor, vectors: Tensor, only: list[int] | None = None) -> Tensor:
        if self.network:
            return self.network.pull_back(states, vectors, only)
        return super().pull_back(states, vectors, only)


def logits_of(policy: nn.Module, mask: Tensor) -> Logits:
    """Return the policy's logits as a function of θ, at a copy of its present parameters."""
    if not is_stock(policy):
        return _verified_logits(policy, mask)
    return LinearLogits(policy) if isinstance(policy, LogLinearPolicy) else TableLogits(policy)


@tracked
def _verified_logits(policy: nn.Module, mask: Tensor) -> Logits:
    """Return the fastest way to compute a user's policy that matches its value and derivative."""
    if isinstance(policy, NeuralPolicy):
        inside = [id(p) for p in policy.net.parameters() if p.requires_grad]
        if inside == list(map(id, trainable(policy))):
            return NeuralLogits(policy, mask)
    shapes = [p.shape for p in trainable(policy)]
    fast: Logits
    if isinstance(policy, TabularPolicy) and shapes == [mask.shape]:
        fast = TableLogits(policy)
    elif isinstance(policy, LogLinearPolicy) and shapes == [policy.features.shape[2:]]:
        fast = LinearLogits(policy)
    else:
        return Logits(policy)
    return fast if _same_policy(fast, fast.plain, mask) else fast.plain


@tracked
def _same_policy(fast: Logits, whole: Logits, mask: Tensor) -> bool:
    """Return whether the two give the same log π, and the same derivative on a probe."""
    leaves, logits = fast.graph
    if logits.shape != mask.shape:
        return False
    log_pi = log_softmax(torch.where(mask, logits, -math.inf))
    if not agree(neginf_to_zero(log_pi), neginf_to_zero(whole.outputs)):
        return False
    u = probe(mask.shape, mask.device) * mask
    return agree(flatten(gradients(log_pi, leaves, u)), flatten(whole.transposed(u)))


def agree(fast: Tensor, plain: Tensor, scale: Any = 0.0) -> bool:
    """Return whether two results differ only by rounding, relative to `scale`."""
    fast, plain = fast.detach(), plain.detach()
    rounding = max(_AGREEMENT[fast.dtype], _AGREEMENT[plain.dtype])
    return bool((fast - plain).norm() <= rounding * (plain.norm() + scale))


def gradients(output: Tensor, inputs: Sequence[Tensor], u: Tensor | None = None) -> list[Tensor]:
    """Return the gradients of Σ u·output, with zeros for unused inputs. The graph is kept."""
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    seed = (
        torch.ones_like(output) if u is None else u.detach().to(output.dtype).reshape(output.shape)
    )
    return dense(backward([output], inputs, [seed]), inputs)


def dense(results: Sequence[Any], inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the results of `backward` as dense tensors, with zeros in the place of None."""
    return [
        torch.zeros_like(x) if part is None else part.detach().to_dense()
        for x, part in zip(inputs, results, strict=True)
    ]


@tracked
def backward(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    create_graph: bool = False,
) -> Sequence[Any]:
    """Return the gradients of Σ seed·output, with None for unused inputs. The graph is kept.

    The sum is formed here because `torch.autograd.grad` imports SymPy when it is given the seeds
    themselves, and that takes longer than a small run.
    """
    terms = [_inner_product(output, seed) for output, seed in zip(outputs, seeds, strict=True)]
    total = sum(terms[1:], terms[0]) if terms else torch.zeros(())
    if not total.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=create_graph, allow_unused=True
    )


def _inner_product(output: Tensor, seed: Tensor) -> Tensor:
    if seed.is_inference():  # Autograd cannot save such a tensor.
        seed = seed.clone()
    if output.shape != seed.shape or output.dtype != seed.dtype:
        return (output * seed).sum()
    return output.flatten().dot(seed.flatten())  # This needs no temporary of their size.


def flatten(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


def unflatten(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    pieces = vector.split_with_sizes([p.numel() for p in like]) if len(like) > 1 else [vector]
    return [piece.view_as(p) for piece, p in zip(pieces, like, strict=True)]
