"""The iterates of conjugate gradients on A w = g, to which a truncated solve is held.

Distances are in the norm ‖x‖_A = √(xᵀA x), in which CG is optimal. Rounding mostly delays CG: its
iterates stay near the path that joins the exact ones, but fall between them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass
from functools import reduce

import torch
from torch import Tensor

from torchnpg.checkers.gradients.krylov import NULL, Spectrum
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

    def is_behind(self, other: "Point") -> bool:
        """Return whether it has made less progress, without the rounding of that difference."""
        return bool((other.x - self.x) @ (other.residual + self.residual) > 0)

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
        self._times = times
        self._most = most
        self._iterates = _orthogonal_cg(times, g)

    def nearest(self, point: Point) -> int:
        """Return the number of the exact iterate that is nearest to a point."""
        self._extend_past(point)
        numbers = range(1, len(self.points))
        return min(numbers, key=lambda k: point.product(self.points[k], point), default=0)

    def offset(self, point: Point) -> Offset:
        """Return how far a point is from the nearest exact iterate, and from the path."""
        nearest = self.points[self.nearest(point)]
        from_iterate = max(point.product(nearest, point), 0.0) ** 0.5
        from_path = from_iterate
        for start, end in zip(self.points[1:], self.points[2:], strict=False):
            along = point.product(start, end)
            length = end.product(start, end)
            if 0 < along < length:
                square = point.product(start, point) - along**2 / length
                from_path = min(from_path, max(square, 0.0) ** 0.5)
        size = max(nearest.progress(self.g), 1e-300) ** 0.5
        defect = abs((point.x @ point.residual).item())
        return Offset(from_iterate / size, from_path / size, defect / size**2)

    def scatter(self, run: Iterable[Point], near: Point) -> Offset:
        """Return the largest offsets of another run of CG from this one.

        They are taken where that run has come about as far as `near`.
        """
        return reduce(Offset.widened, map(self.offset, self._around(run, near)), Offset(0, 0, 0))

    def share_of_start(self, point: Point, run: Iterable[Point], eps: float) -> float | None:
        """Measure the start that a point came from, as a multiple of the random start of a run.

        Any method that starts at 0 and multiplies by A stays in g's Krylov space, and a random
        start leaves a part outside it. The result is None if the run's part is only rounding.
        """
        dimension = min(self._most, 3 * self.nearest(point) + 10)
        *_, spectrum = Spectrum.growing(self._times, self.g, dimension)

        def outside(x: Tensor) -> float:
            return (x - spectrum.basis.T @ (spectrum.basis @ x)).norm().item()

        of_run = min((outside(other.x) for other in self._around(run, point)), default=0.0)
        if of_run <= max(NULL, 8 * eps) * point.x.norm():
            return None
        return outside(point.x) / of_run

    def _around(self, run: Iterable[Point], near: Point) -> list[Point]:
        """Return the few iterates of a run that have come about as far as `near`."""
        points: list[Point] = []
        beyond = 0
        for point in run:
            is_breaking_down = points and point.progress(self.g) < 0.9 * points[-1].progress(self.g)
            if is_breaking_down and points[-1].progress(self.g) > 0:
                break
            points = [*points[1 - _BEFORE - _AFTER :], point]
            beyond += not point.is_behind(near)
            if beyond == _AFTER:
                break
        return points

    def _extend_past(self, goal: Point) -> None:
        """Run CG until two iterates have come as far as this point, or until it ends."""
        while len(self.points) < 3 or self.points[-2].is_behind(goal):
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
    while orthogonal.norm() > NULL * g.norm():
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
