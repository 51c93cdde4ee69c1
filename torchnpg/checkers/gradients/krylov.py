"""Krylov methods, which learn about a symmetric matrix from its products alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpg.checkers.gradients.oracle import Product

NULL = 1e-13  # float64 cannot tell an eigenvalue below this share of the largest from 0


def cg_iterates(
    times: Product,
    g: Tensor,
    count: int,
    dtype: torch.dtype = torch.float64,
    start: Tensor | None = None,
    beta_power: int = 1,
    aliased: bool = False,
    guards: tuple[float, float] = (0.0, 0.0),
) -> Iterator[Tensor]:
    """Yield the iterates of textbook CG in `dtype`, with no care for rounding.

    Three mistakes can be made on purpose. A `beta_power` of −1 inverts β, and 0 leaves it out,
    which gives steepest descent. If `aliased`, the first search direction changes with the
    residual, as it does after `p = r` in code that updates r in place. The `guards` are added to
    the denominators of the step and of β.
    """
    w = torch.zeros_like(g, dtype=dtype)
    r = g.to(dtype)
    if start is not None:
        w = start.to(dtype)
        r = r - times(start).to(dtype)
    p = r
    size = r @ r
    for iteration in range(count):
        q = times(p.double()).to(dtype)
        if not p @ q > 0:
            return
        step = size / (p @ q + guards[0])
        w = w + step * p
        r = r - step * q
        yield w.double()
        if aliased and iteration == 0:
            p = r
        beta = ((r @ r) / (size + guards[1])) ** beta_power if beta_power else 0.0
        p = r + beta * p
        size = r @ r


@dataclass(frozen=True)
class Spectrum:
    """A vector b as a sum of F's Ritz vectors, by Lanczos with full reorthogonalisation.

    Attributes:
        values, coordinates: the Ritz values, and b's coordinate along each Ritz vector.
        misfits: for each of those vectors y, the signed length of F y − value·y.
    """

    values: Tensor
    coordinates: Tensor
    misfits: Tensor
    rotation: Tensor
    basis: Tensor

    @staticmethod
    def growing(times: Product, b: Tensor, most: int) -> Iterator["Spectrum"]:
        """Yield ever better spectra, until the Krylov space is exhausted or has `most` vectors."""
        most = min(most, len(b))
        basis = b.new_empty(most + 1, len(b))
        T = b.new_zeros(most + 1, most + 1)
        basis[0] = b / b.norm()
        for k in range(1, most + 1):
            q = times(basis[k - 1])
            T[k - 1, k - 1] = q @ basis[k - 1]
            for _ in range(2):
                q = q - basis[:k].T @ (basis[:k] @ q)
            T[k, k - 1] = beta = q.norm()
            exhausted = k == len(b) or not beta > NULL * T.max() / 10
            if exhausted or k == most or k % 10 == 0:
                values, rotation = torch.linalg.eigh(T[:k, :k])
                misfits = rotation[-1] * (0.0 if exhausted else beta)
                yield Spectrum(values, b.norm() * rotation[0], misfits, rotation, basis[:k])
            if exhausted:
                return
            basis[k] = q / beta

    @property
    def null(self) -> Tensor:
        return self.values <= NULL * self.values[-1]

    def solution(self, damping: float, cutoff: float = NULL) -> Tensor | None:
        """Return (F + damping·I)† b, or None if it has not converged."""
        shifted = self.values + damping
        x = torch.where(shifted > cutoff * shifted[-1], self.coordinates / shifted, 0.0)
        if (self.misfits @ x).abs() > 1e-8 * self.coordinates.norm():
            return None
        return self.basis.T @ (self.rotation @ x)

    def null_part(self) -> tuple[float, float]:
        """Return a lower and an upper bound on the length of b's part in F's null space."""
        least = self.coordinates[self.null].norm().item()
        keep = ~self.null  # the upper bound is min ‖b − F u‖ over the Krylov space
        leak = self.misfits[keep] / self.values[keep]
        left = (leak @ self.coordinates[keep]).square() / (1 + leak @ leak)
        return least, (least**2 + left.item()) ** 0.5
