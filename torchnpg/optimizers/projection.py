"""The policy of a class that is nearest to a given one, and a search for better ones from there."""

import copy
import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._errors import TheoryWarning
from torchnpg._runtime.modes import tracked
from torchnpg.fisher_matrix.jacobians import flatten, gradients, unflatten
from torchnpg.functional.errors import ConvergenceWarning
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.model import MDP, constant_model
from torchnpg.mdp.policy_table import checked_log_policy
from torchnpg.mdp.validation import checked_distribution
from torchnpg.optimizers.npg import NPG
from torchnpg.policies.pure_call import call_pure
from torchnpg.policies.softmax import LogLinearPolicy, Policy, TabularPolicy, log_policy, trainable
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import Objective

SEARCH_STEPS = 30
SEARCH_SECONDS = 10.0
SEARCH_KL = 0.02


@dataclass(frozen=True)
class Projection:
    """A fitted copy of the policy.

    Attributes:
        kl: E KL(target ‖ policy) over the weighted states.
        status: "converged" where rounding stopped the fit; else "iterations" or "time".
    """

    policy: nn.Module
    kl: float
    status: str


@tracked
def project(
    mdp: MDP,
    policy: nn.Module,
    target: Any,
    *,
    weights: Any = None,
    iterations: int = 500,
    seconds: float | None = None,
) -> Projection:
    """Maximise E_{s∼weights, a∼target} log π(a|s) over the class of `policy`, which is left alone.

    It runs L-BFGS. For a table or a log-linear policy the problem is convex, and L-BFGS starts from
    θ = 0 or from the policy's θ, whichever fits better. For a network it starts from the present
    weights, and ends at a local optimum. The nearest policy in KL need not be the best in value.

    Args:
        target: log-probabilities [S, A], or a policy.
        weights: [S], summing to 1. By default the target's own visitation.
        iterations, seconds: the limits. The time is looked at after each iteration.
    """
    from scipy.optimize import minimize  # slow to import, and most runs never come here

    limit = math.inf if seconds is None else check.positive(seconds, "seconds")
    deadline = time.monotonic() + limit
    iterations = check.integer(iterations, "iterations")
    mdp = constant_model(mdp)
    if isinstance(policy, Policy) and policy.mask.shape == mdp.mask.shape:
        mdp = mdp.restricted(policy.mask)  # a reference may have ruled actions out
    log_policy(mdp, policy)
    log_target = checked_log_policy(mdp, target() if isinstance(target, nn.Module) else target)
    goal = Evaluation(mdp, log_target.detach(), 0.0)
    if weights is not None:
        weights = checked_distribution(weights, mdp.n_states, "weights", mdp.device).detach()
    nu = (goal.visitation if weights is None else weights)[:, None] * goal.pi
    policy = _copied(policy)
    parameters = trainable(policy)

    def as_parameters(x: np.ndarray) -> list[Tensor]:
        return list(unflatten(torch.tensor(x, device=mdp.device), parameters))

    @torch.enable_grad()
    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = [value.detach().requires_grad_() for value in as_parameters(x)]
        log_pi = call_pure(policy, policy, list(zip(parameters, theta, strict=True)))
        kl = (nu * (neginf_to_zero(goal.log_pi) - log_pi.masked_fill(~mdp.mask, 0))).sum()
        return kl.item(), flatten(gradients(kl, theta)).cpu().numpy()

    def check_time(_: np.ndarray) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    x = flatten([p.detach().double() for p in parameters]).cpu().numpy()
    if isinstance(policy, TabularPolicy | LogLinearPolicy):
        x = min(x, np.zeros_like(x), key=lambda start: loss(start)[0])
    options = {"maxiter": iterations, "maxfun": 25 * iterations, "maxcor": 20, "ftol": 0, "gtol": 0}
    result = minimize(loss, x, jac=True, method="L-BFGS-B", callback=check_time, options=options)
    with torch.no_grad():
        for parameter, value in zip(parameters, as_parameters(result.x), strict=True):
            parameter.copy_(value)
    status = {1: "iterations", 99: "time"}.get(result.status, "converged")
    return Projection(policy, max(float(result.fun), 0.0), status)


@dataclass(frozen=True)
class Search:
    """The policy at which `search` ended, after `steps` steps.

    `first_kl` is the projection's KL from π*, or NaN if the search began elsewhere.
    """

    policy: nn.Module
    evaluation: Evaluation
    steps: int
    out_of_time: bool
    first_kl: float


def search(objective: Objective, policy: nn.Module, tau: float, optimal: Tensor | None) -> Search:
    """Run exact NPG in a trust region, from a copy of the policy or from π*'s projection.

    No iteration or step begins after `SEARCH_SECONDS`, of which the projection has half.
    """
    deadline = time.monotonic() + SEARCH_SECONDS
    mdp = objective.mdp
    steps = 0
    if optimal is None:
        projection = Projection(_copied(policy), math.nan, "converged")
    else:
        projection = project(mdp, policy, optimal, seconds=SEARCH_SECONDS / 2)
    eta = mdp.discounting.scale / (2 * tau) if tau else 1 / (mdp.reward_scale or 1.0)
    with warnings.catch_warnings():  # only the exact value that it reaches is relied on
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", TheoryWarning)
        optimizer = NPG(
            projection.policy, mdp, tau, eta, "auto", SEARCH_KL, reference=objective.reference
        )
        while steps < SEARCH_STEPS and time.monotonic() < deadline:
            optimizer.step()
            steps += 1
    out_of_time = projection.status == "time" or steps < SEARCH_STEPS
    return Search(projection.policy, optimizer.evaluate(), steps, out_of_time, projection.kl)


def _copied(policy: nn.Module) -> nn.Module:
    """Return a copy of the policy that shares its constant tables, such as features."""
    tables = {id(x): x for x in vars(policy).values() if isinstance(x, Tensor)}
    try:
        return copy.deepcopy(policy, tables)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"the policy cannot be copied: {str(error).splitlines()[0]}") from None
