"""From a config to its model, its policy and its sampled agent."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
import torchnpg.policies.features as features
from torchnpg._runtime.random import seeded
from torchnpg.command.config import ROLLOUTS, Config
from torchnpg.command.instantiate import construct, target_of
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.npg import NPG
from torchnpg.optimizers.ppo import PPO
from torchnpg.policies.neural import NeuralPolicy, mlp_policy
from torchnpg.policies.softmax import LogLinearPolicy, TabularPolicy
from torchnpg.sampling import rules
from torchnpg.sampling.agent import SampledNPG
from torchnpg.sampling.environments.actions import ActionSpace
from torchnpg.sampling.environments.sources import spaces_of, to_gymnasium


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


def build_agent(config: Config, mdp: MDP | None, reference: Any = None) -> SampledNPG:
    """Build the agent. `mdp` is the model to sample, if the config names no environment."""
    if isinstance(config.damping, str):
        raise ValueError("training from rollouts needs a number for damping, such as 0.01")
    offers = {key: getattr(config, key) for key in ("tau", "eta", "max_kl", "damping", "seed")}
    offers |= {"solver": config.algo.get("solver", "auto"), "reference": reference}
    offers["rule"] = _rule(config)
    if offers["rule"] is not None:  # NPG's settings are passed only if set, so the agent can warn.
        offers = {key: x for key, x in offers.items() if x or key not in ("max_kl", "damping")}
        if "eta" not in offers["rule"].settings_used:
            del offers["eta"]
    offers["wrappers"] = [_with_objects(wrapper) for wrapper in _listed(config.env.get("wrappers"))]
    offers |= _on_model(config, mdp) if mdp else _on_environment(config, offers["wrappers"])
    if config.env.get("critic"):
        offers["critic"] = _network(config, config.env["critic"], offers, "env.critic")
    node = {
        key: value
        for key, value in config.env.items()
        if key not in ("id", "kwargs", "problem", "wrappers", "critic")
        and not (key in offers and value == ROLLOUTS.get(key, ...))
    }
    for key in sorted(node.keys() & offers.keys() & ROLLOUTS.keys()):
        warnings.warn(f"env.{key} takes the place of what policy says", stacklevel=1)
    agent = construct(node, offers)
    if isinstance(agent, SampledNPG):
        agent.policy.to(check.device(config.device))
    return agent


def _rule(config: Config) -> rules.UpdateRule | None:
    """Return the update rule that `algo` stands for from rollouts, or None for NPG."""
    kind = target_of(config.algo)
    if kind is NPG:
        return None
    node = {key: value for key, value in config.algo.items() if key != "tau"}
    if kind is PPO:
        node["_target_"] = "torchnpg.rules.PPO"
        kind = rules.PPO
    if not (isinstance(kind, type) and issubclass(kind, rules.UpdateRule)):
        raise ValueError(
            "training from rollouts is by algo=npg or algo=ppo, or by a _target_ that is a "
            f"subclass of torchnpg.rules.UpdateRule; got {node['_target_']}"
        )
    step_sizes = {} if config.eta is None else {"eta": config.eta, "lr": config.eta}
    takes_step_size = step_sizes.keys() & inspect.signature(kind).parameters.keys()
    if step_sizes and not takes_step_size and "eta" not in kind.settings_used:
        warnings.warn("this algorithm has no step size; eta is ignored", stacklevel=1)
    return construct(node, step_sizes)


def _listed(value: Any) -> list[Any]:
    """Return a config value that may be a list, one item or nothing, as a list."""
    if isinstance(value, list):
        return value
    return [value] if value else []


def _with_objects(wrapper: Any) -> Any:
    """Build those arguments of a wrapper that are a `_target_` themselves."""
    if not isinstance(wrapper, dict):
        return wrapper
    return {
        key: construct(x) if isinstance(x, dict) and "_target_" in x else x
        for key, x in wrapper.items()
    }


def _network(config: Config, node: Any, agent_arguments: dict[str, Any], key: str) -> nn.Module:
    """Build the user's network, which may take the spaces of the agent's environment."""
    observations, actions = spaces_of(
        agent_arguments["env"], agent_arguments.get("env_kwargs", {}), agent_arguments["wrappers"]
    )
    offers = {"observation_space": observations, "action_space": actions, "seed": config.seed}
    with seeded(config.seed):
        net = construct(node, offers | {"n_actions": ActionSpace(actions).outputs})
    if not isinstance(net, nn.Module):
        raise ValueError(f"{key} must build a torch.nn.Module, but it gives a {type(net).__name__}")
    return net.to(check.device(config.device))


def _on_model(config: Config, mdp: MDP) -> dict[str, Any]:
    """Return the agent's arguments that make the config's policy a network on observed states."""
    policy = build_policy(config, mdp)
    if isinstance(policy, NeuralPolicy) and isinstance(policy.observations, Tensor):
        env = to_gymnasium(mdp, policy.observations.cpu().numpy())
        return {"net": policy.net, "env": env, "output": policy.output}
    if type(policy) is TabularPolicy:
        table = nn.Embedding.from_pretrained(policy.theta.detach(), freeze=False)
        return {"net": table, "env": mdp, "inputs": "indices"}
    if type(policy) is LogLinearPolicy:
        with seeded(config.seed):
            layer = nn.Linear(len(policy.theta), 1, bias=False, dtype=torch.float64)
        nn.init.zeros_(layer.weight)
        env = to_gymnasium(mdp, policy.features.cpu().numpy())
        return {"net": nn.Sequential(layer, nn.Flatten()).to(mdp.device), "env": env}
    raise ValueError("env=mdp takes policy=tabular, loglinear, mlp, or module on one array")


def _on_environment(config: Config, wrappers: list[Any]) -> dict[str, Any]:
    """Return the agent's arguments for the environment and the policy that the config names."""
    if config.features:
        raise ValueError("features are of a known model's states, so they go with env=mdp alone")
    kind = target_of(config.policy)
    node = config.env
    env = construct(node["problem"]) if "problem" in node else node["id"]
    arguments = {
        "env": env,
        "env_kwargs": node.get("kwargs") or {},
        "net": None,
        "wrappers": wrappers,
    }
    if kind is TabularPolicy:  # the default, which stands for the built-in perceptron
        return arguments
    if kind is mlp_policy and config.policy["activation"] == "tanh":
        if config.policy.get("gain", "auto") != "auto":
            raise ValueError("policy.gain is for a known model's states, so it goes with env=mdp")
        width = check.integer(config.policy["width"], "policy.width")
        depth = check.integer(config.policy["depth"], "policy.depth", 0)
        return arguments | {"hidden": [width] * depth}
    if kind is NeuralPolicy:
        net = _network(config, config.policy["net"], arguments, "policy.net")
        return arguments | {"net": net, "output": config.policy.get("output", "logits")}
    raise ValueError(
        "an environment takes the default policy, policy=mlp with tanh, or policy=module"
    )


@contextmanager
def importing_from_here() -> Iterator[None]:
    """Let a `_target_` in a file of the working folder be found, as it is by the command."""
    here = str(Path.cwd())
    sys.path.append(here)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
