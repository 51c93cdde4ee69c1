"""The entries of the solvers' table: a system with its traits, and each way to try it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor, nn

from torchnpg._random import probe
from torchnpg.fisher import costs
from torchnpg.fisher.factor import Factor, Rows
from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers import blocks, cgls, dual, graded, literal, nystrom
from torchnpg.fisher.solvers.cg import CGResult, Settings

Fit = Callable[[Tensor], CGResult]

_ROUGHLY, _CLOSELY = 1e-6, 1e-11  # the relative errors at which a direction is vouched for
_TAME, _LARGE = 1e8, 2048  # a condition at which CG on F itself loses nothing; rows of F's factor
_FEW = 30  # iterations, which CG all but always exceeds
_SKETCHED = 32  # states; a sketch of fewer spans too little of F to save iterations
_TRAITS: dict[str, Callable[["System"], bool]] = {
    "exact": lambda x: x.settings.exact,
    "inexact": lambda x: not x.settings.exact,
    "damped": lambda x: x.settings.damping > 0,
    "unlimited": lambda x: not x.settings.limited,
    "free": lambda x: x.F.form_is_free,
    "features": lambda x: x.F.logits.features is not None,
    "network": lambda x: x.F.logits.features is None,
    "gradable": lambda x: graded.applies(x.F),
    "tame": lambda x: x.condition < _TAME,
    "large": lambda x: x.F.pairs.pi.numel() > _LARGE,
    "small": lambda x: x.F.shape[0] <= literal.DENSE_PARAMETERS,
    # Spans of log ν. Within the first, the weights cost a plain solve at most five digits.
    "unsaturated": lambda x: x.F.pairs.span <= 11,
    "mild": lambda x: x.F.pairs.span <= 30,
}


@dataclass
class System:
    """(F + damping·I) w = Σ ν ψ·target. `start` is a direction that is probably close."""

    F: Operator
    target: Tensor
    settings: Settings
    start: Tensor | None = None

    def has(self, trait: str) -> bool:
        """One of the traits above, or something that the form of F offers."""
        known = _TRAITS.get(trait)
        return known(self) if known else trait in self.F.offers

    @cached_property
    def condition(self) -> float:
        """F's trace over the damping. It is inf unless measuring it could change the choice."""
        F, settings = self.F, self.settings
        if settings.limited or not (settings.damping and self.has("network")):
            return math.inf
        is_settled = F.form_is_free and dual_cost(self) < costs.least(F.pairs.pi.shape, F.shape[0])
        return math.inf if is_settled else F.trace_estimate / settings.damping

    @cached_property
    def iterations(self) -> float:
        """The number that CG is expected to take."""
        pairs, size = self.F.pairs.pi, self.F.shape[0]
        if self.condition == math.inf:
            return min(max(min(pairs.numel(), size), _FEW), self.settings.max_iterations)
        return costs.iterations(pairs.shape, size, self.condition)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.F.pairs)

    @cached_property
    def factor(self) -> Factor:
        return Factor.of(self.F.logits, self.rows)

    def kernel_cost(self, columns: int) -> float:
        """Of the factor, and of its kernel with so many of its rows."""
        passes = costs.factor(self.F.pairs.pi.shape, self.F.shape[0])
        return passes + costs.kernel(self.rows.count, columns, *self._layers)

    @cached_property
    def _layers(self) -> tuple[int, int]:
        """The outputs of the Linear layers in all, and the parameters outside them."""
        layers = [part for part in self.F.logits.module.modules() if isinstance(part, nn.Linear)]
        inside = sum(p.numel() for x in layers for p in x.parameters() if p.requires_grad)
        return sum(x.out_features for x in layers), max(self.F.shape[0] - inside, 0)


def by_name(system: System, solver: str) -> CGResult:
    if solver == "dual" and system.rows.count:
        return _vouched(system, _dual(system).fit)
    if solver == "dual":  # F is 0
        return roughly(system)
    invert = inverse(system, solver)
    return _vouched(system, lambda y: invert(system.F.gradient(y)))


