"""The same batches of runs in JAX, with `jit`, `vmap` and `scan`. JAX is imported when needed."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np


def runs(
    P: np.ndarray, r: np.ndarray, gamma: float, tau: float, eta: float, steps: int, through_f: bool
) -> Callable[[], np.ndarray]:
    """Return a call that gives each model's last log π. Its first use compiles it."""
    one_thread = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    os.environ.setdefault("XLA_FLAGS", one_thread)
    import jax
    import jax.numpy as jnp
    from jax.scipy.linalg import lu_factor, lu_solve

    jax.config.update("jax_enable_x64", True)
    S, A = r.shape[1:]

    def times(matrix: Any, v: Any) -> Any:
        return jnp.einsum("sab,sb->sa", matrix, v)

    def dot(x: Any, y: Any) -> Any:
        return (x * y).sum(1, keepdims=True)

    def natural_gradient(pi: Any, d: Any, target: Any) -> Any:
        """Form F and scale its rows, without which CG overflows here. Two iterations suffice."""
        nu = d[:, None] * pi
        scores = jnp.eye(A) - pi[:, None]
        M = jnp.einsum("sn,sna,snb->sab", nu, scores, scores) / nu[:, :, None]
        b = jnp.einsum("sn,sna->sa", nu * target, scores) / nu
        normal = jnp.einsum("sna,snb->sab", M, M)
        residual = p = times(M.mT, b)
        w = jnp.zeros_like(b)
        square = dot(p, p)
        floor = 1e-28 * square
        for _ in range(2):
            product = times(normal, p)
            step = jnp.where(square > floor, square / dot(p, product), 0)
            w += step * p
            residual -= step * product
            square, previous = dot(residual, residual), square
            p = residual + jnp.where(previous > floor, square / previous, 0) * p
        return w

    def step(P: Any, r: Any, theta: Any) -> Any:
        log_pi = jax.nn.log_softmax(theta)
        pi = jnp.exp(log_pi)
        lu = lu_factor(jnp.eye(S) - gamma * jnp.einsum("sa,sat->st", pi, P))
        v = lu_solve(lu, (pi * (r - tau * log_pi)).sum(1))
        q = r + gamma * P @ v
        if not through_f:
            return (1 - eta * tau / (1 - gamma)) * log_pi + eta / (1 - gamma) * q
        # On one thread, two batched solves deadlock unless one depends on the other.
        d = (1 - gamma) * lu_solve(lu, 1 / S + 0 * v, trans=1)
        advantage = q - tau * log_pi
        for _ in range(2):  # The second pass takes out the rounding of the first.
            advantage -= dot(pi, advantage)
        return theta + eta * natural_gradient(pi, d, advantage / (1 - gamma))

    def run(P: Any, r: Any) -> Any:
        theta, _ = jax.lax.scan(lambda x, _: (step(P, r, x), None), jnp.zeros_like(r), length=steps)
        return jax.nn.log_softmax(theta)

    compiled = jax.jit(jax.vmap(run))
    arrays = jnp.asarray(P), jnp.asarray(r)
    return lambda: np.asarray(compiled(*arrays))
