"""The operations on F that a solver may use, whatever form F is stored in.

`pairs.py` defines the scores Ψ, the weights ν and a target.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._runtime.random import probe
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.jacobians import Logits
from torchnpg.fisher_matrix.pairs import Pairs


@dataclass(eq=False, repr=False)
class Operator(ABC):
    """F as a linear map on flat vectors, over the trainable parameters in `parameters()` order."""

    pairs: Pairs
    logits: Logits

    form = ""
    # What a solver can count on: "scores", if products with Ψ cost no more than those with F;
    # "blocks", if F is block diagonal and `blocks()` gives them; "matrix", if `to_dense` is cheap;
    # "log-linear", if the policy is, and both its scores and F are small enough to form.
    offers = frozenset[str]()
    multiplies_by_matrix = False  # whether `times` uses F's entries, once `store` has been called
    form_is_free = False  # True for form="auto", where a solver may bypass the stored form

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.logits.size, self.logits.size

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
