"""The policy gradient ∇V_τ(ρ) and the natural gradient F†∇V_τ(ρ)."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import tracked
from torchnpg._runtime.random import generator_for
from torchnpg.fisher_matrix.damping import automatic_damping
from torchnpg.fisher_matrix.forms import fisher_at
from torchnpg.fisher_matrix.jacobians import flatten, gradients
from torchnpg.fisher_matrix.solvers.methods import warn_if_short
from torchnpg.fisher_matrix.solvers.registry import SolverLike
from torchnpg.fisher_matrix.solvers.result import CGResult
from torchnpg.mdp.model import MDP
from torchnpg.policies.pure_call import call_pure
from torchnpg.policies.softmax import Policy, log_policy, trainable
from torchnpg.values.evaluation import Evaluation, scaled_advantage
from torchnpg.values.objective import Objective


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
    damping = check.damping(damping)
    if isinstance(damping, str):
        damping = automatic_damping(F, target)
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


@torch.enable_grad()
def gradient_at(evaluation: Evaluation, q: Tensor, policy: nn.Module) -> Tensor:
    weights = evaluation.visitation[:, None] * evaluation.pi * scaled_advantage(evaluation, q)
    originals = trainable(policy)
    theta = [p.detach().double().requires_grad_() for p in originals]
    log_pi = call_pure(policy, policy, list(zip(originals, theta, strict=True)))
    return flatten(gradients(log_pi, theta, weights))
