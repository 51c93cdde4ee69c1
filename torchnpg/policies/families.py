"""Families of action distributions: all that the Fisher matrix needs to know of a policy's head.

A network maps θ to the parameters z [N, G, d] of N distributions, each a product of G independent
parts with d parameters. With J = ∂z/∂θ and M(z) a part's own Fisher matrix, eq. (14) is

    F = E Σ_parts JᵀM J,    M = Σ_k share_k · c_k c_kᵀ.

So Jᵀc_k is a row of F's factor, whatever the family. Actions are [N, G], and so is what each method
gives for each part.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid, pad

from torchnpg.values import log_domain

_FAMILIES: dict[type, type["Family"]] = {}


class Factored(ABC):
    """A matrix M for each part, as k rows. The other methods may be replaced by faster equals."""

    def __init__(self, z: Tensor) -> None:
        self.z = z

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.z[index])

    @abstractmethod
    def factor(self) -> Tensor:
        """The rows c, [N, G, k, d]. Unless `shares` is replaced, it is Lᵀ for M = L Lᵀ."""

    @cached_property
    def shares(self) -> Tensor:
        """The weight of each row, [N, G, k]."""
        return torch.ones_like(self._factor[..., 0])

    @property
    def log_shares(self) -> Tensor:
        return self.shares.log()

    def along(self, change: Tensor) -> Tensor:
        """cᵀ·change for each row: [N, G, d] → [N, G, k]."""
        return (self._factor * change[:, :, None]).sum(-1)

    def pull(self, u: Tensor) -> Tensor:
        """Σ_k u_k c_k: [N, G, k] → [N, G, d]."""
        return (self._factor * u[..., None]).sum(-2)

    @property
    def spare(self) -> Tensor:
        """[N, G, k], True for the rows that `reflect` turns into 0."""
        return torch.zeros_like(self.shares, dtype=torch.bool)

    def reflect(self, rows: Tensor) -> Tensor:
        """An orthogonal map of the rows √share·c, applied to any [N, G, k, X]."""
        return rows

    @cached_property
    def _factor(self) -> Tensor:
        return self.factor()


class Family(Factored):
    """Subclass it, and `module_fisher` takes networks that return that `distribution`.

    A subclass writes `parameters`, `factor` and `kl`, in terms of `self.z`.
    """

    distribution: ClassVar[type | tuple[type, ...]]

    def __init_subclass__(cls) -> None:
        own = vars(cls).get("distribution", ())
        _FAMILIES.update(dict.fromkeys(own if isinstance(own, tuple) else [own], cls))

    @staticmethod
    @abstractmethod
    def parameters(distribution: Any) -> Tensor:
        """z as a differentiable function of a torch distribution: [*batch_shape, d]."""

    @abstractmethod
    def kl(self, other: Self) -> Tensor:
        """KL(self ‖ other)."""

    @classmethod
    def of(cls, z: Tensor, mask: Tensor | None = None) -> Self:
        """From what a network gives."""
        if mask is not None:
            raise ValueError(f"a mask is for Categorical actions, but these are {cls.__name__}")
        return cls(z)

    def taken(self, actions: Tensor) -> Tensor:
        """The u [N, G, k] for which `pull(u)` is the score ∂ log π(a)/∂z."""
        raise ValueError(f"the family {type(self).__name__} must define taken() to read actions")


class Samplable(Family):
    """What training from rollouts needs too."""

    @abstractmethod
    def log_prob(self, actions: Tensor) -> Tensor: ...

    @abstractmethod
    def entropy(self) -> Tensor: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator | None) -> np.ndarray:
        """Actions; without a generator, the likeliest."""


class Categorical(Samplable):
    """z is log π, with -inf where masked. M = diag π − ππᵀ: the rows e_a − π, with shares π.

    The shares are known as logarithms, and 1 − π is always summed from the other actions. That
    keeps the digits of a saturated softmax.
    """

    distribution = distributions.Categorical, distributions.OneHotCategorical

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return distribution.logits

    @classmethod
    def of(cls, z: Tensor, mask: Tensor | None = None) -> Self:
        return cls(log_domain.log_softmax(z if mask is None else torch.where(mask, z, -math.inf)))

    def factor(self) -> Tensor:
        rows = -self.shares[:, :, None, :] * (self.z > -math.inf)[..., None]
        diagonal = rows.diagonal(dim1=2, dim2=3).zero_()
        diagonal -= rows.sum(3)
        return rows

    def kl(self, other: Self) -> Tensor:
        return log_domain.kl(self.z, other.z)

    @cached_property
    def shares(self) -> Tensor:
        return log_domain.probabilities(self.z)

    @property
    def log_shares(self) -> Tensor:
        return self.z

    def along(self, change: Tensor) -> Tensor:
        change = change - change.gather(2, self._likeliest)
        return change.sub_((self.shares * change).sum(2, keepdim=True))

    def pull(self, u: Tensor) -> Tensor:
        u = torch.addcmul(u, self.shares, u.sum(2, keepdim=True), value=-1)
        u.scatter_(2, self._likeliest, 0.0)
        return u.scatter_(2, self._likeliest, -u.sum(2, keepdim=True))

    @property
    def spare(self) -> Tensor:
        return super().spare.scatter_(2, self._likeliest, True)

    def reflect(self, rows: Tensor) -> Tensor:
        """The rows sum to 0 with the weights √π. Householder's reflection turns that sum into the
        likeliest action's row."""
        root, likeliest = self.shares.sqrt()[..., None], self._likeliest[..., None]
        pivot = rows.take_along_dim(likeliest, 2) + (root * rows).sum(2, keepdim=True)
        return rows - root / (1 + root.gather(2, likeliest)) * pivot

    def taken(self, actions: Tensor) -> Tensor:
        return (actions[..., None] == torch.arange(self.z.shape[2]).to(actions)).to(self.z.dtype)

    def log_prob(self, actions: Tensor) -> Tensor:
        return self.z.gather(2, actions.long()[..., None])[..., 0]

    def entropy(self) -> Tensor:
        return log_domain.entropy(self.z)

    def draw(self, rng: np.random.Generator | None) -> np.ndarray:
        """By the Gumbel-max trick, which cannot pick an action of probability 0."""
        log_pi = self.z.cpu().numpy()
        return (log_pi if rng is None else log_pi + rng.gumbel(size=log_pi.shape)).argmax(2)

    @cached_property
    def _likeliest(self) -> Tensor:
        return self.z.argmax(2, keepdim=True)


