"""Soft linear-quadratic control: the continuous problem with an exact natural gradient.

The state x [n] moves to A x + B u + noise, and a step pays −xᵀQx − uᵀRu. The policy draws the
action u [m] from N(K x, Σ), with the gain K [m, n] and Σ = diag σ². Its parameters are K, row by
row, and then log σ. docs/lqr.md derives the formulas.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import scipy
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._horizon import Horizon
from torchnpg.functional.errors import ConvergenceError
from torchnpg.mdp.validation import epsilon_of

__all__ = ["Evaluation", "Optimum", "Problem", "evaluate", "solve"]

_DOUBLINGS = 64  # each squares the number of steps that a discounted sum covers


class Problem:
    """The matrices of a linear-quadratic problem, and its discount.

    Args:
        A, B: [n, n] and [n, m]. A number stands for a 1×1 matrix.
        Q, R: the costs; symmetric, Q positive semidefinite and R positive definite.
        noise, start: the covariances of the noise and of the first state, whose means are 0. By
            default there is no noise, and the start's is I.
    """

    def __init__(
        self, A: Any, B: Any, Q: Any, R: Any, gamma: float, noise: Any = None, start: Any = None
    ) -> None:
        self.gamma = check.discount(gamma)
        if not Horizon(self.gamma).is_discounted:
            raise ValueError(
                "gamma must be below 1: an LQR episode never ends, so its cost would not"
            )
        self.A = _matrix(A, "A")
        self.B = _matrix(B, "B")
        n = len(self.A)
        m = self.B.shape[1]
        check.require_shape(self.A, (n, n), "A", "[n, n]")
        check.require_shape(self.B, (n, m), "B", "[n, m]")
        self.Q = _symmetric(Q, "Q", n)
        self.R = _symmetric(R, "R", m, definite=True)
        self.noise = _symmetric(0 * self.A if noise is None else noise, "noise", n)
        self.start = _symmetric(torch.eye(n) if start is None else start, "start", n)

    def radius(self, gain: Tensor) -> float:
        """Return √γ times the spectral radius of A + B K.

        The gain has a finite value if this is below 1.
        """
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
        """The Fisher matrix of eq. (14), blockdiag(Σ⁻¹ ⊗ X, 2I), as a dense matrix."""
        size = self.gain.numel() + len(self.log_std)
        check.require_memory(16 * size**2, "the dense Fisher matrix", "Use fisher_times.")
        precision = (-2 * self.log_std).exp().diag()
        twos = torch.full_like(self.log_std, 2).diag()
        return torch.block_diag(torch.kron(precision, self.X.contiguous()), twos)

    def fisher_times(self, vector: Tensor) -> Tensor:
        """Return F v without forming F."""
        of_gain, of_log_std = vector.split([self.gain.numel(), len(self.log_std)])
        product = (-2 * self.log_std).exp()[:, None] * (of_gain.view(self.gain.shape) @ self.X)
        return torch.cat([product.flatten(), 2 * of_log_std])

    def kl(self, other: "Evaluation") -> Tensor:
        """Return KL(this policy ‖ the other), under this one's visitation."""
        apart = self.gain - other.gain
        shrink = self.log_std - other.log_std
        means = (apart @ self.X * apart).sum(1) * (-2 * other.log_std).exp()
        return ((means + (2 * shrink).expm1()) / 2 - shrink).sum()

    def __repr__(self) -> str:
        return f"Evaluation(V={self.value.item():.10g})"


@dataclass(frozen=True)
class Optimum:
    """The best policy and its value. At τ = 0 it is deterministic, and `log_std` is -inf."""

    gain: Tensor
    log_std: Tensor
    value: Tensor


def evaluate(problem: Problem, gain: Any, log_std: Any, tau: float) -> Evaluation:
    """Return the soft value and the natural gradient of u ∼ N(gain·x, diag exp(2·log_std))."""
    p = problem
    gamma = problem.gamma
    tau = check.nonnegative(tau, "tau")
    K = _matrix(gain, "gain", keep=True)
    s = torch.atleast_1d(check.as_tensor(log_std, "log_std"))
    check.require_shape(K, tuple(p.B.T.shape), "gain", "[m, n]")
    s = s.expand(len(K)) if s.shape == (1,) else s
    check.require_shape(s, (len(K),), "log_std", "[m]")
    check.require_finite(s.nan_to_num(math.nan, math.inf, 0.0) if tau == 0 else s, "log_std")
    scale = Horizon(gamma).scale
    M = p.A + p.B @ K
    variance = (2 * s).exp()
    radius = p.radius(K)
    if radius >= 1:
        raise ValueError(
            f"the gain is unstable: sqrt(gamma) times the spectral radius of A + B K is "
            f"{radius:.6g}, and must be below 1 for the value to be finite"
        )
    P = _discounted_sum(p.Q + K.T @ p.R @ K, M, gamma)
    H = p.R + gamma * p.B.T @ P @ p.B
    X = _discounted_sum(scale * p.start + gamma * (p.noise + p.B * variance @ p.B.T), M.T, gamma)
    bonus = tau * (s + math.log(2 * math.pi * math.e) / 2).sum() if tau else 0.0
    each_step = bonus - H.diagonal() @ variance - gamma * (P @ p.noise).trace()
    value = -(P @ p.start).trace() + each_step / scale

    gain_gradient = -2 * (H @ K + gamma * p.B.T @ P @ p.A) / scale
    of_scale = (tau - 2 * H.diagonal() * variance) / scale
    # X cancels from the direction, but F† leaves alone what no visited state can feel.
    visited_gradient = gain_gradient
    if not _is_definite(X.detach()):
        visited = X.detach() @ torch.linalg.pinv(X.detach(), hermitian=True)
        visited_gradient = gain_gradient @ visited
    direction = torch.cat([(variance[:, None] * visited_gradient).flatten(), of_scale / 2])
    gradient = torch.cat([(gain_gradient @ X).flatten(), of_scale])
    return Evaluation(K, s, value, gradient.detach(), direction.detach(), P, H, X)


