"""Upgrades of what earlier releases stored.

An old record, checkpoint or `state_dict` is upgraded here into today's form, with ordinary settings
for whatever its release did otherwise.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

# The defaults of `SampledNPG` in the releases that wrote each format, where today's differ.
_DEFAULTS_OF_VERSION_3 = {"variance_floor": 1e-8, "infinite_bound": 1e9, "learn_constants": True}
_DEFAULTS_OF_VERSION_2 = _DEFAULTS_OF_VERSION_3 | {
    "precision": "float64",
    "stagger": False,
    "critic_batch": 256,
    "seed_bits": 32,
    "pool_weights": False,
    "inputs": "first",
}

# Keys of exact runs that a run from rollouts takes as other names for its own.
KEY_ALIASES = {
    "mdp.gamma": "env.gamma",
    "algo.damping": "damping",
    "algo.max_kl": "max_kl",
    "algo.cg_iterations": "env.cg_iterations",
}


# Models, optimizers and agents


def upgraded_model_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `MDP` of any release under today's names."""
    names = {
        "_transitions": "transitions",
        "_state_names": "given_state_names",
        "_action_names": "given_action_names",
    }
    return {names.get(name, name): value for name, value in state.items()}


def upgrade_optimizer(optimizer: Any, objective_of: Callable[[Any], Any]) -> None:
    """Complete a `PolicyOptimizer` that was loaded from an older `state_dict` or pickle."""
    group = optimizer.param_groups[0] = optimizer.defaults | optimizer.param_groups[0]
    if "_objective" not in vars(optimizer):
        optimizer._objective = objective_of(optimizer.mdp)
    if "cg_iterations" in group and not optimizer.is_custom():
        group.setdefault("solver", "auto")  # Version 1 had neither of these.
        group.setdefault("boost", 1.0)
    if "solver" in group and not optimizer.is_custom():
        for state in optimizer.state.values():
            if "direction" in state:
                state["warm_start"] = state.pop("direction")


def upgraded_agent_state(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a `SampledNPG.state_dict()` of any release in today's form."""
    if "defaults" in state:
        return state
    # Version 3 marked the runs that version 2 had begun, and version 2 had no mark.
    began_in_version_2 = state.get("released", True)
    episodes = state["environments"] or ({} if state["steps"] else None)
    return {
        "pool": (),
        "notes": {},
        "masks": [],
        **{key: value for key, value in state.items() if key != "released"},
        "environments": episodes and _upgraded_episodes(episodes),
        "rule": {},
        "unbroken": True,
        "defaults": _DEFAULTS_OF_VERSION_2 if began_in_version_2 else _DEFAULTS_OF_VERSION_3,
    }


def _upgraded_episodes(state: dict[str, Any]) -> dict[str, Any]:
    names = {"codes": "obs", "earned": "episode_return"}
    state = {"statistics": {}} | {names.get(key, key): value for key, value in state.items()}
    if "time" in state:
        state.setdefault("cut_at", 0 * state["time"])
    if "episodes" in state:
        added: dict[str, Any] = {"statistics": {}, "discounted_returns": []}
        state["episodes"] = [added | episode for episode in state["episodes"]]
    return state


# Run folders


def upgraded_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    """Return the contents of a checkpoint.pt of any version in today's form."""
    optimizer = state.get("optimizer")
    monitor = state.get("monitor")
    if isinstance(monitor, dict) and {"totals", "form"} <= monitor.keys():
        monitor.setdefault("methods", {})  # The first runs of version 4 did not count them either.
    if state["format_version"] >= 4 or not isinstance(optimizer, dict):
        return state
    if {"environments", "critic", "steps"} <= optimizer.keys():
        added: dict[str, Any] = {"best": None, "checked_steps": 0}
        optimizer = upgraded_agent_state(optimizer)
    elif "param_groups" in optimizer and isinstance(monitor, dict) and "totals" in monitor:
        added = {"history": None, "solver": None, "first_fall": None, "npg_bound": None}
    else:
        return state  # It is that of a user's own learner.
    if monitor:
        monitor = added | monitor
        monitor["checks"] = monitor.pop("links", {})
    return state | {"optimizer": optimizer, "monitor": monitor}


def upgraded_record(
    values: dict[str, Any], yaml_copy: Path, without_infinities: Callable[[Any], Any]
) -> dict[str, Any]:
    """Return the contents of a run.json of any version in today's form."""
    values = {"first_format_version": values["format_version"]} | values
    if values["format_version"] == 1:  # It lost infinities and keys' types, which config.yaml has.
        import yaml

        with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
            whole = yaml.safe_load(yaml_copy.read_text(encoding="utf-8"))
            if json.dumps(without_infinities(whole)) == json.dumps(values["config"]):
                values["config"] = whole
    env = values["config"].get("env") if isinstance(values.get("config"), dict) else None
    if values["format_version"] == 4 and isinstance(env, dict) and "critic_lr" in env:
        env.setdefault("critic_activation", "tanh")  # The first runs of version 4 had no such key.
    return values


def add_later_keys(config: Any, rollout_defaults: Mapping[str, Any]) -> None:
    """Give a stored `Config` the keys that were added after it was written.

    None of these keys changes a run that has its weights.
    """
    if config.env and config.env.get("_target_") == rollout_defaults["_target_"]:
        config.env = {**rollout_defaults, **config.env}
    if (config.policy or {}).get("_target_") == "torchnpg.mlp_policy":
        config.policy.setdefault("gain", "auto")


def comparable_keys(
    keys: list[str], old: Mapping[str, Any], new: Mapping[str, Any], version: int
) -> list[str]:
    """Return the keys on which a record of this format version can be compared with a new one."""
    if version >= 4:
        return keys
    if old.get("algo") != "SampledNPG":
        return [key for key in keys if key in old or "kwargs." in key]
    # A rule other than NPG differs from any older run. Version 2 recorded other default networks,
    # which the stored weights decide anyway.
    keys = [key for key in keys if key in old or "kwargs." in key or key == "rule"]
    if version >= 3:
        return keys
    outdated = {"net", "critic", "parameters", "inputs"}
    if new.get("critic_batch") == 64:  # the default on images
        outdated.add("critic_batch")
    return [key for key in keys if key not in outdated]


def began_with_other_defaults(record: Any) -> bool:
    """Return whether the command that began a run would compose another config today."""
    if "solver" not in record.config["algo"]:  # as in version 1
        return True
    return bool(record.config.get("env")) and record.first_format_version < 4


def with_plus_for_new_key(key: str, rollout_keys: Mapping[str, Any]) -> str:
    """Let `+env.x=` set a key that an earlier release lacked, and so needed the plus for."""
    is_added = key.startswith("+env.") and key.removeprefix("+env.") in rollout_keys
    return f"+{key}" if is_added else key
