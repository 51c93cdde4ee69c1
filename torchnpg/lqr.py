"""Soft linear-quadratic control: the continuous problem with an exact natural gradient.

The state x [n] moves to A x + B u + noise, and a step pays −xᵀQx − uᵀRu. The policy draws the
action u [m] from N(K x, Σ), with the gain K [m, n] and Σ = diag σ². Its parameters are K, row by
row, and then log σ. docs/lqr.md derives the formulas.
"""

import math
from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._errors import ConvergenceError

__all__ = ["Evaluation", "Optimum", "Problem", "evaluate", "solve"]

_DOUBLINGS = 64  # each squares the number of steps that a discounted sum covers


class Problem:
    """
    Args:
        A, B: [n, n] and [n, m]. A number stands for a 1×1 matrix.
        Q, R: the costs; symmetric, Q positive semidefinite and R positive definite.
        noise, start: the covariances of the noise and of the first state, whose means are 0. By
            default there is no noise, and the start's is I.
    """

    def __init__(
        self, A: Any, B: Any, Q: Any, R: Any, gamma: float, noise: Any = None, start: Any = None
    ) -> None:
        self.gamma, self.A, self.B = check.discount(gamma), _matrix(A, "A"), _matrix(B, "B")
        n, m = len(self.A), self.B.shape[1]
        check.require_shape(self.A, (n, n), "A", "[n, n]")
        check.require_shape(self.B, (n, m), "B", "[n, m]")
        self.Q, self.R = _symmetric(Q, "Q", n), _symmetric(R, "R", m, definite=True)
        self.noise = _symmetric(0 * self.A if noise is None else noise, "noise", n)
        self.start = _symmetric(torch.eye(n) if start is None else start, "start", n)

    def radius(self, gain: Tensor) -> float:
        """√γ times the spectral radius of A + B K. The gain's value is finite if it is below 1."""
        closed_loop = self.A + self.B @ gain.detach().double()
        return self.gamma**0.5 * torch.linalg.eigvals(closed_loop).abs().max().item()

    def replace(self, **changes: Any) -> "Problem":
        return Problem(**vars(self) | changes)

    def __repr__(self) -> str:
        return f"Problem({len(self.A)} states, {len(self.R)} actions, gamma={self.gamma})"


@dataclass(frozen=True, repr=False)
class Evaluation:
    """A policy's exact values. `value` is differentiable in `gain` and `log_std`.

    Attributes:
        value: V_τ from the start.
        gradient, direction: ∇V_τ and F†∇V_τ, flat.
        P, H: V(x) = −xᵀP x + a constant, and Q(x, u) has the curvature −2H in u.
        X: E[xxᵀ] under the discounted visitation.
    """

    gain: Tensor
    log_std: Tensor
    value: Tensor
    gradient: Tensor
    direction: Tensor
    P: Tensor
    H: Tensor
    X: Tensor

    @property
    def fisher(self) -> Tensor:
        """Eq. (14): blockdiag(Σ⁻¹ ⊗ X, 2I)."""
        precision = (-2 * self.log_std).exp().diag()
        twos = torch.full_like(self.log_std, 2).diag()
        return torch.block_diag(torch.kron(precision, self.X.contiguous()), twos)

    def kl(self, other: "Evaluation") -> Tensor:
        """KL(this policy ‖ the other), under this one's visitation."""
        apart, shrink = self.gain - other.gain, self.log_std - other.log_std
        means = (apart @ self.X * apart).sum(1) * (-2 * other.log_std).exp()
        return ((means + (2 * shrink).expm1()) / 2 - shrink).sum()

    def __repr__(self) -> str:
        return f"Evaluation(V={self.value.item():.10g})"


@dataclass(frozen=True)
class Optimum:
    """At τ = 0 the best policy is deterministic, and `log_std` is -inf."""

    gain: Tensor
    log_std: Tensor
    value: Tensor


