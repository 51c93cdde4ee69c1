"""Fitting an agent's settings and networks to its environment."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

import torchnpg._inputs.checks as check
from torchnpg._inputs.sampled_settings import HIDDEN, IMAGE_BATCH, Settings
from torchnpg.lqr import Problem
from torchnpg.policies.families import Head
from torchnpg.policies.outputs import read_output
from torchnpg.policies.softmax import trainable
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.built_in import Convolutional
from torchnpg.sampling.critic import Critic
from torchnpg.sampling.environments.observations import Layout
from torchnpg.sampling.environments.sources import Source
from torchnpg.sampling.heads import head_for
from torchnpg.sampling.rules import NPG, UpdateRule


def completed_settings(asked: Settings, source: Source, has_net: bool) -> Settings:
    """Return the settings with every default filled in for this environment."""
    backend = source.training
    model = source.mdp or source.lqr
    layout = backend.boundary.layout
    defaults = {"hidden": HIDDEN, "normalize": not (has_net or model), "rescale": not has_net}
    if asked.convolutions and Convolutional.suits(layout):
        defaults["critic_batch"] = IMAGE_BATCH
    settings = asked.completed(backend.boundary.actions.is_continuous, gamma=0.99, **defaults)
    # Each sub-environment takes two steps at least, since it may spend one on a reset.
    batch_size = max(2, math.ceil((settings.batch_size or 0) / backend.count)) * backend.count
    bytes_per_number = 12 if layout.parts == layout.images else 48
    check.require_memory(bytes_per_number * batch_size * layout.size, "a batch of observations")
    critic_rows = (settings.critic_updates or 0) * min(settings.critic_batch or 0, batch_size)
    check.require_memory(16 * critic_rows, "the order of the minibatches", "Lower critic_updates.")
    if model:
        settings = replace(settings, gamma=model.gamma, max_episode_steps=backend.limit)
    return replace(settings, n_envs=backend.count, batch_size=batch_size)


def make_actor(net: Any, source: Source, asked: Settings, settings: Settings) -> Actor:
    actions = source.training.boundary.actions
    head = head_for(actions, settings)
    _require_room_for_batch(head, settings.batch_size or 0)
    if net is None and source.lqr and asked.hidden is None:
        if head.outputs == actions.parts:
            net = _linear_policy(source.lqr, settings.initial_gain)
    elif asked.initial_gain is not None:
        _ignored("initial_gain", "the linear policy of an LQR problem")
    actor = Actor(net, source.observation_space, actions.space, **vars(settings))
    trainable(actor.network)
    return actor


def _require_room_for_batch(head: Head, batch_size: int) -> None:
    """Refuse a batch whose action distributions would not fit in memory."""

    def require(width: int) -> None:
        what = "a batch of action distributions"
        check.require_memory(48 * batch_size * width, what, "Lower batch_size.")

    require(head.outputs)  # This comes first, since even the one row below may be too large.
    one_row = read_output(head(torch.zeros(1, head.outputs, dtype=torch.float64)))[1]
    require(one_row.numel())


def make_critic(net: Any, actor: Actor, settings: Settings) -> Critic:
    if isinstance(net, nn.Module):
        of_actor = {id(p) for p in actor.parameters()}
        if any(id(p) in of_actor and p.requires_grad for p in net.parameters()):
            raise ValueError(
                "the critic shares parameters with the policy, so fitting it would move the policy "
                "outside the trust region. Give it a copy, or freeze the shared layers"
            )
    return Critic(actor.layout, settings, net)


def _linear_policy(problem: Problem, initial_gain: Any) -> nn.Module:
    """Return the mean K x of an LQR policy, where K starts at `initial_gain` or at 0."""
    states, actions = problem.B.shape
    gain = torch.zeros(actions, states, dtype=torch.float64)
    if initial_gain is not None:
        gain = torch.atleast_2d(check.as_tensor(initial_gain, "initial_gain"))
        check.require_shape(gain, (actions, states), "initial_gain", "[m, n]")
        check.require_finite(gain, "initial_gain")
    radius = problem.radius(gain)
    if radius >= 1:
        warnings.warn(
            f"the initial gain is unstable: sqrt(gamma) times the spectral radius of A + B K is "
            f"{radius:.3g}, so the states blow up and the gradient means little. Start from a "
            "stable one with initial_gain (env.initial_gain in the command), such as lqr.solve's",
            stacklevel=4,
        )
    net = nn.utils.skip_init(nn.Linear, states, actions, bias=False, dtype=torch.float64)
    net.weight = nn.Parameter(gain.clone())
    return net


def warn_of_unused(
    asked: Settings, actor: Actor, critic: Critic, rule: UpdateRule, net: Any
) -> None:
    """Warn of each setting that was changed from its default, but does not apply to this run."""
    is_box = actor.actions.is_continuous
    layout = actor.layout
    any_built_in = actor.is_built_in or critic.model.is_built_in
    standardises = any(x.features.moments is not None for x in (actor, critic.model))
    uses = {
        "output": (not is_box, "a network for discrete actions"),
        "rescale": (is_box, "Box actions"),
        "infinite_bound": (is_box, "Box actions"),
        "learn_constants": (is_box, "Box actions"),
        "family": (is_box and actor.head.outputs, "Box actions, and a network of bare outputs"),
        "log_std": (actor.head.log_std is not None, "Box actions with a Gaussian head of ours"),
        "hidden": (net is None or asked.hidden == HIDDEN, "the built-in network"),
        "critic_hidden": (critic.model.is_built_in, "the built-in critic"),
        "critic_activation": (critic.model.is_built_in, "the built-in critic"),
        "convolutions": (any_built_in and layout.images, "built-in networks on images"),
        "pixels": (Layout(layout.space).images, "uint8 observations"),
        "inputs": (net is not None or not critic.model.is_built_in, "a network of your own"),
        "variance_floor": (standardises, "observations that are standardised"),
        "ignore_zeros": (standardises, "observations that are standardised"),
        "pool_weights": (asked.weighting == "discounted", 'weighting="discounted"'),
        "max_kl_decay": (asked.max_kl is not None, "a step with max_kl"),
        "decay_transitions": (asked.max_kl_decay < 1, "a max_kl_decay below 1"),
    }
    if asked.rescale is False and actor.actions.is_stretched:
        _ignored("rescale=False", "unbounded families. A bounded one is mapped onto the bounds")
    for key in set(NPG.settings_used) - set(rule.settings_used):
        uses[key] = (False, f"the natural gradient step, not for {type(rule).__name__}")
    for key, (applies, what) in sorted(uses.items()):
        if not applies and getattr(asked, key) != getattr(Settings, key):
            _ignored(key, what)


def _ignored(key: str, purpose: str) -> None:
    warnings.warn(f"{key} is ignored: it is for {purpose}", stacklevel=4)
