"""The natural gradient step from rollouts, in a trust region."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchnpg.fisher_matrix.solvers.methods import known_curvature
from torchnpg.functional.batches import one_minus
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.optimizers.trust_region import Move, TrustRegion
from torchnpg.policies.families import Family
from torchnpg.sampling import estimators
from torchnpg.sampling.checks import check_natural_gradient
from torchnpg.sampling.estimators import Sample
from torchnpg.sampling.experience import Experience
from torchnpg.sampling.rules.base import Update, UpdateRule

_FRACTIONS = (1.0, 0.3, 0.1)  # the moves toward the running moments that are tried in turn


class NPG(UpdateRule):
    """Takes the step θ ← θ + size·(F̂ + damping·I)⁻¹ĝ: eq. (15), with F and ∇V_τ from a batch.

    It is the default rule, and its settings are keywords of `SampledNPG`. By default F̂ is never
    formed. CG uses its products, which for a softmax sum Jᵀ(diag π − ππᵀ)J v over the weighted
    states, with the network's Jacobian J: see `fisher_matrix/matrix_free.py`. `TrustRegion.search`
    then finds the size.
    """

    settings_used = (
        "centre",
        "cg_iterations",
        "damping",
        "decay_transitions",
        "eta",
        "fisher_share",
        "max_kl",
        "max_kl_decay",
        "solver",
    )
    moves_normalization = True
    _natural_step: NaturalStep | None = None

    @torch.no_grad()
    def update(self, experience: Experience, rng: np.random.Generator) -> Update:
        actor = experience.actor
        settings = experience.settings
        natural_step = NaturalStep.reuse_or_create(
            self._natural_step, settings.solver, settings.cg_iterations
        )
        self._natural_step = natural_step
        sample = Sample.of(
            experience.rows,
            experience.actions.numpy(),
            experience.weights.numpy(),
            experience.advantages.numpy(),
            settings,
            experience.total_weight,
        )
        # One forward pass gives π at the batch, and later the products with the scores.
        network = actor.linearized(experience.obs, natural_step.dtype(actor.dtype))
        policy = actor.checked(network.outputs.detach(), experience.mask)
        solved = estimators.natural_gradient(natural_step, network, policy, sample, settings, rng)
        certificate = (
            check_natural_gradient(experience, sample, solved) if experience.certify else None
        )

        surrogate = Surrogate(experience, policy, sample)
        region = TrustRegion.on_batch(_kl_limit(experience), settings.eta)
        curvature = known_curvature(solved.cg, solved.gradient, settings.damping or 0.0)
        move = natural_step.move(  # eq. (15)
            solved.F, solved.cg.direction, region, surrogate, curvature, sample.total_weight
        )
        move = _update_observation_normalization(surrogate, region, move)
        return Update(move.kl, solved.cg, move.size, move.backtracks, move.rejected, certificate)


@dataclass(frozen=True)
class Surrogate:
    """The batch's estimate of the gain V_τ^π'(ρ) − V_τ^π(ρ), for the actor's present policy π'.

    It is the mean of [(π'/π − 1)·Â_t − τ·KL(π' ‖ π)]/(1 − γ) under `sample.weights`, which sum to
    1. That leaves out the change in the distribution of states. `old` is π at the rows of
    `experience.obs`.
    """

    experience: Experience
    old: Family
    sample: Sample

    def __call__(self) -> tuple[float, float]:
        """Return the gain, and the mean KL(π ‖ π')."""
        experience = self.experience
        sample = self.sample
        old = self.old
        actor = experience.actor
        z = actor.parameters_at(torch.from_numpy(experience.obs), actor.dtype)
        new = actor.distributions(z, experience.mask)
        actions = experience.actions.to(z.device)
        log_ratio = new[sample.rows].log_prob(actions) - old[sample.rows].log_prob(actions)
        weighted_advantages = torch.from_numpy(sample.weights * sample.scaled_advantages).to(z)
        state_weights = sample.totals(len(z)).to(z)
        penalty = experience.tau / one_minus(experience.settings.gamma or 0.0)
        gain = log_ratio.sum(1).expm1() @ weighted_advantages
        gain = gain - penalty * state_weights @ new.kl(old).sum(1)
        return float(gain), float(state_weights @ old.kl(new).sum(1))


def _kl_limit(experience: Experience) -> float | None:
    """Return `max_kl` after its linear decay, and scaled for a batch of little discount weight.

    The step is scaled by the batch's total weight, capped at 1. The KL is quadratic in the step.
    """
    settings = experience.settings
    if settings.max_kl is None:
        return None
    progress = min(experience.env_steps / settings.decay_transitions, 1.0)
    decay = 1 - progress * (1 - settings.max_kl_decay)
    return settings.max_kl * decay * min(experience.total_weight, 1.0) ** 2


def _update_observation_normalization(
    surrogate: Surrogate, region: TrustRegion, move: Move
) -> Move:
    """Move the observations' standardisation toward the running moments, after the step in θ.

    That changes the policy too. So a move is kept only if the policy stays in the trust region and
    retains at least half of the step's gain. With no `max_kl`, neither limit applies.
    """
    features = surrogate.experience.actor.features
    if features.moments is None or move.rejected:
        return move
    centre = features.centre.clone()
    spread = features.spread.clone()
    for fraction in _FRACTIONS:
        features.follow(fraction)
        gain, kl = surrogate()
        if region.admits(gain - move.gain / 2, kl):
            return replace(move, gain=gain, kl=kl)
        features.centre.copy_(centre)
        features.spread.copy_(spread)
    return move