class Bernoulli(Samplable):
    """z is the logit of p, and M = p(1 − p)."""

    distribution = distributions.Bernoulli

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return distribution.logits[..., None]

    def factor(self) -> Tensor:
        return (self._log_both.sum(2) / 2).exp()[..., None, None]

    def kl(self, other: Self) -> Tensor:
        return log_domain.kl(self._log_both, other._log_both)

    def taken(self, actions: Tensor) -> Tensor:
        sign = (2 * actions - 1)[..., None]
        return sign * (-sign * self.z / 2).exp()  # (a − p)/√(p(1 − p))

    def log_prob(self, actions: Tensor) -> Tensor:
        return logsigmoid((2 * actions - 1) * self.z[..., 0])

    def entropy(self) -> Tensor:
        return log_domain.entropy(self._log_both)

    def draw(self, rng: np.random.Generator | None) -> np.ndarray:
        z = self.z[..., 0].cpu().numpy()
        return ((z if rng is None else z + rng.logistic(size=z.shape)) > 0).astype(np.int64)

    @property
    def _log_both(self) -> Tensor:
        return logsigmoid(torch.cat([-self.z, self.z], 2))


class Normal(Samplable):
    """z is (μ, log σ), and M = diag(σ⁻², 2)."""

    distribution = distributions.Normal

    @staticmethod
    def parameters(distribution: Any) -> Tensor:
        return torch.stack([distribution.loc, distribution.scale.log()], -1)

    def factor(self) -> Tensor:
        return torch.diag_embed(pad((-self.z[..., 1:]).exp(), (0, 1), value=math.sqrt(2)))

    def kl(self, other: Self) -> Tensor:
        shrink = self.z[..., 1] - other.z[..., 1]
        return (other._standard(self.z[..., 0]) ** 2 + (2 * shrink).expm1()) / 2 - shrink

    def taken(self, actions: Tensor) -> Tensor:
        noise = self._standard(actions)
        return torch.stack([noise, (noise**2 - 1) / math.sqrt(2)], 2)

    def log_prob(self, actions: Tensor) -> Tensor:
        return -(self._standard(actions) ** 2 + math.log(2 * math.pi)) / 2 - self.z[..., 1]

    def entropy(self) -> Tensor:
        return self.z[..., 1] + (1 + math.log(2 * math.pi)) / 2

    def draw(self, rng: np.random.Generator | None) -> np.ndarray:
        z = self.z.cpu().numpy()
        noise = 0.0 if rng is None else rng.standard_normal(z.shape[:2])
        return z[..., 0] + np.exp(z[..., 1]) * noise

    def _standard(self, x: Tensor) -> Tensor:
        return (x - self.z[..., 0]) / self.z[..., 1].exp()


def parameters_of(parts: list[distributions.Distribution]) -> tuple[type[Family], Tensor]:
    """The family and z [N, G, d] of a product of torch distributions.

    Batch dimensions past the first are independent parts, with or without `Independent`. A
    Categorical with fewer actions than another is filled up with masked ones.
    """
    families, found = [], []
    for part in parts:
        while isinstance(part, distributions.Independent):
            part = part.base_dist
        family = next((_FAMILIES[kind] for kind in type(part).__mro__ if kind in _FAMILIES), None)
        if family is None:
            raise ValueError(
                f"net returns a {type(part).__name__}, which is of no known action family. Those "
                f"are {', '.join(kind.__name__ for kind in _FAMILIES)}, and Independent of each. "
                "To add one, subclass torchnpg.Family"
            )
        z = torch.atleast_2d(family.parameters(part))
        families.append(family)
        found.append(z.reshape(len(z), -1, z.shape[-1]))
    if len(set(families)) > 1:
        names = " and ".join(dict.fromkeys(family.__name__ for family in families))
        raise ValueError(f"the parts of an action must be of one family, but net returns {names}")
    return families[0], found[0] if len(found) == 1 else padded(found)


def padded(parts: list[Tensor]) -> Tensor:
    """Logits [N, Gᵢ, Aᵢ] side by side, with -inf where a part has fewer actions than the most."""
    most = max(z.shape[2] for z in parts)
    return torch.cat([pad(z, (0, most - z.shape[2]), value=-math.inf) for z in parts], 1)
