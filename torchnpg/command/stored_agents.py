"""The policies of earlier runs from rollouts."""

import json
import math
import re
from contextlib import closing
from dataclasses import fields, replace
from typing import Any

from torch import nn

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.command.agents import build_agent
from torchnpg.command.config import Config
from torchnpg.command.learners import (
    build_mdp,
)
from torchnpg.command.stored import loaded
from torchnpg.command.unused_keys import samples_model
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.behaviour import MaskTable
from torchnpg.sampling.environments.spaces import rebuilt
from torchnpg.sampling.environments.wrappers import of_observations
from torchnpg.tracking.learner import Snapshot, best_of
from torchnpg.tracking.store.folder import Checkpoint, Folder, Record


def load_actor(
    folder: Folder,
    record: Record,
    checkpoint: Checkpoint,
    config: Config | None,
    net: nn.Module | None,
    best: bool,
) -> nn.Module:
    """Return the trained policy of a run: of the command's `config`, or with None of a script."""
    if config is None:
        actor = _actor_of(record, checkpoint.identity, net)
        return _as_trained(actor, checkpoint.snapshot, best, folder)
    config.env["n_envs"] = 1
    mdp = build_mdp(config) if samples_model(config) else None
    with closing(build_agent(config, mdp)) as agent:
        return _as_trained(agent.policy, checkpoint.snapshot, best, folder)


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
    loaded(actor, Snapshot(best_state["policy"]) if best_state else snapshot, folder)
    actor.outside_masks = state["masks"] or actor.outside_masks
    if snapshot.log_pi is not None and getattr(actor.layout.space, "n", 0) == len(snapshot.log_pi):
        actor.allowed = MaskTable((snapshot.log_pi > -math.inf).numpy())
    actor.statistics = (best_state or state["environments"] or {}).get("statistics") or {}
    actor.needs_statistics = of_observations(actor.statistics)
    return actor
