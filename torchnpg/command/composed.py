"""Running a config that Hydra's `compose` has made."""

import copy
import os
import tempfile
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from functools import partial
from importlib.resources import files
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict

from torchnpg.command import jobs, sweeps
from torchnpg.command.config import Config
from torchnpg.command.learners import importing_from_here
from torchnpg.command.request import Request, absolute, changes, plain
from torchnpg.tracking.run import Run, load_run


def run(config: DictConfig, folder: str | os.PathLike[str] | None = None) -> Run | None:
    """Do what the command does with this config, but return the run in the place of printing it.

    An experiment or a report prints its table, and returns None.

    Args:
        folder: where the run is stored. With None nothing is left on disk.
    """
    if not isinstance(config, DictConfig):
        raise ValueError(f"config must be what hydra.compose returns, got {type(config).__name__}")
    overrides = OmegaConf.select(config, "hydra.overrides.task")
    node = copy.deepcopy(config)
    with open_dict(node):
        node.pop("hydra", None)
    values = plain(node)
    if values.report:
        print(sweeps.report(absolute(values.report), values))
        return None
    if values.experiment and folder is None:
        raise ValueError("an experiment needs a folder for its figures and tables")
    if overrides is None:
        changed = changes(values)
        own = _set_by_experiment(values, changed) if values.experiment else {}
        overrides = [f"{key}={x}" for key, x in changed.items() if own.get(key, ...) != x]
    with ExitStack() as stack:
        stack.enter_context(importing_from_here())
        place = stack.enter_context(tempfile.TemporaryDirectory()) if folder is None else folder
        request = Request(values, absolute(str(place)), [*overrides], {}, None, node)
        path, passed = jobs.run(request, show=lambda run: None)
        if not passed:
            raise ValueError("a check of this experiment failed; see its table")
        if values.experiment:
            return None
        return load_run(path) if folder or values.resume else replace(load_run(path), folder=None)


def _set_by_experiment(config: Config, changed: dict[str, Any]) -> dict[str, Any]:
    """Return the changes that come with the experiment. If it is not ours, all of them may."""
    for file in files("torchnpg.conf").joinpath("experiment").iterdir():
        options = yaml.safe_load(file.read_text("utf-8")).get("experiment") or {}
        if options.get("_target_") == config.experiment.get("_target_"):
            ours = partial(hydra.initialize_config_module, "torchnpg.conf", version_base=None)
            with nullcontext() if GlobalHydra.instance().is_initialized() else ours():
                name = file.name.removesuffix(".yaml")
                with suppress(HydraException):  # The caller's Hydra may not know our configs.
                    return changes(plain(hydra.compose("config", [f"experiment={name}"])))
    return changed
