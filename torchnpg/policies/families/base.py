"""What the Fisher matrix and the rollouts need to know of an action distribution.

A network maps θ to the parameters z [N, G, d] of N distributions, each a product of G independent
parts with d parameters. With J = ∂z/∂θ and M(z) a part's own Fisher matrix, eq. (14) is

    F = E Σ_parts JᵀM J,    M = Σ_k share_k · c_k c_kᵀ.

So Jᵀc_k is a row of F's factor, whatever the family. Actions are flat, [N, action entries], and
log-probabilities, entropies and KL divergences are [N, G], one for each part.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, distributions

import torchnpg._inputs.checks as check
from torchnpg._runtime.random import seeded
from torchnpg.policies.families.head import HEADS, ConstrainedHead, Head, argument_names

FAMILIES: dict[type, type["Family"]] = {}  # by torch distribution


class Factored(ABC):
    """A matrix M for each part, held as k rows. A subclass may replace a method by a faster one."""

    def __init__(self, z: Tensor) -> None:
        self.z = z

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.z[index])

    @abstractmethod
    def factor(self) -> Tensor:
        """Return the rows c, [N, G, k, d]. Unless `shares` is replaced, that is Lᵀ for M = L Lᵀ."""

    @cached_property
    def shares(self) -> Tensor:
        """The weight of each row, [N, G, k]."""
        return torch.ones_like(self._factor[..., 0])

    @property
    def log_shares(self) -> Tensor:
        return self.shares.log()

    def along(self, change: Tensor) -> Tensor:
        """Return cᵀ·change for each row, which maps [N, G, d] to [N, G, k]."""
        return (self._factor * change[:, :, None]).sum(-1)

    def pull(self, u: Tensor) -> Tensor:
        """Return Σ_k u_k c_k, which maps [N, G, k] to [N, G, d]."""
        return (self._factor * u[..., None]).sum(-2)

    @property
    def spare(self) -> Tensor:
        """A mask [N, G, k] of the redundant rows, which `reflect` turns into 0."""
        return torch.zeros_like(self.shares, dtype=torch.bool)

    def reflect(self, rows: Tensor) -> Tensor:
        """Apply to any [N, G, k, X] an orthogonal map that zeroes the redundant rows √share·c."""
        return rows

    @cached_property
    def _factor(self) -> Tensor:
        return self.factor()


class Family(Factored):
    """A family of action distributions, such as the Gaussians.

    A subclass names its torch `distribution`, and writes `parameters`, `factor` and `kl` in terms
    of `self.z`. Networks that return that distribution then work in `module_fisher`, in
    `NaturalGradient` and from rollouts. The other methods have defaults that go through torch.
    """

    distribution: ClassVar[Any]  # a torch distribution's class, or a tuple of them

    def __init_subclass__(cls) -> None:
        kinds = vars(cls).get("distribution", ())
        FAMILIES.update(dict.fromkeys(kinds if isinstance(kinds, tuple) else [kinds], cls))

    @staticmethod
    @abstractmethod
    def parameters(distribution: Any) -> Tensor:
        """Return z [*batch_shape, d] as a differentiable function of a torch distribution."""

    @abstractmethod
    def kl(self, other: Self) -> Tensor:
        """Return KL(self ‖ other), [N, G]."""

    @classmethod
    def of(cls, z: Tensor, mask: Tensor | None = None) -> Self:
        """Return the distributions for a network's output z, and a mask of the allowed actions."""
        if mask is not None:
            raise ValueError(f"a mask is for Categorical actions, but these are {cls.__name__}")
        return cls(z)

    @classmethod
    def head(cls, log_std: Tensor) -> Head:
        """Return the `Head` that makes a network of bare outputs a policy of this family."""
        return ConstrainedHead(log_std, _torch_class(cls))

    def to_distribution(self) -> distributions.Distribution:
        """Return the torch distribution with the batch shape [N, G]. It undoes `parameters`.

        By default each column of z must be one argument of the distribution, or its logarithm,
        logit or square. Which it is, is found by trying them.
        """
        kind = type(self)
        if kind in _INVERSES:
            return _INVERSES[kind](self.z)
        _INVERSES[kind] = _inverse_of_parameters(kind, self.z.detach())
        return self.to_distribution()

    def log_prob(self, actions: Tensor) -> Tensor:
        """Return log π of each part of the actions, [N, G]."""
        distribution = self.to_distribution()
        shape = distribution.batch_shape + distribution.event_shape
        return distribution.log_prob(actions.to(self.z).reshape(shape))

    def entropy(self) -> Tensor:
        """Return the entropy of each part, [N, G]. Raise NotImplementedError if it is not known."""
        return self.to_distribution().entropy()

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one action from each distribution, with this generator alone."""
        with seeded(int(rng.integers(2**63))):
            return self.to_distribution().sample().flatten(1).cpu().numpy()

    def mode(self) -> np.ndarray:
        """Return the likeliest actions, or the mean where there is no single likeliest one."""
        distribution = self.to_distribution()
        try:
            mode = distribution.mode
        except NotImplementedError:
            mode = distribution.mean
        if mode.isnan().any():
            mode = torch.where(mode.isnan(), distribution.mean, mode)
        return mode.detach().flatten(1).cpu().numpy()

    def scale(self) -> Tensor:
        """Return the standard deviation of each entry of the action."""
        return self.to_distribution().stddev.flatten(1)

    def marginal(self, entries: Tensor) -> distributions.Distribution:
        """Return the torch distribution of those entries of the action where a mask is True."""
        if self.z.shape[1] != len(entries):
            raise ValueError(f"{type(self).__name__} must define marginal() to leave out constants")
        return type(self)(self.z[:, entries]).to_distribution()

    def rescaled(self, offset: Tensor, unit: Tensor) -> distributions.Distribution | None:
        """Return the distribution of offset + unit·action [N, entries], if it is of this family."""
        return None

    def is_valid(self) -> Tensor:
        """Return a mask [N] of the rows of z that describe a distribution."""
        return self.z.isfinite().flatten(1).all(1)

    def taken(self, actions: Tensor) -> Tensor:
        """Return the u [N, G, k] for which `pull(u)` is these actions' score ∂ log π(a)/∂z."""
        with torch.enable_grad():
            z = self.z.detach().requires_grad_()
            (score,) = torch.autograd.grad(type(self)(z).log_prob(actions).sum(), z)
        return (torch.linalg.pinv(self._factor.mT) @ score[..., None])[..., 0]


