"""The operations on F that a solver may use, whatever form F is stored in.

Each of N states adds K rows Jᵀc to a matrix Ψ [N·K, P], where J is the network's Jacobian and the
vectors c factor the action distribution's own Fisher matrix. With the rows' weights ν [N, K],

    F = Ψᵀ diag(ν) Ψ,  eq. (14),    and    ∇V_τ = Ψᵀ diag(ν) A_τ / (1 − γ),  eq. (90).

A *pair* is a state and one of its K rows. For a softmax that is an action, Ψ holds the scores
∇_θ log π(a|s), and in an MDP ν = d_ρ^π·π. For a sampled F, ν is the frequency of each pair among
the samples. A *target* is a table [N, K] in the place of A_τ/(1 − γ).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._random import probe
from torchnpg.fisher import costs
from torchnpg.fisher.jacobians import Logits
from torchnpg.policies.families import Factored

_TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class Pairs:
    """The pairs that eq. (14) averages over, with their weights ν = weights·shares.

    If actions were sampled, ν = weights·chosen.

    Attributes:
        visited: [N], the states whose weight is positive in exact arithmetic.
        chosen: the frequency of each pair within its state, if actions were sampled.
        exact_log_weights: returns log(weights), if small weights have lost their digits.
    """

    family: Factored
    weights: Tensor
    visited: Tensor
    chosen: Tensor | None = None
    exact_log_weights: Callable[[], Tensor] | None = None

    @property
    def sampled(self) -> bool:
        return self.chosen is not None

    @cached_property
    def pi(self) -> Tensor:
        """The family's shares [N, K], which for a softmax are π."""
        return self.family.shares.flatten(1)

    @cached_property
    def log_pi(self) -> Tensor:
        return self.family.log_shares.flatten(1)

    @cached_property
    def allowed(self) -> Tensor:
        return self.log_pi > -math.inf

    @cached_property
    def support(self) -> Tensor:
        """True where ν > 0 in exact arithmetic, even if the computed ν has underflowed."""
        return (self.allowed if self.chosen is None else self.chosen > 0) & self.visited[:, None]

    @cached_property
    def nu(self) -> Tensor:
        return self.weights[:, None] * (self.pi if self.chosen is None else self.chosen)

    @cached_property
    def log_nu(self) -> Tensor:
        """log ν, in which a weight that has underflowed counts as the least positive float."""
        log_share = self.log_pi if self.chosen is None else self.chosen.log()
        return self.weights.clamp(min=_TINY).mul_(self.visited).log_().unsqueeze(1) + log_share

    @cached_property
    def counted(self) -> Tensor:
        """True for the states [N] that add to F. A state with a single action has a score of 0."""
        return self.support.any(1) & (self.allowed & ~self.family.spare.flatten(1)).any(1)

    @cached_property
    def span(self) -> float:
        """log(largest ν / least ν) over the counted states, which says how saturated π is."""
        logs = self.log_nu[self.support & self.counted[:, None]]
        return (logs.max() - logs.min()).item() if len(logs) else 0.0

    def along(self, change: Tensor) -> Tensor:
        """Return cᵀ·change for each pair, for a change [N, D] of the network's output."""
        return self.family.along(change.reshape(self.family.z.shape)).flatten(1)

    def pull(self, u: Tensor) -> Tensor:
        """Return Σ u·c in each state, which maps [N, K] to [N, D]."""
        return self.family.pull(u.reshape(self.family.shares.shape)).flatten(1)

    def vectors(self, states: Tensor) -> Tensor:
        """Return the rows c of these states, [n, K, D]. Independent parts are diagonal blocks."""
        blocks = self.family[states].factor().permute(0, 2, 3, 1)
        return torch.diag_embed(blocks, dim1=1, dim2=3).flatten(3).flatten(1, 2)


class Operator(ABC):
    """F as a linear map on flat vectors, over the trainable parameters in `parameters()` order."""

    form: str
    # What a solver can count on: "scores", if products with Ψ cost no more than those with F;
    # "blocks", if F is block diagonal and `blocks()` gives them; "matrix", if `to_dense` is cheap.
    offers: frozenset[str]
    form_is_free = False  # True for form="auto", where a solver may bypass the stored form

    def __init__(self, pairs: Pairs, logits: Logits) -> None:
        self.pairs = pairs
        self.logits = logits
        self.shape = (logits.size, logits.size)

    @property
    def factored(self) -> bool:
        """Whether products with the score matrix Ψ cost no more than products with F."""
        return "scores" in self.offers

    @abstractmethod
    def scores_times(self, vector: Tensor) -> Tensor:
        """Return Ψ v [N, K] for a float64 v [P]. For a softmax, that is log π's change along v."""

    @abstractmethod
    def times_scores(self, weights: Tensor) -> Tensor:
        """Return Ψᵀ u [P] for u [N, K]."""

    def times(self, vector: Tensor) -> Tensor:
        """Return F v, with F as in eq. (14)."""
        return self.times_scores(self.pairs.nu * self.scores_times(vector))

    def gradient(self, target: Tensor) -> Tensor:
        """Return Σ ν ψ·target, which is the policy gradient of eq. (90)."""
        return self.times_scores(self.pairs.nu * target)

    def curvature(self, vector: Tensor) -> float:
        """Return vᵀF v."""
        return (self.pairs.nu * self.scores_times(vector).square()).sum().item()

    def store(self, products: float = math.inf) -> None:  # noqa: B027
        """Precompute what this form of F keeps, since about this many products will follow."""

    def cost(self, products: float) -> float:
        """Return the estimated seconds that `store` and this many products take."""
        return products * costs.product(self.pairs.pi.shape, self.shape[0])

    def dense_cost(self, products: float) -> float:
        """Return the estimated seconds of `to_dense` and of this many products with its result."""
        return costs.by_matrix(self.pairs.pi.shape, self.shape[0], products)

    def blocks(self) -> Iterator[Any]:
        raise NotImplementedError(f"the {self.form} form does not offer blocks")

    def to_dense(self) -> Tensor:
        """Return F as a matrix [P, P]."""
        self.require_dense()
        return self._dense()

    def require_dense(self) -> None:
        size = self.shape[0]
        what = f"a dense Fisher matrix of {size:,} parameters"
        check.require_memory(16 * size**2, what, "Use the matrix_free form, or `F @ vector`.")

    def _dense(self) -> Tensor:
        identity = torch.eye(self.shape[0], dtype=torch.float64, device=self.pairs.pi.device)
        return torch.stack([self.times(column) for column in identity])

    def norm_estimate(self, weights: Tensor) -> float:
        """Estimate the Frobenius norm of diag(weights)·Ψ from its product with a random vector."""
        return (weights * self.scores_times(probe(self.shape[:1], weights.device))).norm().item()

    @cached_property
    def trace_estimate(self) -> float:
        return self.norm_estimate(self.pairs.nu.sqrt()) ** 2
