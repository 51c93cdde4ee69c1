"""The checks of a natural gradient on a batch of observations, with no model."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchnpg._random import probe
from torchnpg.theory.checks import diagnosis
from torchnpg.theory.checks.batch_oracle import BatchOracle
from torchnpg.theory.checks.candidate import Candidate, Computed
from torchnpg.theory.checks.checker import Checker, Distance, skipped, undecided, with_cause
from torchnpg.theory.checks.krylov import NULL, Spectrum, cg_iterates
from torchnpg.theory.report import Report, Verdict, compare

_START_NOISE = 1e-4  # the size of the noise from which sb3-contrib starts CG
_ORTHOGONAL = 5e-3  # the share of wᵀg up to which wᵀr counts as 0, as it is for an iterate of CG
_DECISIVE = 1e-2  # a relative error above this does not pass, even if rounding may explain it
_MOST_WORK = 2e10  # observations·parameters·products, for an exact solve
_MOST_STORED = 3e7  # numbers in its Krylov basis


class BatchChecker(Checker[BatchOracle]):
    """Each parameter tensor is judged separately, with a slack taken from the dtype.

    Args:
        tol: the relative residual that the solver promises, if it promises one.
        truncated: whether the direction may be an iterate of CG that was stopped early.
        with_cosines: whether to measure `cosine` and `natural_cosine`, which takes a solve.
    """

    def __init__(
        self,
        oracle: BatchOracle,
        candidate: Candidate,
        tol: float | None,
        truncated: bool,
        with_cosines: bool,
    ) -> None:
        super().__init__(oracle, candidate)
        self.tol = tol
        self.truncated = truncated
        self.with_cosines = with_cosines
        self.cosine: float | None = None
        self.natural_cosine: float | None = None

    @property
    def damping_allowed_in_fisher(self) -> float:
        return self.candidate.damping

    def gradient(self, g: Computed) -> Report:
        if self.oracle.weighted_advantages is None:
            return skipped("it takes actions= and advantages= to check a gradient")
        return super().gradient(g)

    def distance(
        self, computed: Computed, expected: Callable[[BatchOracle], Tensor], probes: Tensor | None
    ) -> Distance:
        """The slack starts at ε^⅔ of the size. Rounding is measured only if that is too little."""
        oracle, eps = self.oracle, computed.eps
        right = expected(oracle)
        errors = self._norms(computed.values - right)
        sizes = self._norms(right)
        slacks = eps ** (2 / 3) * sizes + 8 * eps * sizes.norm()
        if (errors > slacks).any():
            vectors = [None] if probes is None else probes
            slacks += 8 * eps * torch.stack([oracle.unsaturated(v) for v in vectors]).norm()
        for margin, variant in oracle.perturbed(eps):
            if (errors <= slacks).all():
                break
            slacks += margin * self._norms(expected(variant) - right).nan_to_num(math.inf)

        size = sizes.norm().item()
        if size:
            source = oracle.gradient_source if probes is None else "the Hessian of the KL"
            note = f"within {errors.norm().item() / size:.1e} of {source}"
        else:
            note = "it is 0, as it should be"
        advice = self._disagreement((errors > slacks).tolist())
        decisive = _DECISIVE * size or math.inf
        return Distance(errors.cpu().numpy(), slacks.cpu().numpy(), size, decisive, note, advice)

    def _norms(self, values: Tensor) -> Tensor:
        return torch.stack([piece.norm() for piece in values.split(self.oracle.sizes, -1)])

    def _disagreement(self, is_wrong: list[bool]) -> str:
        names = [name for name, wrong in zip(self.oracle.names, is_wrong, strict=True) if wrong]
        text = f"these parameters disagree: {', '.join(names[:6])}"
        if len(names) > 6:
            text += f" and {len(names) - 6} more"
        if self.oracle.actions is None:
            text += ". With actions=, the estimators that use them are tried too"
        return text

    def solve(self, w: Computed) -> Report:
        """The system holds to rounding or to `tol`, or w is an iterate of CG on the way there."""
        g = self.candidate.gradient
        if self.oracle.weighted_advantages is not None:
            g = Computed(self.oracle.gradient)
        if g is None or not g.values.isfinite().all():
            return skipped("it takes gradient=, or actions= and advantages=")
        x, tol, damping = w.values, self.tol, self.candidate.damping
        size = g.values.norm().item()
        product = self._damped(x)
        error = (g.values - product).norm().item()
        residual = self.residual = self.relative(error, size)
        promised = 1.01 * (tol or 0.0) * size
        slack = max(w.eps, g.eps) ** (2 / 3) * size

        # An iterate of CG is orthogonal to its residual r, and gains at least as much as the first.
        gain = (x @ g.values).item()
        defect = abs(gain - (x @ product).item())  # |wᵀr|
        from_start = _START_NOISE * (4 * error + _START_NOISE * damping * len(x))
        allowed_defect = _ORTHOGONAL * gain + min(from_start, 4 * _ORTHOGONAL * gain)
        gains_enough = self.truncated and gain >= self._first_gain(g.values) / 2
        is_iterate = gains_enough and defect <= allowed_defect

        if error > slack + promised and not (is_iterate and tol is None):
            slack += self._rounding_of_residual(w, g)
        if error <= slack + promised and (tol is None or not self.truncated or is_iterate):
            if error - promised > _DECISIVE * size and not is_iterate:
                return skipped(undecided(f"the residual is {residual:.2g}"))
            return self._holds("residual", error, slack + promised, x, g)
        if error <= slack and error <= _DECISIVE * size:
            return self._holds("residual", error, slack, x, g)
        if is_iterate and tol is None:
            return self._holds("w·r", defect, allowed_defect, x, g, "CG was cut short: ")

        guess = diagnosis.of_iterate(self.oracle, g.values, x, damping, len(self.oracle.weights))
        if self.truncated and (tol is None or error <= slack + promised):
            sides = compare("w·r", defect, 0, max(allowed_defect, 0.0), 0)
            finding = f"the residual is {residual:.3g}, and it is not an iterate of CG"
            if not guess.is_sure:
                allowed_defect += from_start + x.norm().item() * slack
                allowed_defect += 4 * self._cg_defect(x, g.values)
                if 0.5 * abs(gain) < defect <= allowed_defect:
                    return skipped(undecided("CG has broken down") + ", or add damping")
                if defect <= allowed_defect and gains_enough:
                    remark = "CG was cut short, and is disturbed by rounding or by its start: "
                    return self._holds("w·r", defect, allowed_defect, x, g, remark)
        else:
            sides = compare("residual", error, 0, slack + promised, 0)
            limit = self.relative(slack + promised, size)
            finding = f"the residual is {residual:.3g}, above {limit:.2g}"
        advice = "if another solver stopped at a tolerance, give it as tol=" if tol is None else ""
        reason = with_cause(finding, guess.cause or advice)
        return Report("", Verdict.VIOLATED, (sides,), max(sides.ratios.item(), 2.0), reason)

    def least_norm(self, w: Computed) -> Report:
        """A part in F's null space changes no probability here, but does at other observations."""
        size = w.values.norm().item()
        if not size:
            return Report("", Verdict.HOLDS, ratio=0.0, reason="it is 0")
        slack = w.eps ** (2 / 3) * size
        for spectrum in Spectrum.growing(self.oracle.fisher_times, w.values, self._most_products):
            least, most = spectrum.null_part()
            if most <= slack:
                break
        # A solver magnifies the rounding of F and g as it does g's part along small eigenvalues.
        coordinates = spectrum.coordinates[~spectrum.null]
        values = spectrum.values[~spectrum.null]
        if len(values):
            squares = coordinates.square()
            condition = (values[-1] * (squares / values).sum() / squares.sum()).item()
            slack += max(16 * w.eps, 100 * NULL) * condition * coordinates.norm().item()
        from_start = _START_NOISE * (len(w.values) ** 0.5 + 5)
        sides = compare("its part in F's null space", most, 0, slack + from_start, 0)
        if least > slack + from_start:
            reason = f"{least / size:.3g} of its length lies in F's null space"
            return Report("", Verdict.VIOLATED, (sides,), sides.ratios.item(), reason)
        if most > min(slack, _DECISIVE * size) + from_start:
            return skipped("F is too large or too ill-conditioned to tell its null space")
        note = f"at most {most / size:.1e} of it lies in F's null space"
        if least > slack:
            note += f", as when CG starts from noise of size {_START_NOISE:g}"
        return Report("", Verdict.HOLDS, (sides,), sides.ratios.item(), note)

    def _damped(self, v: Tensor) -> Tensor:
        return self.oracle.fisher_times(v) + self.candidate.damping * v

    def _rounding_of_residual(self, w: Computed, g: Computed) -> float:
        """Return the rounding of the product, of the gradient, and of a backward-stable solver."""
        oracle, x = self.oracle, w.values
        eps = max(w.eps, g.eps)
        product = oracle.fisher_times(x)
        noise = 8 * eps * oracle.unsaturated(x).norm()
        noise += 64 * eps * self._largest_eigenvalue() * x.norm()
        for margin, variant in oracle.perturbed(eps):
            noise += margin * (variant.fisher_times(x) - product).norm()
            if oracle.weighted_advantages is not None:
                noise += margin * (variant.gradient - oracle.gradient).norm()
        return noise.item()

    def _largest_eigenvalue(self) -> float:
        """Estimate the largest eigenvalue of F + damping·I."""
        F = self.oracle.fisher_times
        v = F(probe((sum(self.oracle.sizes),), self.oracle.weights.device))
        return self.candidate.damping + (F(v).norm() / v.norm()).nan_to_num().item()

    def _first_gain(self, g: Tensor) -> float:
        """Return wᵀg after one step of CG. Later steps only raise it."""
        return ((g @ g) ** 2 / (g @ self._damped(g))).item()

    def _cg_defect(self, w: Tensor, g: Tensor) -> float:
        """Return the largest |wᵀr| of textbook CG in the network's dtype, until it passes w."""
        native, damping = self.oracle.native, self.candidate.damping
        largest = 0.0
        steps_past_w = 0
        for x in cg_iterates(lambda v: native.fisher_times(v) + damping * v, g, 200, native.dtype):
            largest = max(largest, abs((x @ (g - self._damped(x))).item()))
            steps_past_w += int(x @ g >= w @ g)
            if steps_past_w == 10:
                break
        return largest

    def _holds(
        self, label: str, error: float, allowed: float, w: Tensor, g: Computed, remark: str = ""
    ) -> Report:
        sides = compare(label, error, 0, allowed, 0)
        reason = f"{remark}residual {self.residual:.2g}"
        if self.with_cosines and w.any() and g.values.any():
            reason += self._measure_cosines(w, g)
        return Report("", Verdict.HOLDS, (sides,), sides.ratios.item(), reason)

    def _measure_cosines(self, w: Tensor, g: Computed) -> str:
        """Measure and describe what truncation costs, and what it costs together with damping.

        The second cosine is in F's metric, because F†g is longest in the directions that change
        the policy least.
        """
        F, damping = self.oracle.fisher_times, self.candidate.damping
        seeks_undamped = len(w) <= self._most_products or not damping
        for spectrum in Spectrum.growing(F, g.values, self._most_products):
            exact = spectrum.solution(damping, max(g.eps, 1e-13))
            undamped = spectrum.solution(0.0, max(g.eps, 1e-13))
            if undamped is not None or (exact is not None and not seeks_undamped):
                break
        if exact is None:
            return f"; no cosine, as {self._most_products} products did not find the exact solve"
        self.cosine = torch.cosine_similarity(w, exact, 0, 0.0).item()
        text = f", cosine {self.cosine:.4f} with the exact solve"
        if undamped is not None:
            squared_lengths = (w @ F(w)) * (undamped @ g.values)
            self.natural_cosine = (w @ F(undamped) / squared_lengths.sqrt()).item()
            if damping:
                text += f", and {self.natural_cosine:.4f} with the undamped F^+ g in F's metric"
        return text

    @cached_property
    def _most_products(self) -> int:
        size = sum(self.oracle.sizes)
        affordable = min(_MOST_WORK / size / len(self.oracle.weights), _MOST_STORED / size)
        return int(max(30, min(400, affordable)))
