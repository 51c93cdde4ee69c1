"""Policies from the folders of earlier runs."""

import json
import math
import os
import re
import warnings
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._legacy.formats as legacy
from torchnpg._inputs.sampled_settings import Settings
from torchnpg.command.config import ROLLOUTS, Config
from torchnpg.command.learners import (
    build_agent,
    build_mdp,
    build_policy,
    importing_from_here,
)
from torchnpg.command.unused_keys import samples_model
from torchnpg.functional.softmax import finite
from torchnpg.mdp.model import MDP
from torchnpg.mdp.policy_file import read_policy
from torchnpg.policies.softmax import Policy, TabularPolicy
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.behaviour import MaskTable
from torchnpg.sampling.environments.spaces import rebuilt
from torchnpg.sampling.environments.wrappers import of_observations
from torchnpg.tracking.learner import Snapshot
from torchnpg.tracking.measure.sampled_learner import best_of
from torchnpg.tracking.store.folder import Folder, Record
from torchnpg.tracking.store.policy_file import read_better


def load_policy(
    folder: str | os.PathLike[str], best: bool = False, *, net: nn.Module | None = None
) -> nn.Module:
    """Return the trained module of a run, as of its last checkpoint.

    For an exact run of the command, `policy()` is log π [S, A]. For a run from rollouts,
    `policy.act(observation)` is an action, and `policy(observations)` gives the logits or the
    distribution of a batch of raw observations.

    It calls the `_target_`s in the folder's config, so load only folders that you trust.

    Args:
        best: take the policy whose evaluation was best, of a run with `evaluate_every`.
        net: for a script's run from rollouts that trained the user's own network, a network of
            the same architecture to load the weights into.
    """
    files = Folder(Path(folder).expanduser())
    record = files.read_record()
    checkpoint = files.read_checkpoint()
    snapshot = checkpoint.snapshot
    if best and not best_of(snapshot):
        raise ValueError(
            f"{files.path} has no best policy: that is kept by a run from rollouts with "
            "log.evaluate_every, once it has evaluated"
        )
    with importing_from_here(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The run gave these warnings already.
        if record.source != "command" and "action space" in checkpoint.identity:
            return _as_trained(_actor_of(record, checkpoint.identity, net), snapshot, best, files)
        config = stored_config(files)
        if net is not None:
            raise ValueError(f"{files.path} says how to build its network, so leave net out")
        if config.env:
            config.env["n_envs"] = 1
            mdp = build_mdp(config) if samples_model(config) else None
            with closing(build_agent(config, mdp)) as agent:
                return _as_trained(agent.policy, snapshot, best, files)
        policy = _loaded(build_policy(config, build_mdp(config)), snapshot, files)
    assert snapshot.log_pi is not None
    if isinstance(policy, Policy) and config.reference:  # It may have ruled actions out.
        policy.mask = snapshot.log_pi.to(policy.mask.device) > -math.inf
    with torch.no_grad():
        log_pi = policy().cpu()
    if log_pi.shape != snapshot.log_pi.shape or not torch.allclose(
        log_pi, snapshot.log_pi, 1e-6, 1e-6
    ):
        raise ValueError(
            f"the policy that {files.path} describes is not the one that it trained: its model, "
            "features or code have changed. load_run(folder).log_pi has the trained table"
        )
    return policy


def _actor_of(record: Record, identity: dict[str, Any], net: nn.Module | None) -> Actor:
    """Build the policy of a script's run, from the spaces and the settings that it stored."""
    options = {declared.name: record.config.get(declared.name) for declared in fields(Settings)}
    options = {key: value for key, value in options.items() if value is not None}
    built_in = re.fullmatch(r"(?:perceptron|convolutional)(\[.*\])", record.config["net"])
    if built_in:
        options["hidden"] = json.loads(built_in[1])
    elif net is None:
        raise ValueError(
            f"this run trained a {record.config['net']}, so pass one like it: net=... Its weights "
            "are then replaced"
        )
    return Actor(
        net, *(rebuilt(identity[f"{x} space"]) for x in ("observation", "action")), **options
    )


def _as_trained(actor: Actor, snapshot: Snapshot, best: bool, folder: Folder) -> nn.Module:
    """Give an actor the weights, the masks and the wrappers' moments of its training."""
    state = snapshot.optimizer
    best_state = best_of(snapshot) if best else None
    actor.configure(replace(actor.settings, **actor.settings.unset_among(state["defaults"])))
    _loaded(actor, Snapshot(best_state["policy"]) if best_state else snapshot, folder)
    actor.outside_masks = state["masks"] or actor.outside_masks
    if snapshot.log_pi is not None and getattr(actor.layout.space, "n", 0) == len(snapshot.log_pi):
        actor.allowed = MaskTable((snapshot.log_pi > -math.inf).numpy())
    actor.statistics = (best_state or state["environments"] or {}).get("statistics") or {}
    actor.needs_statistics = of_observations(actor.statistics)
    return actor


def stored_config(folder: Folder) -> Config:
    """Return the config that a run of the command stored, with any newer keys filled in."""
    record = folder.read_record()
    if record.source != "command":
        raise ValueError(
            f"{folder.path} was written by a Python script, so it does not say how to build its "
            "policy. Build it as the script did; then `train` resumes the run, and "
            "policy.load_state_dict(load_run(folder).policy_state) loads its weights"
        )
    try:
        config = Config.from_dict(record.config)
    except ValueError as error:
        raise ValueError(f"{folder.record} is damaged: {error}") from None
    if config.experiment:
        raise ValueError(
            f"{folder.path} holds an experiment, which has no policy to load or resume"
        )
    legacy.add_later_keys(config, ROLLOUTS)
    return config


def run_of(path: Path) -> Folder:
    """Return the folder that `init` names, or the one that holds the file that it names."""
    return Folder(path.parent if path.is_file() else path)


def start_from(policy: nn.Module, path: str) -> None:
    """Load into `policy` the weights of the run at `path`, or of a better.pt.

    A tabular policy can start from a run of any policy class, since it takes that run's log π.
    """
    source = Path(path)
    folder = run_of(source)
    snapshot = read_better(source) if source.is_file() else folder.read_checkpoint().snapshot
    table = snapshot.log_pi
    if type(policy) is TabularPolicy and table is not None:
        snapshot = Snapshot({"theta": finite(table)})
    _loaded(policy, snapshot, folder)
    if isinstance(policy, Policy) and table is not None:
        log_pi = policy().detach().cpu()
        if log_pi.shape != table.shape or not torch.allclose(log_pi.exp(), table.exp(), atol=1e-6):
            warnings.warn(
                f"the weights of {path} give another policy here than they did there: the model, "
                "the features or the allowed actions differ",
                stacklevel=1,
            )


def build_reference(config: Config, mdp: MDP | None) -> Any:
    """Return `config.reference` as the library takes it: None, "uniform", a table or a network."""
    if config.reference in (None, "uniform"):
        return config.reference
    path = Path(str(config.reference))
    if not path.exists():
        raise ValueError(
            f"reference is uniform, a run's folder or a CSV file, but there is no {path}"
        )
    if mdp is None:
        if not (path.is_dir() and stored_config(Folder(path)).env):
            raise ValueError("without a known model, reference is uniform or a run from rollouts")
        return load_policy(path)
    return _table_of(Folder(path), mdp) if path.is_dir() else read_policy(mdp, path)


def _table_of(folder: Folder, mdp: MDP) -> Tensor:
    """Return the log π [S, A] of a stored run, if it is for this model's states and actions."""
    folder.read_record()
    tables = folder.read_checkpoint().snapshot
    names = (
        (tables.state_names, mdp.given_state_names),
        (tables.action_names, mdp.given_action_names),
    )
    has_other_names = any(one and other and one != other for one, other in names)
    if tables.log_pi is None or tables.log_pi.shape != mdp.mask.shape or has_other_names:
        raise ValueError(f"the reference {folder.path} is a policy for other states or actions")
    return tables.log_pi


def _loaded(policy: nn.Module, snapshot: Snapshot, folder: Folder) -> nn.Module:
    try:
        policy.load_state_dict(snapshot.policy)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:400]
        raise ValueError(f"the weights in {folder.path} do not fit this policy: {cause}") from None
    return policy
