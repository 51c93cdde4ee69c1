"""The iterates of conjugate gradients on A w = g, to which a truncated solve is held.

Distances are in the norm ‖x‖_A = √(xᵀA x), in which CG is optimal. Rounding mostly delays CG: its
iterates stay near the path that joins the exact ones, but fall between them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass
from functools import reduce

import torch
from torch import Tensor

from torchnpg.checkers.gradients.oracle import Product

_BEFORE, _AFTER = 4, 2  # the iterates of a disturbed run that are compared, around the tested one


@dataclass(frozen=True)
class Point:
    """A vector x, with its residual g − A x."""

    x: Tensor
    residual: Tensor

    def progress(self, g: Tensor) -> float:
        """Return 2gᵀx − xᵀA x, which each step of CG raises."""
        return (self.x @ (g + self.residual)).item()

    def product(self, origin: "Point", other: "Point") -> float:
        """Return (self − origin)ᵀ A (other − origin)."""
        return ((self.x - origin.x) @ (origin.residual - other.residual)).item()


@dataclass(frozen=True)
class Offset:
    """How far a point is from being an iterate. Each figure is relative to the nearest one.

    Attributes:
        from_iterate, from_path: its distances from the nearest exact iterate, and from the path.
        defect: |xᵀ(g − A x)|, which is 0 at every exact iterate.
    """

    from_iterate: float
    from_path: float
    defect: float

    def is_within(self, limit: "Offset") -> bool:
        return all(x <= y for x, y in zip(astuple(self), astuple(limit), strict=True))

    def widened(self, other: "Offset", margin: float = 1.0) -> "Offset":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return Offset(*(max(x, margin * y) for x, y in pairs))


class CGPath:
    """Exact CG from zero, kept orthogonal in float64, and extended as far as it is needed."""

    def __init__(self, times: Product, g: Tensor, most: int) -> None:
        self.g = g
        self.points = [Point(torch.zeros_like(g), g)]
        self.is_cut_off = False  # whether `most` iterations were too few to reach some point
        self._most = most
        self._iterates = _orthogonal_cg(times, g)

    def offset(self, point: Point) -> Offset:
        """Return how far a point is from the nearest exact iterate, and from the path."""
        self._extend_past(point.progress(self.g))
        distances = [max(point.product(x, point), 0.0) ** 0.5 for x in self.points]
        nearest = min(range(1, len(distances)), key=distances.__getitem__, default=0)
        from_path = distances[nearest]
        for start, end in zip(self.points[1:], self.points[2:], strict=False):
            along = point.product(start, end)
            length = end.product(start, end)
            if 0 < along < length:
                square = point.product(start, point) - along**2 / length
                from_path = min(from_path, max(square, 0.0) ** 0.5)
        size = max(self.points[nearest].progress(self.g), 1e-300) ** 0.5
        defect = abs((point.x @ point.residual).item())
        return Offset(distances[nearest] / size, from_path / size, defect / size**2)

    def scatter(self, run: Iterable[Point], near: Point) -> Offset:
        """Return the largest offsets of another run of CG from this one.

        They are taken where that run has come about as far as `near`.
        """
        goal = near.progress(self.g)
        points: list[Point] = []
        beyond = 0
        for point in run:
            is_breaking_down = points and point.progress(self.g) < 0.9 * points[-1].progress(self.g)
            if is_breaking_down and points[-1].progress(self.g) > 0:
                break
            points = [*points[1 - _BEFORE - _AFTER :], point]
            beyond += point.progress(self.g) >= goal
            if beyond == _AFTER:
                break
        return reduce(Offset.widened, map(self.offset, points), Offset(0.0, 0.0, 0.0))

    def _extend_past(self, progress: float) -> None:
        """Run CG until two iterates have at least this `Point.progress`, or until it ends."""
        while len(self.points) < 3 or self.points[-2].progress(self.g) < progress:
            if len(self.points) > self._most:
                self.is_cut_off = True
                return
            point = next(self._iterates, None)
            if point is None:
                return
            self.points.append(point)


def _orthogonal_cg(times: Product, g: Tensor) -> Iterator[Point]:
    """Yield the iterates of CG, with each residual orthogonalised against the earlier ones."""
    x = torch.zeros_like(g)
    residual = g
    direction = g
    basis = (g / g.norm())[None]
    orthogonal = g
    while orthogonal.norm() > 1e-10 * g.norm():
        product = times(direction)
        if not direction @ product > 0:
            return
        size = orthogonal @ orthogonal
        step = size / (direction @ product)
        x = x + step * direction
        residual = residual - step * product
        yield Point(x, residual)
        orthogonal = orthogonal - step * product
        for _ in range(2):
            orthogonal = orthogonal - basis.T @ (basis @ orthogonal)
        basis = torch.cat([basis, (orthogonal / orthogonal.norm())[None]])
        direction = orthogonal + (orthogonal @ orthogonal) / size * direction
