"""The explicit Fisher matrix of any policy, from per-state Jacobians taken in chunks."""

import math

from torch import Tensor

from torchnpg._runtime.modes import tracked
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.base import spectrum_of
from torchnpg.fisher_matrix.factor import Factor, Rows
from torchnpg.fisher_matrix.jacobians import Logits
from torchnpg.fisher_matrix.linearization import OnceDifferentiable
from torchnpg.fisher_matrix.matrix_free import MatrixFreeFisher
from torchnpg.fisher_matrix.pairs import Pairs
from torchnpg.fisher_matrix.perceptron import Perceptron

_SCORE_ENTRIES = 2**25  # 256 MB: the largest score matrix that is kept whole
_CHUNK_ENTRIES = 2**22
_TILE = 224  # rows of F in one matrix product


class ExplicitFisher(MatrixFreeFisher):
    """F through its stored score matrix Ψ, from which F itself is formed on demand.

    Ψ is formed once a solver is going to iterate on it. A single product does without. So does a
    network whose form was left to us, if products through it cost less: `form` then says so.
    """

    form = "explicit"
    offers = frozenset({"scores", "matrix"})
    _scores: Tensor | None = None

    @staticmethod
    def fits(pairs: Pairs, logits: Logits) -> bool:
        return pairs.pi.numel() * logits.size <= _SCORE_ENTRIES

    def cost(self, products: float) -> float:
        stored = self._stored_cost(products)
        optional = self.form_is_free and self.logits.features is None
        return min(stored, super().cost(products)) if optional else stored

    def _stored_cost(self, products: float) -> float:
        return costs.by_scores(self.pairs.pi.shape, self.shape[0], products)

    def dense_cost(self, products: float) -> float:
        N, K = self.pairs.pi.shape
        # A compact perceptron sums over a state's K pairs before it forms F.
        by_layers = isinstance(self._jacobian, Perceptron) and self._jacobian.is_compact
        return costs.by_matrix((N, 2 + K // 10 if by_layers else K), self.shape[0], products)

    def store(self, products: float = math.inf) -> None:
        if self.cost(products) < self._stored_cost(products):
            self.form = MatrixFreeFisher.form
        else:
            self.form = ExplicitFisher.form
            self._keep()

    @tracked
    def _keep(self) -> None:
        if self._scores is None:
            scores = self.pairs.pi.new_zeros((*self.pairs.pi.shape, self.shape[0]))
            for states in self._chunks(self.pairs.allowed.any(1)):
                scores[states] = self.logits.pull_back(states, self.pairs.vectors(states))
            self._scores = scores.flatten(0, 1)

    def _chunks(self, wanted: Tensor) -> list[Tensor]:
        K = self.pairs.pi.shape[1]
        D = self.pairs.family.z[0].numel()
        length = max(1, _CHUNK_ENTRIES // (K * max(D, self.shape[0])))
        return list(wanted.nonzero()[:, 0].split(length)) if wanted.any() else []

    def scores_times(self, vector: Tensor) -> Tensor:
        if self._scores is not None:
            return (self._scores @ vector).view(self.pairs.pi.shape)
        try:
            return super().scores_times(vector)
        except OnceDifferentiable:
            ExplicitFisher._keep(self)
            return self.scores_times(vector)

    def times_scores(self, weights: Tensor) -> Tensor:
        if self._scores is None:
            return super().times_scores(weights)
        return weights.reshape(-1) @ self._scores

    @tracked
    def _dense(self) -> Tensor:
        F = self.pairs.pi.new_zeros(self.shape)
        tiles = [slice(start, start + _TILE) for start in range(0, len(F), _TILE)]
        perceptron = Perceptron.of(self.logits)
        for states in self._chunks(self.pairs.counted):
            vectors = Rows(self.pairs, states).vectors().transpose(0, 1)
            if perceptron and perceptron.is_compact:
                perceptron.add_gram(F, states, vectors)
                continue
            factor = self.logits.pull_back(states, vectors).flatten(0, 1)
            for tile in tiles:  # F is symmetric, so only the tiles of its upper triangle
                F[tile, tile.start :].addmm_(factor[:, tile].T, factor[:, tile.start :])
        for tile in tiles:
            F[tile.stop :, tile] = F[tile, tile.stop :].T
            F[tile, tile] = F[tile, tile].triu() + F[tile, tile].triu(1).T
        return F

    @tracked
    def _eigenvalues(self) -> Tensor:
        rows = Rows(self.pairs)
        if not 0 < rows.count < self.shape[0]:
            return spectrum_of(self.to_dense())
        return spectrum_of(Factor.of(self.logits, rows).kernel())  # BBᵀ has BᵀB's spectrum

    @property
    def spectrum_cost(self) -> float:
        small, large = sorted((self.pairs.pi.numel(), self.shape[0]))
        return small**2 * large / 2


class LogLinearFisher(ExplicitFisher):
    """The explicit F of a log-linear policy.

    The default solver has the core form F from `pairs` and the features. The stored scores serve
    `Step.fisher`, the checks and the other solvers.
    """

    offers = ExplicitFisher.offers | {"log-linear"}


class AccumulatedFisher(ExplicitFisher):
    """F as a stored matrix, for so many states that the score matrix Ψ is too large to keep."""

    offers = frozenset({"matrix"})
    multiplies_by_matrix = True
    _matrix: Tensor | None = None

    def _stored_cost(self, products: float) -> float:
        return costs.by_matrix(self.pairs.pi.shape, self.shape[0], products)

    def _keep(self) -> None:
        if self._matrix is None:
            self._matrix = self.to_dense()

    def times(self, vector: Tensor) -> Tensor:
        return super().times(vector) if self._matrix is None else self._matrix @ vector

    def _eigenvalues(self) -> Tensor:
        return spectrum_of(self.to_dense() if self._matrix is None else self._matrix)

    @property
    def spectrum_cost(self) -> float:
        return self.shape[0] ** 3
