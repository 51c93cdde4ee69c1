"""The scores, the Fisher matrix, the policy gradient, and the natural gradient F†∇V_τ(ρ).

The score of a state-action pair is ψ = ∇_θ log π(a|s), and its weight is ν = d_ρ^π(s)·π(a|s). F and
the gradient are both sums over pairs, so they take the pairs along one axis of length N.

For a log-linear policy, that axis holds all S·A pairs. In a table, the logits of a state affect
that state alone. F is then block diagonal, with one A×A block for each state, and the states act as
one more batch axis, with N = A pairs in each.

The natural gradients take the `target` A_τ/(1 − γ) of eq. (90), and form the gradient themselves.
As a policy saturates, ν comes to span hundreds of orders of magnitude, and a gradient that was
formed without care has then lost the rare actions to rounding.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import normalize

from torchnpg.functional.cg import (
    MAX_ITERATIONS,
    CGSolution,
    conjugate_gradient,
    is_differentiated,
    times,
    with_derivative,
)
from torchnpg.functional.softmax import deviation


def tabular_scores(pi: Tensor) -> Tensor:
    """Return ψ[..., s, a, b] = ∂ log π(a|s)/∂θ(s, b) = 1[a = b] − π(b|s), eq. (91)."""
    is_diagonal = torch.eye(pi.shape[-1], dtype=torch.bool, device=pi.device)
    # 1 − π is summed from the other actions, since a subtraction would lose it as π nears 1.
    complement = pi @ (~is_diagonal).to(pi)
    return torch.where(is_diagonal, complement.unsqueeze(-2), -pi.unsqueeze(-2))


def log_linear_scores(pi: Tensor, features: Tensor) -> Tensor:
    """Return ψ(s, a) = φ(s, a) − E_{b∼π}[φ(s, b)] for the logits φ·θ, as [..., S, A, K]."""
    return deviation(features, pi[..., None], axis=-2)


def fisher_matrix(scores: Tensor, weights: Tensor) -> Tensor:
    """Return F = Σ ν ψ ψᵀ, eq. (14), as [..., K, K].

    Args:
        scores: ψ for N pairs, [..., N, K].
        weights: ν, [..., N].
    """
    return (weights[..., None] * scores).mT @ scores


def policy_gradient(scores: Tensor, weights: Tensor, target: Tensor) -> Tensor:
    """Return Σ ν ψ·target [..., K]. For the target A_τ/(1 − γ) it is ∇V_τ(ρ), eq. (90).

    Args:
        scores: ψ for N pairs, [..., N, K].
        weights, target: [..., N].
    """
    return ((weights * target).unsqueeze(-2) @ scores).squeeze(-2)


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

    Args:
        log_pi, target: [..., S, A].
        d: the visitation, [..., S].
        reachable: [..., S], the states whose d is positive even if it has underflowed to 0.
        tol, max_iterations: as for `conjugate_gradient`.
    """
    # A row must not underflow before it is divided. So π and d are kept above 1e-77 in float64,
    # which moves the entries of M by no more than that.
    least = torch.finfo(log_pi.dtype).tiny ** 0.25
    pi = torch.where(log_pi == -math.inf, 0.0, log_pi.clamp(min=math.log(least)).exp())
    # d(s) is a factor of both sides of a state's system, so it has no part in the derivative.
    d = d.detach().clamp(min=least) * (d > 0 if reachable is None else reachable)
    nu = d[..., None] * pi

    scores = tabular_scores(pi)
    F = fisher_matrix(scores, nu)  # eq. (14)
    gradient = policy_gradient(scores, nu, deviation(target, pi))  # eq. (90)

    row_scale = torch.where(nu > 0, nu.detach(), 1.0)
    M = F / row_scale[..., None]
    b = gradient / row_scale
    # MᵀM has two distinct eigenvalues beside 0, so CG needs two iterations and no past residuals.
    return conjugate_gradient(
        M.mT @ M, times(M.mT, b), tol=tol, max_iterations=max_iterations, reorthogonalize=False
    )


