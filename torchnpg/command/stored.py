"""Policies from the folders of earlier runs."""

import math
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchnpg._legacy.formats as legacy
from torchnpg.command.config import ROLLOUTS, Config
from torchnpg.command.instantiate import target_of
from torchnpg.command.learners import (
    build_mdp,
    build_policy,
    importing_from_here,
)
from torchnpg.functional.softmax import neginf_to_zero
from torchnpg.mdp.model import MDP
from torchnpg.mdp.policy_file import read_policy
from torchnpg.policies.softmax import Policy, TabularPolicy
from torchnpg.tracking.learner import Snapshot, best_of
from torchnpg.tracking.store.folder import Folder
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
        is_scripts_agent = record.source != "command" and "action space" in checkpoint.identity
        config = None if is_scripts_agent else stored_config(files)
        if config and net is not None:
            raise ValueError(f"{files.path} says how to build its network, so leave net out")
        if config is None or config.env:
            from torchnpg.command.stored_agents import load_actor  # It imports `sampling`.

            return load_actor(files, record, checkpoint, config, net, best)
        policy = loaded(build_policy(config, build_mdp(config)), snapshot, files)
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


def stored_config(folder: Folder, to_resume: bool = False) -> Config:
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
    if config.experiment and not (to_resume and can_resume(config)):
        raise ValueError(
            f"{folder.path} holds an experiment, which has no policy to load or resume"
        )
    legacy.add_later_keys(config, ROLLOUTS)
    return config


def can_resume(config: Config) -> bool:
    """Return whether the config's experiment can go on from what its folder holds."""
    return getattr(target_of(config.experiment), "resumes", False)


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
        snapshot = Snapshot({"theta": neginf_to_zero(table)})
    loaded(policy, snapshot, folder)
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
    if has_other_names and tables.action_names == mdp.given_action_names:
        has_other_names = tables.state_names != list(mdp.whole_state_names() or ())
    if tables.log_pi is None or tables.log_pi.shape != mdp.mask.shape or has_other_names:
        raise ValueError(f"the reference {folder.path} is a policy for other states or actions")
    return tables.log_pi


def loaded(policy: nn.Module, snapshot: Snapshot, folder: Folder) -> nn.Module:
    """Return the policy with the snapshot's weights in it."""
    try:
        policy.load_state_dict(snapshot.policy)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:400]
        raise ValueError(f"the weights in {folder.path} do not fit this policy: {cause}") from None
    return policy
