"""The paper in one file: entropy-regularized NPG on a random MDP, in plain torch.

Run it with `python experiments/one_file.py`. P is [S, A, S], r and θ are [S, A], and ρ is [S].
"""

import torch
from torch import Tensor


def evaluate(
    P: Tensor, r: Tensor, rho: Tensor, gamma: float, tau: float, log_pi: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the soft V and Q of eq. (11), and the visitation d of eq. (6)."""
    pi = log_pi.exp()
    system = torch.eye(len(r), dtype=r.dtype) - gamma * torch.einsum("sa,sat->st", pi, P)
    v = torch.linalg.solve(system, (pi * (r - tau * log_pi)).sum(1))
    return v, r + gamma * P @ v, (1 - gamma) * torch.linalg.solve(system.T, rho)


def conjugate_gradient(F: Tensor, g: Tensor) -> Tensor:
    """Return F†g. From 0 the iterates stay in F's range, so the solution has the least norm."""
    w, residual, direction = torch.zeros_like(g), g, g
    for _ in range(10 * len(g)):
        if residual.norm() <= 1e-15 + 1e-14 * g.norm():  # beyond this it would fit rounding
            break
        product, square = F @ direction, residual @ residual
        size = square / (direction @ product)
        w, residual = w + size * direction, residual - size * product
        direction = residual + (residual @ residual) / square * direction
    return w


def step(
    P: Tensor, r: Tensor, rho: Tensor, gamma: float, tau: float, eta: float, theta: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the next θ by eq. (15), and the next log π by the closed form, eq. (16)."""
    log_pi = theta.log_softmax(1)  # eq. (7)
    v, q, d = evaluate(P, r, rho, gamma, tau, log_pi)
    advantage = (q - tau * log_pi - v[:, None]).flatten()
    scores = torch.func.jacrev(lambda x: x.log_softmax(1))(theta).reshape(r.numel(), -1)
    weights = (d[:, None] * log_pi.exp()).flatten()
    F = scores.T @ (weights[:, None] * scores)  # eq. (14)
    gradient = scores.T @ (weights * advantage) / (1 - gamma)  # eq. (90)
    closed = (1 - eta * tau / (1 - gamma)) * log_pi + eta * q / (1 - gamma)
    return theta + eta * conjugate_gradient(F, gradient).view_as(theta), closed.log_softmax(1)


def random_mdp(states: int = 6, actions: int = 3) -> tuple[Tensor, Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    P = torch.rand(states, actions, states, generator=generator, dtype=torch.float64)
    r = torch.rand(states, actions, generator=generator, dtype=torch.float64)
    return P / P.sum(2, keepdim=True), r, torch.full_like(r[:, 0], 1 / states)


def main(tau: float = 0.5, gamma: float = 0.9, steps: int = 10) -> None:
    (P, r, rho), eta = random_mdp(), (1 - gamma) / (2 * tau)
    theta = torch.zeros_like(r)
    for t in range(1, steps + 1):
        theta, closed = step(P, r, rho, gamma, tau, eta, theta)
        value = rho @ evaluate(P, r, rho, gamma, tau, theta.log_softmax(1))[0]
        distance = (theta.log_softmax(1) - closed).abs().max()
        print(f"step {t:2}  V(rho) = {value:.10f}  distance from eq. (16) = {distance:.1e}")


if __name__ == "__main__":
    main()
