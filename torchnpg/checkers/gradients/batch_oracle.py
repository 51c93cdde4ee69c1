"""The oracle for a batch: F and the gradient by plain autograd.

F is the Hessian of torch's own KL(π_old ‖ π), and the gradient that of torch's own log π. Nothing
here uses a score, a family's Fisher matrix or anything in `torchnpg.fisher`. A distribution under a
fixed bijection is read as its base, which has the same KL and the same ∇log π.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributions, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchnpg._runtime.random import probe
from torchnpg.checkers.gradients.oracle import Oracle, Product
from torchnpg.fisher_matrix.linearization import OnceDifferentiable
from torchnpg.policies.families import BUILT_IN
from torchnpg.policies.observations import Observations, each
from torchnpg.policies.outputs import family_of, is_torch_distribution, log_of, policy_in, unwrap
from torchnpg.policies.pure_call import call_pure, own_dtype
from torchnpg.policies.softmax import trainable

_DISCRETE = distributions.Categorical, distributions.OneHotCategorical, distributions.Bernoulli
_GAUSSIANS = distributions.Normal, distributions.MultivariateNormal
_FLOAT32_EPS = torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class BatchOracle(Oracle):
    """The right g and F on a batch. Use it with autograd on. Its vectors are always in float64.

    Attributes:
        weights: [N], the weight of each observation in F, or [N, T], that of each token.
        mask: [N, parts, A], True where a Categorical's action is allowed.
        actions: [N, entries], the samples of the base distribution.
        weighted_advantages: weight times advantage, in the shape of `weights`.
        entropy_weights: in that shape too, the weight of each entropy that the objective adds.
        action_rounding: [N, entries], how far rounding may have moved each of `actions`.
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
    entropy_weights: Tensor | None = None
    action_rounding: Tensor | None = None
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
        return self._distributions_at(self.leaves)

    @cached_property
    def old(self) -> list[Any]:
        """The same distributions, detached."""
        return self._distributions_at([p.detach() for p in self.leaves])

    def fisher_times(self, vector: Tensor) -> Tensor:
        return self._kl_hessian(vector)

    @cached_property
    def _kl_hessian(self) -> Product:
        return self.hessian(map(_kl, self.old, self.new))

    def kl_after(self, step: Tensor) -> tuple[float, float]:
        """Return the mean KL(π_old ‖ π) and KL(π ‖ π_old) after a change of the parameters."""
        changes = step.split(self.sizes)
        moved = self._distributions_at(
            [p.detach() + x.view_as(p) for p, x in zip(self.leaves, changes, strict=True)]
        )
        forward, backward = (
            self._weighted(self.weights, map(_kl, *pair)).nan_to_num(math.inf, math.inf).item()
            for pair in ((self.old, moved), (moved, self.old))
        )
        return forward, backward

    @cached_property
    def gradient(self) -> Tensor:
        assert self.weighted_advantages is not None
        return self._gradient_at(self.log_pi)

    @cached_property
    def log_pi(self) -> Tensor:
        """The log-probability of each action taken, in the shape of `weights`."""
        assert self.actions is not None
        if self.jitter and self.action_rounding is not None:
            noise = probe(self.actions.shape, self.actions.device) * math.copysign(1, self.jitter)
            return self._log_prob(self.actions + noise * self.action_rounding)
        return self._log_prob(self.actions)

    def _log_prob(self, actions: Tensor) -> Tensor:
        # A OneHotCategorical is replaced by the Categorical inside it, which takes indices.
        factors = [getattr(factor, "_categorical", factor) for factor in self.new]
        shapes = [factor.batch_shape + factor.event_shape for factor in factors]
        columns = actions.to(self.dtype).split([math.prod(shape[1:]) for shape in shapes], 1)
        return self._by_row(
            factor.log_prob(values.reshape(shape))
            for factor, values, shape in zip(factors, columns, shapes, strict=True)
        )

    def _gradient_at(self, log_pi: Tensor) -> Tensor:
        """Return the gradient of the objective, with these log-probabilities of the actions."""
        assert self.weighted_advantages is not None
        objective = self._weighted(self.weighted_advantages, [log_pi])
        if self.entropy_weights is not None:
            entropies = (part.entropy() for part in self.new)
            objective = objective + self._weighted(self.entropy_weights, entropies)
        return self.gradient_of(objective)

    def _by_row(self, terms: Iterable[Tensor]) -> Tensor:
        """Add up the parts of each observation or token, to the shape of `weights`."""
        columns = torch.cat([term.reshape(len(term), -1) for term in terms], 1)
        return columns.reshape(*self.weights.shape, -1).sum(-1)

    def _weighted(self, weights: Tensor, terms: Iterable[Tensor]) -> Tensor:
        """Return the weighted sum of the terms. A row of weight 0 adds 0, even if it is NaN."""
        return torch.where(weights != 0, weights.to(self.dtype) * self._by_row(terms), 0.0).sum()

    def gradient_of(self, scalar: Tensor) -> Tensor:
        if not scalar.requires_grad:
            return self.weights.new_zeros(sum(self.sizes))
        gradients = torch.autograd.grad(
            scalar, self.leaves, retain_graph=True, materialize_grads=True
        )
        return _flat(gradients).double()

    def hessian(self, terms: Any) -> Product:
        """Return the product with the Hessian of Σ_n weights[n]·Σ terms[n, ...]."""
        mean = self._weighted(self.weights, terms)
        if not mean.requires_grad:
            return torch.zeros_like
        gradients = torch.autograd.grad(
            mean, self.leaves, create_graph=True, materialize_grads=True
        )
        first = _flat(gradients)

        def times(v: Tensor) -> Tensor:
            try:
                return self.gradient_of(first @ v.to(first))
            except NotImplementedError as error:
                raise OnceDifferentiable.of(self.net, error) from error

        return times

    def empirical(self, v: Tensor) -> Tensor:
        """Return the product of v with the mean of ψψᵀ over the actions taken."""
        u = torch.zeros_like(self.log_pi, requires_grad=True)
        gradients = torch.autograd.grad(
            self.log_pi, self.leaves, u, create_graph=True, materialize_grads=True
        )
        (along,) = torch.autograd.grad(_flat(gradients) @ v.to(u), u, retain_graph=True)
        return self.gradient_of(self._weighted(self.weights * along, [self.log_pi]))

    @cached_property
    def baseline_gradient(self) -> Tensor:
        return self.gradient_of(self._weighted(self.weights, [self.log_pi]))

    def wrong_factors(self) -> Iterator[tuple[str, float]]:
        count = len(self.weights)
        yield f"it is a sum over the {count:,} observations, not a mean", count
        yield f"it is divided by the {count:,} observations once too often", 1 / count
        entries = sum(math.prod(part.batch_shape[1:]) for part in self.new)
        cause = f"it is off by the constant factor 1/{entries}, as a mean over an action's parts is"
        if self.weights.ndim == 1:
            yield cause, 1 / entries
        else:
            cause = "it is a mean over the tokens: pass weights=mask / mask.sum()"
            yield cause, 1 / self.weights.sum().item()

    def wrong_gradients(self, g: Tensor) -> Iterator[tuple[str, Tensor]]:
        assert self.weighted_advantages is not None and self.actions is not None
        mean_advantage = self.weighted_advantages.sum() / self.weights.sum()
        if mean_advantage.abs() > 1e-5 * self.weighted_advantages.abs().sum():
            cause = (
                "each log pi has the mean of the advantages, as when advantages [N, 1] are "
                "multiplied by log pi [N] and broadcast to [N, N]"
            )
            yield cause, mean_advantage * self.baseline_gradient
        with contextlib.suppress(NotImplementedError):
            entropy = self.gradient_of(
                self._weighted(self.weights, (x.entropy() for x in self.new))
            )
            bonus = ((g - self.gradient) @ entropy / (entropy @ entropy)).item()
            left_over = (g - self.gradient - bonus * entropy).norm()
            if left_over < 0.05 * (g - self.gradient).norm():
                cause = f"it has a further entropy bonus of {bonus:.3g}: add it to entropy_bonus="
                yield cause, self.gradient + bonus * entropy
        if isinstance(self.new[0], _GAUSSIANS):
            if self.actions.abs().max() <= 1:
                unsquashed = self.actions.clamp(-1 + _FLOAT32_EPS, 1 - _FLOAT32_EPS).atanh()
                cause = "its actions were squashed by tanh: pass squashed=True"
                yield cause, self._gradient_at(self._log_prob(unsquashed))
            for low, high in self._likely_bounds(g):
                cause = f"it has log pi of the actions clipped to [{low:.3g}, {high:.3g}]"
                yield cause, self._clipped_gradient(low, high)

    def _clipped_gradient(self, low: float, high: float) -> Tensor:
        assert self.actions is not None
        return self._gradient_at(self._log_prob(self.actions.clamp(low, high)))

    def _likely_bounds(self, g: Tensor) -> Iterator[tuple[float, float]]:
        """Yield the usual bounds of actions, and then the symmetric ones that best explain g."""
        yield from ((-1.0, 1.0), (0.0, 1.0))
        assert self.actions is not None
        low = 0.0
        high = self.actions.abs().max().item()
        for _ in range(4):  # a grid, refined around its best point
            bounds = torch.linspace(low, high, 13, dtype=torch.float64).tolist()
            errors = [(self._clipped_gradient(-x, x) - g).norm().item() for x in bounds]
            best = errors.index(min(errors))
            if errors[best] > 0.9 * (self.gradient - g).norm():
                return
            low = bounds[max(best - 1, 0)]
            high = bounds[min(best + 1, len(bounds) - 1)]
        yield -bounds[best], bounds[best]

    @property
    def has_clipped_actions(self) -> bool:
        """Whether Gaussian actions pile up at their largest or least value, as no samples do."""
        if self.actions is None or not isinstance(self.new[0], _GAUSSIANS):
            return False
        is_extreme = (self.actions == self.actions.amax(0)) | (self.actions == self.actions.amin(0))
        return self.weights.ndim == 1 and bool(is_extreme.sum(0).max() > 4)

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
        terms = (z * probe(z.shape, z.device) for z in logits)
        return self.gradient_of(self._weighted(self.weighted_advantages, terms))

    def _distributions_at(self, theta: Sequence[Tensor]) -> list[Any]:
        """Return the independent parts of π as torch distributions, at the parameters `theta`."""
        factors: list[Any] = []

        def forward() -> Tensor:
            inputs = each(
                lambda x: x.to(self.dtype if x.is_floating_point() else x.dtype, copy=True),
                self.observations,
            )
            factors[:] = self._read(policy_in(self.net(inputs)))
            return _family_parameters(factors[0])

        with sdpa_kernel(SDPBackend.MATH):  # the other kernels can be differentiated only once
            swaps = list(zip(trainable(self.net), theta, strict=True))
            call_pure(self.net, forward, swaps, self.dtype)
        return factors

    def _read(self, policy: Any) -> list[Any]:
        """Return the net's output as a list of base distributions, with the action mask applied."""
        if isinstance(policy, Tensor):
            if self.output == "probabilities":
                policy = log_of(policy)
            policy = [distributions.Categorical(logits=policy)]
        factors = []
        start = 0
        for distribution in policy:
            part: Any = unwrap(distribution)[0]
            if self.mask is not None:
                count = math.prod(part.batch_shape[1:])
                choices = part.logits.shape[-1]
                allowed = self.mask[:, start : start + count, :choices].reshape(part.logits.shape)
                part = distributions.Categorical(logits=part.logits.where(allowed, -math.inf))
                start += count
            factors.append(part)
        return factors


def _kl(old: Any, new: Any) -> Tensor:
    """Return torch's own KL. For a user's distribution that it does not know, return the user's."""
    kind = type(old)
    family = family_of(old)
    assert family is not None
    is_users = family not in BUILT_IN
    # torch would take a subclass for its parent, whatever its density.
    has_other_density = any(
        "log_prob" in vars(x) for x in kind.__mro__ if not is_torch_distribution(x)
    )
    if not (is_users and has_other_density):
        with contextlib.suppress(NotImplementedError):
            return distributions.kl_divergence(old, new)
    old_z, new_z = (z.reshape(len(z), -1, z.shape[-1]) for z in map(_family_parameters, (old, new)))
    return family.of(old_z).kl(family.of(new_z))


def _family_parameters(distribution: Any) -> Tensor:
    family = family_of(distribution)
    assert family is not None
    return family.parameters(distribution)


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.to_dense().reshape(-1) for tensor in tensors])
