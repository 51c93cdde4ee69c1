"""The derivation from eq. (90) to eq. (16), link by link, each against `AutogradRoute`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._random import probe
from torchnpg.algorithms.optimizer import Step
from torchnpg.algorithms.updates import closed_form
from torchnpg.fisher.forms import fisher_at
from torchnpg.fisher.jacobians import Logits, TableLogits, flatten, unflatten
from torchnpg.fisher.linearization import OnceDifferentiable
from torchnpg.fisher.natural import evaluated, scaled_advantage
from torchnpg.fisher.solvers.cg import CGResult, Settings, least_squares
from torchnpg.mdp.model import MDP
from torchnpg.theory import slips
from torchnpg.theory.autograd_route import AutogradRoute
from torchnpg.theory.report import Report, Reports, Verdict, compare
from torchnpg.values.log_domain import finite

LINKS = ("gradient", "fisher", "solve", "least norm", "closed form")
_WHOLE_MATRIX = 256  # parameters up to which every column of F is compared
_FLOAT32_EXCUSES = 1e-3  # the largest relative error that holds by float32's slack alone
_EXACT = Settings.checked(0.0, None, None)


@torch.inference_mode(False)
@torch.enable_grad()
def derivation(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    fisher: Any = None,
    gradient: Any = None,
    direction: Any = None,
    *,
    damping: float = 0.0,
    tol: float | None = None,
    reference: Any = None,
) -> Reports:
    """Check one natural gradient, ours or yours, against routes that share no formula with it.

    Returns a `Report` for each link. A wrong input violates its own link, and no earlier one.

        "gradient"     eq. (90) against autograd through V_τ(ρ)
        "fisher"       eq. (14) against the Hessian of E_d KL(π_old ‖ π)
        "solve"        (F + damping·I) w = ∇V, with both sides from those routes
        "least norm"   w has no part in F's null space
        "closed form"  Lemma 6 and eq. (16), where the policy's class can represent the step

    Args:
        fisher: your F, as an array [P, P] or as a function v ↦ F v of a float64 tensor [P].
        gradient, direction: your ∇V_τ(ρ) and your w: flat, or one array for each parameter.
        damping, tol: what your solver adds to F, and the relative residual at which it stops. By
            default that is rounding, or with damping 1e-10.

    Where float32's rounding could hide an error of 0.1%, a link is not applicable.
    """
    evaluation, policy = evaluated(mdp, policy, tau, reference)
    F = fisher_at(evaluation, policy, "auto", None, torch.Generator())
    target, settings = (
        scaled_advantage(evaluation, evaluation.q),
        Settings.checked(damping, tol, None),
    )
    solved = F.fit(target, damping=damping, tol=tol) if direction is None else None
    links = Links(AutogradRoute(evaluation.mdp, F.logits.plain, evaluation.tau), F.logits)
    g = _Given(F.gradient(target)) if gradient is None else _vector(gradient, F.logits, "gradient")
    w = _Given(solved.direction) if solved else _vector(direction, F.logits, "direction")
    times = (lambda v: _Given(F.times(v))) if fisher is None else _product(fisher, F.logits)
    size = F.shape[0]
    vectors = (
        torch.eye(size).to(g.values) if size <= _WHOLE_MATRIX else probe((3, size), mdp.device)
    )
    return links.reports(g, times, vectors, w, settings, solved)


@dataclass(frozen=True)
class Certificate:
    """The links of one step, and its two errors relative to ‖∇V‖ (see `Links.relative`)."""

    reports: Reports
    gradient_gap: float
    residual: float | None


@torch.inference_mode(False)
@torch.enable_grad()
def certify(step: Step, seed: int = 0, thorough: bool = True) -> Certificate:
    """Hold an NPG step to the system that it says it solved: damped, sampled or inexact.

    Unless `thorough`, the links that would take a solve of their own are left out.
    """
    F, system, solved = step.fisher, step.system, step.cg
    if not (F and system and solved and step.origin):
        raise ValueError("only a step of NPG has a derivation to check")
    at = step.origin.evaluation
    route = AutogradRoute(
        at.mdp,
        F.logits.plain,
        at.tau,
        None if system.q is at.q else system.q,
        F.pairs.nu if F.pairs.sampled else None,
    )
    links, g = Links(route, F.logits), F.gradient(system.target)
    vectors = probe((1, F.shape[0]), at.mdp.device, seed)
    reports = links.reports(
        _Given(g),
        lambda v: _Given(F.times(v)),
        vectors,
        _Given(solved.direction),
        system.settings,
        solved,
        LINKS if thorough or links.is_table else LINKS[:3],
    )
    sides = reports["solve"].comparisons
    return Certificate(
        reports,
        links.relative((g - route.gradient).norm().item()),
        links.relative(sides[0].lhs.item()) if sides else None,
    )


@dataclass(frozen=True)
class _Given:
    values: Tensor
    eps: float = check.EPS  # of the dtype that it may have been computed in
    narrow: bool = False  # whether it came in float32 itself


class Links:
    """`logits` only says whether the policy is a table, or linear: every number is the route's."""

    def __init__(self, route: AutogradRoute, logits: Logits) -> None:
        self.route, self.logits = route, logits
        self.is_table = isinstance(logits, TableLogits)

    def reports(
        self,
        g: _Given,
        times: Callable[[Tensor], _Given],
        vectors: Tensor,
        w: _Given,
        settings: Settings,
        solved: CGResult | None,
        names: tuple[str, ...] = LINKS,
    ) -> Reports:
        checks = (
            lambda: self.gradient(g),
            lambda: self.fisher(times, vectors),
            lambda: self.solve(w, settings, solved),
            lambda: self.least_norm(w, settings),
            lambda: self.closed_form(w, settings, solved),
        )
        reports = Reports()
        for name, link in zip(names, checks, strict=False):
            try:
                reports[name] = replace(link(), name=name)
            except OnceDifferentiable:
                reports[name] = replace(
                    _skipped("the policy is not twice differentiable"), name=name
                )
        return reports

    def relative(self, error: float) -> float:
        """Relative to ‖∇V‖; near the optimum, to the least size that is known to eight digits."""
        floor = self.route.gradient_rounding() / check.EPS**0.5
        return error / (max(self.route.gradient.norm().item(), floor) or 1.0)

    def gradient(self, g: _Given) -> Report:
        right = self.route.gradient
        return _verdict(
            "its distance from autograd through V",
            (g.values - right).norm(),
            self.route.gradient_rounding(g.eps),
            right.norm(),
            lambda: slips.in_gradient(self.route, g.values),
            g,
        )

    def fisher(self, times: Callable[[Tensor], _Given], vectors: Tensor) -> Report:
        route, given = self.route, [times(v.clone()) for v in vectors]
        found = torch.stack([product.values for product in given])
        right = torch.stack([route.fisher_times(v) for v in vectors])
        mix = probe(vectors.shape[:1], vectors.device)
        return _verdict(
            "its distance from the Hessian of the KL",
            (found - right).norm(),
            route.product_rounding(vectors, given[0].eps),
            right.norm(),
            lambda: slips.in_fisher(route, mix @ vectors, mix @ found),
            given[0],
        )

    def solve(self, w: _Given, settings: Settings, solved: CGResult | None) -> Report:
        route, size = self.route, self.route.gradient.norm().item()
        left = route.fisher_times(w.values) + settings.damping * w.values - route.gradient
        short = solved is not None and not solved.converged
        claimed = solved.residual if solved and (short or settings.limited) else settings.tol
        slack = route.gradient_rounding(w.eps) + route.product_rounding(w.values, w.eps)
        slack += 4 * w.eps * settings.damping * w.values.norm().item()
        advice = "if your solver stops at a tolerance, give it as tol=" * (solved is None)
        report = _verdict(
            "the residual of F w = grad V",
            left.norm(),
            slack * (1 + claimed),
            size,
            lambda: slips.in_direction(route, w.values) or advice,
            w,
            1.01 * claimed * size,
        )
        if solved and short and report.holds:
            note = f"only to the residual of {claimed:.1e} that it reported ({solved.status})"
            return replace(report, reason=note)
        return report

    def least_norm(self, w: _Given, settings: Settings) -> Report:
        """Whatever the weights are, F's range is the span of the scores."""
        route, size = self.route, w.values.norm().item()
        if settings.damping:
            return _skipped("with damping the system has one solution")
        slack, decided = (64 + 4 * route.mdp.n_actions) * w.eps * size, True
        if self.is_table and route.frequency is None:
            table, allowed = w.values.view(route.pi.shape), route.support
            level = (table * allowed).sum(1, keepdim=True) / allowed.sum(1, keepdim=True).clamp(
                min=1
            )
            stray = torch.where(allowed, level, table)  # a constant in each state, and all the rest
        else:
            u, decided, _ = least_squares(self._pulled, self._moved, w.values, self._norm, _EXACT)
            stray = w.values - self._pulled(u)
            # A solver sums the scores with weights √ν, which can raise the condition number, and
            # with it the rounding, by their range. That excuses no more than half of the digits.
            rounding, nu = 64 * w.eps * self._norm * u.norm().item(), route.nu[route.support]
            spread = (nu.max() / nu.min().clamp(min=1e-300)).sqrt().item()
            slack += max(rounding, min(rounding * spread, check.EPS**0.5 * size))
        if not decided and stray.norm() > slack:
            return _skipped("the scores are too ill-conditioned to tell their span")
        return _verdict("its part in F's null space", stray.norm(), slack, size, given=w)

    def closed_form(self, w: _Given, settings: Settings, solved: CGResult | None) -> Report:
        route = self.route
        if not settings.exact or route.frequency is not None:
            return _skipped("the step is damped, sampled or cut short")
        target, slack = route.target * route.support, route.target_rounding(w.eps)
        if not self.is_table:
            # The least-squares fit spreads the rounding of each entry over all the others.
            slack *= route.support.sum().item() ** 0.5
            best, _, _ = least_squares(
                self._moved, self._pulled, target.view(-1), self._norm, _EXACT
            )
            if (self._moved(best) - target.view(-1)).norm() > slack:
                return _skipped("the policy's class cannot represent the step")
            if solved and solved.solver not in ("cg", "pinv") and not solved.converged:
                return _skipped(f"the solve does not vouch for its answer ({solved.status})")
            slack = 2 * slack + 64 * w.eps * self._norm * w.values.norm().item()
        report = _verdict(
            "Lemma 6: the largest distance of its effect on log pi from A/(1-gamma)",
            (self._moved(w.values) - target.view(-1)).abs().max(),
            slack,
            target.abs().max(),
            given=w,
        )
        if report.holds and (self.is_table or self.logits.features is not None):
            step = self._next_policy(w.values, slack)
            both = report.comparisons + step.comparisons
            ratio = max(report.ratio or 0.0, step.ratio or 0.0)
            return replace(report if step.holds else step, comparisons=both, ratio=ratio)
        return report

    def _next_policy(self, w: Tensor, slack: float) -> Report:
        """Eq. (16), for logits that are linear in θ. Any η would do."""
        route, theta = self.route, self.logits.theta
        eta = (1 - route.mdp.gamma) / (2 * route.tau or 1.0)
        with torch.no_grad():
            moved = finite(route.policy(unflatten(flatten(theta) + eta * w, theta)))
            closed = finite(closed_form(route.log_pi, route.q, route.tau, eta, route.mdp.gamma))
        size = closed.abs().max() + finite(self.logits.graph[1].detach()).abs().max()
        return _verdict(
            "the next log pi's distance from eq. (16)",
            ((moved - closed) * route.support).abs().max(),
            2 * eta * slack + 32 * check.EPS * (1 + size.item()),
            size,
        )

    def _moved(self, vector: Tensor) -> Tensor:
        return (self.route.moved(vector) * self.route.support).view(-1)

    def _pulled(self, u: Tensor) -> Tensor:
        return self.route.pulled(u.view(self.route.pi.shape) * self.route.support)

    @cached_property
    def _norm(self) -> float:
        return self.route.size_of_scores(self.route.support)


