"""Keys that were set for another kind of run. Each is honoured, or gets a warning."""

import copy
import warnings
from dataclasses import asdict
from typing import Any

from torchnpg._nested import flatten
from torchnpg.command.config import Config

# What an exact run's key means in a run from rollouts.
HONOURED = {
    "mdp.gamma": "env.gamma",
    "algo.damping": "damping",
    "algo.max_kl": "max_kl",
    "algo.cg_iterations": "env.cg_iterations",
}
_FROM_ROLLOUTS = {
    "algo.samples": "F on a share of a batch is env.fisher_share",
    "algo.cg_tol": "env.cg_iterations sets how far CG goes",
    "algo.form": "from rollouts the form of F follows algo.solver",
    "anneal.scale_eta": "from rollouts, max_kl and eta size a step at any tau",
}


def settled(config: Config, given: set[str], overridden: set[str]) -> Config:
    """With each honoured key's value under the key that applies, unless that was overridden."""
    config, reasons = copy.deepcopy(config), dict[str, str]()
    values = flatten(asdict(config))
    if config.env:
        reasons |= _FROM_ROLLOUTS
        if not samples_model(config):
            own = "env names the environment. env=mdp takes rollouts of mdp"
            reasons |= {key: own for key in given - {"mdp.gamma"} if key.split(".")[0] == "mdp"}
    for key in given & values.keys() & HONOURED.keys():
        applies = HONOURED[key]
        if applies in overridden and values.get(applies) != values[key]:
            exact = not config.env  # whose optimizer reads algo's own
            loser, winner = (applies, key) if exact else (key, applies)
            reasons[loser] = f"{winner} is set too"
        elif config.env and not (key == "mdp.gamma" and samples_model(config)):
            _put(config, applies, values[key])
    if not config.env and (config.algo or {}).get("_target_") == "torchnpg.PolicyGradient":
        reasons["anneal.scale_eta"] = "algo=pg keeps its eta"
    if config.anneal.tau is None:
        reasons["anneal.scale_eta"] = "it needs anneal.tau"
    for key in sorted(given & reasons.keys()):
        warnings.warn(f"{key} is ignored: {reasons[key]}", stacklevel=1)
    return config


def samples_model(config: Config) -> bool:
    """Whether the rollouts are of `mdp`, and not of an environment that `env` names."""
    return not {"id", "problem"} & config.env.keys()


def _put(config: Config, key: str, value: Any) -> None:
    if key.startswith("env."):
        config.env[key.removeprefix("env.")] = value
    else:
        setattr(config, key, value)
