"""Diagnoses: naming the mistake behind a failed check, from the numbers that it leaves.

Each function tries the oracle's catalogue of mistakes, and returns "" if none fits.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchnpg.checkers.gradients.krylov import cg_iterates
from torchnpg.checkers.gradients.oracle import Oracle, Product

# Rounding moves an iterate of CG much further than it moves a product, so these are loose.
_ITERATE_DISTANCE = 0.2
_ITERATE_FACTOR = 0.03
_WRONG_ORDER = "the parameters are in another order than net.parameters()"
_WRONG_SIGN = "the sign is wrong"
_DAMPED_TWICE = "the damping is counted twice"
_NO_SOLVE = "there is no solve: it is the plain gradient"
_MEAN_SCORE = "the outer product of the mean score, E[psi] E[psi]^T in the place of E[psi psi^T]"
_UNSCALE = "Pass the direction before any scaling, as to a trust region"
_WRONG_METHODS = {
    "it is steepest descent: each search direction lacks the term beta·p": partial(
        cg_iterates, beta_power=0
    ),
    "beta is inverted: it must be the new squared residual over the old one": partial(
        cg_iterates, beta_power=-1
    ),
    "the search direction starts as the residual itself, and needs a copy: p = r.clone()": partial(
        cg_iterates, aliased=True
    ),
}


def of_gradient(oracle: Oracle, g: Tensor) -> str:
    """Name the mistake in a gradient."""
    gradients = itertools.chain([("", oracle.gradient)], oracle.wrong_gradients(g))
    cause = _first_parallel(oracle, ((name, g, wrong) for name, wrong in gradients))
    if cause:
        return cause
    if _is_close(g, oracle.gradient, oracle.resemblance):
        return ""  # the error is too small for any of the mistakes below to be told apart
    if _is_permuted(oracle, g, oracle.gradient):
        return _WRONG_ORDER
    if oracle.baseline_gradient is not None:
        fit = _fit(oracle, g, oracle.gradient, oracle.baseline_gradient)
        if fit and fit[0] > 0:
            return "its advantages were centred or standardised, so pass those that it used"
    if g.norm() > 1e-5 * oracle.gradient.norm():
        return ""
    cause = "it is 0, as if the policy had been detached"
    if g.any() and oracle.baseline_gradient is not None:
        cause += ", or as if centred advantages [N, 1] had been multiplied by log pi [N]"
    return cause


def of_fisher(oracle: Oracle, times: Product, v: Tensor, damping: float, eps: float) -> str:
    """Name the mistake in a product with F, by fitting it as a·C v + b·v for each matrix C.

    `eps` is the machine epsilon of that product.
    """
    product = times(v)
    expected = oracle.fisher_times(v)
    # The mean score is 0 up to rounding, so its outer product is the square of a rounding error.
    if 0 < product.norm() <= eps**1.5 * expected.norm() and product @ v > 0:
        return f"it is {_MEAN_SCORE}. The mean score is 0, so this F is 0"
    beyond_damping = product - (product @ v) / (v @ v) * v
    if beyond_damping.norm() <= 1e-4 * expected.norm() + 1e-6 * product.norm():
        return (
            f"F is 0, apart from any damping. That is so for {_MEAN_SCORE}, and for the Hessian of "
            "a KL whose old policy was not detached. The numbers cannot tell which"
        )
    fits: list[tuple[str, float, float, float]] = []
    for name, wrong in [("", oracle.fisher_times), *oracle.wrong_fishers()]:
        fit = _fit(oracle, product, wrong(v), v, to_explain=beyond_damping)
        if fit:
            fits.append((name, fit[0], fit[1], fit[2]))
    if fits:
        least_misfit = min(misfit for *_, misfit in fits)
        name, a, b, _ = next(fit for fit in fits if fit[-1] <= 3 * least_misfit + 1e-12)
        size = abs(a) * (expected.norm() / v.norm()).item()
        cause = _join(name, _factor(oracle, a), _damping(oracle, b, a, damping, size))
        if cause:
            return cause
    ones = torch.ones_like(v)  # This vector is the same in any order of the parameters.
    for added in dict.fromkeys((0.0, damping)):
        size = product.norm().item()
        is_rank_one = _fit(oracle, product - added * v, times(v.roll(1)) - added * v.roll(1))
        if is_rank_one and not _fit(oracle, expected, oracle.fisher_times(v.roll(1))):
            return f"it has rank one, as has {_MEAN_SCORE}"
        if _is_permuted(oracle, times(ones) - added, oracle.fisher_times(ones), size):
            return _WRONG_ORDER
        for order in _orders(oracle):
            reordered = oracle.fisher_times(_restore_order(v, order))[order]
            if _is_close(product - added * v, reordered, oracle.resemblance):
                return _WRONG_ORDER
    return ""


def of_solution(oracle: Oracle, w: Tensor) -> str:
    """Name the mistake in a direction that was solved for in full, so that C w = g for some C."""

    def systems() -> Iterator[tuple[str, Tensor, Tensor]]:
        product = oracle.fisher_times(w)
        gradients = [("", oracle.gradient), *oracle.wrong_gradients(product)]
        yield from ((name, product, g) for name, g in gradients)
        yield _NO_SOLVE, w, oracle.gradient
        for name, times in oracle.wrong_fishers():
            # The mistake may be in F alone, or in both F and g.
            yield from ((name, times(w), g) for mistake, g in gradients if mistake in ("", name))

    return _first_parallel(oracle, systems())


@dataclass(frozen=True)
class Guess:
    """A mistake, and the relative distance of the direction from what that mistake would give.

    Unless it `is_sure`, rounding may still be the better explanation.
    """

    distance: float
    cause: str
    is_sure: bool = True


def of_iterate(
    oracle: Oracle,
    g: Tensor,
    w: Tensor,
    damping: float,
    count: int,
    is_iterate: Callable[[Tensor], bool],
) -> Guess:
    """Name the mistake in a direction from truncated CG, on a batch of `count` observations.

    A wrong system A explains w if wᵀ(g − A w) = 0 and w is near one of CG's iterates for A.
    `is_iterate` tells whether a vector lies on the path of CG for the right system.
    """
    if not w.any():
        return Guess(0.0, "it is 0")
    if not g.any():
        return Guess(0.0, "", False)
    parallel = _fit(oracle, w, g)
    if parallel and math.isclose(abs(parallel[0]), 1, rel_tol=oracle.resemblance):
        return Guess(0.0, _join(_NO_SOLVE, _sign(parallel[0])))
    scale, from_right = _nearest_iterate(oracle.fisher_times, damping, g, w)
    if from_right <= _ITERATE_DISTANCE and (cause := _known_factor(oracle, scale, _ITERATE_FACTOR)):
        return Guess(from_right, cause)
    guesses = []
    for name, times, added, vector in _wrong_systems(oracle, g, w, damping, count):
        factor, distance = _nearest_iterate(times, added, g, vector, unit_scale=True)
        if distance <= min(_ITERATE_DISTANCE, from_right / 2 + 1e-3):
            is_sure = distance <= from_right / 10 + 1e-3
            is_near = distance <= min(from_right / 4, _ITERATE_DISTANCE / 4)
            cause = _join(name, _sign(factor)) if is_sure or is_near else ""
            guesses.append(Guess(distance, cause, is_sure))
    if guesses:
        return min(guesses, key=lambda guess: guess.distance)
    if parallel:
        return Guess(0.0, f"{_NO_SOLVE} times {parallel[0]:.4g}", False)
    is_scaled = abs(scale - 1) > 1e-3 and from_right <= min(_ITERATE_DISTANCE, abs(scale - 1) / 10)
    if is_scaled and is_iterate(w / scale):
        return Guess(from_right, f"{_arbitrary_factor(scale)}. {_UNSCALE}", False)
    return Guess(math.inf, "", False)


def of_method(oracle: Oracle, g: Tensor, w: Tensor, damping: float, from_cg: float) -> str:
    """Name a wrong method that gives w on the right system, or return "".

    `from_cg` is w's distance from the nearest iterate of CG. One of the wrong method's must be far
    nearer than that, or be parallel to w where the methods differ much.
    """

    def damped(v: Tensor) -> Tensor:
        return oracle.fisher_times(v) + damping * v

    if _fit(oracle, w, g.sign()):
        return "there is no solve: it is the sign of the gradient"
    if _alignment(w, g) > 1 - 1e-6:  # Every method begins alike.
        return ""
    is_far_from_solution = _alignment(damped(w), g) <= 1 - 1e-4

    def distance(iterate: Tensor) -> float:
        if is_far_from_solution and _alignment(iterate, w) > 1 - oracle.resemblance**2:
            iterate = iterate * (iterate @ w) / (iterate @ iterate)
        return (iterate - w).norm().item()

    least, cause = min(
        (min(map(distance, iterates(damped, g, 30)), default=math.inf), cause)
        for cause, iterates in _WRONG_METHODS.items()
    )
    return cause if least < from_cg / 30 else ""


def guard_of(times: Product, g: Tensor, w: Tensor, from_cg: float) -> float | None:
    """Return the small number that CG, with it added to its denominators, needs to give w."""
    for guard in (1e-8, 1e-10, 1e-6, 1e-12):
        for guards in ((guard, 0.0), (guard, guard)):
            iterates = cg_iterates(times, g, 50, guards=guards)
            if any((iterate - w).norm() < from_cg / 10 for iterate in iterates):
                return guard
    return None


def _alignment(one: Tensor, other: Tensor) -> float:
    return torch.cosine_similarity(one, other, 0, 0.0).abs().item()


def of_step(predicted: tuple[float, float], limit: float) -> str:
    """Name the mistake in a step whose KL is too large, from sᵀF s/2 with and without damping."""
    if any(math.isclose(x, 2 * limit, rel_tol=0.01) for x in predicted):
        return "it is sqrt(2) too long: the step is sqrt(2·max_kl / w·F w) times w"
    if min(predicted) <= 1.01 * limit:
        return "only the quadratic model of the KL is within the limit, so it needs a line search"
    return f"even the quadratic model of its KL is {min(predicted):.3g}"


def _wrong_systems(
    oracle: Oracle, g: Tensor, w: Tensor, damping: float, count: int
) -> Iterator[tuple[str, Product, float, Tensor]]:
    """Yield each mistake, the matrix and damping that it solves with, and w with it undone."""
    F = oracle.fisher_times
    if damping:
        a_sum = f"a sum over the {count:,} observations, not a mean"
        yield _DAMPED_TWICE, F, 2 * damping, w
        yield "the damping is left out of the solve", F, 0.0, w
        yield f"F is {a_sum}", F, damping / count, w * count
        yield f"F and the gradient are each {a_sum}", F, damping / count, w
    else:
        added = ((w @ g - w @ F(w)) / (w @ w)).item()  # the λ for which wᵀ(g − (F + λI)w) = 0
        if added > 0:
            yield f"it is solved with the damping {added:.3g}: pass damping=", F, added, w
    for name, times in oracle.wrong_fishers():
        yield name, times, damping, w
    for order in _orders(oracle):
        yield _WRONG_ORDER, F, damping, _restore_order(w, order)


def _nearest_iterate(
    times: Product, damping: float, g: Tensor, w: Tensor, unit_scale: bool = False
) -> tuple[float, float]:
    """Return the c for which x = w/c has xᵀ(g − A x) = 0, and x's distance from CG's iterates.

    With `unit_scale`, the distance is infinite unless c is about 1 or −1.
    """

    def damped(v: Tensor) -> Tensor:
        return times(v) + damping * v

    scale = ((w @ damped(w)) / (w @ g)).item()
    if not 0 < abs(scale) < math.inf or (unit_scale and abs(abs(scale) - 1) > _ITERATE_FACTOR):
        return scale, math.inf
    w = w / scale
    distance = ((damped(w) - g).norm() / g.norm()).item()  # small if the solve was not truncated
    steps_past_w = 0
    for iterate in cg_iterates(damped, g, 50):
        distance = min(distance, ((iterate - w).norm() / w.norm()).item())
        steps_past_w += int(iterate @ g >= w @ g)
        if steps_past_w == 3 or distance < 1e-4:
            break
    return scale, distance


def _orders(oracle: Oracle) -> Iterator[Tensor]:
    """Yield likely wrong orders of the parameters, each as indices into the right order."""
    shapes = [p.shape for p in oracle.leaves]
    count = len(shapes)
    blocks = torch.arange(sum(oracle.sizes), device=oracle.leaves[0].device).split(oracle.sizes)
    right = list(range(count))
    orders = [
        right[::-1],
        sorted(right, key=oracle.names.__getitem__) if oracle.names else right,
        sorted(right, key=lambda i: -len(shapes[i])),
        sorted(right, key=lambda i: len(shapes[i])),
        *(right[i:] + right[:i] for i in {1, 2, count - 2, count - 1} if 0 < i < count),
    ]
    for order in dict.fromkeys(map(tuple, orders)):
        if list(order) != right:
            yield torch.cat([blocks[i] for i in order])
    transposed = [
        block.view(shape).transpose(0, 1).flatten() if len(shape) > 1 else block
        for block, shape in zip(blocks, shapes, strict=True)
    ]
    if not torch.equal(torch.cat(transposed), torch.cat(blocks)):
        yield torch.cat(transposed)


def _restore_order(vector: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(vector).index_copy_(0, order, vector)


def _is_permuted(oracle: Oracle, vector: Tensor, expected: Tensor, noise: float = 0.0) -> bool:
    """Whether a vector has the expected entries in another order, and they exceed the noise."""
    return (
        bool(expected.norm() > oracle.resemblance * noise)
        and _is_close(vector.sort().values, expected.sort().values, oracle.resemblance / 10)
        and not _is_close(vector, expected, 10 * oracle.resemblance)
    )


def _is_close(vector: Tensor, expected: Tensor, tolerance: float) -> bool:
    return bool((vector - expected).norm() <= tolerance * expected.norm())


def _fit(
    oracle: Oracle, vector: Tensor, *basis: Tensor, to_explain: Tensor | None = None
) -> list[float]:
    """Return a vector's coefficients in a basis and its relative misfit, or [] if the fit is poor.

    The misfit is judged against `to_explain`, which is the whole vector by default.
    """
    if not (vector.any() and all(column.any() for column in basis)):
        return []
    columns = torch.stack(basis, 1)
    lengths = columns.norm(dim=0)
    coefficients = torch.linalg.pinv(columns / lengths) @ vector / lengths
    misfit = (columns @ coefficients - vector).norm()
    size = (vector if to_explain is None else to_explain).norm()
    if not misfit <= oracle.resemblance * size + 1e-6 * vector.norm():
        return []
    return [*coefficients.tolist(), (misfit / vector.norm()).item()]


def _first_parallel(oracle: Oracle, mistakes: Iterable[tuple[str, Tensor, Tensor]]) -> str:
    """Describe the first mistake whose two vectors are parallel.

    One whose factor is 1 or has a known cause is preferred to one with an arbitrary factor.
    """
    fallback = ""
    for name, vector, expected in mistakes:
        fit = _fit(oracle, vector, expected)
        if fit:
            known = _known_factor(oracle, fit[0], oracle.resemblance)
            if known is not None:
                return _join(name, known)
            fallback = fallback or _join(name, _arbitrary_factor(fit[0]))
    return fallback


def _known_factor(oracle: Oracle, factor: float, tolerance: float) -> str | None:
    """Return the cause of a factor: "" if it is 1, and None if no known mistake gives it."""
    for name, known in [("", 1.0), *oracle.wrong_factors()]:
        if math.isclose(abs(factor), known, rel_tol=tolerance):
            return _join(_sign(factor), name)
    return None


def _arbitrary_factor(factor: float) -> str:
    return _join(_sign(factor), f"it is off by the constant factor {abs(factor):.5g}")


def _factor(oracle: Oracle, factor: float) -> str:
    """Return the known cause of a factor, or else state the factor. It is "" for a factor of 1."""
    known = _known_factor(oracle, factor, oracle.resemblance)
    return _arbitrary_factor(factor) if known is None else known


def _damping(oracle: Oracle, fitted: float, factor: float, declared: float, size: float) -> str:
    """Describe a multiple of I that was added to an F of this size, unless it was declared."""
    noise = oracle.resemblance * size

    def is_about(value: float) -> bool:
        return abs(fitted - value) <= oracle.resemblance * (10 * abs(value) + noise)

    if any(map(is_about, (0.0, declared, factor * declared))):
        return ""
    if is_about(2 * declared):
        return _DAMPED_TWICE
    if abs(fitted) <= noise:
        return ""
    cause = f"it has the damping {fitted:.4g} added"
    return f"{cause}, where damping={declared:g} was given" if declared else cause


def _sign(factor: float) -> str:
    return _WRONG_SIGN if factor < 0 else ""


def _join(*causes: str) -> str:
    return ", and ".join(filter(None, causes))
