"""From a config to the agent of a run from rollouts."""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
from torchnpg._inputs.sampled_settings import AUTOMATIC
from torchnpg._runtime.random import seeded
from torchnpg.command.config import ROLLOUTS, Config
from torchnpg.command.instantiate import construct, target_of
from torchnpg.command.learners import build_mdp, build_policy
from torchnpg.command.stored import build_reference
from torchnpg.command.unused_keys import samples_model
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.npg import NPG
from torchnpg.optimizers.ppo import PPO
from torchnpg.policies.neural import NeuralPolicy, mlp_policy
from torchnpg.policies.softmax import LogLinearPolicy, TabularPolicy
from torchnpg.sampling import rules
from torchnpg.sampling.agent import SampledNPG
from torchnpg.sampling.environments.actions import ActionSpace
from torchnpg.sampling.environments.sources import spaces_of, to_gymnasium
from torchnpg.tracking.loop import step_count


def sampled_job(config: Config, mdp: MDP | None) -> tuple[Config, Any, int]:
    """Return the completed config, the agent and the number of steps of a run from rollouts."""
    if config.critic["_target_"] != "torchnpg.critics.Exact":
        raise ValueError("training from rollouts learns its own critic, so leave critic out")
    mdp = (mdp or build_mdp(config)) if samples_model(config) else None
    agent = build_agent(config, mdp, build_reference(config, mdp))
    if isinstance(agent, SampledNPG):  # Record the value that the agent chose for each null.
        values = {key: getattr(agent.options, key) for key in AUTOMATIC}
        config = replace(config, tau=values["tau"])
        if "damping" in agent.rule.settings_used:
            config.damping = values["damping"]
        config.env = {key: values.get(key) if x is None else x for key, x in config.env.items()}
    budget = config.env_steps if config.steps is None else None
    return config, agent, step_count(agent, config.steps, budget)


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