def _verdict(
    label: str,
    error: Tensor,
    slack: float,
    size: Any,
    slip: Callable[[], str] = str,
    given: _Given | None = None,
    allowed: float = 0.0,
) -> Report:
    """`slack` is for rounding, at the precision of `given`. `allowed` is a solver's tolerance."""
    size, advice = float(size), ""
    strict = max(slack * check.EPS / given.eps, _FLOAT32_EXCUSES * size) if given else slack
    if given and strict < float(error) - allowed <= slack:
        if given.narrow:
            doubt = f"{label} is {float(error):.3g}, beside a size of {size:.3g}, but float32's"
            doubt += " rounding could explain that. Check it in float64, with net.double()"
            return _skipped(": ".join(filter(None, [doubt, slip()])))
        slack, advice = strict, "if it was computed in float32, pass it in float32"
    sides = compare(label, error.detach(), 0, slack + allowed, 0)
    if (ratio := sides.ratios.item()) <= 1:
        note = "it is 0 up to rounding, so only an error of another shape would show"
        return Report("", Verdict.HOLDS, (sides,), ratio, note * (size < min(slack, strict)))
    share = f", {float(error) / size:.3g} times its size" if size > slack else ""
    reason = f"{label} is {float(error):.3g}{share}, where rounding explains {slack + allowed:.1e}"
    return Report(
        "", Verdict.VIOLATED, (sides,), ratio, ": ".join(filter(None, [reason, slip() or advice]))
    )


