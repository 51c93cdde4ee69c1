"""Natural policy gradient through the Fisher matrix."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchnpg import _checks as check
from torchnpg.algorithms.critics import Critic
from torchnpg.algorithms.optimizer import PolicyOptimizer, Step
from torchnpg.algorithms.updates import warn_if_inadmissible
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.cg import CGResult, Settings
from torchnpg.fisher.forms import FORMS, fisher_at
from torchnpg.fisher.natural import scaled_advantage, warn_if_short
from torchnpg.mdp.model import MDP
from torchnpg.policies.softmax import TabularPolicy
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.softmax import kl

_BACKTRACKS = 12


class NPG(PolicyOptimizer):
    """θ ← θ + η F†∇V_τ(ρ). With the defaults this is exactly eq. (15), and at τ = 0 eq. (13).

    Args:
        damping: solve with F + damping·I.
        max_kl: a trust region. The step is shortened until E_{s∼d} KL(π ‖ π') ≤ max_kl and the true
            V_τ(ρ) does not fall, and is rejected if twelve halvings do not achieve that.
        critic: the source of Q̂; exact by default.
        form, samples: as for `fisher`.
        cg_tol, cg_iterations: as `tol` and `max_iterations` of `conjugate_gradient`.
    """

    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        tau: float,
        eta: float,
        damping: float = 0.0,
        max_kl: float | None = None,
        *,
        critic: Critic | None = None,
        form: str = "auto",
        samples: int | None = None,
        cg_tol: float | None = None,
        cg_iterations: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            policy,
            mdp,
            tau=tau,
            critic=critic,
            seed=seed,
            lr=check.positive(eta, "eta"),
            damping=Settings.checked(damping, cg_tol, cg_iterations).damping,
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
        cg = F.fit(
            scaled_advantage(evaluation, q),
            damping=group["damping"],
            tol=group["cg_tol"],
            max_iterations=group["cg_iterations"],
        )
        warn_if_short(cg)
        if group["max_kl"] is not None:
            return self._trust_region(evaluation, F, cg)
        self._assign(self._theta() + group["lr"] * cg.direction)
        return Step(fisher=F, cg=cg, size=float(group["lr"]))

    def rule(self) -> dict[str, Any]:
        group = self.param_groups[0]
        altered = any(
            group[key] for key in ("damping", "max_kl", "samples", "cg_tol", "cg_iterations")
        )
        if altered or type(self.policy) is not TabularPolicy or group["form"] == "matrix_free":
            return {"eta": group["lr"], "delta": "effective"}
        return {"eta": group["lr"], **self._precision()}

    def _trust_region(self, before: Evaluation, F: Fisher, cg: CGResult) -> Step:
        eta, max_kl = (float(self.param_groups[0][key]) for key in ("lr", "max_kl"))
        theta = self._theta()
        check.require_finite(cg.direction, "the natural gradient")
        curvature = (cg.direction @ (F @ cg.direction)).item()  # KL ≈ size² · wᵀF w / 2
        size = min(eta, math.sqrt(2 * max_kl / curvature)) if curvature > 0 else eta
        floor = before.value - 4 * check.EPS * before.v.abs().max()
        for backtracks in range(_BACKTRACKS + 1):
            self._assign(theta + size * cg.direction)
            if (
                self._is_finite()
                and before.visitation @ kl(before.log_pi, self.policy()) <= max_kl
                and self.evaluate().value >= floor
            ):
                return Step(fisher=F, cg=cg, size=size, backtracks=backtracks)
            size /= 2
        self._assign(theta)
        return Step(fisher=F, cg=cg, size=0.0, backtracks=_BACKTRACKS, rejected=True)
