"""The certificate of a sampled natural gradient: F̂, ĝ and the solve, against plain autograd."""

from dataclasses import replace

import numpy as np
import torch

from torchnpg._horizon import Horizon
from torchnpg.algorithms.batch_step import BatchStep
from torchnpg.policies.families import Categorical
from torchnpg.sampling import estimators
from torchnpg.sampling.estimators import Sample, SampledGradient
from torchnpg.sampling.rules.base import Experience
from torchnpg.theory.certificate import Certificate
from torchnpg.theory.checks.batch_oracle import BatchOracle
from torchnpg.theory.step_certificate import certify_batch_step

# A large batch is checked on as many transitions as this many multiplications allow.
_WORK = 1e7
_FEWEST_TRANSITIONS = 8


@torch.enable_grad()
def certify(experience: Experience, sample: Sample, solved: SampledGradient) -> Certificate:
    """Check a step before the parameters move. This draws no number from the run's generator.

    A small batch is checked whole, on the step's own F̂, ĝ and direction. Of a larger one, a random
    subset goes through the same code again. The weights of eq. (14) are worked out here anew.
    """
    actor = experience.actor
    settings = experience.settings
    rng = np.random.default_rng(experience.step)
    step = BatchStep(settings.solver, settings.cg_iterations)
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
            solved = estimators.natural_gradient(network, policy, sample, settings, rng)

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
        oracle, solved.F, solved.gradient(), solved.cg, damping, step.is_truncated, experience.step
    )
