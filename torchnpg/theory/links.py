"""The derivation from eq. (90) to eq. (16), link by link, each against `AutogradRoute`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

import torchnpg._checks as check
from torchnpg._random import probe
from torchnpg.algorithms.updates import closed_form
from torchnpg.fisher.jacobians import Logits, TableLogits, flatten, unflatten
from torchnpg.fisher.linearization import OnceDifferentiable
from torchnpg.fisher.solvers.cg import CGResult, Settings, least_squares
from torchnpg.theory import slips
from torchnpg.theory.autograd_route import AutogradRoute
from torchnpg.theory.given import Given
from torchnpg.theory.report import Report, Reports, Verdict
from torchnpg.theory.verdicts import skipped, verdict
from torchnpg.values.log_domain import finite

LINKS = ("gradient", "fisher", "solve", "least norm", "closed form")
_ON_F = ("cg", "pinv", "dual")  # the solvers that square the condition number of √ν·Ψ
_VOUCHED = 1e-6  # the relative error up to which such a solver calls its answer converged
_EXACT = Settings.checked(0.0, None, None)


class Links:
    """`logits` only says whether the policy is a table, or linear: every number is the route's."""

    def __init__(self, route: AutogradRoute, logits: Logits) -> None:
        self.route, self.logits = route, logits
        self.is_table = isinstance(logits, TableLogits)

    def reports(
        self,
        g: Given,
        times: Callable[[Tensor], Given],
        vectors: Tensor,
        w: Given,
        settings: Settings,
        solved: CGResult | None,
        names: tuple[str, ...] = LINKS,
    ) -> Reports:
        checks = (
            lambda: self.gradient(g),
            lambda: self.fisher(times, vectors),
            lambda: self.solve(w, settings, solved),
            lambda: self.least_norm(w, settings, solved),
            lambda: self.closed_form(w, settings, solved),
        )
        reports = Reports()
        for name, link in zip(names, checks, strict=False):
            try:
                if (report := link()).verdict is Verdict.VIOLATED:
                    self.route.look_again()
                    report = link()
                reports[name] = replace(report, name=name)
            except OnceDifferentiable:
                reports[name] = replace(
                    skipped("the policy is not twice differentiable"), name=name
                )
        return reports

    def relative(self, error: float) -> float:
        """Relative to ‖∇V‖; near the optimum, to the least size that is known to eight digits."""
        floor = self.route.gradient_rounding() / check.EPS**0.5
        return error / (max(self.route.gradient.norm().item(), floor) or 1.0)

    def gradient(self, g: Given) -> Report:
        right = self.route.gradient
        return verdict(
            "its distance from autograd through V",
            (g.values - right).norm(),
            self.route.gradient_rounding(g.eps),
            right.norm(),
            lambda: slips.in_gradient(self.route, g.values),
            g,
        )

    def fisher(self, times: Callable[[Tensor], Given], vectors: Tensor) -> Report:
        route, given = self.route, [times(v.clone()) for v in vectors]
        found = torch.stack([product.values for product in given])
        right = torch.stack([route.fisher_times(v) for v in vectors])
        mix = probe(vectors.shape[:1], vectors.device)
        return verdict(
            "its distance from the Hessian of the KL",
            (found - right).norm(),
            route.product_rounding(vectors, given[0].eps),
            right.norm(),
            lambda: slips.in_fisher(route, mix @ vectors, mix @ found),
            given[0],
        )

    def solve(self, w: Given, settings: Settings, solved: CGResult | None) -> Report:
        route, size = self.route, self.route.gradient.norm().item()
        left = route.fisher_times(w.values) + settings.damping * w.values - route.gradient
        short = solved is not None and not solved.converged
        claimed = solved.residual if solved and (short or settings.limited) else settings.tol
        if solved and solved.solver == "pinv":  # its cut-off may drop a part of ∇V
            claimed = max(claimed, solved.residual)
        slack = route.gradient_rounding(w.eps) + route.product_rounding(w.values, w.eps)
        slack += 4 * w.eps * settings.damping * w.values.norm().item()
        advice = "if your solver stops at a tolerance, give it as tol=" * (solved is None)
        report = verdict(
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

    def least_norm(self, w: Given, settings: Settings, solved: CGResult | None) -> Report:
        """Whatever the weights are, F's range is the span of the scores."""
        route, size = self.route, w.values.norm().item()
        if settings.damping:
            return skipped("with damping the system has one solution")
        slack, decided = (64 + 4 * route.mdp.n_actions) * w.eps * size, True
        condition = 1.0  # of the scores, along w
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
            rounding = 64 * w.eps * self._norm * u.norm().item()
            slack += max(rounding, min(rounding * self._spread, check.EPS**0.5 * size))
            slack += self._cancellation(w)
            condition = self._norm * u.norm().item() / (size or 1.0)
            if route.frequency is not None:  # a sure action's score is tiny, yet in the span
                decided = decided and bool(route.pi[route.support].max() < 1 - check.EPS**0.5)
        squared = solved is not None and solved.solver in _ON_F
        if squared:
            slack += size * min(64 * w.eps * (condition * min(self._spread, 1e8)) ** 2, _VOUCHED)
        if not decided and stray.norm() > slack:
            return skipped("the scores are too ill-conditioned to tell their span")
        if _doubts(solved, settings) and (squared or not self.is_table) and stray.norm() > slack:
            return skipped("the solve does not vouch for its answer")
        return verdict("its part in F's null space", stray.norm(), slack, size, given=w)

    def _cancellation(self, w: Given) -> float:
        """Near a stationary point ∇V is what is left of terms that cancel. Their rounding points
        anywhere, and a solver magnifies it as it does ∇V, by ‖w‖/‖F w‖. That excuses no more than
        half of the digits of a w that would fit those terms."""
        route = self.route
        terms, product = route.target.abs().max().item(), route.fisher_times(w.values).norm().item()
        if not (product and self._norm):
            return 0.0
        rounding = 64 * w.eps * route.score_size * terms * w.values.norm().item() / product
        return min(rounding, check.EPS**0.5 * terms / route.score_size)

    def closed_form(self, w: Given, settings: Settings, solved: CGResult | None) -> Report:
        route = self.route
        if not settings.exact or route.frequency is not None:
            return skipped("the step is damped, sampled or cut short")
        target, slack = route.target * route.support, route.target_rounding(w.eps)
        if solved and solved.solver == "dual" and not solved.converged:
            return skipped(f"the solve does not vouch for its answer ({solved.status})")
        if not self.is_table:
            # The least-squares fit spreads the rounding of each entry over all the others.
            slack *= route.support.sum().item() ** 0.5
            best, _, _ = least_squares(
                self._moved, self._pulled, target.view(-1), self._norm, _EXACT
            )
            if (left := (self._moved(best) - target.view(-1)).norm().item()) > slack:
                return skipped("the policy's class cannot represent the step")
            if solved and solved.solver not in ("cg", "pinv") and not solved.converged:
                return skipped(f"the solve does not vouch for its answer ({solved.status})")
            slack = 2 * slack + 64 * w.eps * self._norm * w.values.norm().item()
            # That much is rounding, which a weighted fit carries from common pairs to rare ones.
            slack += left * min(self._spread, check.EPS**-0.5)
        report = verdict(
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
        return verdict(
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
    def _spread(self) -> float:
        """The range of the weights √ν."""
        nu = self.route.nu[self.route.support]
        return (nu.max() / nu.min().clamp(min=1e-300)).sqrt().item()

    @cached_property
    def _norm(self) -> float:
        return self.route.size_of_scores(self.route.support)


def _doubts(solved: CGResult | None, settings: Settings) -> bool:
    """Whether the solver itself said that F is too ill-conditioned for it. The run tells that."""
    return bool(solved and not solved.converged and not settings.limited)
