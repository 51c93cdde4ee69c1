"""Natural policy gradient through the Fisher matrix."""

import math
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.algorithms.optimizer import PolicyOptimizer, Shared, Step, System, sharing
from torchnpg.algorithms.trust_region import TrustRegion
from torchnpg.algorithms.updates import warn_if_inadmissible
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.forms import FORMS, fisher_at
from torchnpg.fisher.jacobians import TableLogits, flatten, logits_of, unflatten
from torchnpg.fisher.natural import damping_for, scaled_advantage, warn_if_short
from torchnpg.fisher.solvers.cg import CGResult, Settings
from torchnpg.fisher.solvers.choice import SOLVERS
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import kl


class NPG(PolicyOptimizer):
    """θ ← θ + η F†∇V_τ(ρ). With the defaults this is exactly eq. (15), and at τ = 0 eq. (13).

    Args:
        damping, solver: as for `natural_gradient`.
        max_kl: a trust region. The step is shortened until E_{s∼d} KL(π ‖ π') ≤ max_kl and the true
            V_τ(ρ) does not fall, and is rejected if twelve halvings do not achieve that.
        critic: the source of Q̂; exact by default.
        reference: as for `evaluate`.
        form, samples: as for `fisher`.
        cg_tol, cg_iterations: as `tol` and `max_iterations` of `conjugate_gradient`.
    """

    _tabular: bool | None = None  # whether the policy is a plain table, as of the last step

    @sharing
    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        tau: float,
        eta: float,
        damping: float | str = 0.0,
        max_kl: float | None = None,
        *,
        form: str = "auto",
        samples: int | None = None,
        cg_tol: float | None = None,
        cg_iterations: int | None = None,
        solver: str = "auto",
        **shared: Unpack[Shared],
    ) -> None:
        Settings.checked(0, cg_tol, cg_iterations)
        super().__init__(
            policy,
            mdp,
            tau=tau,
            **shared,
            solver=check.one_of(solver, "solver", SOLVERS),
            lr=check.positive(eta, "eta"),
            damping=check.damping(damping),
            boost=1.0,
            max_kl=None if max_kl is None else check.positive(max_kl, "max_kl"),
            form=check.one_of(form, "form", FORMS),
            samples=None if samples is None else check.integer(samples, "samples"),
            cg_tol=cg_tol,
            cg_iterations=cg_iterations,
        )
        warn_if_inadmissible(eta, tau, mdp.gamma)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        group = self.param_groups[0]
        F = fisher_at(evaluation, self.policy, group["form"], group["samples"], generator)
        target = scaled_advantage(evaluation, q)
        damping = damping_for(F, target, group["damping"], group["boost"])
        cg = self.direction(F, target, damping)
        warn_if_short(cg)
        settings = Settings.checked(damping, group["cg_tol"], group["cg_iterations"])
        system = System(target, settings, q)
        if group["max_kl"] is None:
            self._move(group["lr"] * cg.direction)  # eq. (15)
            step = Step(fisher=F, cg=cg, size=float(group["lr"]), system=system)
        else:
            step = replace(self._trust_region(evaluation, F, cg), system=system)
        self._remember(F, cg)
        group["boost"] = _boosted(group["boost"], step)
        return step

    def direction(self, F: Fisher, target: Tensor, damping: float) -> CGResult:
        """(F + damping·I)† Σ ν ψ·target. Override it to try another direction in the same step."""
        group = self.param_groups[0]
        limits = {"tol": group["cg_tol"], "max_iterations": group["cg_iterations"]}
        return F.fit(target, damping=damping, solver=group["solver"], start=self._start(), **limits)

    def _rule(self) -> dict[str, Any]:
        group = self.param_groups[0]
        if not self.eta:
            return {}
        if self._tabular is None:
            self._tabular = isinstance(logits_of(self.policy, self.objective.mdp.mask), TableLogits)
        altered = any(
            group[key] for key in ("damping", "max_kl", "samples", "cg_tol", "cg_iterations")
        )
        unscaled = group["form"] == "matrix_free" or group["solver"] == "dual"  # rare rows are lost
        if altered or unscaled or not self._tabular:
            return {"eta": self.eta, "delta": "effective"}
        return {"eta": self.eta, **self._precision()}

    def _start(self) -> Tensor | None:
        """The last direction, if it was kept for every parameter."""
        parts = [self.state.get(p, {}).get("direction") for p in self.param_groups[0]["params"]]
        return None if any(part is None for part in parts) else flatten(parts).double()

    def _remember(self, F: Fisher, cg: CGResult) -> None:
        self._tabular = isinstance(F.logits, TableLogits)
        self.state.clear()
        if cg.solver == "nystrom":
            parameters = self.param_groups[0]["params"]
            for p, part in zip(parameters, unflatten(cg.direction, parameters), strict=True):
                self.state[p]["direction"] = part.to(p.dtype)  # as `load_state_dict` would

    def _trust_region(self, before: Evaluation, F: Fisher, cg: CGResult) -> Step:
        group = self.param_groups[0]
        region = TrustRegion(check.positive(group["max_kl"], "max_kl"), float(group["lr"]))
        check.require_finite(cg.direction, "the natural gradient")
        floor = before.value - 4 * check.EPS * before.v.abs().max()

        def trial() -> tuple[float, float]:
            if not self._is_finite():
                return -math.inf, math.inf
            after = self.evaluate()
            moved = (before.visitation @ kl(before.log_pi, after.log_pi)).item()
            return (after.value - floor).item() if region.admits(0, moved) else -math.inf, moved

        curvature = (cg.direction @ (F @ cg.direction)).item()
        move = region.search(group["params"], cg.direction, curvature, trial)
        return Step(None, F, cg, move.size, move.backtracks, move.rejected)


def _boosted(boost: float, step: Step) -> float:
    """The factor on an automatic damping. Many halvings mean that the direction leans on
    parameters in which the network is far from linear, and more damping turns it away from them."""
    if step.backtracks > 2:
        return min(4 * boost, 1e6)
    return boost if step.backtracks else max(boost / 2, 1e-2)
