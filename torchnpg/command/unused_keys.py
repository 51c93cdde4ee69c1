"""Keys that were set for another kind of run. Each is taken as an alias, or gets a warning."""

import copy
import warnings
from dataclasses import asdict
from typing import Any

import torchnpg.policies.features as features
from torchnpg._inputs.nested import flatten
from torchnpg._legacy.formats import KEY_ALIASES
from torchnpg.command.config import OF_REPORTS, Config

PPO_FROM_ROLLOUTS = ("minibatch_size", "normalize_advantages", "max_grad_norm")
# A run of these alone, with no `samples`, draws no random number.
_FIXED_FEATURES = [f"torchnpg.features.{name}" for name in features.__all__ if name != "random"]
_DETERMINISTIC = {
    "policy": ("TabularPolicy", "LogLinearPolicy"),
    "critic": ("critics.Exact", "critics.Linear"),
    "algo": (
        "NPG",
        "PPO",
        "PolicyGradient",
        "ClosedFormNPG",
        "ConservativePolicyIteration",
        "SoftPolicyIteration",
        "SoftValueIteration",
    ),
}
_FROM_ROLLOUTS = {
    "algo.samples": "F on a share of a batch is env.fisher_share",
    "algo.cg_tol": "env.cg_iterations sets how far CG goes",
    "algo.form": "from rollouts the form of F follows algo.solver",
    "anneal.scale_eta": "from rollouts, max_kl and eta size a step at any tau",
}


def settled(
    config: Config, changed_keys: set[str], overridden: set[str], uses_seed: bool
) -> Config:
    """Return the config with each alias's value under the key that applies.

    It warns of each of `changed_keys` that the run does not use. `overridden` holds the keys that
    were set on the command line, and `uses_seed` says whether another key refers to `${seed}`.
    """
    config = copy.deepcopy(config)
    reasons = dict[str, str]()
    values = flatten(asdict(config))
    if config.env:
        reasons |= _FROM_ROLLOUTS
        if not samples_model(config):
            reason = "env names the environment. env=mdp takes rollouts of mdp"
            reasons |= {
                key: reason for key in changed_keys - {"mdp.gamma"} if key.split(".")[0] == "mdp"
            }
        if "problem" in config.env:
            reasons["env.id"] = reasons["env.kwargs"] = "env.problem is the environment"
            if config.env.get("gamma") is not None:
                reasons["env.problem.gamma"] = "env.gamma is set too"
    elif (config.algo or {}).get("_target_") == "torchnpg.PPO":
        reason = "on a known model PPO takes exact expectations. Add env=mdp to sample"
        reasons |= {f"algo.{key}": reason for key in PPO_FROM_ROLLOUTS}
    if not (uses_seed or _draws_numbers(config)):
        reasons["seed"] = "this run draws no random number, so every seed gives the same result"
    of_reports = [key for key in changed_keys if key.startswith(OF_REPORTS)]
    reasons |= dict.fromkeys(of_reports, "it is for report=...")
    for key in changed_keys & values.keys() & KEY_ALIASES.keys():
        canonical = KEY_ALIASES[key]
        if canonical in overridden and values.get(canonical) != values[key]:
            # An exact run's optimizer reads the key under algo, so there the alias wins.
            loser, winner = (key, canonical) if config.env else (canonical, key)
            reasons[loser] = f"{winner} is set too"
        elif config.env and not (key == "mdp.gamma" and samples_model(config)):
            _put(config, canonical, values[key])
    if not config.env and (config.algo or {}).get("_target_") == "torchnpg.PolicyGradient":
        reasons["anneal.scale_eta"] = "algo=pg keeps its eta"
    if config.anneal.tau is None:
        reasons["anneal.scale_eta"] = "it needs anneal.tau"
    if config.anneal.eta is not None:
        reasons["anneal.scale_eta"] = "anneal.eta sets eta"
    for key in sorted(changed_keys & reasons.keys()):
        warnings.warn(f"{key} is ignored: {reasons[key]}", stacklevel=1)
    return config


def samples_model(config: Config) -> bool:
    """Return whether the rollouts are of `mdp`, and not of an environment that `env` names."""
    return not {"id", "problem"} & config.env.keys()


def _put(config: Config, key: str, value: Any) -> None:
    if key.startswith("env."):
        config.env[key.removeprefix("env.")] = value
    else:
        setattr(config, key, value)


def _draws_numbers(config: Config) -> bool:
    """Return whether the run may draw random numbers, so that its seed may matter."""
    if config.env or (config.algo or {}).get("samples"):
        return True
    if config.features and config.features.get("_target_") not in _FIXED_FEATURES:
        return True
    return not all(
        (getattr(config, group) or {}).get("_target_") in [f"torchnpg.{name}" for name in names]
        for group, names in _DETERMINISTIC.items()
    )
