"""The oracle for a batch: F and the gradient by plain autograd.

F is the Hessian of torch's own KL(π_old ‖ π), and the gradient that of torch's own log π. Nothing
here uses an action family, a score or anything in `torchnpg.fisher`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributions, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchnpg._random import probe
from torchnpg.policies.functional import call_pure, own_dtype, trainable
from torchnpg.policies.networks import policy_in
from torchnpg.policies.observations import Observations, each
from torchnpg.theory.checks.oracle import Oracle, Product

_DISCRETE = distributions.Categorical, distributions.OneHotCategorical, distributions.Bernoulli


@dataclass(frozen=True)
class BatchOracle(Oracle):
    """Use it with autograd on. Vectors are in float64, whichever `dtype` computes them.

    Attributes:
        weights: [N], the weight of each observation in F.
        mask: [N, parts, A], True where a Categorical's action is allowed.
        weighted_advantages: [N], weight times advantage for each of `actions` [N, parts].
        jitter: the relative size of a fixed random change to the parameters.
    """

    gradient_source = "autograd through log pi"
    resemblance = 2e-3  # it admits float32, and a ReLU that rounding has switched

    net: nn.Module
    observations: Observations
    weights: Tensor
    actions: Tensor | None = None
    weighted_advantages: Tensor | None = None
    mask: Tensor | None = None
    output: str = "logits"
    dtype: torch.dtype = torch.float64
    jitter: float = 0.0

    @cached_property
    def leaves(self) -> list[Tensor]:
        copies = [p.detach().to(self.dtype, copy=True) for p in trainable(self.net)]
        for i, p in enumerate(copies if self.jitter else ()):
            p *= 1 + self.jitter * probe(p.shape, p.device, i).to(p)
        return [p.requires_grad_() for p in copies]

    @cached_property
    def names(self) -> list[str]:
        return [name for name, p in self.net.named_parameters() if p.requires_grad]

    @cached_property
    def new(self) -> list[Any]:
        """The independent parts of π, as functions of `leaves`."""
        return self._at(self.leaves)

    @cached_property
    def old(self) -> list[Any]:
        """The same distributions, detached."""
        return self._at([p.detach() for p in self.leaves])

    def fisher_times(self, vector: Tensor) -> Tensor:
        return self._kl_hessian(vector)

    @cached_property
    def _kl_hessian(self) -> Product:
        return self.hessian(map(distributions.kl_divergence, self.old, self.new))

    @cached_property
    def gradient(self) -> Tensor:
        assert self.weighted_advantages is not None
        return self.gradient_of(self.weighted_advantages.to(self.dtype) @ self.log_pi)

    @cached_property
    def log_pi(self) -> Tensor:
        """The log-probability of each action taken, [N]."""
        assert self.actions is not None
        counts = [math.prod(part.batch_shape[1:]) for part in self.new]
        taken = self.actions.to(self.dtype).split(counts, 1)
        return _sum_by_row(
            getattr(part, "_categorical", part).log_prob(action.reshape(part.batch_shape))
            for part, action in zip(self.new, taken, strict=True)
        )

    def gradient_of(self, scalar: Tensor) -> Tensor:
        if not scalar.requires_grad:
            return self.weights.new_zeros(sum(self.sizes))
        gradients = torch.autograd.grad(
            scalar, self.leaves, retain_graph=True, materialize_grads=True
        )
        return _flat(gradients).double()

    def hessian(self, terms: Any) -> Product:
        """Return the product with the Hessian of Σ_n weights[n]·Σ terms[n, ...]."""
        mean = self.weights.to(self.dtype) @ _sum_by_row(terms)
        if not mean.requires_grad:
            return torch.zeros_like
        gradients = torch.autograd.grad(
            mean, self.leaves, create_graph=True, materialize_grads=True
        )
        first = _flat(gradients)
        return lambda v: self.gradient_of(first @ v.to(first))

    def empirical(self, v: Tensor) -> Tensor:
        """Return the product of v with the mean of ψψᵀ over the actions taken."""
        u = torch.zeros_like(self.log_pi, requires_grad=True)
        gradients = torch.autograd.grad(
            self.log_pi, self.leaves, u, create_graph=True, materialize_grads=True
        )
        (along,) = torch.autograd.grad(_flat(gradients) @ v.to(u), u, retain_graph=True)
        return self.gradient_of((self.weights * along).to(u) @ self.log_pi)

    @cached_property
    def baseline_gradient(self) -> Tensor:
        return self.gradient_of(self.weights @ self.log_pi)

    def wrong_factors(self) -> Iterator[tuple[str, float]]:
        count = len(self.weights)
        yield f"it is a sum over the {count:,} observations, not a mean", count
        yield f"it is divided by the {count:,} observations once too often", 1 / count
        entries = sum(math.prod(part.batch_shape[1:]) for part in self.new)
        cause = f"it is off by the constant factor 1/{entries}, as a mean over an action's parts is"
        yield cause, 1 / entries

    def wrong_fishers(self) -> Iterator[tuple[str, Product]]:
        if isinstance(self.new[0], distributions.Normal):
            pairs = list(zip(self.old, self.new, strict=True))
            shifts = [(new.loc - old.loc).square() / 2 for old, new in pairs]
            weighted = [shift / old.variance for shift, old in zip(shifts, self.old, strict=True)]
            scales = [(new.scale / old.scale).log().square() for old, new in pairs]
            for detail, terms in (
                ("it has no term for a change of sigma", weighted),
                ("it is the squared change of the mean alone", shifts),
                ("the change of the mean is not divided by sigma^2", shifts + scales),
            ):
                yield f"the scale is left out of the Gaussian's KL: {detail}", self.hessian(terms)
        if self.actions is not None:
            remark = "which is another estimator of F"
            yield f"it is the empirical Fisher of the sampled actions, {remark}", self.empirical
            observed = self.hessian([-self.log_pi])
            yield f"it is the Hessian of -log pi at the sampled actions, {remark}", observed

    # The next three members measure what rounding can explain.

    @cached_property
    def native(self) -> "BatchOracle":
        """This oracle in the network's own dtype."""
        dtype = own_dtype(self.net)
        return self if dtype == self.dtype else replace(self, dtype=dtype)

    def perturbed(self, eps: float) -> Iterator[tuple[float, "BatchOracle"]]:
        """Yield oracles that differ from this one by rounding of size `eps`, each with a margin.

        Moving θ both ways shows the conditioning, and any ReLU that rounding could switch.
        """
        if eps > torch.finfo(self.dtype).eps and self.native is not self:
            yield 16.0, self.native
        for sign in (1, -1):
            yield 2.0, replace(self, jitter=sign * 64 * eps)

    def unsaturated(self, v: Tensor | None) -> Tensor:
        """Return F v, or the gradient, with 1 in the place of each probability.

        Code that subtracts π from 1 makes an error of ε times this, even where a nearly
        deterministic policy makes the true result much smaller.
        """
        logits = [
            part.logits.nan_to_num(0, 0, 0) for part in self.new if isinstance(part, _DISCRETE)
        ]
        if not logits:
            return self.weights.new_zeros(sum(self.sizes))
        if v is not None:
            return self.hessian((z - z.detach()).square() / 2 for z in logits)(v)
        assert self.weighted_advantages is not None
        return self.gradient_of(
            self.weighted_advantages @ _sum_by_row(z * probe(z.shape, z.device) for z in logits)
        )

    def _at(self, theta: Sequence[Tensor]) -> list[Any]:
        factors: list[Any] = []

        def forward() -> Tensor:
            inputs = each(
                lambda x: x.to(self.dtype if x.is_floating_point() else x.dtype, copy=True),
                self.observations,
            )
            factors[:] = self._read(policy_in(self.net(inputs)))
            return factors[0].logits if isinstance(factors[0], _DISCRETE) else factors[0].mean

        with sdpa_kernel(SDPBackend.MATH):  # the other kernels can be differentiated only once
            swaps = list(zip(trainable(self.net), theta, strict=True))
            call_pure(self.net, forward, swaps, self.dtype)
        return factors

    def _read(self, policy: Any) -> list[Any]:
        if isinstance(policy, Tensor):
            if self.output == "probabilities":
                policy = (
                    policy.masked_fill(policy == 0, 1).log().masked_fill(policy == 0, -math.inf)
                )
            policy = [distributions.Categorical(logits=policy)]
        factors, start = [], 0
        for part in policy:
            while isinstance(part, distributions.Independent):
                part = part.base_dist
            if self.mask is not None:
                count, choices = math.prod(part.batch_shape[1:]), part.logits.shape[-1]
                allowed = self.mask[:, start : start + count, :choices].reshape(part.logits.shape)
                part = distributions.Categorical(logits=part.logits.where(allowed, -math.inf))
                start += count
            factors.append(part)
        return factors


def _sum_by_row(terms: Any) -> Tensor:
    return torch.stack([term.reshape(len(term), -1).sum(1) for term in terms]).sum(0)


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.to_dense().reshape(-1) for tensor in tensors])
