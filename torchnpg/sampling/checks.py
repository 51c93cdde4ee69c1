"""Checking a sampled step: the advantages by another formula, and the rest by autograd."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchnpg._horizon import Horizon
from torchnpg.checkers.certificate import Certificate, certify_batch_step
from torchnpg.checkers.gradients.batch_oracle import BatchOracle
from torchnpg.checkers.gradients.checker import Distance, judge
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.policies.families import Categorical, Family
from torchnpg.policies.pure_call import own_dtype
from torchnpg.sampling import estimators
from torchnpg.sampling.behaviour import BehaviourPolicy
from torchnpg.sampling.critic import Critic
from torchnpg.sampling.estimators import Sample, SampledGradient
from torchnpg.sampling.experience import Experience
from torchnpg.sampling.rollouts import Batch
from torchnpg.theory.report import Report, Reports

# A large batch is checked on as many transitions as this many multiplications allow.
_WORK = 1e7
_FEWEST_TRANSITIONS = 8


@torch.enable_grad()
def check_natural_gradient(
    experience: Experience, sample: Sample, solved: SampledGradient
) -> Certificate:
    """Check a step before the parameters move. This draws no number from the run's generator.

    A small batch is checked whole, on the step's own F̂, ĝ and direction. Of a larger one, a random
    subset goes through the same code again. The weights of eq. (14) are worked out here anew.
    """
    actor = experience.actor
    settings = experience.settings
    rng = np.random.default_rng(experience.step)
    step = NaturalStep(settings.solver, settings.cg_iterations)
    horizon = Horizon(settings.gamma or 0.0)

    weights = np.ones(len(experience.time))
    if settings.weighting == "discounted":
        weights = horizon.weights((experience.time - experience.time.min()).astype(float))
    advantages = experience.advantages.numpy()
    if settings.centre:
        advantages = advantages - np.average(advantages, weights=weights)
    weights = experience.total_weight * weights / weights.sum()

    chosen = np.arange(len(weights))
    count = max(_FEWEST_TRANSITIONS, int(_WORK / (solved.F.shape[0] + 20 * actor.layout.size)))
    is_subset = count < len(chosen)
    if is_subset:
        chosen = np.sort(rng.choice(chosen, count, replace=False))
        share = weights[chosen].sum() / weights.sum() if weights[chosen].any() else 1.0
        weights = weights[chosen] / share
        advantages = advantages[chosen]
        sample = replace(
            sample,
            rows=np.arange(count),
            actions=sample.actions[chosen],
            weights=sample.weights[chosen] / share,
            scaled_advantages=sample.scaled_advantages[chosen],
        )
    obs = experience.obs[experience.rows[chosen]]
    mask = experience.mask[experience.rows[chosen]]
    if is_subset:
        with torch.no_grad():
            network = actor.linearized(obs, step.dtype(actor.dtype))
            policy = actor.checked(network.outputs.detach(), mask)
            solved = estimators.natural_gradient(step, network, policy, sample, settings, rng)

    fisher_weights = weights
    if solved.drawn is not None:
        counts = np.bincount(solved.drawn, minlength=len(chosen))
        fisher_weights = experience.total_weight * counts / len(solved.drawn)
    device = actor.device
    is_softmax = issubclass(actor.family, Categorical)
    oracle = BatchOracle(
        actor.network,
        actor.features(torch.from_numpy(obs).to(device), torch.float64),
        torch.from_numpy(fisher_weights).to(device),
        experience.actions[chosen].to(device),
        torch.from_numpy(weights * advantages / horizon.scale).to(device),
        mask=actor.actions.mask_by_part(mask, device) if is_softmax else None,
        output=actor.reading,
    )
    damping = settings.damping or 0.0
    return certify_batch_step(
        oracle, solved.F, solved.gradient, solved.cg, damping, step.is_truncated, experience.step
    )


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
