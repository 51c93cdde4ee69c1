"""The policy gradient ∇V_τ(ρ) and the natural gradient F†∇V_τ(ρ)."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._checks as check
from torchnpg._errors import ConvergenceWarning
from torchnpg._modes import tracked
from torchnpg._random import generator_for
from torchnpg.fisher.base import Fisher
from torchnpg.fisher.forms import fisher_at, log_policy
from torchnpg.fisher.jacobians import flatten, gradients
from torchnpg.fisher.solvers.cg import CGResult
from torchnpg.fisher.solvers.registry import SolverLike
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import call_pure, trainable
from torchnpg.policies.softmax import Policy
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.log_domain import centred, deviation, finite
from torchnpg.values.objective import Objective

_DAMPING_SHARE = 1e-3
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e-6  # times the trace of F


@tracked
def policy_gradient(mdp: MDP, policy: nn.Module, tau: float, *, reference: Any = None) -> Tensor:
    """Return ∇V_τ(ρ) = E_{s∼d, a∼π} [∇log π(a|s) A_τ(s, a)] / (1 − γ) of eq. (90), flat [P]."""
    evaluation, policy = evaluated(mdp, policy, tau, reference)
    return gradient_at(evaluation, evaluation.q, policy)


@tracked
def natural_gradient(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    *,
    damping: float | str = 0.0,
    solver: SolverLike = "auto",
    reference: Any = None,
    form: str = "auto",
    samples: int | None = None,
    seed: int = 0,
    cg_tol: float | None = None,
    cg_iterations: int | None = None,
) -> CGResult:
    """Return F†∇V_τ(ρ), the direction of eq. (15): the least-norm solution of F w = ∇V_τ.

    `form`, `samples` and `seed` are those of `fisher`. With `samples`, the gradient is averaged
    over the same pairs as F. `cg_tol` and `cg_iterations` are those of `conjugate_gradient`, and
    `reference` is that of `evaluate`. It warns if the solve stops short or cannot be verified.

    Args:
        damping: solve with F + damping·I. "auto" makes it shrink with the advantages.
        solver: "auto"; "cg" for plain conjugate gradients on the unscaled F; "pinv" for
            `torch.linalg.pinv(F) @ g`; "dual" to solve over state-action pairs; the approximations
            "kfac" and "diagonal"; or your own function `(F, gradient, damping) -> direction`.
    """
    evaluation, policy = evaluated(mdp, policy, tau, reference)
    F = fisher_at(evaluation, policy, form, samples, generator_for(mdp.device, seed))
    target = scaled_advantage(evaluation, evaluation.q)
    damping = damping_for(F, target, damping)
    return warn_if_short(
        F.fit(target, damping=damping, tol=cg_tol, max_iterations=cg_iterations, solver=solver)
    )


def evaluated(
    mdp: MDP, policy: nn.Module, tau: float, reference: Any
) -> tuple[Evaluation, nn.Module]:
    """Evaluate the policy on the reward r + τ log π_ref, and mask what the reference rules out."""
    objective = Objective(mdp, reference)
    tau = check.nonnegative(tau, "tau")
    if objective.mdp is not mdp and isinstance(policy, Policy):
        policy = copy.copy(policy)  # it shares the parameters
        policy.mask = objective.mdp.mask
    return Evaluation(objective.shaped(tau), log_policy(objective.mdp, policy), tau), policy


def damping_for(F: Fisher, target: Tensor, damping: float | str, boost: float = 1.0) -> float:
    """Return the damping λ. "auto" follows E_ν[target²], which vanishes at the optimum."""
    damping = check.damping(damping)
    if not isinstance(damping, str):
        return damping
    trace = F.norm_estimate(F.pairs.nu.sqrt()) ** 2  # an estimate of the trace of F
    wanted = _DAMPING_SHARE * (F.pairs.nu * target.square()).sum().item()
    boosted = boost * min(wanted, _MOST_DAMPING * trace)
    return max(boosted, _LEAST_DAMPING * trace) or _LEAST_DAMPING


def scaled_advantage(evaluation: Evaluation, q: Tensor) -> Tensor:
    """Return A_τ/(1 − γ) of eq. (61) for this estimate of Q. Masked entries are finite."""
    advantage = finite(centred(q)).sub_(finite(evaluation.log_pi), alpha=evaluation.tau)
    return deviation(advantage, evaluation.pi).div_(evaluation.mdp.discounting.scale)


@torch.enable_grad()
def gradient_at(evaluation: Evaluation, q: Tensor, policy: nn.Module) -> Tensor:
    weights = evaluation.visitation[:, None] * evaluation.pi * scaled_advantage(evaluation, q)
    originals = trainable(policy)
    theta = [p.detach().double().requires_grad_() for p in originals]
    log_pi = call_pure(policy, policy, list(zip(originals, theta, strict=True)))
    return flatten(gradients(log_pi, theta, weights))


def warn_if_short(result: CGResult) -> CGResult:
    """Warn if a solve that aimed at the exact direction did not reach it."""
    if result.status in ("converged", "approximate"):
        return result
    message = f"conjugate gradients stopped short ({result.status}); see the result's residual"
    if result.status == "unverified":
        message = (
            "this direction cannot be verified: F is too ill-conditioned for float64, so it "
            "may be far from the natural gradient although its residual is small. Set damping"
        )
        if result.solver in ("cg", "pinv"):
            message += ", or use solver='auto'"
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
