"""The explicit Fisher matrix of a tabular policy: one A×A block for each state.

Row i of a state's part of F w = ∇V is a sum over its actions b, by eqs. (14) and (90):

    Σ_b ν_b ψ_b[i] (ψ_bᵀw) = Σ_b ν_b ψ_b[i] y_b,    y = A_τ/(1−γ).

The factors ν_b ψ_b[i] are formed as logarithms, and each row's scale is taken out before they are
exponentiated. So a row survives even where ν is far below the smallest float.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from torchnpg._modes import tracked
from torchnpg.fisher.base import Fisher, spectrum_of
from torchnpg.fisher.solvers.blocks import Blocks
from torchnpg.values.log_domain import deviation, finite, probabilities

_CHUNK_ENTRIES = 2**17  # blocks are formed and solved a megabyte at a time, to stay in cache
_STORED_ENTRIES = 2**25


class BlockFisher(Fisher):
    form = "explicit blocks"
    offers = frozenset({"scores", "blocks"})
    _stored: list[Blocks] | None = None

    def blocks(self) -> Iterator[Blocks]:
        """Yield F's blocks, a chunk of states at a time, for every product and solve."""
        if self._stored is not None:
            return iter(self._stored)
        S, A = self.pairs.pi.shape
        length = max(1, _CHUNK_ENTRIES // A**2)
        if length >= S:
            self._stored = [self._form(slice(None))]
            return iter(self._stored)
        return (self._form(slice(start, start + length)) for start in range(0, S, length))

    def store(self, products: float = math.inf) -> None:
        if self.pairs.pi.numel() * self.pairs.pi.shape[1] <= _STORED_ENTRIES:
            self._stored = list(self.blocks())

    def _form(self, states: slice) -> Blocks:
        log_nu = self.pairs.log_nu[states]
        log_pi = self.pairs.log_pi[states]
        with torch.inference_mode():  # cheaper calls; autograd could not use what is made here
            sign, log_size = log_scores(log_pi)  # [n, b, i]
            terms = log_nu.unsqueeze(2) + log_size
            # A scale of at least the row's own ν leaves few distinct singular values, for CG.
            log_scale = finite(torch.maximum(terms.amax(1), log_nu))
            weighted = probabilities(terms.sub_(log_scale.unsqueeze(1)))
            scores = probabilities(log_size)
        weighted = (weighted * sign).mT  # [n, i, b]
        scores = scores * sign  # [n, b, i]
        return Blocks(states, log_scale, weighted.bmm(scores), weighted, scores)

    def times(self, vector: Tensor) -> Tensor:
        v = vector.view(*self.pairs.pi.shape, 1)
        products = [b.scale * (b.matrix @ v[b.states])[..., 0] for b in self.blocks()]
        return torch.cat(products).view(-1)

    def gradient(self, target: Tensor) -> Tensor:
        return torch.cat([b.scale * b.right_side(target) for b in self.blocks()]).view(-1)

    def scores_times(self, vector: Tensor) -> Tensor:
        return deviation(vector.view(self.pairs.pi.shape), self.pairs.pi)

    def times_scores(self, weights: Tensor) -> Tensor:
        return (weights - self.pairs.pi * weights.sum(1, keepdim=True)).reshape(-1)

    def _dense(self) -> Tensor:
        return torch.block_diag(*torch.cat([_unscaled(b) for b in self.blocks()]))

    def _eigenvalues(self) -> Tensor:
        return torch.cat([spectrum_of(_unscaled(b)) for b in self.blocks()]).view(-1)

    @property
    def spectrum_cost(self) -> float:
        S, A = self.pairs.pi.shape
        return S * (A**3 + 2000 * A)


def log_scores(log_pi: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores ψ_b = e_b − π of eq. (91), as signs [b, i] and log sizes [n, b, i]."""
    diagonal, signs = _pattern(log_pi.shape[1], log_pi.device)
    likeliest = log_pi.argmax(1, keepdim=True)
    others = log_pi.scatter(1, likeliest, -math.inf)
    rest = others.logsumexp(1, keepdim=True)  # 1 − π as π → 1
    log_complement = probabilities(others).neg_().log1p_().scatter_(1, likeliest, rest)
    return signs, torch.where(diagonal, log_complement.unsqueeze(1), log_pi.unsqueeze(1))


@lru_cache(4)
@tracked
def _pattern(actions: int, device: torch.device) -> tuple[Tensor, Tensor]:
    diagonal = torch.eye(actions, dtype=torch.bool, device=device)
    return diagonal, 2 * diagonal.double() - 1


def _unscaled(blocks: Blocks) -> Tensor:
    F = blocks.scale[:, :, None] * blocks.matrix
    return (F + F.mT) / 2  # the two triangles were rounded on different scales
