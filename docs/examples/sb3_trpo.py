"""Checks the gradient, the Fisher-vector product and the solve of sb3-contrib's TRPO."""

import copy
from functools import partial

import torch
from sb3_contrib.common.utils import conjugate_gradient_solver
from stable_baselines3.common.distributions import kl_divergence
from stable_baselines3.common.preprocessing import preprocess_obs
from torch import nn

import torchnpg as npg


class Actor(nn.Module):
    """The policy's own layers without the value's, in the order in which TRPO lists them."""

    def __init__(self, policy):
        super().__init__()
        self.log_std = getattr(policy, "log_std", None)
        self.features = policy.pi_features_extractor
        self.hidden = policy.mlp_extractor.policy_net
        self.action_net = policy.action_net
        self.action_dist = policy.action_dist
        self.preprocess = partial(preprocess_obs, observation_space=policy.observation_space)
        self.use_sde = policy.use_sde

    def forward(self, observations):
        latent = self.hidden(self.features(self.preprocess(observations)))
        arguments = [self.action_net(latent)]
        if self.log_std is not None:
            arguments.append(self.log_std)
        if self.use_sde:
            arguments.append(latent)
        return copy.copy(self.action_dist).proba_distribution(*arguments).distribution


def check_trpo(model):
    """Return the reports for the batch that the model collected last."""
    data = next(model.rollout_buffer.get())
    with torch.no_grad():
        old = copy.copy(model.policy.get_distribution(data.observations))
    new = model.policy.get_distribution(data.observations)
    actions = data.actions if hasattr(model.policy, "log_std") else data.actions.squeeze(-1)
    objective = (new.log_prob(actions) * data.advantages).mean()
    theta, g, first, _ = model._compute_actor_grad(kl_divergence(new, old).mean(), objective)
    product = partial(model.hessian_vector_product, theta, first)
    return npg.theory.check_batch(
        Actor(model.policy),
        data.observations,
        product,
        g,
        conjugate_gradient_solver(product, g, max_iter=model.cg_max_steps),
        actions=data.actions,
        advantages=data.advantages,
        damping=model.cg_damping,
        squashed=model.policy.squash_output,
    )
