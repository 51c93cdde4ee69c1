"""From a config to the objects of a run."""

import inspect
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torchnpg._inputs.checks as check
from torchnpg._horizon import Horizon
from torchnpg.command.config import DEFAULT_STEPS, DEFAULT_TAU, Config
from torchnpg.command.instantiate import construct, target_of
from torchnpg.command.learners import (
    build_critic,
    build_mdp,
    build_policy,
)
from torchnpg.command.stored import build_reference, start_from
from torchnpg.command.unused_keys import PPO_FROM_ROLLOUTS
from torchnpg.mdp.model import MDP
from torchnpg.optimizers import ppo
from torchnpg.optimizers.baselines import PolicyGradient
from torchnpg.temperature.schedules import Anneal, AnnealEta
from torchnpg.temperature.target import Target
from torchnpg.tracking.loop import Schedule


@dataclass
class Job:
    """The arguments of `train`, and the config with its defaults filled in."""

    config: Config
    optimizer: Any  # a PolicyOptimizer, or with `env` a SampledNPG
    steps: int
    schedule: Schedule | None


def build_job(config: Config, mdp: MDP | None = None, initialise: bool = True) -> Job:
    """Build a config's objects.

    `mdp` replaces the config's model. The `init` key is read only if `initialise` is true.
    """
    config.check()
    if config.env:
        from torchnpg.command.agents import sampled_job  # An exact run never imports `sampling`.

        if config.tau is not None or "tau" in config.algo:
            config = replace(config, tau=_tau(config, None))
        config, optimizer, steps = sampled_job(config, mdp)
    else:
        config, optimizer, steps = _exact(config, mdp)
    if config.init and initialise:
        start_from(optimizer.policy, config.init)
    if config.anneal.tau is None and config.anneal.eta is None:
        return Job(config, optimizer, steps, None)
    anneal = replace(config.anneal, steps=config.anneal.steps or max(steps, 1))
    config = replace(config, anneal=anneal)
    return Job(config, optimizer, steps, _schedule(config, optimizer))


def _schedule(config: Config, optimizer: Any) -> Schedule:
    """Return what moves τ, η or both to the values under `anneal`."""
    anneal = config.anneal
    steps = anneal.steps or 1
    schedules: list[Schedule] = []
    if anneal.tau is not None:
        keeps_eta = config.env or target_of(config.algo) in (PolicyGradient, ppo.PPO)
        is_scaled = anneal.scale_eta and not keeps_eta and anneal.eta is None
        schedules.append(
            Anneal(optimizer.tau, anneal.tau, steps, config.eta if is_scaled else None)
        )
    if anneal.eta is not None:
        if optimizer.eta is None:
            raise ValueError(
                "anneal.eta needs a first step size: give eta, if the algorithm has one"
            )
        shape = anneal.eta_shape or "geometric"
        schedules.append(AnnealEta(optimizer.eta, anneal.eta, steps, shape))

    def both(optimizer: Any, step: int) -> None:
        for schedule in schedules:
            schedule(optimizer, step)

    return both if len(schedules) > 1 else schedules[0]


def _exact(config: Config, mdp: MDP | None) -> tuple[Config, Any, int]:
    """Return the completed config, the optimizer and the number of steps of an exact run."""
    mdp = mdp or build_mdp(config)
    target = None if config.epsilon is None else Target(mdp, config.epsilon)
    tau = _tau(config, target)
    eta = _eta(config, mdp.gamma, tau)
    offers = {"policy": build_policy(config, mdp), "mdp": mdp, "tau": tau, "eta": eta}
    offers |= {"seed": config.seed, "critic": build_critic(config, mdp)}
    node = config.algo
    if target_of(node) is ppo.PPO:
        node = {key: value for key, value in node.items() if key not in PPO_FROM_ROLLOUTS}
    if config.reference:
        offers["reference"] = build_reference(config, mdp)
    if eta is not None and _step_size_name(target_of(node)) == "lr":
        node = {"lr": eta, **node}
    optimizer = construct(node, offers)
    if config.reference and optimizer.objective.reference is None:
        raise ValueError(f"{node['_target_']} takes no reference")
    if (config.damping or config.max_kl) and "max_kl" not in node:
        warnings.warn("only NPG has damping and max_kl; they are ignored", stacklevel=1)
    steps = DEFAULT_STEPS if config.steps is None else config.steps
    if config.steps is None and target:
        steps = target.enough_steps(eta or node.get("beta", 1.0) * mdp.discounting.scale / tau)
    return replace(config, tau=tau, eta=eta, steps=steps), optimizer, steps


def _tau(config: Config, target: Target | None) -> float:
    """Return the run's τ: the algorithm's own, the one that ε implies, or the config's."""
    if "tau" in config.algo:  # the algorithm fixes it
        if target:
            raise ValueError("epsilon chooses tau, so it needs a regularized algorithm")
        if config.tau not in (None, config.algo["tau"]):
            warnings.warn(
                f"this algorithm has tau = {config.algo['tau']}; tau is ignored", stacklevel=1
            )
        return config.algo["tau"]
    if target is None:
        return check.nonnegative(DEFAULT_TAU if config.tau is None else config.tau, "tau")
    if config.tau not in (None, target.tau):
        raise ValueError("give tau or epsilon, not both: epsilon chooses tau by eq. (25)")
    return target.tau


def _step_size_name(algorithm: Any) -> str | None:
    """Return the keyword by which an algorithm takes its step size, if it takes one."""
    parameters = inspect.signature(algorithm).parameters
    if "eta" in parameters:
        return "eta"
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())
    return "lr" if "lr" in parameters or takes_any else None


def _eta(config: Config, gamma: float, tau: float) -> float | None:
    """Return the config's η or the algorithm's default, or None if no η is to be passed."""
    algorithm = target_of(config.algo)
    eta = None if config.eta is None else check.positive(config.eta, "eta")
    name = _step_size_name(algorithm)
    if name == "lr":
        if eta is not None and "lr" in config.algo:
            raise ValueError("give eta or algo.lr, not both: they are the same step size")
        return eta
    if name is None:
        if eta is not None:
            warnings.warn("this algorithm has no step size; eta is ignored", stacklevel=1)
        return None
    if algorithm is ppo.PPO:
        return eta or ppo.DEFAULT_ETA
    if eta is not None or tau == 0:
        return eta or 1.0
    largest = Horizon(gamma).scale / tau
    if algorithm is PolicyGradient:
        return min(1.0, largest)
    return largest if config.epsilon else largest / 2
