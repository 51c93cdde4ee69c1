"""Models × settings × seeds as one batch: `torchnpg.study`, from a config."""

import pkgutil
import shlex
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import torchnpg as npg
from torchnpg.command import Config, build_job, build_mdp, construct

from .options import BASIC, UPDATES, has_plain_update, steps_of, uses

_MODELS = 100
_FRACTIONS = [0.1, 0.3, 1.0]


@uses(
    *BASIC, "eta", "algo", "critic", "policy", "features", "plot", "damping", "max_kl", resumes=True
)
def run(
    config: Config,
    folder: Path,
    models: int | None,
    sizes: Any,
    taus: Any,
    etas: Any,
    fractions: Any,
    seeds: int | None,
    deltas: Any,
    updates: Any,
    settings: dict[str, Any],
    names: list[str] | None,
) -> bool:
    """Run the study, and return whether its checks held. docs/studies.md explains the keys."""
    if config.eta is not None and etas is not None:
        raise ValueError("give eta or experiment.etas, not both")
    if config.tau not in (None, config.algo.get("tau", config.tau)):
        raise ValueError(f"this algorithm has tau = {config.algo['tau']}, so leave tau out")
    tau = config.algo.get("tau", taus if config.tau is None else config.tau)
    eta = etas if config.eta is None else config.eta
    update = _updates(config, updates)
    if eta is None and fractions is None and update != "spi" and updates is None and _is_soft(tau):
        fractions = _FRACTIONS
    try:
        study = npg.study(
            _models(config, models, sizes),
            steps_of(config.steps),
            tau=tau,
            eta=eta,
            fraction=fractions,
            update=update,
            critic=_critics(config, deltas),
            seeds=range(config.seed, config.seed + (1 if seeds is None else seeds)),
            features=_features(config),
            names=names,
            folder=folder,
            progress=config.log.progress,
            **settings,
        )
    except KeyboardInterrupt:
        command = f"torchnpg resume={shlex.quote(str(folder))}"
        print(f"The runs that have finished are kept. To go on: {command}", file=sys.stderr)
        raise
    print(study)
    if config.plot != type(config.plot)():
        study.save(folder, study.plot(**vars(config.plot)))
    print(f"Wrote report.pdf, report.tex, runs.csv and curves.csv in {folder}")
    return not (study.violations or study.outcomes["off_closed_form"].any())


def _models(config: Config, count: int | None, sizes: Any) -> list[npg.MDP]:
    """Return `count` models of each size, from consecutive values of `mdp.seed`."""

    def build(index: int, **changes: Any) -> npg.MDP:
        seed = {"seed": config.mdp["seed"] + index} if index else {}
        return build_mdp(replace(config, mdp=config.mdp and config.mdp | seed | changes))

    first = build(0)
    is_random = "seed" in config.mdp and not _is_same(first, build(1))
    if count not in (None, 1) and not is_random:
        raise ValueError("this mdp is not random, so leave experiment.models out")
    if sizes is not None and "n_states" not in config.mdp:
        raise ValueError("experiment.sizes needs an mdp that has the key n_states")
    count = (_MODELS if is_random else 1) if count is None else count
    variants = [{}] if sizes is None else [{"n_states": size} for size in _listed(sizes)]
    return [build(index, **changes) for changes in variants for index in range(count)]


def _is_same(one: npg.MDP, other: npg.MDP) -> bool:
    return torch.equal(one.r, other.r) and torch.equal(one.P.to_dense(), other.P.to_dense())


def _updates(config: Config, updates: Any) -> Any:
    """Return the update that `algo` stands for, or those named, which may be import paths."""
    if not has_plain_update(config):
        raise ValueError(
            "a study takes algo=npg, unregularized, closed_form, spi or pg as they are, with no "
            "damping or max_kl. Name a function of your own in experiment.updates"
        )
    if updates is None:
        return UPDATES[config.algo["_target_"]]
    if config.algo["_target_"] != "torchnpg.NPG":
        raise ValueError("give algo or experiment.updates, not both")
    try:
        return [pkgutil.resolve_name(x) if "." in x else x for x in _listed(updates)]
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import an update of {updates}: {error}") from None


def _critics(config: Config, deltas: Any) -> Any:
    if deltas is None:
        return construct(config.critic)
    if "delta" not in config.critic:
        raise ValueError("experiment.deltas needs critic=noisy or critic=worst_case")
    return [construct(config.critic | {"delta": delta}) for delta in _listed(deltas)]


def _features(config: Config) -> Any:
    """Return a function that gives the features of a plain run with this config, or None."""
    kind = config.policy["_target_"]
    if kind == "torchnpg.TabularPolicy" and not config.features:
        return None
    if kind != "torchnpg.LogLinearPolicy":
        raise ValueError("a study takes policy=tabular, or policy=loglinear with any features")

    def features(mdp: npg.MDP, seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about the optimizer, which is not used.
            return build_job(replace(config, seed=seed), mdp).optimizer.policy.features

    return features


def _is_soft(tau: Any) -> bool:
    return 0 not in _listed(tau)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