def find_head(family: Any) -> Callable[[Tensor], Head]:
    """Return what makes the head for a name, a `Family`, a `Head`, or the import path of either."""
    if isinstance(family, str) and family in HEADS:
        return HEADS[family]
    if isinstance(family, str) and ("." in family or ":" in family):
        family = check.imported(family, "the family")
    if isinstance(family, type) and issubclass(family, Family):
        return family.head
    if isinstance(family, type) and issubclass(family, Head):
        return family
    raise ValueError(
        f"family must be one of {', '.join(sorted(HEADS))}, or a subclass of Family or Head, or "
        f"its import path; got {family!r}"
    )


Inverse = Callable[[Tensor], distributions.Distribution]
_INVERSES: dict[type, Inverse] = {}
_LINKS = (torch.clone, torch.exp, torch.sigmoid, torch.sqrt)


def _torch_class(family: type[Family]) -> Any:
    kinds = family.distribution
    return kinds[0] if isinstance(kinds, tuple) else kinds


def _inverse_of_parameters(family: type[Family], z: Tensor) -> Inverse:
    """Return a function from z to the torch distribution, verified by `family.parameters`."""
    # At z itself two columns may be equal, or 0, and then a wrong inverse would pass too.
    shift = torch.linspace(0.01, 0.02, z.shape[-1]).to(z)
    for inverse in _candidate_inverses(_torch_class(family), z.shape[-1]):
        try:
            if all(torch.allclose(family.parameters(inverse(x)), x) for x in (z, z + shift)):
                return inverse
        except (TypeError, ValueError, RuntimeError):
            continue
    raise ValueError(
        f"{family.__name__} must define to_distribution(), which returns the torch distribution "
        "whose `parameters` are self.z: the columns of z are not simply its arguments"
    )


def _candidate_inverses(kind: Any, columns: int) -> Iterator[Inverse]:
    def inverse(names: tuple[str, ...], links: tuple[Any, ...]) -> Inverse:
        def build(z: Tensor) -> distributions.Distribution:
            pieces = z.unbind(-1) if len(names) == columns else [z]
            arguments = {
                name: link(piece) for name, link, piece in zip(names, links, pieces, strict=True)
            }
            return kind(**arguments, validate_args=False)

        return build

    names = argument_names(kind)
    if len(names) in (1, columns) and len(names) <= 4:
        for order in itertools.permutations(names):
            for links in itertools.product(_LINKS, repeat=len(names)):
                yield inverse(order, links)
