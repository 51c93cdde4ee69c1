"""Natural policy gradient through the Fisher matrix."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg.algorithms.critics import Critic
from torchnpg.algorithms.optimizer import PolicyOptimizer, SolvedSystem, Step
from torchnpg.algorithms.trust_region import TrustRegion, adapted_boost
from torchnpg.algorithms.updates import warn_if_inadmissible
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.forms import FORMS, fisher_at
from torchnpg.fisher.jacobians import TableLogits, flatten, logits_of, unflatten
from torchnpg.fisher.natural import damping_for, scaled_advantage, warn_if_short
from torchnpg.fisher.solvers.cg import CGResult, SolveOptions
from torchnpg.fisher.solvers.registry import SolverLike, find_solver
from torchnpg.mdp.model import MDP
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import kl

WARM_START = "warm_start"  # the key of `state` for the direction that the next solve starts from


class NPG(PolicyOptimizer):
    """Takes the step θ ← θ + η F†∇V_τ(ρ): with the defaults eq. (15), and at τ = 0 eq. (13).

    `step` is inherited from `PolicyOptimizer`. It evaluates the policy, and then calls `update`.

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
    _solvers: Mapping[str, SolverLike] = {}

    _restored_attributes = (*PolicyOptimizer._restored_attributes, "_tabular")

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
        solver: SolverLike = "auto",
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
    ) -> None:
        SolveOptions.checked(0, cg_tol, cg_iterations)  # This only validates the arguments.
        super().__init__(
            policy,
            mdp,
            tau=tau,
            critic=critic,
            seed=seed,
            reference=reference,
            solver=find_solver(solver).name,
            lr=check.positive(eta, "eta"),
            damping=check.damping(damping),
            boost=1.0,  # the factor on an "auto" damping, which the line search adapts
            max_kl=None if max_kl is None else check.positive(max_kl, "max_kl"),
            form=check.one_of(form, "form", FORMS),
            samples=None if samples is None else check.integer(samples, "samples"),
            cg_tol=cg_tol,
            cg_iterations=cg_iterations,
        )
        self._solvers = {self.defaults["solver"]: solver}  # A checkpoint holds only the name.
        warn_if_inadmissible(eta, tau, mdp.gamma)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        """Form F, solve for the natural gradient, and move θ along it."""
        group = self.param_groups[0]
        F = fisher_at(evaluation, self.policy, group["form"], group["samples"], generator)
        target = scaled_advantage(evaluation, q)  # A_τ/(1 − γ), [S, A]
        damping = damping_for(F, target, group["damping"], group["boost"])
        solution = self.direction(F, target, damping)
        cg = self._as_result(solution, F, target, damping)
        warn_if_short(cg)
        options = SolveOptions.checked(damping, group["cg_tol"], group["cg_iterations"])
        system = SolvedSystem(target, options, q)
        if group["max_kl"] is None:
            self.move(group["lr"] * cg.direction)  # eq. (15)
            step = Step(fisher=F, cg=cg, size=float(group["lr"]), system=system)
        else:
            step = replace(self._trust_region(evaluation, F, cg), system=system)
        self._keep_for_next_step(F, cg)
        group["boost"] = adapted_boost(group["boost"], step.backtracks)
        return step

    def direction(self, F: Fisher, target: Tensor, damping: float) -> CGResult:
        """Return the natural gradient (F + damping·I)† Σ ν ψ·target.

        Here ν = d_ρ^π·π is the weight of each state-action pair, ψ = ∇_θ log π is its score, and
        `target` [S, A] is A_τ/(1 − γ). So the sum is the policy gradient ∇V_τ(ρ). Since
        F = Σ ν ψψᵀ, the result is also the ν-weighted least-squares fit of `target` by the scores,
        and `F.fit` computes it that way. For a table it solves one A×A system in each state.

        Override it to take the same step along another direction, given as a `CGResult` or as a
        flat tensor. Keep what you need between steps in `self.state`.
        """
        group = self.param_groups[0]
        return F.fit(
            target,
            damping=damping,
            solver=self._solvers.get(group["solver"], group["solver"]),
            start=self._warm_start(),
            tol=group["cg_tol"],
            max_iterations=group["cg_iterations"],
        )

    def _as_result(self, solution: Any, F: Fisher, target: Tensor, damping: float) -> CGResult:
        """Return what `direction` gave as a `CGResult`, with the residual of a bare tensor."""
        if isinstance(solution, CGResult):
            return replace(solution, direction=solution.direction.detach())

        # Passing the tensor off as a solver's answer validates it and measures its residual.
        def direction(*_: Any) -> Any:
            return solution

        return F.fit(target, damping=damping, solver=direction)

    def is_custom(self) -> bool:
        return super().is_custom() or self._is_overridden("direction")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_solvers": self._solvers}

    def _rule(self) -> dict[str, Any]:
        group = self.param_groups[0]
        if not self.eta:
            return {}
        if self._tabular is None:
            self._tabular = isinstance(logits_of(self.policy, self.objective.mdp.mask), TableLogits)
        has_inexact_option = any(
            group[key] for key in ("damping", "max_kl", "samples", "cg_tol", "cg_iterations")
        )
        # Other solvers and the matrix-free form lose the rare actions, or only approximate F.
        is_explicit = group["form"] != "matrix_free"
        has_exact_solver = is_explicit and group["solver"] in ("auto", "cg", "pinv")
        if has_inexact_option or not has_exact_solver or not self._tabular or self.is_custom():
            # The step may differ from eq. (18), so its error δ is measured from the step itself.
            return {"eta": self.eta, "delta": "effective"}
        return {"eta": self.eta, **self._precision()}

    def _warm_start(self) -> Tensor | None:
        """Return the last direction, if it was kept for every parameter."""
        parameters = self.param_groups[0]["params"]
        directions = [self.state.get(p, {}).get(WARM_START) for p in parameters]
        if any(direction is None for direction in directions):
            return None
        return flatten(directions).double()

    def _keep_for_next_step(self, F: Fisher, cg: CGResult) -> None:
        """Note whether the policy is a table, and keep a "nystrom" direction as a warm start."""
        self._tabular = isinstance(F.logits, TableLogits)
        for p in list(self.state):
            if isinstance(self.state[p], dict) and WARM_START in self.state[p]:
                del self.state[p][WARM_START]
        if cg.solver == "nystrom":
            parameters = self.param_groups[0]["params"]
            for p, direction in zip(parameters, unflatten(cg.direction, parameters), strict=True):
                self.state[p][WARM_START] = direction.to(p.dtype)  # as `load_state_dict` would

    def _trust_region(self, before: Evaluation, F: Fisher, cg: CGResult) -> Step:
        """Move θ by a backtracking line search on the exact value and the exact KL."""
        group = self.param_groups[0]
        region = TrustRegion(check.positive(group["max_kl"], "max_kl"), float(group["lr"]))
        check.require_finite(cg.direction, "the natural gradient")
        # A fall in the value that is within its rounding error does not reject a step.
        floor = before.value - 4 * check.EPS * before.v.abs().max()

        def trial() -> tuple[float, float]:
            """Return the gain in V_τ(ρ) and the KL from the old policy, at the present θ."""
            if not self._is_finite():
                return -math.inf, math.inf
            after = self.evaluate()
            step_kl = (before.visitation @ kl(before.log_pi, after.log_pi)).item()
            if not region.admits(0, step_kl):
                return -math.inf, step_kl  # The value need not be computed.
            return (after.value - floor).item(), step_kl

        curvature = (cg.direction @ (F @ cg.direction)).item()
        move = region.search(group["params"], cg.direction, curvature, trial)
        return Step(
            fisher=F, cg=cg, size=move.size, backtracks=move.backtracks, rejected=move.rejected
        )
