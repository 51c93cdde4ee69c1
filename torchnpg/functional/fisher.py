"""The scores, the Fisher matrix, the policy gradient, and the natural gradient F†∇V_τ(ρ).

The score of a state-action pair is ψ = ∇_θ log π(a|s), and its weight is ν = d_ρ^π(s)·π(a|s). F and
the gradient are both sums over pairs, so they take the pairs along one axis of length N.

For a log-linear policy, that axis holds all S·A pairs. In a table, the logits of a state affect
that state alone. F is then block diagonal, with one A×A block for each state, and the states act as
one more batch axis, with N = A pairs in each.

Eq. (90), averaged over s₀ ∼ ρ, is ∇V_τ(ρ) = Σ ν ψ·A_τ/(1 − γ). So F†∇V is the least-squares fit of
A_τ/(1 − γ) by the scores, and that scaled advantage is called the `target`, as in a regression.
The natural gradients take the target and form the gradient themselves. As a policy saturates, ν
comes to span hundreds of orders of magnitude, and a gradient alone has lost the rare actions.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import normalize

from torchnpg.functional.batches import matmul, times
from torchnpg.functional.cg import (
    MAX_ITERATIONS,
    CGSolution,
    conjugate_gradient,
    is_differentiated,
    with_derivative,
)
from torchnpg.functional.chunks import CHUNK_ENTRIES, in_chunks
from torchnpg.functional.softmax import minus_mean


def tabular_scores(pi: Tensor) -> Tensor:
    """Return ψ[..., s, a, b] = ∂ log π(a|s)/∂θ(s, b) = 1[a = b] − π(b|s), eq. (91)."""
    scores = torch.zeros_like(pi).unsqueeze(-1) - pi.unsqueeze(-2)
    # 1 − π is summed from the other actions, since a subtraction would lose it as π nears 1.
    others = 1 - torch.eye(pi.shape[-1], dtype=pi.dtype, device=pi.device)
    scores.diagonal(0, -2, -1).copy_(pi @ others)
    return scores


def log_linear_scores(pi: Tensor, features: Tensor) -> Tensor:
    """Return ψ(s, a) = φ(s, a) − E_{b∼π}[φ(s, b)] for the logits φ·θ, as [..., S, A, K]."""
    return minus_mean(features, pi[..., None], axis=-2)


def fisher_matrix(scores: Tensor, nu: Tensor) -> Tensor:
    """Return F = Σ ν ψ ψᵀ, eq. (14), as [..., K, K].

    Args:
        scores: ψ for N pairs, [..., N, K].
        nu: the weights ν, [..., N].
    """
    return matmul((nu.unsqueeze(-1) * scores).mT, scores)


def policy_gradient(scores: Tensor, nu: Tensor, target: Tensor) -> Tensor:
    """Return Σ ν ψ·target [..., K]. For the target A_τ/(1 − γ) it is ∇V_τ(ρ), eq. (90).

    Args:
        scores: ψ for N pairs, [..., N, K].
        nu, target: [..., N].
    """
    return times(scores.mT, nu * target)


def tabular_natural_gradient(
    log_pi: Tensor,
    d: Tensor,
    target: Tensor,
    *,
    reachable: Tensor | None = None,
    tol: float = 0.0,
    max_iterations: int = MAX_ITERATIONS,
) -> CGSolution:
    """Return F†∇V for a table of logits, as one system for each state: [..., S, A].

    Row (s, a) of F w = ∇V is proportional to ν(s, a), so CG on F as it stands cannot see a rare
    action. Each row is divided by its ν first, which changes no solution. That leaves a matrix M
    that is well conditioned but not symmetric, so CG runs on MᵀM w = Mᵀb. M has the null space of
    F, so the solution of least norm is the same.

    On paper M = I − 1πᵀ and b = target, so M w = b is Lemma 6. The code does not use that.

    Args:
        log_pi: [..., S, A].
        d: the visitation, [..., S].
        target: [..., S, A], with mean 0 under π, as `advantage` makes sure.
        reachable: [..., S], the states whose d is positive even if it has underflowed to 0.
        tol, max_iterations: as for `conjugate_gradient`.
    """
    reachable = d > 0 if reachable is None else reachable
    limits: dict[str, Any] = {"tol": tol, "max_iterations": max_iterations}
    if target.numel() * target.shape[-1] > CHUNK_ENTRIES and target.numel() > target.shape[-1]:
        return in_chunks(partial(tabular_natural_gradient, **limits), log_pi, d, target, reachable)

    # A row must not underflow before it is divided. So π and d are kept above 1e-77 in float64,
    # which moves the entries of M by no more than that.
    least = torch.finfo(log_pi.dtype).tiny ** 0.25
    pi = torch.where(log_pi.isneginf(), 0.0, log_pi.clamp(min=math.log(least)).exp())
    # d(s) is a factor of both sides of a state's system, so it has no part in the derivative.
    nu = (d.detach().clamp(min=least) * reachable).unsqueeze(-1) * pi

    scores = tabular_scores(pi)
    F = fisher_matrix(scores, nu)  # eq. (14)
    gradient = policy_gradient(scores, nu, target)  # eq. (90)

    row_scale = nu.detach().clamp(min=least * least)
    M = F.div_(row_scale.unsqueeze(-1))
    b = gradient / row_scale
    # MᵀM has two distinct eigenvalues beside 0, so CG needs two iterations and no past residuals.
    return conjugate_gradient(matmul(M.mT, M), times(M.mT, b), reorthogonalize=False, **limits)


def log_linear_natural_gradient(scores: Tensor, nu: Tensor, target: Tensor) -> CGSolution:
    """Return F†∇V [..., K] for parameters that all states share.

    Here no scaling of rows can bring back what rounding has taken from F, and a small residual does
    not show that anything is lost. So the answer w is tested. Adding ψᵀz to the target must add z
    to w, since F†F z = z for a z in F's range. This *test direction* z weighs rare and common pairs
    alike. The result is `converged` only if the test holds to two thirds of the dtype's digits,
    which is 4e-11 in float64.

    Args:
        scores: ψ for all N pairs, [..., N, K]. A pair that never occurs must have a score of 0.
        nu, target: ν and A_τ/(1 − γ), [..., N].
    """
    F = fisher_matrix(scores, nu)  # eq. (14)
    detached = F.detach(), scores.detach(), nu.detach()
    z = _test_direction(*detached, target.detach())
    # Entry 0 is the real system, and entry 1 the test. Each gets its gradient and its CG below.
    targets = torch.stack(torch.broadcast_tensors(target, target + times(scores, z))).detach()
    both = _refined_solve(*detached, targets)
    w, tested = both.direction

    eps = torch.finfo(F.dtype).eps
    size = torch.maximum(vector_norm(w, dim=-1), vector_norm(z, dim=-1))
    passes_test = vector_norm(tested - w - z, dim=-1) <= eps ** (2 / 3) * size
    # A feature in far smaller units than the others is lost to F, and is too small in z to show it.
    diagonal = F.diagonal(0, -2, -1)
    is_lost = (diagonal > 0) & (diagonal < eps * diagonal.amax(-1, keepdim=True))

    if is_differentiated(F, target):
        w = with_derivative(w, F, policy_gradient(scores, nu, target))
    return CGSolution(
        direction=w,
        converged=passes_test & ~is_lost.any(-1) & ~both.at_limit[0],
        at_limit=both.at_limit[0],
        residual=both.residual[0],
        residuals=both.residuals[0],
    )


def _refined_solve(F: Tensor, scores: Tensor, nu: Tensor, target: Tensor) -> CGSolution:
    """Solve F w = Σ ν ψ·target by CG, and once more for the part of the target that w misses.

    Forming F squares the condition number of the scores. That part is computed from the scores
    themselves, so the second solve wins the lost digits back.
    """
    eps = torch.finfo(F.dtype).eps

    def solve(y: Tensor, tol: float) -> tuple[CGSolution, Tensor]:
        gradient = policy_gradient(scores, nu, y)  # eq. (90)
        size = vector_norm(gradient, dim=-1).clamp(min=torch.finfo(F.dtype).tiny)
        # The gradient is a sum of terms that cancel, and CG must not fit their rounding.
        rounding = 4 * eps * _size_of_scores(F) * _weighted_norm(nu, y)
        return conjugate_gradient(F, gradient, tol=(rounding / size).clamp(tol, 1.0)), size

    first, first_size = solve(target, 0.0)
    missed = target - times(scores, first.direction)
    second, second_size = solve(missed, eps**0.25)  # A correction needs only a few digits.
    share = second_size / first_size  # It makes both residuals relative to the whole gradient.
    return second._replace(
        direction=first.direction + second.direction,
        residual=share * second.residual,
        residuals=torch.cat([first.residuals, share[..., None] * second.residuals], -1),
    )


def _test_direction(F: Tensor, scores: Tensor, nu: Tensor, target: Tensor) -> Tensor:
    """Return an irregular sum of all the scores, about as long as the natural gradient would be."""
    # sin(n²) looks random, but draws from no generator.
    irregular = torch.arange(1, scores.shape[-2] + 1, device=F.device).to(F.dtype).square().sin()
    length = _weighted_norm(nu, target) / _size_of_scores(F)
    length = torch.where((length > 0) & length.isfinite(), length, 1.0)
    return normalize(times(scores.mT, irregular), dim=-1, eps=1e-30) * length[..., None]


def _size_of_scores(F: Tensor) -> Tensor:
    """Return √(Σ ν ‖ψ‖²), which is the root of F's trace."""
    return F.diagonal(0, -2, -1).sum(-1).sqrt()


def _weighted_norm(nu: Tensor, x: Tensor) -> Tensor:
    return (nu * x.square()).sum(-1).sqrt()
