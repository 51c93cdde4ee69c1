"""Natural policy gradient through the Fisher matrix."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.damping import adapted_boost, automatic_damping
from torchnpg.fisher_matrix.forms import FORMS, fisher_at
from torchnpg.fisher_matrix.jacobians import TableLogits, flatten, logits_of, unflatten
from torchnpg.fisher_matrix.solvers.methods import warn_if_short
from torchnpg.fisher_matrix.solvers.registry import SolverLike
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.functional.softmax import kl
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.base import PolicyOptimizer, SolvedSystem, Step, built_in
from torchnpg.optimizers.critics import Critic
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.optimizers.trust_region import Move, TrustRegion
from torchnpg.optimizers.updates import warn_if_inadmissible
from torchnpg.values.evaluation import Evaluation, scaled_advantage

WARM_START = "warm_start"  # the key of `state` for the direction that the next solve starts from


@built_in
class NPG(PolicyOptimizer):
    """Takes the step θ ← θ + η F†∇V_τ(ρ): with the defaults eq. (15), and at τ = 0 eq. (13).

    `step` is inherited from `PolicyOptimizer`. It evaluates the policy, and then calls `update`.

    Args:
        damping, solver: as for `natural_gradient`.
        max_kl: a trust region. Along the direction w, the first size tried is the smaller of η and
            √(2·max_kl/wᵀF w). It is halved until E_{s∼d} KL(π ‖ π') ≤ max_kl and the true V_τ(ρ)
            does not fall. The step is rejected if twelve halvings do not achieve that.
        critic: the source of Q̂; exact by default.
        reference: as for `evaluate`.
        form, samples: as for `fisher`.
        cg_tol, cg_iterations: as `tol` and `max_iterations` of `conjugate_gradient`.
    """

    _tabular: bool | None = None  # whether the policy is a plain table, as of the last step
    _natural_step: NaturalStep | None = None
    _target: Tensor | None = None  # the scaled advantages of the last step, which need no check
    _solvers: Mapping[str, SolverLike] = {}

    _restored_attributes = (*PolicyOptimizer._restored_attributes, "_tabular", "_target")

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
        natural_step = NaturalStep(solver, cg_iterations, cg_tol)
        super().__init__(
            policy,
            mdp,
            tau=tau,
            critic=critic,
            seed=seed,
            reference=reference,
            solver=natural_step.solver.name,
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
        """Solve for the natural gradient, and move θ along it."""
        group = self.param_groups[0]
        # This holds π and d, eq. (6). The scores, F's entries and ∇V are formed during the solve.
        F = fisher_at(evaluation, self.policy, group["form"], group["samples"], generator)
        target = self._target = scaled_advantage(evaluation, q)  # ∇V = Σ ν ψ·target, eq. (90)
        damping = check.damping(group["damping"])
        if isinstance(damping, str):
            damping = automatic_damping(F, target, group["boost"])

        cg = self.direction(F, target.clone() if self.is_custom() else target, damping)  # F†∇V
        if not isinstance(cg, CGResult) or cg.direction.requires_grad:
            cg = _checked_direction(cg, F, target, damping)
        if cg.status != "converged":
            warn_if_short(cg)

        if group["max_kl"] is None:
            self.move(group["lr"] * cg.direction)  # eq. (15)
            move = Move(float(group["lr"]))
        else:
            move = self._move_in_trust_region(evaluation, F, cg.direction)
        if group["damping"] == "auto":
            group["boost"] = adapted_boost(group["boost"], move.backtracks)
        if self.state or cg.warm_start is not None:
            self._keep_warm_start(cg.warm_start)
        self._tabular = isinstance(F.logits, TableLogits)
        return Step(
            fisher=F,
            cg=cg,
            size=move.size,
            backtracks=move.backtracks,
            rejected=move.rejected,
            system=SolvedSystem(target, self._checked_step().options(damping), q),
        )

    def direction(self, F: Fisher, target: Tensor, damping: float) -> CGResult:
        """Return the natural gradient (F + damping·I)† Σ ν ψ·target.

        Here ν = d_ρ^π·π is the weight of each state-action pair, ψ = ∇_θ log π is its score, and
        `target` [S, A] is A_τ/(1 − γ). So the sum is the policy gradient ∇V_τ(ρ). Since
        F = Σ ν ψψᵀ, the result is also the ν-weighted least-squares fit of `target` by the scores.
        The default solver is `fisher_matrix/solvers/auto.py`. For a table and for a log-linear
        policy it calls `functional/fisher.py`, which forms F and runs conjugate gradients.

        Override it to take the same step along another direction, given as a `CGResult` or as a
        flat tensor. Keep what you need between steps in `self.state`.
        """
        start = self._warm_start() if self.state else None
        if target is not self._target:  # A subclass has made one of its own.
            target = F.checked_target(target)
        return self._checked_step().solve(F, target, damping, start)

    def is_custom(self) -> bool:
        return self._overrides("update") or self._overrides("direction")

    def _checked_step(self) -> NaturalStep:
        """Return the step with the present solver. It is built again only if a setting changed."""
        group = self.param_groups[0]
        solver = self._solvers.get(group["solver"], group["solver"])
        limits = group["cg_iterations"], group["cg_tol"]
        self._natural_step = NaturalStep.reuse_or_create(self._natural_step, solver, *limits)
        return self._natural_step

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_solvers": self._solvers}

    def _rule(self) -> dict[str, Any]:
        group = self.param_groups[0]
        eta = self.eta
        if not eta:
            return {}
        if self._tabular is None:
            self._tabular = isinstance(logits_of(self.policy, self.objective.mdp.mask), TableLogits)
        has_inexact_option = any(
            group[key] for key in ("damping", "max_kl", "samples", "cg_tol", "cg_iterations")
        )
        # Other solvers and the matrix-free form lose the rare actions, or only approximate F.
        is_explicit = group["form"] != "matrix_free"
        has_exact_solver = is_explicit and self._checked_step().solver.claims_closed_form
        if has_inexact_option or not has_exact_solver or not self._tabular or self.is_custom():
            # The step may differ from eq. (16), so its error δ is measured from the step itself.
            return {"eta": eta, "delta": "effective"}
        return {"eta": eta, **self._error_bounds()}

    def _warm_start(self) -> Tensor | None:
        """Return the last direction, if it was kept for every parameter."""
        parameters = self.param_groups[0]["params"]
        directions = [self.state.get(p, {}).get(WARM_START) for p in parameters]
        if any(direction is None for direction in directions):
            return None
        return flatten(directions).double()

    def _keep_warm_start(self, start: Tensor | None) -> None:
        """Keep in `state` what the solver wants to start from next time, or forget the last one."""
        for entry in self.state.values():
            if isinstance(entry, dict):
                entry.pop(WARM_START, None)
        if start is not None:
            parameters = self.param_groups[0]["params"]
            for p, direction in zip(parameters, unflatten(start, parameters), strict=True):
                self.state[p][WARM_START] = direction.to(p.dtype)  # as `load_state_dict` would

    def _move_in_trust_region(self, before: Evaluation, F: Fisher, direction: Tensor) -> Move:
        """Move θ by a backtracking line search on the exact value and the exact KL."""
        group = self.param_groups[0]
        region = TrustRegion(check.positive(group["max_kl"], "max_kl"), float(group["lr"]))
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

        return NaturalStep.move(F, direction, region, trial)


def _checked_direction(answer: Any, F: Fisher, target: Tensor, damping: float) -> CGResult:
    """Return what a user's `direction` gave as a `CGResult`, with the residual of a bare tensor."""
    if isinstance(answer, CGResult):
        return replace(answer, direction=answer.direction.detach())

    # Passing the tensor off as a solver's answer validates it and measures its residual.
    def direction(*_: Any) -> Any:
        return answer

    return F.fit(target, damping=damping, solver=direction)
