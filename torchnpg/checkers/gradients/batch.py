"""The checks of a natural gradient on a batch of observations, with no model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchnpg._runtime.random import probe
from torchnpg.checkers.gradients import diagnosis
from torchnpg.checkers.gradients.batch_oracle import BatchOracle
from torchnpg.checkers.gradients.candidate import Candidate, Computed
from torchnpg.checkers.gradients.cg_path import CGPath, Offset, Point
from torchnpg.checkers.gradients.checker import (
    UNEXPLAINED,
    Checker,
    Distance,
    skipped,
    undecided,
    with_cause,
)
from torchnpg.checkers.gradients.krylov import NULL, Spectrum, cg_iterates
from torchnpg.fisher_matrix.jacobians import flatten
from torchnpg.theory.report import Comparison, Report, Verdict, compare

_START_NOISE = 1e-4  # the size of the noise from which sb3-contrib starts CG
_ORTHOGONAL = 5e-3  # the share of wᵀg up to which wᵀr counts as 0, as it is for an iterate of CG
_DECISIVE = 1e-2  # a relative error above this does not pass, even if rounding may explain it
_FURTHEST_FROM_CG = 0.05  # no direction further than this from the path of CG passes as an iterate
_LARGEST_DEFECT = 0.03  # the largest |wᵀr|/wᵀg that passes, unless textbook CG itself has more
_DISTURBED_RUNS = 3
_SCATTER_MARGIN = 4
_MOST_ITERATIONS = 200
_FROM_CG = "its distance from the path of CG"
_BROKEN_DOWN = undecided("CG has broken down") + ", or add damping"
_START_UNKNOWN = (
    "A start from noise could explain that, but it would leave no trace here. Check it in float64, "
    "with net.double(), and start CG at 0"
)
_OTHER_SOLVER = f"{UNEXPLAINED}. For a solver other than plain CG, give its residual as tol="
_MOST_WORK = 2e10  # the most observations·parameters·products that an exact solve may take
_MOST_STORED = 3e7  # the most numbers in that solve's Krylov basis


class BatchChecker(Checker[BatchOracle]):
    """A checker that judges each parameter tensor separately, with a slack taken from the dtype.

    Args:
        tol: the relative residual that the solver promises, if it promises one. Without one,
            the direction may be any iterate of CG.
        truncated: whether a direction with a `tol` is also said to be an iterate of CG.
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
        report = super().gradient(g)
        if report.holds and self.oracle.has_clipped_actions:
            caveat = "But many actions equal one bound: if they were clipped, pass the raw samples"
            return replace(report, reason=f"{report.reason}. {caveat}")
        return report

    def distance(
        self, computed: Computed, expected: Callable[[BatchOracle], Tensor], probes: Tensor | None
    ) -> Distance:
        """Measure the error in each parameter tensor, with the slack that rounding explains.

        The slack starts at ε^⅔ of the tensor's norm. The rounding is measured, which is costly,
        only if some error exceeds that.
        """
        oracle = self.oracle
        eps = computed.eps
        reference = expected(oracle)
        errors = self._norms(computed.values - reference)
        sizes = self._norms(reference)
        slacks = eps ** (2 / 3) * sizes + 8 * eps * sizes.norm()
        if (errors > slacks).any():
            vectors = [None] if probes is None else probes
            slacks += 8 * eps * torch.stack([oracle.unsaturated(v) for v in vectors]).norm()
        for margin, variant in oracle.perturbed(eps):
            if (errors <= slacks).all():
                break
            slacks += margin * self._norms(expected(variant) - reference).nan_to_num(math.inf)

        size = sizes.norm().item()
        if size:
            source = oracle.gradient_source if probes is None else "the Hessian of the KL"
            note = f"within {errors.norm().item() / size:.1e} of {source}"
        else:
            note = "it is 0, as it should be"
        advice = self._disagreement((errors > slacks).tolist())
        if probes is not None and (errors > slacks).sum() > len(errors) / 2:
            advice += ". If F is of a subsample, pass its rows as fisher_rows="
        decisive = _DECISIVE * size or math.inf
        return Distance(
            errors.detach().cpu().numpy(),
            slacks.detach().cpu().numpy(),
            size,
            decisive,
            note,
            advice,
        )

    def _norms(self, values: Tensor) -> Tensor:
        return torch.stack([piece.norm() for piece in values.split(self.oracle.sizes, -1)])

    def _disagreement(self, is_wrong: list[bool]) -> str:
        """Return advice that names the parameter tensors which are wrong."""
        names = [name for name, wrong in zip(self.oracle.names, is_wrong, strict=True) if wrong]
        text = f"{UNEXPLAINED}, and these parameters disagree: {', '.join(names[:6])}"
        if len(names) > 6:
            text += f" and {len(names) - 6} more"
        if self.oracle.actions is None:
            text += ". With actions=, the estimators that use them are tried too"
        return text

    def solve(self, w: Computed) -> Report:
        """Check that the system holds to rounding or to `tol`, or that w is an iterate of CG."""
        g = self.candidate.gradient
        if self.oracle.weighted_advantages is not None:
            g = Computed(self.oracle.gradient)
        if g is None or not g.values.isfinite().all():
            return skipped("it takes gradient=, or actions= and advantages=")
        point = Point(w.values, g.values - self._damped(w.values))
        size = g.values.norm().item()
        error = point.residual.norm().item()
        self.residual = self.relative(error, size)
        slack = max(w.eps, g.eps) ** (2 / 3) * size
        if error <= slack:
            return self._holds("residual", error, slack, w.values, g)
        if self.tol is not None:
            return self._solve_to_tolerance(w, g, point, slack, 1.01 * self.tol * size)
        report = self._truncated_solve(w, g, point, slack)
        # In float64, a damping that has passed through float32 shows, as in 0.1 * torch.eye(P).
        rounded = torch.tensor(self.candidate.damping, dtype=torch.float32).item()
        if not report.holds and w.eps < 1e-10 and rounded != self.candidate.damping:
            self.candidate = replace(self.candidate, damping=rounded)
            second = self.solve(w)
            return second if second.holds else report
        return report

    def _solve_to_tolerance(
        self, w: Computed, g: Computed, point: Point, slack: float, promised: float
    ) -> Report:
        """Check that the residual is within what the solver `promised`, up to rounding."""
        size = g.values.norm().item()
        error = point.residual.norm().item()
        if error > slack + promised:
            slack += self._rounding_of_residual(w, g)
        if error > slack + promised:
            limit = self.relative(slack + promised, size)
            sides = compare("residual", error, 0, slack + promised, 0)
            finding = f"the residual is {self.residual:.3g}, above {limit:.2g}"
            return _violated(sides, finding, self._diagnose(w, g).cause)
        if error - promised > _DECISIVE * size:
            return skipped(undecided(f"the residual is {self.residual:.2g}"))
        if self.truncated and error > _DECISIVE * size:
            return self._orthogonality(w, g, point)
        return self._holds("residual", error, slack + promised, w.values, g)

    def _orthogonality(self, w: Computed, g: Computed, point: Point) -> Report:
        """Check a step of our own CG, whose reported residual is right, at the cost of one product.

        An iterate of CG is orthogonal to its residual, and gains at least as much as the first.
        """
        gain = (w.values @ g.values).item()
        defect = abs((w.values @ point.residual).item())
        allowed = _ORTHOGONAL * gain
        if defect <= allowed and gain >= self._first_gain(g.values) / 2:
            return self._holds("w·r", defect, allowed, w.values, g)
        guess = self._diagnose(w, g)
        if not guess.is_sure:
            if self._has_broken_down(w.values, g.values):
                return skipped(_BROKEN_DOWN)
            return self._truncated_solve(w, g, point, 0.0)
        sides = compare("w·r", defect, 0, max(allowed, 0.0), 0)
        return _violated(sides, self._not_an_iterate(), guess.cause)

    def _truncated_solve(self, w: Computed, g: Computed, point: Point, slack: float) -> Report:
        """Compare w with the iterates of exact CG.

        It may be as far from them as rounding takes textbook CG in the network's dtype.
        """
        size = g.values.norm().item()
        error = point.residual.norm().item()
        most = int(max(30, min(_MOST_ITERATIONS, _MOST_STORED / len(w.values))))
        path = CGPath(self._damped, g.values, most)
        offset = path.offset(point)
        nearest = path.nearest(point)
        eps = max(w.eps, g.eps)
        least = 4 * eps ** (2 / 3)
        limit = Offset(least, least, _LARGEST_DEFECT)
        if offset.is_within(limit):
            remark = f"CG was cut short at iterate {nearest}: "
            return self._holds(_FROM_CG, offset.from_path, limit.from_path, w.values, g, remark)
        slack += self._rounding_of_residual(w, g)
        if error <= min(slack, _DECISIVE * size):
            return self._holds("residual", error, slack, w.values, g)

        from_cg = (w.values - path.points[nearest].x).norm().item()

        def violated_unless_guarded(cause: str) -> Report:
            """Return a violation, unless a small number in CG's denominators reproduces w."""
            if guard := diagnosis.guard_of(self._damped, g.values, w.values, from_cg):
                remark = f"CG was cut short, and has {guard:g} added to a denominator: "
                return self._holds(
                    _FROM_CG, offset.from_path, offset.from_path, w.values, g, remark
                )
            sides = compare(_FROM_CG, offset.from_path, 0, limit.from_path, 0)
            return _violated(sides, self._not_an_iterate(), cause)

        is_near = offset.from_path <= _FURTHEST_FROM_CG
        if self.violated and not is_near:
            return violated_unless_guarded("")  # The earlier violation is the cause.
        # Rounding may scatter CG further than a wrong method is from it, so look for those first.
        if offset.from_path > 10 * least:
            damping = self.candidate.damping
            method = diagnosis.of_method(self.oracle, g.values, w.values, damping, from_cg)
            if method:
                return violated_unless_guarded(method)
        guess = None if is_near else self._diagnose(w, g, path)
        if guess and guess.is_sure:
            return violated_unless_guarded(guess.cause)
        for cause, run in self._disturbed_runs(path, point, eps):
            limit = limit.widened(path.scatter(run, point), _SCATTER_MARGIN)
            if is_near and offset.is_within(limit):
                if cause is None:
                    finding = f"it is {offset.from_path:.2g} off the path of CG"
                    return skipped(f"{finding}. {_START_UNKNOWN}")
                remark = f"CG was cut short near iterate {nearest}, and is disturbed by {cause}: "
                return self._holds(_FROM_CG, offset.from_path, limit.from_path, w.values, g, remark)

        guess = guess or self._diagnose(w, g, path)
        if not guess.is_sure:
            if offset.is_within(limit) or error <= slack:
                return skipped(undecided(f"it is {offset.from_path:.2g} off the path of CG"))
            if path.is_cut_off:
                return skipped(f"it is beyond {most} iterations of CG: give its residual as tol=")
            if self._has_broken_down(w.values, g.values):
                return skipped(_BROKEN_DOWN)
        return violated_unless_guarded(guess.cause or _OTHER_SOLVER)

    def _not_an_iterate(self) -> str:
        return f"the residual is {self.residual:.3g}, and it is not an iterate of CG"

    def _diagnose(self, w: Computed, g: Computed, path: CGPath | None = None) -> diagnosis.Guess:
        def is_iterate(x: Tensor) -> bool:
            exact = path or CGPath(self._damped, g.values, _MOST_ITERATIONS)
            point = Point(x, g.values - self._damped(x))
            return exact.offset(point).from_path <= _FURTHEST_FROM_CG

        damping = self.candidate.damping
        count = len(self.oracle.weights)
        return diagnosis.of_iterate(self.oracle, g.values, w.values, damping, count, is_iterate)

    def _disturbed_runs(
        self, path: CGPath, point: Point, eps: float
    ) -> Iterator[tuple[str | None, Iterator[Point]]]:
        """Yield runs of textbook CG that differ by rounding, and then by a start from noise.

        The noise is only as large as the point shows. Its cause is None if that cannot be measured.
        """
        g = path.g
        oracle = self.oracle
        native = self.oracle.native
        has_gradient = oracle.weighted_advantages is not None
        noise_size = 4 * eps * (oracle.unsaturated(None).norm() if has_gradient else 0.0)
        for seed in range(_DISTURBED_RUNS):
            noise = probe(g.shape, g.device, seed)
            rounded = g * (1 + 4 * eps * noise) + noise_size * noise / noise.norm()
            yield "rounding", self._textbook_run(native, g, rounded)
        for _, variant in oracle.perturbed(eps):
            yield (
                "rounding",
                self._textbook_run(variant, g, variant.gradient if has_gradient else g),
            )
        starts = [_START_NOISE * probe(g.shape, g.device, x) for x in range(_DISTURBED_RUNS)]
        share = path.share_of_start(point, self._textbook_run(native, g, g, starts[0]), eps)
        cause = None if share is None else "rounding, or by a start from noise"
        scale = 1.0 if share is None else min(1.0, _SCATTER_MARGIN * share)
        for start in starts:
            yield cause, self._textbook_run(native, g, g, scale * start)

    def _textbook_run(
        self, oracle: BatchOracle, g: Tensor, rounded_g: Tensor, start: Tensor | None = None
    ) -> Iterator[Point]:
        """Yield CG's iterates on a perturbed system, each with its residual in the true one."""

        def times(v: Tensor) -> Tensor:
            return oracle.fisher_times(v) + self.candidate.damping * v

        for x in cg_iterates(times, rounded_g, _MOST_ITERATIONS, oracle.dtype, start):
            point = Point(x, g - self._damped(x))
            yield point
            if point.residual.norm() <= torch.finfo(oracle.dtype).eps * g.norm():
                return

    def _has_broken_down(self, w: Tensor, g: Tensor) -> bool:
        """Return whether textbook CG runs off along F's null space here, as w seems to have."""
        points = list(self._textbook_run(self.oracle.native, g, g))
        if not points:
            return False
        best = max(points, key=lambda point: point.progress(g)).x.norm()
        return bool(w.norm() > 2 * best and max(point.x.norm() for point in points) > 10 * best)

    def step(self, step: Computed) -> Report:
        """Check that a change of the parameters is along w, and within the limit on the KL."""
        x = step.values
        w = self.candidate.direction
        limit = self.candidate.max_kl
        # A step that was measured as a difference has the rounding of the parameters.
        rounding = 2 * step.eps * flatten(self.oracle.leaves).detach().norm().item()
        if w is not None and w.values.isfinite().all() and w.values.any():
            multiple = ((x @ w.values) / (w.values @ w.values)).item()
            across = (x - multiple * w.values).norm().item()
            slack = rounding + step.eps ** (2 / 3) * x.norm().item()
            if across > slack:
                sides = compare("its part across the direction", across, 0, slack, 0)
                finding = f"{across / x.norm():.3g} of its length is not along the direction"
                return _violated(sides, finding, "")
            if multiple * w.values.norm() < -slack:
                sides = compare("its length against the direction", x.norm(), 0, slack, 0)
                return _violated(sides, "it goes against the direction", "the sign is wrong")
        assert limit is not None
        forward, backward = self.oracle.kl_after(x)
        kl = min(forward, backward)  # libraries differ in the order of the two policies
        slack = limit * (step.eps ** (1 / 3) + 2 * rounding / (x.norm().item() or 1.0))
        slack = min(slack, _DECISIVE * limit)
        sides = compare("the KL of the step", kl, limit, slack, 0)
        finding = f"KL(old || new) is {forward:.4g} and KL(new || old) is {backward:.4g}"
        if kl <= limit + slack:
            note = f"{finding}, for max_kl = {limit:g}"
            return Report("", Verdict.HOLDS, (sides,), sides.ratios.item(), note)
        predicted = (x @ self._damped(x)).item() / 2, (x @ self.oracle.fisher_times(x)).item() / 2
        cause = diagnosis.of_step(predicted, limit)
        return _violated(sides, f"{finding}, above max_kl = {limit:g}", cause)

    def least_norm(self, w: Computed) -> Report:
        """Check w's part in F's null space, which changes the policy only outside the batch."""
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
        oracle = self.oracle
        x = w.values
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

    def _holds(
        self, label: str, error: float, allowed: float, w: Tensor, g: Computed, remark: str = ""
    ) -> Report:
        """Return the report of a solve that passes, with its cosines if they were asked for."""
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
        F = self.oracle.fisher_times
        damping = self.candidate.damping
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
        """The most products with F that the limits on work and memory allow an exact solve."""
        size = sum(self.oracle.sizes)
        affordable = min(_MOST_WORK / size / len(self.oracle.weights), _MOST_STORED / size)
        return int(max(30, min(400, affordable)))


def _violated(sides: Comparison, finding: str, cause: str) -> Report:
    ratio = max(sides.ratios.item(), 2.0)
    return Report("", Verdict.VIOLATED, (sides,), ratio, with_cause(finding, cause))