def log_linear_natural_gradient(
    scores: Tensor, weights: Tensor, target: Tensor, *, damping: float = 0.0
) -> CGSolution:
    """Return (F + damping·I)†∇V [..., K] for parameters that all states share.

    Here no scaling of rows can bring back what rounding has taken from F, and a small residual does
    not show that anything is lost. So the answer is tested. Adding ψᵀz to the target must add z to
    it, for a z in F's range that weighs rare and common pairs alike. The result is `converged` only
    if that holds to two thirds of the dtype's digits, which is 4e-11 in float64.

    Args:
        scores: ψ for all N pairs, [..., N, K].
        weights, target: [..., N]. A pair that never occurs has a score of 0.
    """
    F = fisher_matrix(scores, weights)  # eq. (14)
    gradient = policy_gradient(scores, weights, target)  # eq. (90)

    scores, weights, target = (x.detach() for x in (scores, weights, target))
    # w is about as large as the target over the scores, unless the gradient's terms cancel.
    diagonal = F.detach().diagonal(0, -2, -1)
    score_size = diagonal.sum(-1).sqrt()
    typical = _weighted_norm(weights, target) / score_size
    typical = torch.where((typical > 0) & typical.isfinite(), typical, 1.0)
    mix = torch.arange(scores.shape[-2], dtype=F.dtype, device=F.device).square().sin()
    z = normalize(times(scores.mT, mix), dim=-1, eps=1e-30) * typical[..., None]

    offsets = torch.stack([torch.zeros_like(z), z])  # the system itself, and its test
    both = _refined_fit(F.detach(), scores, weights, target, offsets, damping, score_size)
    w, moved = both.direction
    error = vector_norm(moved - w - z, dim=-1)
    size = torch.maximum(vector_norm(w, dim=-1), typical)
    eps = torch.finfo(F.dtype).eps
    # A feature in far smaller units than the others is lost to F, and is too small in z to show it.
    is_lost = (diagonal > 0) & (diagonal < eps * diagonal.amax(-1, keepdim=True))
    is_verified = (error <= eps ** (2 / 3) * size) & ~(is_lost.any(-1) & (damping == 0))
    if is_differentiated(F, gradient):
        w = with_derivative(w, F, gradient, damping)
    return CGSolution(
        direction=w,
        converged=is_verified & ~both.at_limit[0],
        at_limit=both.at_limit[0],
        residual=both.residual[0],
        residuals=both.residuals[0],
    )


def _refined_fit(
    F: Tensor,
    scores: Tensor,
    weights: Tensor,
    target: Tensor,
    offset: Tensor,
    damping: float,
    score_size: Tensor,
) -> CGSolution:
    """Solve (F + damping·I)(w − offset) = Σ ν ψ·target by CG, and once more for what is left.

    Forming F squares the condition number of the scores. Each right side is computed from the
    scores themselves, so the second solve wins those digits back.
    """
    eps = torch.finfo(F.dtype).eps

    def correct(w: Tensor, tol: float) -> tuple[CGSolution, Tensor]:
        misfit = target + times(scores, offset - w)
        g = policy_gradient(scores, weights, misfit) + damping * (offset - w)
        g_norm = vector_norm(g, dim=-1).clamp(min=torch.finfo(F.dtype).tiny)
        rounding = 4 * eps * score_size * _weighted_norm(weights, misfit)  # CG must not fit this.
        tolerance = (rounding / g_norm).clamp(min=tol, max=1.0)
        return conjugate_gradient(F, g, damping=damping, tol=tolerance), g_norm

    first, first_norm = correct(torch.zeros_like(offset), 0.0)
    second, second_norm = correct(first.direction, eps**0.25)
    share = second_norm / first_norm
    return second._replace(
        direction=first.direction + second.direction,
        residual=share * second.residual,
        residuals=torch.cat([first.residuals, share[..., None] * second.residuals], -1),
    )


def _weighted_norm(weights: Tensor, x: Tensor) -> Tensor:
    return (weights * x.square()).sum(-1).sqrt()
