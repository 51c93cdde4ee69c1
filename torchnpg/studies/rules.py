"""The built-in updates of a batch, and its critics. Each equals the optimizer of the same name."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.fisher_matrix.forms import fisher_at
from torchnpg.functional.batches import per_pair, per_state
from torchnpg.optimizers.baselines import ClosedFormNPG, PolicyGradient, SoftPolicyIteration
from torchnpg.optimizers.critics import Exact, Noisy
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.optimizers.npg import NPG
from torchnpg.policies.softmax import LogLinearPolicy
from torchnpg.studies.batch import Batch, Iterates
from torchnpg.values.evaluation import Evaluation

Counts = dict[str, Tensor]  # for each run, how often something has happened


def natural_gradient(batch: Batch, now: Iterates, q: Tensor, counts: Counts) -> Tensor:
    """Return θ + η F†∇V, eq. (15), through F and conjugate gradients."""
    target = _target(batch, now, q)
    if batch.features is None:
        solution = fn.tabular_natural_gradient(
            now.log_pi, now.visitation, target, reachable=batch.reachable
        )
        counts["unverified"] += ~solution.converged.all(-1)
        return torch.addcmul(now.theta, per_pair(batch.eta, q), solution.direction)
    solution = fn.log_linear_natural_gradient(*_pairs(batch, now, target))
    direction = solution.direction
    for run in (~solution.converged & (counts["diverged"] == 0)).nonzero()[:, 0].tolist():
        direction[run], is_verified = _solved_alone(batch, now, target, run)
        counts["solved_alone"][run] += 1
        counts["unverified"][run] += not is_verified
    return now.theta + per_state(batch.eta, q) * direction


def policy_gradient(batch: Batch, now: Iterates, q: Tensor, counts: Counts) -> Tensor:
    """Return θ + η ∇V, with the gradient of eq. (90)."""
    target = _target(batch, now, q)
    if batch.features is not None:
        gradient = fn.policy_gradient(*_pairs(batch, now, target))
        return now.theta + per_state(batch.eta, q) * gradient
    nu = now.visitation.unsqueeze(-1) * now.pi
    gradient = fn.policy_gradient(fn.tabular_scores(now.pi), nu, target)
    return now.theta + per_pair(batch.eta, q) * gradient


def closed_form(batch: Batch, now: Iterates, q: Tensor, counts: Counts) -> Tensor:
    return fn.closed_form_update(now.log_pi, q, eta=batch.eta, **batch.shared)


def soft_policy_iteration(batch: Batch, now: Iterates, q: Tensor, counts: Counts) -> Tensor:
    return fn.spi_update(q, tau=batch.shared["tau"])


@dataclass(frozen=True)
class Rule:
    """A built-in update.

    Attributes:
        optimizer: the class that takes the same steps under `train`.
        is_npg: whether on a table it is eq. (16), so that Theorems 1 and 2 are about it.
    """

    step: Callable[[Batch, Iterates, Tensor, Counts], Tensor]
    optimizer: type
    is_npg: bool = True
    takes_features: bool = True
    takes_eta: bool = True


RULES = {
    "npg": Rule(natural_gradient, NPG),
    "closed_form": Rule(closed_form, ClosedFormNPG, takes_features=False),
    "spi": Rule(soft_policy_iteration, SoftPolicyIteration, takes_features=False, takes_eta=False),
    "pg": Rule(policy_gradient, PolicyGradient, is_npg=False),
}


def is_batched(critic: Any) -> bool:
    """Return whether `estimates` serves all runs of a batch at once for this critic."""
    return type(critic) in (Exact, Noisy)


def estimates(critic: Any, batch: Batch, now: Iterates, step: int) -> Tensor:
    """Return each run's Q̂, with the random numbers that `train` draws for its seed."""
    if type(critic) is Exact:
        return now.q
    q = now.q.clone()
    if type(critic) is Noisy:
        by_seed = defaultdict(list)
        for index, run in enumerate(batch.runs):
            by_seed[run["seed"]].append(index)
        for seed, indices in by_seed.items():
            q[indices] += critic.noise(now.q[indices], batch.generator(seed, step))
        return q
    for index, run in enumerate(batch.runs):
        estimate = critic(_evaluation(batch, now, index), batch.generator(run["seed"], step)).q
        estimate = check.as_tensor(estimate, "the critic's q", q.device)
        check.require_shape(estimate, tuple(q.shape[1:]), "the critic's q", "[S, A]")
        q[index] = estimate
    return batch.masked(q)


def _target(batch: Batch, now: Iterates, q: Tensor) -> Tensor:
    advantage = fn.advantage(q, now.log_pi, tau=batch.shared["tau"])
    return advantage / (1 - per_pair(batch.shared["gamma"], q))


def _pairs(batch: Batch, now: Iterates, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a log-linear policy's scores, weights and target, with all pairs along one axis."""
    assert batch.features is not None
    pi = now.pi.contiguous()
    occurs = batch.mask & batch.reachable.unsqueeze(-1)
    scores = fn.log_linear_scores(pi, batch.features).mul_(occurs.unsqueeze(-1))
    return scores.flatten(1, 2), (now.visitation.unsqueeze(-1) * pi).flatten(1), target.flatten(1)


def _solved_alone(batch: Batch, now: Iterates, target: Tensor, run: int) -> tuple[Tensor, bool]:
    """Return one run's natural gradient by `NPG`'s solvers for a policy that has saturated."""
    assert batch.features is not None
    policy = LogLinearPolicy(batch.models[run], batch.features[run])
    policy.theta.copy_(now.theta[run])
    F = fisher_at(_evaluation(batch, now, run), policy, "auto", None, torch.Generator())
    result = NaturalStep("auto", None).solve(F, target[run].contiguous(), 0.0)
    return result.direction, result.converged


def _evaluation(batch: Batch, now: Iterates, run: int) -> Evaluation:
    log_pi = now.log_pi[run].clone(memory_format=torch.contiguous_format)
    return Evaluation(batch.models[run], log_pi, batch.runs[run]["tau"])
