"""The links of a batch's natural gradient, each against `BatchRoute`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchnpg._random import probe
from torchnpg.theory.batch import slips
from torchnpg.theory.batch.krylov import NULL, Spectrum, cg_iterates
from torchnpg.theory.batch.route import BatchRoute
from torchnpg.theory.given import Given
from torchnpg.theory.report import Report, Verdict, compare
from torchnpg.theory.verdicts import skipped

_START = 1e-4  # the size of the noise from which sb3-contrib starts CG
_GALERKIN = 5e-3  # of wᵀg: a defect that needs no excuse
_HIDDEN = 1e-2  # a relative error that rounding may explain, but that is too large to say "holds"
_WORK, _BASIS = 2e10, 3e7  # for an exact solve: observations·parameters·products; stored numbers


@dataclass(frozen=True)
class Distance:
    """From the oracle, in each parameter tensor, with what rounding explains there."""

    errors: Tensor
    slacks: Tensor
    size: float

    @property
    def is_small(self) -> bool:
        return bool((self.errors <= self.slacks).all())

    @property
    def relative(self) -> float:
        return self.errors.norm().item() / (self.size or 1.0)


@dataclass
class BatchLinks:
    """`figures` collects "gradient", "fisher" and "residual", which are relative errors, and the
    cosines. With `thorough` off, nothing is done that takes a solve, unless a link fails."""

    route: BatchRoute
    damping: float = 0.0
    thorough: bool = True
    figures: dict[str, float] = field(default_factory=dict)

    def gradient(self, g: Given) -> Report:
        if self.route.gains is None:
            return skipped("it takes actions= and advantages= to check a gradient")
        distance = self._distance(g, lambda route: route.gradient, None)
        self.figures["gradient"] = distance.relative
        what = "autograd through log pi"
        return self._report(distance, what, lambda: slips.in_gradient(self.route, g.values))

    def fisher(self, times: Callable[[Tensor], Given], vectors: Tensor) -> Report:
        """F and F + damping·I are both right."""
        given = [times(v) for v in vectors]
        found = replace(given[0], values=torch.stack([product.values for product in given]))
        right = torch.stack([self.route.times(v) for v in vectors])
        dampings = 0.0, self.damping, torch.tensor(self.damping).float().item()
        added = min(dampings, key=lambda x: (found.values - right - x * vectors).norm())

        def products(route: BatchRoute) -> Tensor:
            own = right if route is self.route else torch.stack([route.times(v) for v in vectors])
            return own + added * vectors

        distance = self._distance(found, products, vectors)
        self.figures["fisher"] = distance.relative

        def slip() -> str:
            return slips.in_fisher(self.route, lambda v: times(v).values, vectors[0], self.damping)

        report = self._report(distance, "the Hessian of the KL", slip)
        if report.holds and self.damping:
            has = "with" if added else "without"
            return replace(report, reason=f"{report.reason}, {has} the damping")
        return report

    def solve(self, w: Given, g: Given, tol: float | None, may_be_cut: bool = True) -> Report:
        """(F + damping·I) w = g, to rounding or `tol`; or w is an iterate of CG on the way."""
        route, x, size = self.route, w.values, g.values.norm().item()
        product = route.times(x) + self.damping * x
        error = (g.values - product).norm().item()
        self.figures["residual"] = residual = error / (size or 1.0)
        allowed = 1.01 * (tol or 0.0) * size
        slack = max(w.eps, g.eps) ** (2 / 3) * size
        gain = (x @ g.values).item()
        defect = abs(gain - (x @ product).item())
        start = _START * (4 * error + _START * self.damping * len(x))  # about (the start)ᵀr
        excused = _GALERKIN * gain + min(start, 4 * _GALERKIN * gain)
        is_iterate = may_be_cut and defect <= excused and gain >= self._first_gain(g.values) / 2
        if error > slack + allowed and not (is_iterate and tol is None):
            slack += self._rounding_of_residual(w, g)
        if error <= slack + allowed and (tol is None or not may_be_cut or is_iterate):
            if error - allowed > _HIDDEN * size and not is_iterate:
                return skipped(_doubt(f"the residual is {residual:.2g}"))
            return self._solved("residual", error, slack + allowed, x, g, "residual")
        if error <= slack and error <= _HIDDEN * size:
            return self._solved("residual", error, slack, x, g, "residual")
        if is_iterate and tol is None:
            return self._solved("w·r", defect, excused, x, g, "CG was cut short: residual")

        guess = slips.in_direction(route, g.values, x, self.damping)
        sides = compare("residual", error, 0, slack + allowed, 0)
        if may_be_cut and error <= (math.inf if tol is None else slack + allowed):
            sides = compare("w·r", defect, 0, max(excused, 0.0), 0)
            if not guess.is_sure:
                excused += start + x.norm().item() * slack + 4 * self._drift(x, g.values)
                if defect <= excused and defect > 0.5 * abs(gain):
                    return skipped(_doubt("CG has lost its way") + ", or add damping")
                if defect <= excused and gain >= self._first_gain(g.values) / 2:
                    words = "CG was cut short, and rounding or its start shows: residual"
                    return self._solved("w·r", defect, excused, x, g, words)
            found = f"the residual is {residual:.3g}, and it is no iterate of CG"
        else:
            found = f"the residual is {residual:.3g}, above {sides.slack.item() / (size or 1):.2g}"
        advice = "if another solver stopped at a tolerance, give it as tol=" * (tol is None)
        reason = ": ".join(filter(None, [found, guess.words or advice]))
        return Report("", Verdict.VIOLATED, (sides,), max(sides.ratios.item(), 2.0), reason)

    def least_norm(self, w: Given) -> Report:
        """A part in F's null space changes no probability here, but does at other observations."""
        if self.damping:
            return skipped("with damping the system has one solution")
        x, size = w.values, w.values.norm().item()
        if not size:
            return Report("", Verdict.HOLDS, ratio=0.0, reason="it is 0")
        slack = w.eps ** (2 / 3) * size
        for spectrum in Spectrum.growing(self.route.times, x, self._products):
            least, most = spectrum.null_part()
            if most <= slack:
                break
        # A solver magnifies the rounding of F and g as it does g's part along small eigenvalues.
        parts, values = (x[~spectrum.null] for x in (spectrum.parts, spectrum.values))
        if len(values):
            spread = values[-1] * (parts.square() / values).sum() / parts.square().sum()
            slack += max(16 * w.eps, 100 * NULL) * spread.item() * parts.norm().item()
        start = _START * (len(x) ** 0.5 + 5)
        sides = compare("its part in F's null space", most, 0, slack + start, 0)
        if least > slack + start:
            reason = f"{least / size:.3g} of its length lies in F's null space"
            return Report("", Verdict.VIOLATED, (sides,), sides.ratios.item(), reason)
        if most > min(slack, _HIDDEN * size) + start:
            return skipped("F is too large or too ill-conditioned to tell its null space")
        note = f"at most {most / size:.1e} of it lies in F's null space"
        note += f", as from a start at noise of size {_START:g}" * (least > slack)
        return Report("", Verdict.HOLDS, (sides,), sides.ratios.item(), note)

    def _distance(
        self, given: Given, measure: Callable[[BatchRoute], Tensor], vectors: Tensor | None
    ) -> Distance:
        """The slack starts at ε^⅔ of the size. Only if that is too little is rounding measured."""
        right, eps = measure(self.route), given.eps
        errors, sizes = self._norms(given.values - right), self._norms(right)
        slacks = eps ** (2 / 3) * sizes + 8 * eps * sizes.norm()
        if (errors > slacks).any():
            each = [None] if vectors is None else vectors
            slacks += 8 * eps * torch.stack([self.route.unsaturated(v) for v in each]).norm()
        for margin, witness in self.route.witnesses(eps):
            if (errors <= slacks).all():
                break
            slacks += margin * self._norms(measure(witness) - right).nan_to_num(math.inf)
        return Distance(errors, slacks, sizes.norm().item())

    def _norms(self, values: Tensor) -> Tensor:
        return torch.stack([part.norm() for part in values.split(self.route.sizes, -1)])

    def _report(self, distance: Distance, oracle: str, slip: Callable[[], str]) -> Report:
        sides = compare(f"its distance from {oracle}", distance.errors, 0, distance.slacks, 0)
        ratio, relative = sides.ratios.max().item(), distance.relative
        if distance.is_small and relative > _HIDDEN and distance.size:
            return skipped(_doubt(f"it is {relative:.2g} from {oracle}"))
        if distance.is_small:
            note = f"within {relative:.1e} of {oracle}" if distance.size else "it is 0, rightly"
            return Report("", Verdict.HOLDS, (sides,), ratio, note)
        wrong = [name for name, x in zip(self.route.names, sides.ratios, strict=True) if x > 1]
        more = f" and {len(wrong) - 6} more" * (len(wrong) > 6)
        where = f"these parameters disagree: {', '.join(wrong[:6])}{more}"
        if self.route.actions is None:
            where += ". With actions=, the estimators that use them are tried too"
        reason = f"it is {relative:.3g} times its size from {oracle}: {slip() or where}"
        return Report("", Verdict.VIOLATED, (sides,), ratio, reason)

    def _rounding_of_residual(self, w: Given, g: Given) -> float:
        """Of the product, of the gradient, and of a solver that is backward stable."""
        route, x, eps = self.route, w.values, max(w.eps, g.eps)
        right = route.times(x)
        noise = 8 * eps * route.unsaturated(x).norm() + 64 * eps * self._largest * x.norm()
        for margin, witness in route.witnesses(eps):
            noise += margin * (witness.times(x) - right).norm()
            if route.gains is not None:
                noise += margin * (witness.gradient - route.gradient).norm()
        return noise.item()

    @cached_property
    def _largest(self) -> float:
        """About the largest eigenvalue of F + damping·I."""
        v = self.route.times(probe((sum(self.route.sizes),), self.route.weights.device))
        return self.damping + (self.route.times(v).norm() / v.norm()).nan_to_num().item()

    def _first_gain(self, g: Tensor) -> float:
        """wᵀg after one step of CG. Later steps only raise it."""
        return ((g @ g) ** 2 / (g @ self.route.times(g) + self.damping * g @ g)).item()

    def _drift(self, w: Tensor, g: Tensor) -> float:
        """The largest wᵀr of textbook CG in the network's own dtype, until it has passed w."""
        native, largest, past = self.route.native, 0.0, 0
        for x in cg_iterates(lambda v: native.times(v) + self.damping * v, g, 200, native.dtype):
            left = g - self.route.times(x) - self.damping * x
            largest = max(largest, abs((x @ left).item()))
            if (past := past + int(x @ g >= w @ g)) == 10:
                break
        return largest

    def _solved(
        self, label: str, used: float, allowed: float, w: Tensor, g: Given, words: str
    ) -> Report:
        sides = compare(label, used, 0, allowed, 0)
        reason = f"{words} {self.figures['residual']:.2g}"
        if self.thorough and w.any() and g.values.any():
            reason += self._cosines(w, g)
        return Report("", Verdict.HOLDS, (sides,), sides.ratios.item(), reason)

    def _cosines(self, w: Tensor, g: Given) -> str:
        """What truncation costs, and with it the damping. The second is in F's metric, since
        F†g is at its longest in the directions that change the policy least."""
        times, damping = self.route.times, self.damping
        within_reach = len(w) <= self._products or not damping
        for spectrum in Spectrum.growing(times, g.values, self._products):
            exact = spectrum.solution(damping, max(g.eps, 1e-13))
            undamped = spectrum.solution(0.0, max(g.eps, 1e-13))
            if undamped is not None or (exact is not None and not within_reach):
                break
        if exact is None:
            return f"; {self._products} products did not find the exact solve, so it has no cosine"
        self.figures["cosine"] = torch.cosine_similarity(w, exact, 0, 0.0).item()
        words = f", cosine {self.figures['cosine']:.4f} with the exact solve"
        if undamped is not None:
            lengths = (w @ times(w)) * (undamped @ g.values)
            self.figures["natural cosine"] = found = (w @ times(undamped) / lengths.sqrt()).item()
            words += f", and {found:.4f} with the undamped F^+ g in F's metric" * bool(damping)
        return words

    @cached_property
    def _products(self) -> int:
        size = sum(self.route.sizes)
        return int(max(30, min(400, _WORK / size / len(self.route.weights), _BASIS / size)))


def _doubt(found: str) -> str:
    return f"{found}, but rounding could explain that. Check it in float64, with net.double()"