def solve(problem: Problem, tau: float) -> Optimum:
    """Return the discounted Riccati gain, which does not depend on τ, with σᵢ² = τ/(2Hᵢᵢ).

    It is the best of the stable gains. A warning says so where an unstable one would cost less.
    """
    p = problem
    tau = check.nonnegative(tau, "tau")
    try:
        P = _riccati(p)
        H = p.R + p.gamma * p.B.T @ P @ p.B
        gain = -p.gamma * torch.linalg.solve(H, p.B.T @ P @ p.A)
        log_std = (tau / (2 * H.diagonal())).log() / 2
        optimum = Optimum(gain, log_std, evaluate(p, gain, log_std, tau).value)
    except (ValueError, scipy.linalg.LinAlgError) as error:
        raise ValueError(
            f"no stable gain is optimal: B cannot steer, or Q does not see, a mode of A that "
            f"grows as fast as the discount shrinks it ({error})"
        ) from None
    if _has_free_unstable_mode(p):
        warnings.warn(
            "this is the best stable gain, not the cheapest: Q puts no cost on a mode of A that "
            "grows, so a gain that lets it grow would cost less",
            stacklevel=2,
        )
    return optimum


def _riccati(problem: Problem) -> Tensor:
    """Return the stabilising solution P of the discounted Riccati equation.

    P does not depend on the actions' units, but SciPy's accuracy does. So the equation is solved in
    the units in which R has a diagonal of 1.
    """
    unit = problem.R.diagonal().rsqrt()
    root = problem.gamma**0.5
    matrices = (
        root * problem.A,
        root * problem.B * unit,
        problem.Q,
        unit[:, None] * problem.R * unit,
    )
    return torch.from_numpy(scipy.linalg.solve_discrete_are(*(x.numpy() for x in matrices)))


def _has_free_unstable_mode(problem: Problem) -> bool:
    """Return whether some x with A x = λx and √γ·|λ| ≥ 1 has Q x = 0, by the Hautus test."""
    A = problem.A
    Q = problem.Q / (problem.Q.norm() or 1.0)
    eigenvalues = torch.linalg.eigvals(A)
    for value in eigenvalues[problem.gamma**0.5 * eigenvalues.abs() >= 1]:
        stacked = torch.cat([(A - value * torch.eye(len(A))) / A.norm(), Q.to(value.dtype)])
        if torch.linalg.svdvals(stacked)[-1] < 1e-9:
            return True
    return False


def _discounted_sum(C: Tensor, M: Tensor, gamma: float) -> Tensor:
    """Return Σ γᵗ (Mᵀ)ᵗ C Mᵗ, which solves P = C + γ MᵀP M, by doubling."""
    power = gamma**0.5 * M
    for _ in range(_DOUBLINGS):
        C = C + power.T @ C @ power
        negligible = power.detach().norm() < check.EPS
        if negligible:
            return C
        power = power @ power
    raise ConvergenceError("the gain is too close to unstable for its value to be summed")


def _matrix(value: Any, name: str, keep: bool = False) -> Tensor:
    matrix = (check.as_tensor if keep else check.constant)(value, name, "cpu")
    matrix = matrix.reshape(1, 1) if matrix.numel() == 1 else matrix
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise ValueError(f"{name} must be a matrix, got shape {list(matrix.shape)}")
    check.require_finite(matrix, name)
    return matrix if keep else matrix.clone()


def _symmetric(value: Any, name: str, size: int, definite: bool = False) -> Tensor:
    """Check a cost or a covariance, to the rounding of the dtype that it came in."""
    matrix = _matrix(value, name)
    check.require_shape(matrix, (size, size), name, "[m, m]" if name == "R" else "[n, n]")
    eps = epsilon_of(value)
    if (matrix - matrix.T).abs().max() > max(1e-6, size * eps) * matrix.abs().max():
        raise ValueError(f"{name} must be symmetric")
    matrix = (matrix + matrix.T) / 2
    values, vectors = torch.linalg.eigh(matrix)
    rounding = size * check.EPS * matrix.norm()
    if not (_is_definite(matrix) if definite else values[0] >= -size * eps * matrix.norm()):
        kind = "a cost" if name in "QR" else "a covariance"
        needed = "positive definite" if definite else "positive semidefinite"
        raise ValueError(
            f"{name} is {kind}, so it must be {needed}, but its least eigenvalue is {values[0]:.6g}"
        )
    if values[0] < -rounding:  # The input's own rounding has made it slightly indefinite.
        matrix = vectors * values.clamp(min=0) @ vectors.T
        return (matrix + matrix.T) / 2
    return matrix


def _is_definite(matrix: Tensor) -> bool:
    """Return whether a symmetric matrix is positive definite, whatever the units of its entries."""
    if not (matrix.diagonal() > 0).all():
        return False
    unit = matrix.diagonal().rsqrt()
    balanced = unit[:, None] * matrix * unit
    return bool(torch.linalg.eigvalsh(balanced)[0] > len(matrix) * check.EPS * balanced.norm())
