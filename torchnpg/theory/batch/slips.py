"""Naming the usual mistakes in a batch's natural gradient, from the numbers that they leave."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, distributions

from torchnpg.theory.batch.krylov import cg_iterates
from torchnpg.theory.batch.route import BatchRoute, Product

_ALIKE = 2e-3  # of two products; it admits float32, and a ReLU that rounding has switched
_NEAR, _GALERKIN = 0.2, 0.03  # of a direction, which CG's rounding moves much further
_ORDER = "the parameters are in another order than net.parameters()"
_TWICE = "the damping is counted twice"


def in_gradient(route: BatchRoute, given: Tensor) -> str:
    right = route.gradient
    if fit := _fit(given, right):
        return _factor(route, fit[0])
    if _is_shuffled(given, right):
        return _ORDER
    if (fit := _fit(given, right, route.slope(route.weights @ route.log_pi))) and fit[0] > 0:
        return "it is of centred or standardised advantages: pass those that it was computed from"
    return "" if given.any() else "it is 0, as if the policy had been detached"


def in_fisher(route: BatchRoute, times: Product, v: Tensor, damping: float) -> str:
    """`times` is the doubted product. It is fitted as a·C v + b·v, for each candidate C."""
    given = times(v)
    right = route.times(v)
    rest = given - (given @ v) / (v @ v) * v
    if rest.norm() <= 1e-4 * right.norm() + 1e-6 * given.norm():
        return (
            "F is 0, apart from any damping. That is the Hessian of a KL whose old policy was not "
            "detached"
        )
    fits = []
    for name, product in _fishers(route):
        if fit := _fit(given, product(v), v, beyond=rest):
            fits.append((fit[2], name, fit[0], fit[1]))
    if fits:
        least = min(fit[0] for fit in fits)
        _, name, a, b = next(fit for fit in fits if fit[0] <= 3 * least + 1e-12)
        size = abs(a) * (right.norm() / v.norm()).item()
        words = [name, _factor(route, a), _damping(b, a, damping, _ALIKE * size)]
        if any(words):
            return ", and ".join(filter(None, words))
    for added in dict.fromkeys((0.0, damping)):
        ones = torch.ones_like(v)  # the same in any order
        if _is_shuffled(times(ones) - added, route.times(ones), given.norm().item()):
            return _ORDER
        for order in _orders(route):
            if _close(given - added * v, route.times(_placed(v, order))[order], _ALIKE):
                return _ORDER
    return ""


@dataclass(frozen=True)
class Guess:
    """A slip, and the relative distance of the direction from what it would have given.
    Unless it `is_sure`, rounding may still be the better explanation."""

    distance: float
    words: str
    is_sure: bool = True


def in_direction(route: BatchRoute, g: Tensor, w: Tensor, damping: float) -> Guess:
    """Each candidate system is held to wᵀ(g − A w) = 0, and then to its own CG iterates."""
    if not (g.any() and w.any()):
        return Guess(0.0, "it is 0" * (not w.any()), not w.any())
    plain = "there is no solve: it is the plain gradient"
    if (parallel := _fit(w, g)) and math.isclose(abs(parallel[0]), 1, rel_tol=_ALIKE):
        return Guess(0.0, plain + ", and the sign is wrong" * (parallel[0] < 0))
    scale, own = _against(route.times, damping, g, w)
    if own <= _NEAR and _named(route, scale, _GALERKIN):
        return Guess(own, _factor(route, scale, _GALERKIN))
    guesses = []
    for name, times, added, vector in _systems(route, g, w, damping):
        factor, distance = _against(times, added, g, vector, only_unit=True)
        if distance <= min(_NEAR, own / 2 + 1e-3):
            words = name + ", and the sign is wrong" * (factor < 0)
            guesses.append(Guess(distance, words, distance <= own / 10 + 1e-3))
    if guesses:
        return min(guesses, key=lambda guess: guess.distance)
    if parallel:
        return Guess(0.0, f"{plain} times {parallel[0]:.4g}", False)
    if own <= _NEAR / 2:
        advice = ". If it was scaled to a trust region, pass it as it was before"
        return Guess(own, _factor(route, scale, 0.0) + advice, False)
    return Guess(math.inf, "", False)


def _systems(
    route: BatchRoute, g: Tensor, w: Tensor, damping: float
) -> Iterator[tuple[str, Product, float, Tensor]]:
    """A slip, the matrix and the damping that it solves with, and w with the slip undone."""
    count = len(route.weights)
    if damping:
        yield _TWICE, route.times, 2 * damping, w
        yield "the damping is left out of the solve", route.times, 0.0, w
        yield f"F is {_sum(count)}", route.times, damping / count, w * count
        yield f"F and the gradient are each {_sum(count)}", route.times, damping / count, w
    else:  # the λ for which wᵀ(g − (F + λI)w) = 0
        added = ((w @ g - w @ route.times(w)) / (w @ w)).item()
        if added > 0:
            yield f"it is solved with the damping {added:.3g}: pass damping=", route.times, added, w
    for name, times in list(_fishers(route))[1:]:
        yield name, times, damping, w
    for order in _orders(route):
        yield _ORDER, route.times, damping, _placed(w, order)


def _against(
    times: Product, damping: float, g: Tensor, w: Tensor, only_unit: bool = False
) -> tuple[float, float]:
    """The c for which w/c has wᵀ(g − A w) = 0, and its distance from the nearest CG iterate."""

    def damped(v: Tensor) -> Tensor:
        return times(v) + damping * v

    scale, distance = ((w @ damped(w)) / (w @ g)).item(), math.inf
    if not 0 < abs(scale) < math.inf or (only_unit and abs(abs(scale) - 1) > _GALERKIN):
        return scale, distance
    w, past = w / scale, 0
    distance = ((damped(w) - g).norm() / g.norm()).item()  # small if the solve was not cut short
    for iterate in cg_iterates(damped, g, 50, torch.float64):
        distance = min(distance, ((iterate - w).norm() / w.norm()).item())
        if (past := past + int(iterate @ g >= w @ g)) == 3 or distance < 1e-4:
            break
    return scale, distance


def _fishers(route: BatchRoute) -> Iterator[tuple[str, Product]]:
    yield "", route.times
    if isinstance(route.new[0], distributions.Normal):
        pairs, left = list(zip(route.old, route.new, strict=True)), "the scale is left out"
        shifts = [(new.loc - old.loc).square() / 2 for old, new in pairs]
        weighted = [shift / old.variance for shift, old in zip(shifts, route.old, strict=True)]
        scales = [(new.scale / old.scale).log().square() for old, new in pairs]
        for words, terms in (
            ("it has no term for a change of sigma", weighted),
            ("it is the squared change of the mean alone", shifts),
            ("the change of the mean is not divided by sigma^2", shifts + scales),
        ):
            yield f"{left} of the Gaussian's KL: {words}", route.hessian(terms)
    if route.actions is not None:
        other = "which is another estimator of F"
        yield f"it is the empirical Fisher of the sampled actions, {other}", route.empirical
        observed = route.hessian([-route.log_pi])
        yield f"it is the Hessian of -log pi at the sampled actions, {other}", observed


def _orders(route: BatchRoute) -> Iterator[Tensor]:
    """Likely ways to list the parameters, each as the places of its entries in the right one."""
    count, shapes = len(route.sizes), [p.shape for p in route.leaves]
    blocks = torch.arange(sum(route.sizes), device=route.weights.device).split(route.sizes)
    own = list(range(count))
    orders = [
        own[::-1],
        sorted(own, key=route.names.__getitem__),
        sorted(own, key=lambda i: -len(shapes[i])),
        sorted(own, key=lambda i: len(shapes[i])),
        *(own[i:] + own[:i] for i in {1, 2, count - 2, count - 1} if 0 < i < count),
    ]
    for order in dict.fromkeys(map(tuple, orders)):
        if list(order) != own:
            yield torch.cat([blocks[i] for i in order])
    by_columns = [
        block.view(shape).transpose(0, 1).flatten() if len(shape) > 1 else block
        for block, shape in zip(blocks, shapes, strict=True)
    ]
    if not torch.equal(found := torch.cat(by_columns), torch.cat(blocks)):
        yield found


def _placed(vector: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(vector).index_copy_(0, order, vector)


def _is_shuffled(given: Tensor, right: Tensor, size: float = 0.0) -> bool:
    return (
        bool(right.norm() > _ALIKE * size)
        and _close(given.sort().values, right.sort().values, _ALIKE / 10)
        and not _close(given, right, 10 * _ALIKE)
    )


def _close(given: Tensor, right: Tensor, share: float) -> bool:
    return bool((given - right).norm() <= share * right.norm())


def _fit(given: Tensor, *shapes: Tensor, beyond: Tensor | None = None) -> list[float]:
    """The coefficients that make `given` of the shapes, and the misfit; or none. The misfit is
    judged beside `beyond`, the part of `given` that needs explaining."""
    if not (given.any() and all(shape.any() for shape in shapes)):
        return []
    columns = torch.stack(shapes, 1)
    lengths = columns.norm(dim=0)
    found = torch.linalg.pinv(columns / lengths) @ given / lengths
    misfit = (columns @ found - given).norm()
    allowed = _ALIKE * (given if beyond is None else beyond).norm() + 1e-6 * given.norm()
    return [*found.tolist(), (misfit / given.norm()).item()] if misfit <= allowed else []


def _sum(count: int) -> str:
    return f"a sum over the {count:,} observations, not a mean"


def _named(route: BatchRoute, factor: float, within: float) -> list[str]:
    count, parts = len(route.weights), sum(math.prod(x.batch_shape[1:]) for x in route.new)
    is_about = partial(math.isclose, abs(factor), rel_tol=within)
    sign = ["the sign is wrong"] * (factor < 0)
    for known, words in (
        (1, []),
        (count, [f"it is {_sum(count)}"]),
        (1 / count, [f"it is divided by {count:,} once too often: a sum stands for a mean"]),
    ):
        if is_about(known):
            return sign + words
    if parts > 1 and is_about(1 / parts):
        own = f"it is off by the constant factor 1/{parts}, as a mean over the action's parts is"
        return [*sign, own]
    return []


def _factor(route: BatchRoute, factor: float, within: float = _ALIKE) -> str:
    if (words := _named(route, factor, within)) or math.isclose(factor, 1, rel_tol=within):
        return ", and ".join(words)
    other = f"it is off by the constant factor {abs(factor):.4g}"
    return "the sign is wrong, and " * (factor < 0) + other


def _damping(found: float, factor: float, damping: float, slack: float) -> str:
    def is_about(value: float) -> bool:
        return abs(found - value) <= 10 * _ALIKE * abs(value) + slack * _ALIKE

    if any(map(is_about, (0.0, damping, factor * damping))):
        return ""
    if is_about(2 * damping):
        return _TWICE
    if abs(found) <= slack:
        return ""
    return f"it has the damping {found:.4g} added, where damping={damping:g} was given"
