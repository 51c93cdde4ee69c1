"""F and the gradient of a batch by plain autograd, as an oracle.

F is the Hessian of torch's own KL(π_old ‖ π), and the gradient that of torch's own log π. Nothing
here uses an action family, a score or anything in `torchnpg.fisher`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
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

Product = Callable[[Tensor], Tensor]
_SOFT = distributions.Categorical, distributions.OneHotCategorical, distributions.Bernoulli


@dataclass(frozen=True)
class BatchRoute:
    """Use it with autograd on. Vectors come and go in float64, whatever `dtype` computes them.

    Attributes:
        weights: [N], of the observations in F.
        mask: [N, parts, A], True where a Categorical's action is allowed.
        gains: [N], weight times advantage for each of `actions` [N, parts].
        jitter: the relative size of a fixed random change to the parameters.
    """

    net: nn.Module
    observations: Observations
    weights: Tensor
    actions: Tensor | None = None
    gains: Tensor | None = None
    mask: Tensor | None = None
    output: str = "logits"
    dtype: torch.dtype = torch.float64
    jitter: float = 0.0

    @cached_property
    def leaves(self) -> list[Tensor]:
        found = [p.detach().to(self.dtype, copy=True) for p in trainable(self.net)]
        for i, p in enumerate(found if self.jitter else ()):
            p *= 1 + self.jitter * probe(p.shape, p.device, i).to(p)
        return [p.requires_grad_() for p in found]

    @cached_property
    def sizes(self) -> list[int]:
        return [p.numel() for p in self.leaves]

    @cached_property
    def names(self) -> list[str]:
        return [name for name, p in self.net.named_parameters() if p.requires_grad]

    @cached_property
    def new(self) -> list[Any]:
        """The independent parts of π, as functions of `leaves`."""
        return self._at(self.leaves)

    @cached_property
    def old(self) -> list[Any]:
        return self._at([p.detach() for p in self.leaves])

    @cached_property
    def times(self) -> Product:
        """v ↦ F v."""
        return self.hessian(map(distributions.kl_divergence, self.old, self.new))

    @cached_property
    def gradient(self) -> Tensor:
        assert self.gains is not None
        return self.slope(self.gains.to(self.dtype) @ self.log_pi)

    @cached_property
    def log_pi(self) -> Tensor:
        """Of the actions taken, [N]."""
        assert self.actions is not None
        counts = [math.prod(part.batch_shape[1:]) for part in self.new]
        taken = self.actions.to(self.dtype).split(counts, 1)
        return _by_row(
            getattr(part, "_categorical", part).log_prob(own.reshape(part.batch_shape))
            for part, own in zip(self.new, taken, strict=True)
        )

    def slope(self, scalar: Tensor) -> Tensor:
        if not scalar.requires_grad:
            return self.weights.new_zeros(sum(self.sizes))
        found = torch.autograd.grad(scalar, self.leaves, retain_graph=True, materialize_grads=True)
        return _flat(found).double()

    def hessian(self, terms: Any) -> Product:
        """Of the weighted mean of these terms [N, ...], summed within each row."""
        mean = self.weights.to(self.dtype) @ _by_row(terms)
        if not mean.requires_grad:
            return torch.zeros_like
        found = torch.autograd.grad(mean, self.leaves, create_graph=True, materialize_grads=True)
        first = _flat(found)
        return lambda v: self.slope(first @ v.to(first))

    def empirical(self, v: Tensor) -> Tensor:
        """The mean of ψψᵀ over the actions taken, times v."""
        u = torch.zeros_like(self.log_pi, requires_grad=True)
        found = torch.autograd.grad(
            self.log_pi, self.leaves, u, create_graph=True, materialize_grads=True
        )
        (along,) = torch.autograd.grad(_flat(found) @ v.to(u), u, retain_graph=True)
        return self.slope((self.weights * along).to(u) @ self.log_pi)

    # What rounding can explain

    @cached_property
    def native(self) -> "BatchRoute":
        """The same in the network's own dtype."""
        dtype = own_dtype(self.net)
        return self if dtype == self.dtype else replace(self, dtype=dtype)

    def witnesses(self, eps: float) -> Iterator[tuple[float, "BatchRoute"]]:
        """Routes that differ from this one as code of this precision may, each with a margin.

        Moving θ both ways shows the conditioning, and any ReLU that rounding could switch.
        """
        if eps > torch.finfo(self.dtype).eps and self.native is not self:
            yield 16.0, self.native
        for sign in (1, -1):
            yield 2.0, replace(self, jitter=sign * 64 * eps)

    def unsaturated(self, v: Tensor | None) -> Tensor:
        """F v, or the gradient, with 1 in the place of each probability. Code that subtracts π from
        1 makes an error of ε times this, however small a sure policy makes the result itself."""
        logits = [part.logits.nan_to_num(0, 0, 0) for part in self.new if isinstance(part, _SOFT)]
        if not logits:
            return self.weights.new_zeros(sum(self.sizes))
        if v is not None:
            return self.hessian((z - z.detach()).square() / 2 for z in logits)(v)
        assert self.gains is not None
        return self.slope(self.gains @ _by_row(z * probe(z.shape, z.device) for z in logits))

    def _at(self, theta: Sequence[Tensor]) -> list[Any]:
        parts: list[Any] = []

        def forward() -> Tensor:
            inputs = each(
                lambda x: x.to(self.dtype if x.is_floating_point() else x.dtype, copy=True),
                self.observations,
            )
            parts[:] = self._read(policy_in(self.net(inputs)))
            return parts[0].logits if isinstance(parts[0], _SOFT) else parts[0].mean

        with sdpa_kernel(SDPBackend.MATH):  # the other kernels can be differentiated only once
            swaps = list(zip(trainable(self.net), theta, strict=True))
            call_pure(self.net, forward, swaps, self.dtype)
        return parts

    def _read(self, found: Any) -> list[Any]:
        if isinstance(found, Tensor):
            if self.output == "probabilities":
                found = found.masked_fill(found == 0, 1).log().masked_fill(found == 0, -math.inf)
            found = [distributions.Categorical(logits=found)]
        parts, start = [], 0
        for part in found:
            while isinstance(part, distributions.Independent):
                part = part.base_dist
            if self.mask is not None:
                count, choices = math.prod(part.batch_shape[1:]), part.logits.shape[-1]
                allowed = self.mask[:, start : start + count, :choices].reshape(part.logits.shape)
                part = distributions.Categorical(logits=part.logits.where(allowed, -math.inf))
                start += count
            parts.append(part)
        return parts


def _by_row(terms: Any) -> Tensor:
    return torch.stack([term.reshape(len(term), -1).sum(1) for term in terms]).sum(0)


def _flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.to_dense().reshape(-1) for part in parts])
