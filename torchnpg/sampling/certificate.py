"""The check of a batch's advantages, worked out anew from its raw rewards and episode ends."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchnpg.policies.families import Family
from torchnpg.policies.functional import own_dtype
from torchnpg.sampling.behaviour import BehaviourPolicy
from torchnpg.sampling.critic import Critic
from torchnpg.sampling.rollouts import Batch
from torchnpg.sampling.rules.base import Experience
from torchnpg.theory.certificate import Certificate
from torchnpg.theory.checks.checker import Distance, judge
from torchnpg.theory.report import Report, Reports


@torch.no_grad()
def check_advantages(
    batch: Batch, experience: Experience, behaviour: BehaviourPolicy, critic: Critic
) -> Report:
    """Compare the advantages with λ-returns less V̂. Call it before the critic is fitted again.

    The λ-return is G_t = r_t + γ·[(1 − λ)·V̂(s') + λ·G_{t+1}]. It uses no TD error, torch's own
    log-probabilities, and no code of `advantages.py`.
    """
    gamma = experience.settings.gamma or 0.0
    lam = experience.settings.gae_lambda
    penalty = _log_density(batch.policy, batch, behaviour)
    if behaviour.reference is not None:
        penalty -= _log_density(behaviour.reference(batch.obs, batch.mask), batch, behaviour)
    rewards = batch.rewards - experience.tau * penalty
    values = critic(behaviour.observations(batch.obs))
    next_values = critic(behaviour.observations(batch.next_obs))

    returns = np.zeros(len(rewards))
    later_return: dict[int, float] = {}  # by sub-environment
    sub_env_of = batch.grid.nonzero()[1]
    for t in reversed(range(len(rewards))):
        sub_env = sub_env_of[t]
        if batch.terminated[t]:
            future = 0.0
        elif batch.ended[t] or sub_env not in later_return:
            future = next_values[t]
        else:
            future = (1 - lam) * next_values[t] + lam * later_return[sub_env]
        returns[t] = later_return[sub_env] = rewards[t] + gamma * future

    expected = returns - values
    error = float(np.abs(experience.advantages.numpy() - expected).max())
    size = float(np.abs(expected).max())
    # The critic's rounding depends on a row's place in the batch, and adds up along an episode.
    terms = min(len(batch.grid), 1 / max(1 - gamma * lam, 1e-12))
    eps = torch.finfo(own_dtype(critic.net)).eps
    slack = terms * (16 * eps * critic.spread(values) + 1e-12 * np.abs(rewards).max()) + 1e-300
    note = f"within {error:.1e} of lambda-returns from the raw rewards"
    advice = "look at the soft reward, and at the bootstrap after a termination or a truncation"
    distance = Distance(np.array([error]), np.array([slack]), size, math.inf, note, advice)
    return replace(judge("their distance from the lambda-returns", distance), name="advantages")


def with_advantages(certificate: Certificate | None, report: Report) -> Certificate:
    """Return a rule's certificate, if it has one, with the check of the advantages in front."""
    certificate = certificate or Certificate(Reports(), math.nan, None)
    return replace(certificate, reports=Reports({report.name: report} | certificate.reports))


def _log_density(policy: Family, batch: Batch, behaviour: BehaviourPolicy) -> np.ndarray:
    distribution = policy.to_distribution()
    shape = distribution.batch_shape + distribution.event_shape
    log_probs = distribution.log_prob(torch.from_numpy(batch.actions).to(policy.z).reshape(shape))
    return log_probs.sum(1).numpy() - behaviour.actor.log_det(batch.actions)