def inverse(system: System, solver: str) -> Fit:
    """From a gradient, not from a target."""
    if solver == "dual" and system.rows.count:
        return _dual(system).solve
    if solver == "pinv":
        return literal.pseudoinverse(system.F, system.settings)
    if solver == "cg" and (product := literal.dense_product(system.F)):
        return literal.plain_cg(product, system.settings)
    system.F.store(system.iterations)
    return literal.plain_cg(system.F.times, system.settings)


def by_blocks(system: System) -> CGResult:
    return blocks.fit(system.F.blocks(), system.F.pairs, system.target, system.settings)


def by_cgls(system: System) -> CGResult:
    return _iterated(system)(system.target)


def by_cg(system: System) -> CGResult:
    return inverse(system, "auto")(system.F.gradient(system.target))


def by_matrix(system: System) -> CGResult:
    return inverse(system, "cg")(system.F.gradient(system.target))


def matrix_cost(system: System) -> float:
    return system.F.dense_cost(system.iterations)


def closely(system: System) -> CGResult:
    return _vouched(system, _iterated(system), _CLOSELY)


def roughly(system: System) -> CGResult:
    return _vouched(system, _iterated(system))


def by_equal_weights(system: System) -> CGResult | None:
    system.F.store(system.iterations)
    return cgls.exact_fit(system.F, system.target, system.settings)


def by_grading(system: System) -> CGResult:
    return graded.fit(system.F, system.target)


def by_dual(system: System) -> CGResult | None:
    return _vouched(system, _dual(system).fit) if dual.fits(system.factor) else None


def dual_cost(system: System) -> float:
    if not 0 < (count := system.rows.count) <= dual.MOST_ROWS:
        return math.inf
    share = 0.65 if system.settings.damping and count >= dual.WORTH_FLOAT32 else 1.0
    return share * (system.kernel_cost(count) + costs.cholesky(count))


def by_sketch(system: System) -> CGResult:
    F = system.F
    return nystrom.fit(F, system.factor, F.gradient(system.target), system.settings, system.start)


def sketch_cost(system: System) -> float:
    F, count = system.F, system.rows.count
    if "matrix" in F.offers and not F.form_is_free:
        return math.inf
    size = nystrom.landmarks(count, system.rows.width)
    if not size or size < _SKETCHED * system.rows.width:
        return math.inf
    iterating = system.iterations / 3 * costs.product(F.pairs.pi.shape, F.shape[0])
    return system.kernel_cost(size) + costs.sketch(count, size) + iterating


def _dual(system: System) -> dual.Dual:
    return dual.Dual(system.F, system.rows, system.factor, system.settings)


def _iterated(system: System) -> Fit:
    F, settings = system.F, system.settings
    F.store(system.iterations)
    if "scores" in F.offers:
        return lambda y: cgls.fit(F, y, settings)
    return lambda y: literal.plain_cg(F.times, settings)(F.gradient(y))


def _vouched(system: System, fit: Fit, tolerance: float = _ROUGHLY) -> CGResult:
    """The fit, marked "unverified" if it is undamped and fails to find a planted answer.

    A small residual says nothing of directions that only rare pairs determine. But adding Ψz to
    the target must add z to the answer, for a z in F's range that weighs all pairs alike.
    """
    F, target, result = system.F, system.target, fit(system.target)
    if not (system.settings.exact and result.converged):
        return result
    z = F.times_scores(probe(target.shape, target.device) * F.pairs.support)
    if not (z.any() and (target * F.pairs.support).any()):
        return result
    size = result.direction.norm().item() or target.abs().max().item()
    z = z * (size / z.norm())
    error = (fit(target + F.scores_times(z)).direction - z - result.direction).norm()
    return result if error <= tolerance * size else replace(result, status="unverified")
