"""Primal-dual NPG (Ding et al., 2020): maximise V_r(ρ), subject to V_g(ρ) ≥ b."""

from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from scipy.optimize import linprog
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import panels, positive

from .options import BASIC, regularized, steps_of, uses
from .results import Results, log_axis


class PrimalDual(npg.NPG):
    """Takes NPG's step on the reward r + λg, and then a projected gradient step on λ."""

    own_objective = "V(rho) under a constraint"

    def __init__(self, mdp: npg.MDP, g: Tensor, b: float, tau: float, eta: float, dual_eta: float):
        super().__init__(npg.TabularPolicy(mdp), mdp, tau, eta)
        self.utility = mdp.with_rewards(g)
        self.b = b
        self.dual_eta = dual_eta
        self.dual["multiplier"] = 0.0

    @property
    def dual(self) -> dict[str, float]:
        """λ is kept in `state`, so that a checkpoint holds it."""
        return self.state[next(self.policy.parameters())]

    def update(self, evaluation: npg.Evaluation, q: Tensor, generator: torch.Generator) -> npg.Step:
        dual = self.dual
        of_g = npg.evaluate(self.utility, evaluation.log_pi, 0.0)
        lagrangian_q = q + dual["multiplier"] * of_g.q.nan_to_num(neginf=0.0)
        dual["multiplier"] = max(
            dual["multiplier"] - self.dual_eta * (of_g.value.item() - self.b), 0.0
        )
        return super().update(evaluation, lagrangian_q, generator)

    def own_metrics(self, evaluation: npg.Evaluation) -> dict[str, float]:
        shortfall = self.b - npg.evaluate(self.utility, evaluation.log_pi, 0.0).value.item()
        return {"shortfall": shortfall, "multiplier": self.dual["multiplier"]}


def linear_program(mdp: npg.MDP, g: Tensor, b: float) -> tuple[float, float]:
    """Return the optimum and its λ, over the occupancies μ ≥ 0 with Σ_a μ = ρ + γ Pᵀμ."""
    S, A = mdp.r.shape
    P = scipy.sparse.csr_array(mdp.P.to_dense().view(S * A, S).cpu().numpy())
    flow = scipy.sparse.kron(scipy.sparse.eye_array(S), np.ones((1, A))) - mdp.gamma * P.T
    r, g, rho = (x.flatten().cpu() for x in (mdp.r, g, mdp.rho))
    limits = [(0, None if is_allowed else 0) for is_allowed in mdp.mask.flatten().tolist()]
    solution = linprog(-r.numpy(), -g.numpy()[None], [-b], flow, rho.numpy(), limits)
    if not solution.success:
        raise ValueError(f"the linear program has no solution: {solution.message}")
    return -solution.fun, -solution.ineqlin.marginals[0]


@uses(*BASIC, "eta")
def run(config: Config, folder: Path, dual_eta: float, tightness: float) -> None:
    """g is random. b lies `tightness` of the way from V_g at the free optimum to its largest."""
    mdp = build_mdp(config)
    if mdp.gamma == 1 or not 0 <= tightness < 1:
        raise ValueError("this experiment needs mdp.gamma < 1, and a tightness in [0, 1)")
    utility = mdp.with_rewards(np.random.default_rng([config.seed, 1]).random(mdp.r.shape))
    free = npg.evaluate(utility, npg.solve(mdp, 0.0).log_pi, 0.0).value.item()
    b = free + tightness * ((mdp.rho @ npg.solve(utility, 0.0).v).item() - free)
    optimum, multiplier = linear_program(mdp, utility.r, b)
    print(f"The linear program's optimum is {optimum:.6f}, at lambda = {multiplier:.4f}")

    results = Results(folder, "constraints")
    figure, (gaps, violations, multipliers) = panels(1, 3, size=(4.6, 4.6))
    for tau in (0.0, regularized(config.tau)):
        rule = PrimalDual(mdp, utility.r, b, tau, config.eta or 0.3, dual_eta)
        metrics = npg.train(rule, steps_of(config.steps), progress=False).metrics
        last = {
            "gap": optimum - metrics["return/unregularized"],
            "shortfall": metrics["rule/shortfall"],
        }
        averaged = {key: x.cumsum() / (1 + metrics["step"]) for key, x in last.items()}
        for name, series, style in (
            (f"τ = {tau:g}", last, "-"),
            (f"τ = {tau:g}, averaged", averaged, "--"),
        ):
            violation = series["shortfall"].clip(min=0)
            columns = {"gap": series["gap"], "violation": violation}
            results.add(name, columns | {"multiplier": metrics["rule/multiplier"]})
            look = {"linestyle": style, "color": "#D55E00" if tau else "#0072B2", "label": name}
            gaps.plot(positive(abs(series["gap"])), **look)
            violations.plot(positive(violation), **look)
        multipliers.plot(metrics["rule/multiplier"], "-" if tau else "-.", label=f"τ = {tau:g}")
    log_axis(gaps, "step", r"$|V_r^*(\rho) - V_r(\rho)|$", "Distance from the linear program")
    log_axis(violations, "step", r"$b - V_g(\rho)$", "Violation, where there is one", floor=1e-8)
    multipliers.axhline(multiplier, color="grey", linestyle=":", label="the linear program's")
    multipliers.set(xlabel="step", ylabel="λ", title="Multiplier")
    multipliers.legend(frameon=False)
    results.finish(figure)
