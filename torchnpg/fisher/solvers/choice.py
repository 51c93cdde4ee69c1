"""Which solver runs, and whether its undamped answer can be vouched for."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

import torchnpg._checks as check
from torchnpg._random import probe
from torchnpg.fisher.factor import Factor, Rows
from torchnpg.fisher.operator import Operator
from torchnpg.fisher.solvers import blocks, cgls, dual, graded, literal, nystrom
from torchnpg.fisher.solvers.cg import CGResult, Settings

SOLVERS = ("auto", "cg", "pinv", "dual")
Fit = Callable[[Tensor], CGResult]  # from a target

# Spans of log ν. Within the first, the weights cost a plain solve at most five digits.
_UNSATURATED, _SATURATED = 11.0, 30.0
_ROUGHLY, _CLOSELY = 1e-6, 1e-11  # the relative errors at which a direction is vouched for
_WORTH_A_SKETCH = 2048  # rows of F's factor


def solve(F: Operator, g: Tensor, settings: Settings, solver: str) -> CGResult:
    """(F + damping·I)† g."""
    check.one_of(solver, "solver", SOLVERS)
    if solver == "dual" and (rows := Rows(F.pairs)).count:
        return dual.Dual(F, rows, Factor.of(F.logits, rows), settings).solve(g)
    if solver == "pinv":
        return literal.pseudoinverse(F, settings)(g)
    return literal.plain_cg(F, settings, dense=solver == "cg")(g)


def fit(
    F: Operator,
    target: Tensor,
    settings: Settings,
    solver: str,
    form_is_free: bool,
    start: Tensor | None,
) -> CGResult:
    """The same for g = Σ ν ψ·target."""
    if check.one_of(solver, "solver", SOLVERS) in ("cg", "pinv"):
        invert = (literal.plain_cg if solver == "cg" else literal.pseudoinverse)(F, settings)
        return _vouched(F, lambda y: invert(F.gradient(y)), target, settings)
    if solver == "dual" and (rows := Rows(F.pairs)).count:
        return _vouched(
            F, dual.Dual(F, rows, Factor.of(F.logits, rows), settings).fit, target, settings
        )
    if hasattr(F, "blocks"):
        return blocks.fit(F.blocks(), F.pairs, target, settings)
    if F.logits.features is not None:
        return _log_linear(F, target, settings) if settings.exact else _cg(F, settings)(target)
    if not settings.limited and (result := _over_pairs(F, target, settings, form_is_free, start)):
        return result
    if settings.exact and (result := cgls.exact_fit(F, target, settings)):
        return result
    return _vouched(F, _cg(F, settings), target, settings)


def _cg(F: Operator, settings: Settings) -> Fit:
    if F.factored:
        return lambda y: cgls.fit(F, y, settings)
    invert = literal.plain_cg(F, settings, dense=False)
    return lambda y: invert(F.gradient(y))


def _log_linear(F: Operator, target: Tensor, settings: Settings) -> CGResult:
    if F.pairs.span <= _UNSATURATED and F.factored:
        return cgls.fit(F, target, settings)
    can_grade = graded.applies(F)
    if can_grade and F.pairs.span <= _SATURATED:
        result = _vouched(F, _cg(F, settings), target, settings, _CLOSELY)
        if result.converged:
            return result
    if exact := cgls.exact_fit(F, target, settings):
        return exact
    return graded.fit(F, target) if can_grade else _vouched(F, _cg(F, settings), target, settings)


def _over_pairs(
    F: Operator, target: Tensor, settings: Settings, form_is_free: bool, start: Tensor | None
) -> CGResult | None:
    """The dual solve, or CG with a sketch, where one of them pays."""
    rows = Rows(F.pairs)
    factorize = form_is_free and rows.count > 0 and dual.is_cheaper(F, rows)
    sketch = settings.damping > 0 and F.form == "matrix-free" and rows.count > _WORTH_A_SKETCH
    if not (factorize or sketch):
        return None
    B = Factor.of(F.logits, rows)
    if factorize and dual.fits(B):
        result = _vouched(F, dual.Dual(F, rows, B, settings).fit, target, settings)
        if result.converged:
            return result
    return nystrom.fit(F, B, F.gradient(target), settings, start) if sketch else None


def _vouched(
    F: Operator, fit: Fit, target: Tensor, settings: Settings, tolerance: float = _ROUGHLY
) -> CGResult:
    """The fit, marked "unverified" if it is undamped and fails to find a planted answer.

    A small residual says nothing of directions that only rare pairs determine. But adding Ψz to
    the target must add z to the answer, for a z in F's range that weighs all pairs alike.
    """
    result = fit(target)
    if not (settings.exact and result.converged):
        return result
    z = F.times_scores(probe(target.shape, target.device) * F.pairs.support)
    if not (z.any() and (target * F.pairs.support).any()):
        return result
    size = result.direction.norm().item() or target.abs().max().item()
    z = z * (size / z.norm())
    error = (fit(target + F.scores_times(z)).direction - z - result.direction).norm()
    return result if error <= tolerance * size else replace(result, status="unverified")
