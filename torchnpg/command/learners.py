"""From a config to its model, its policy and its critic."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import torchnpg._inputs.checks as check
import torchnpg.policies.features as features
from torchnpg._runtime.random import seeded
from torchnpg.command.config import Config
from torchnpg.command.instantiate import construct, target_of
from torchnpg.mdp.model import MDP


def build_mdp(config: Config) -> MDP:
    if config.mdp is None:
        raise ValueError("there is no problem to solve: choose one, as in mdp=gridworld")
    node = dict(config.mdp)
    has_own_horizon = "horizon" in inspect.signature(target_of(node)).parameters  # as chain has
    horizon = None if has_own_horizon else node.pop("horizon", None)
    mdp = construct(node)
    if horizon is not None:
        mdp = mdp.with_horizon(check.integer(horizon, "mdp.horizon"))
    return mdp.to(config.device)


def offered_features(config: Config, mdp: MDP, asked: list[bool]) -> dict[str, Any]:
    """Return the arguments that a policy or a critic may take, as offers for `construct`.

    The features are computed only if they are taken, and `asked` then gets an entry.
    """

    def table(default: Callable[[MDP], Tensor]) -> Tensor:
        asked.append(True)
        return construct(config.features, offers) if config.features else default(mdp)

    def pair_features() -> Tensor:
        observations = table(features.one_hot if mdp.features is None else features.own)
        by_pair = observations.ndim == 3 and observations.shape[1] == mdp.n_actions
        return observations if by_pair else features.per_action(mdp, observations)

    offers = {
        "mdp": mdp,
        "seed": config.seed,
        "n_actions": mdp.n_actions,
        "observations": partial(table, features.coordinates if mdp.grid else features.one_hot),
        "features": partial(pair_features),
    }
    return offers


def build_critic(config: Config, mdp: MDP) -> Any:
    return construct(config.critic, offered_features(config, mdp, []))


def build_policy(config: Config, mdp: MDP) -> nn.Module:
    critic_takes_features = "features" in inspect.signature(target_of(config.critic)).parameters
    asked = [True] if critic_takes_features else []
    offers = offered_features(config, mdp, asked)
    with seeded(config.seed):
        policy = construct(config.policy, offers)
    if config.features and not asked:
        raise ValueError(
            "this policy takes no features: add policy=loglinear, policy=mlp or critic=linear"
        )
    return policy.to(mdp.device)


@contextmanager
def importing_from_here() -> Iterator[None]:
    """Let a `_target_` in a file of the working folder be found, as it is by the command."""
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