def _skipped(reason: str) -> Report:
    return Report("", Verdict.NOT_APPLICABLE, reason=reason)


def _given(value: Any, name: str, logits: Logits) -> _Given:
    narrow = str(getattr(value, "dtype", "")).endswith("float32")
    values = check.as_tensor(value, name, logits.theta[0].device).detach().contiguous()
    # A float32 model's gradients are float32, even once they have been converted.
    rough = narrow or any(p.dtype == torch.float32 for p in logits.originals)
    return _Given(values, torch.finfo(torch.float32).eps if rough else check.EPS, narrow)


def _vector(value: Any, logits: Logits, name: str) -> _Given:
    if isinstance(value, CGResult):
        value = value.direction
    several = isinstance(value, list | tuple) and len(value) == len(logits.theta)
    parts = [_given(part, name, logits) for part in (value if several else [value])]
    values = flatten([part.values for part in parts])
    check.require_shape(values, (logits.size,), name, "[P]")
    return _Given(values, max(part.eps for part in parts), any(x.narrow for x in parts))


def _product(fisher: Any, logits: Logits) -> Callable[[Tensor], _Given]:
    if callable(fisher):
        return lambda v: _vector(fisher(v), logits, "fisher(v)")
    if hasattr(fisher, "scores_times"):
        return lambda v: _Given(fisher @ v)
    matrix = _given(fisher, "fisher", logits)
    check.require_shape(matrix.values, (logits.size,) * 2, "fisher", "[P, P]")
    return lambda v: replace(matrix, values=matrix.values @ v)
