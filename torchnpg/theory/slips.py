"""Naming the usual mistakes, from the shape of the error that they leave."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchnpg.theory.autograd_route import AutogradRoute
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import deviation, finite

_ARBITRARY = "it is off by the constant factor"
_ALIKE = 1e-4  # admits float32
Candidates = Iterator[tuple[str, Tensor, Tensor]]  # a slip, and two vectors that it makes parallel


def in_gradient(route: AutogradRoute, given: Tensor) -> str:
    return _first(route, ((name, given, g) for name, g in _gradients(route)))


def in_fisher(route: AutogradRoute, vector: Tensor, given: Tensor) -> str:
    """`given` is the doubted F times `vector`."""
    right = route.fisher_times(vector)
    if (damping := _multiple(given - right, vector)) is not None and damping > 0:
        return f"it has the damping {damping:.4g} added"

    def candidates() -> Candidates:
        yield "", given, right
        for name, times in _fishers(route):
            yield name, given, times(vector)
        if len(vector) == route.pi.numel():
            yield "the scores lack their -pi term", given, route.nu.view(-1) * vector

    return _first(route, candidates())


def in_direction(route: AutogradRoute, w: Tensor) -> str:
    def candidates() -> Candidates:
        product, gradients = route.fisher_times(w), list(_gradients(route))
        yield from ((name, product, g) for name, g in gradients)
        yield "it is the plain gradient, with no Fisher matrix", w, route.gradient
        for name, times in _fishers(route):
            for own, g in gradients:
                if own in ("", name):
                    yield name, times(w), g

    return _first(route, candidates())


def _weights(route: AutogradRoute) -> Iterator[tuple[str, Tensor]]:
    mdp, uniform = route.mdp, "the states are weighted uniformly, not by the visitation d"
    yield uniform, route.pi / mdp.n_states
    yield uniform, route.pi * mdp.reachable[:, None] / mdp.reachable.sum()
    yield "the states are weighted by rho, not by the visitation d", route.pi * mdp.rho[:, None]
    equal = route.d[:, None] * mdp.mask / mdp.mask.sum(1, keepdim=True)
    yield "the actions are weighted uniformly, not by pi", equal


def _gradients(route: AutogradRoute) -> Iterator[tuple[str, Tensor]]:
    yield "", route.gradient
    if route.tau:
        for q in (route.q, Evaluation(route.mdp, route.log_pi, 0.0).q):
            advantage = deviation(finite(q), route.pi) / (1 - route.mdp.gamma)
            yield "the entropy term is left out", route.pulled(route.nu * advantage)
    for name, nu in _weights(route):
        yield name, route.pulled(nu * route.target)


def _fishers(route: AutogradRoute) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
    for name, nu in _weights(route):
        yield name, lambda v, nu=nu: route.pulled(nu * route.moved(v))  # type: ignore[misc]


def _first(route: AutogradRoute, candidates: Candidates) -> str:
    """The first that fits with no arbitrary factor, or else the first that fits with one."""
    fallback = ""
    for name, given, shape in candidates:
        if (factor := _multiple(given, shape)) is not None:
            words = ", and ".join([name] * bool(name) + _factor(factor, route.mdp.gamma))
            if _ARBITRARY not in words:
                return words
            fallback = fallback or words
    return fallback


def _multiple(given: Tensor, shape: Tensor) -> float | None:
    """The c with given = c·shape, if there is one."""
    if not (given.any() and shape.any()):
        return None
    factor = torch.dot(given, shape) / torch.dot(shape, shape)
    return factor.item() if (given - factor * shape).norm() <= _ALIKE * given.norm() else None


def _factor(factor: float, gamma: float) -> list[str]:
    words = ["the sign is wrong"] * (factor < 0)
    if math.isclose(abs(factor), 1, rel_tol=_ALIKE):
        return words
    if math.isclose(abs(factor), 1 - gamma, rel_tol=_ALIKE):
        return [*words, "a factor 1/(1-gamma) is missing"]
    if math.isclose(abs(factor), 1 / (1 - gamma), rel_tol=_ALIKE):
        return [*words, "it has a factor 1/(1-gamma) too many"]
    return [*words, f"{_ARBITRARY} {abs(factor):.6g}"]
