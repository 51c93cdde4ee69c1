"""The policy gradient ∇V_τ(ρ) and the natural gradient F†∇V_τ(ρ)."""

import warnings

import torch
from torch import Tensor, nn

from torchnpg import _checks as check
from torchnpg._errors import ConvergenceWarning
from torchnpg._random import generator_for
from torchnpg.fisher.cg import CGResult
from torchnpg.fisher.forms import fisher_at, log_policy
from torchnpg.fisher.jacobians import flatten
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import call_pure, trainable
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.softmax import centred, deviation, finite


@torch.inference_mode(False)
def policy_gradient(mdp: MDP, policy: nn.Module, tau: float) -> Tensor:
    """∇V_τ(ρ) = E_{s∼d, a∼π} [∇log π(a|s) A_τ(s, a)] / (1 − γ), eq. (90). Flat [P]."""
    evaluation = Evaluation(mdp, log_policy(mdp, policy), check.nonnegative(tau, "tau"))
    return gradient_at(evaluation, evaluation.q, policy)


@torch.inference_mode(False)
def natural_gradient(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    *,
    damping: float = 0.0,
    form: str = "auto",
    samples: int | None = None,
    seed: int = 0,
    cg_tol: float | None = None,
    cg_iterations: int | None = None,
) -> CGResult:
    """F†∇V_τ(ρ), the direction of eq. (15): the solution of F w = ∇V_τ that has the least norm.

    `form`, `samples` and `seed` are those of `fisher`; with `samples` the gradient is averaged over
    the same pairs. The others are those of `conjugate_gradient`. Warns if CG stops short.
    """
    evaluation = Evaluation(mdp, log_policy(mdp, policy), check.nonnegative(tau, "tau"))
    F = fisher_at(evaluation, policy, form, samples, generator_for(mdp.device, seed))
    target = scaled_advantage(evaluation, evaluation.q)
    return warn_if_short(F.fit(target, damping=damping, tol=cg_tol, max_iterations=cg_iterations))


def scaled_advantage(evaluation: Evaluation, q: Tensor) -> Tensor:
    """A_τ/(1 − γ), eq. (61), for the given estimate of Q. Finite where masked."""
    advantage = finite(centred(q)).sub_(finite(evaluation.log_pi), alpha=evaluation.tau)
    return deviation(advantage, evaluation.pi).div_(1 - evaluation.mdp.gamma)


@torch.enable_grad()
def gradient_at(evaluation: Evaluation, q: Tensor, policy: nn.Module) -> Tensor:
    weights = evaluation.visitation[:, None] * evaluation.pi * scaled_advantage(evaluation, q)
    originals = trainable(policy)
    theta = [p.detach().double().requires_grad_() for p in originals]
    log_pi = call_pure(policy, policy, list(zip(originals, theta, strict=True)))
    return flatten(torch.autograd.grad(log_pi, theta, weights, materialize_grads=True))


def warn_if_short(result: CGResult) -> CGResult:
    if not result.converged:
        message = f"conjugate gradients stopped short ({result.status}); see the result's residual"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return result