def evaluate(problem: Problem, gain: Any, log_std: Any, tau: float) -> Evaluation:
    """The soft value and the natural gradient of u ∼ N(gain·x, diag exp(2·log_std))."""
    p, gamma, tau = problem, problem.gamma, check.nonnegative(tau, "tau")
    K, s = _matrix(gain, "gain", keep=True), torch.atleast_1d(check.as_tensor(log_std, "log_std"))
    check.require_shape(K, tuple(p.B.T.shape), "gain", "[m, n]")
    s = s.expand(len(K)) if s.shape == (1,) else s
    check.require_shape(s, (len(K),), "log_std", "[m]")
    check.require_finite(s.nan_to_num(math.nan, math.inf, 0.0) if tau == 0 else s, "log_std")
    M, variance = p.A + p.B @ K, (2 * s).exp()
    if (radius := p.radius(K)) >= 1:
        raise ValueError(
            f"the gain is unstable: sqrt(gamma) times the spectral radius of A + B K is "
            f"{radius:.6g}, and must be below 1 for the value to be finite"
        )
    P = _discounted_sum(p.Q + K.T @ p.R @ K, M, gamma)
    H = p.R + gamma * p.B.T @ P @ p.B
    X = _discounted_sum(
        (1 - gamma) * p.start + gamma * (p.noise + p.B * variance @ p.B.T), M.T, gamma
    )
    bonus = tau * (s + math.log(2 * math.pi * math.e) / 2).sum() if tau else 0.0
    each_step = bonus - H.diagonal() @ variance - gamma * (P @ p.noise).trace()
    value = -(P @ p.start).trace() + each_step / (1 - gamma)

    pull = -2 * (H @ K + gamma * p.B.T @ P @ p.A) / (1 - gamma)
    of_scale = (tau - 2 * H.diagonal() * variance) / (1 - gamma)
    # X cancels from the direction, but F† leaves alone what no visited state can feel.
    visited = X.detach() @ torch.linalg.pinv(X.detach(), hermitian=True)
    pull_seen = pull if visited.trace() > len(X) - 0.5 else pull @ visited
    direction = torch.cat([(variance[:, None] * pull_seen).flatten(), of_scale / 2])
    gradient = torch.cat([(pull @ X).flatten(), of_scale])
    return Evaluation(K, s, value, gradient.detach(), direction.detach(), P, H, X)


def solve(problem: Problem, tau: float) -> Optimum:
    """The discounted Riccati gain, which does not depend on τ, with σᵢ² = τ/(2Hᵢᵢ)."""
    p, root, tau = problem, problem.gamma**0.5, check.nonnegative(tau, "tau")
    try:
        matrices = (x.numpy() for x in (root * p.A, root * p.B, p.Q, p.R))
        P = torch.from_numpy(scipy.linalg.solve_discrete_are(*matrices))
        H = p.R + p.gamma * p.B.T @ P @ p.B
        gain = -p.gamma * torch.linalg.solve(H, p.B.T @ P @ p.A)
        log_std = (tau / (2 * H.diagonal())).log() / 2
        return Optimum(gain, log_std, evaluate(p, gain, log_std, tau).value)
    except (ValueError, scipy.linalg.LinAlgError) as error:
        raise ValueError(
            f"no stable gain is optimal: B cannot steer, or Q does not see, a mode of A that "
            f"grows as fast as the discount shrinks it ({error})"
        ) from None


def _discounted_sum(C: Tensor, M: Tensor, gamma: float) -> Tensor:
    """Σ γᵗ (Mᵀ)ᵗ C Mᵗ, which solves P = C + γ MᵀP M, by doubling."""
    power = gamma**0.5 * M
    for _ in range(_DOUBLINGS):
        C, negligible = C + power.T @ C @ power, power.detach().norm() < check.EPS
        if negligible:
            return C
        power = power @ power
    raise ConvergenceError("the gain is too close to unstable for its value to be summed")


def _matrix(value: Any, name: str, keep: bool = False) -> Tensor:
    found = check.as_tensor(value, name, "cpu")
    found = found.reshape(1, 1) if found.numel() == 1 else found
    if found.ndim != 2 or found.numel() == 0:
        raise ValueError(f"{name} must be a matrix, got shape {list(found.shape)}")
    check.require_finite(found, name)
    return found if keep else found.detach().clone()


def _symmetric(value: Any, name: str, size: int, definite: bool = False) -> Tensor:
    found = _matrix(value, name)
    check.require_shape(found, (size, size), name, "[m, m]" if name == "R" else "[n, n]")
    if (found - found.T).abs().max() > 1e-6 * found.abs().max():
        raise ValueError(f"{name} must be symmetric")
    found = (found + found.T) / 2
    least, rounding = torch.linalg.eigvalsh(found)[0], size * check.EPS * found.norm()
    if least <= rounding if definite else least < -rounding:
        kind = "a cost" if name in "QR" else "a covariance"
        raise ValueError(
            f"{name} is {kind}, so it must be positive {'semi' * (not definite)}definite, but its "
            f"least eigenvalue is {least:.6g}"
        )
    return found
