"""F†g for a log-linear policy whose weights span more orders than float64 has digits.

Over pairs of actions, F = Σ_s Σ_{a<b} d π_a π_b (φ_a − φ_b)(φ_a − φ_b)ᵀ, and g is the same sum with
y_a − y_b as the last factor. These rows do not depend on π, and their weights are known as logs.

A heavy direction would hide a light one in every row of F. So the system is written in a basis
that is built from the heaviest rows first, in which a row has exact zeros beyond the directions
that span it (Hough and Vavasis's complete orthogonal decomposition, 1997). There each equation can
be divided by the weight of its own direction, and the result is well conditioned.
"""

import math

import torch
from torch import Tensor

from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers.result import CGResult, relative_size
from torchnpg.functional.softmax import probabilities

_SPANNED = 1e-11  # what is left of a unit row below this is rounding, and counts as 0
_INDEPENDENT = 1e-6  # a direction made from less of its row than this is known too roughly
_THRESHOLD = math.log(100)  # a pivot may be this much lighter than the heaviest
_APART = 1000.0  # the widest gap between consecutive log weights that `_narrowed` keeps
_MOST_ENTRIES = 2**26
_MOST_FEATURES = 2048


def applies(F: Operator) -> bool:
    """Return whether F is that of a log-linear policy which is small enough for this method."""
    A = F.pairs.pi.shape[1]
    size = F.shape[0]
    entries = int(F.pairs.counted.sum()) * A * (A - 1) // 2 * size
    linear = F.logits.features is not None and not F.pairs.sampled
    return linear and entries <= _MOST_ENTRIES and size <= _MOST_FEATURES


def fit(F: Operator, target: Tensor) -> CGResult:
    return weighted_fit(*_action_differences(F, target))


def weighted_fit(rows: Tensor, log_weights: Tensor, b: Tensor) -> CGResult:
    """Return the w of least norm that minimises Σ weight·(row·w − b)², for rows [n, P]."""
    lengths = rows.norm(dim=1)
    kept = lengths > 0
    if not kept.all():
        rows = rows[kept]
        log_weights = log_weights[kept]
        b = b[kept]
        lengths = lengths[kept]
    rows = rows / lengths[:, None]
    log_weights = log_weights + 2 * lengths.log()
    b = b / lengths
    if len(rows) == 0 or not log_weights.isfinite().all():
        status = "unverified" if len(rows) else "converged"
        return CGResult(rows.new_zeros(rows.shape[1]), status, 0, float(len(rows) > 0), "graded")
    log_weights = _narrowed(log_weights)
    span = _span(rows)
    if span is not None:
        rows = rows @ span.T
    basis, log_pivots, independence = _basis(rows, log_weights)
    coordinates = rows @ basis.T
    tails = coordinates.square().flip(1).cumsum(1).flip(1)
    coordinates.masked_fill_(tails <= _SPANNED**2, 0.0)
    # Beside an exact 0 the exponent may be anything, so it is kept from overflowing.
    weighted = (
        probabilities((log_weights[:, None] - log_pivots).clamp_(max=200)).mul_(coordinates).T
    )
    *factors, _ = torch.linalg.lu_factor_ex(weighted @ coordinates)  # if singular, x shows it
    x = rows.new_zeros(len(basis))
    residual = right_side = weighted @ b
    sizes = []
    for _ in range(3):  # with refinements, the last of which measures the error
        change = torch.linalg.lu_solve(*factors, residual[:, None])[:, 0]
        x = x + change
        residual = weighted @ (b - coordinates @ x)
        sizes.append(relative_size(residual, right_side))
    verified = independence >= _INDEPENDENT and change.norm() <= 1e-9 * x.norm()
    w = x @ basis if span is None else x @ basis @ span
    status = "converged" if verified else "unverified"
    return CGResult(w, status, len(sizes), sizes[-1], "graded", residuals=tuple(sizes))


def _action_differences(F: Operator, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows φ_a − φ_b, with their log weights and their targets."""
    pairs = F.pairs
    features = F.logits.features
    assert features is not None
    state, a, b = (pairs.support[:, :, None] & pairs.support[:, None]).triu(1).nonzero().T
    log_weights = pairs.log_weights[state] + pairs.log_pi[state, a] + pairs.log_pi[state, b]
    return (
        features[state, a].sub_(features[state, b]),
        log_weights,
        target[state, a] - target[state, b],
    )


def _narrowed(log_weights: Tensor) -> Tensor:
    """Return log weights in the same order, with no gap between them wider than `_APART`.

    A row that is so much lighter counts for nothing beside the heavier ones either way, and logs
    such as −1e20 have no digits left to add to.
    """
    if log_weights.min() > -_APART * len(log_weights):
        return log_weights
    ordered, order = log_weights.sort(descending=True, stable=True)
    gaps = ordered.diff(prepend=ordered[:1]).clamp_(min=-_APART)
    return torch.empty_like(ordered).scatter_(0, order, gaps.cumsum(0))


def _span(rows: Tensor) -> Tensor | None:
    """Return an orthonormal basis of F's range, or None if that is the whole space.

    It is found without the weights, so that the rounding of nearly parallel heavy rows is not taken
    for new directions.
    """
    squares = torch.linalg.eigvalsh(rows.T @ rows)
    if squares[0] > 1e-10 * squares[-1]:
        return None
    _, sizes, directions = torch.linalg.svd(torch.linalg.qr(rows, mode="r").R, full_matrices=False)
    return directions[sizes > _SPANNED]


def _basis(rows: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, float]:
    """Orthogonalise the rows by Gram–Schmidt, pivoting on weight·‖what is left of the row‖².

    Returns the basis [rank, P], the logs of those pivots, and the least length that a pivot's row
    had left. Pivots are taken from the heaviest rows while no other row could be much heavier, so
    that the others are brought up to date by a few matrix products.
    """
    size = rows.shape[1]
    basis = rows.new_empty((size, size))
    log_pivots = []
    independence = 1.0
    remainders = rows
    keys = log_weights
    rank = 0
    while len(remainders) and rank < size:
        order = keys.argsort(descending=True, stable=True)
        batch = max(512, 2 * size)
        rank_before = rank
        least_key = keys[order[batch]].item() - _THRESHOLD if len(order) > batch else -math.inf
        heaviest, heaviest_weights = remainders[order[:batch]], log_weights[order[:batch]]
        while rank < size:
            lengths = heaviest.norm(dim=1)
            log_lengths = torch.threshold(lengths, _SPANNED, 0.0).log()
            key, best = (heaviest_weights + 2 * log_lengths).max(0)
            if not key > least_key:
                break
            direction = heaviest[best] - heaviest[best] @ basis[:rank].T @ basis[:rank]
            basis[rank] = direction / direction.norm()
            heaviest.addr_(heaviest @ basis[rank], basis[rank], alpha=-1)
            log_pivots.append(key)
            independence = min(independence, lengths[best].item())
            rank += 1
        if rank < size:
            remainders = torch.addmm(
                remainders,
                remainders @ basis[rank_before:rank].T,
                basis[rank_before:rank],
                alpha=-1,
            )
            lengths = remainders.norm(dim=1)
            alive = lengths > _SPANNED
            remainders, log_weights = remainders[alive], log_weights[alive]
            keys = log_weights + 2 * lengths[alive].log()
    return basis[:rank], torch.stack(log_pivots), independence
