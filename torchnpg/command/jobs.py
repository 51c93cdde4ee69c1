"""One job of the command: build its objects, and hand them to the loop or to an experiment."""

import copy
import inspect
import shlex
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf, open_dict

import torchnpg._legacy.formats as legacy
from torchnpg._errors import Stopped
from torchnpg._inputs.nested import flatten
from torchnpg.command.build import Job, build_job
from torchnpg.command.config import ADJUSTABLE, OF_REPORTS, Config, key_of
from torchnpg.command.instantiate import construct, target_of
from torchnpg.command.request import DEFAULT_CHOICES, Request, absolute, plain
from torchnpg.command.stored import run_of, stored_config
from torchnpg.command.unused_keys import settled
from torchnpg.tracking.loop import run_loop
from torchnpg.tracking.recorder import Recorder
from torchnpg.tracking.run import Run
from torchnpg.tracking.store.folder import Folder, Record


def run(request: Request, show: Callable[[Run], Any] = print) -> tuple[Path, bool]:
    """Run a job, and return its folder and whether its checks passed.

    The finished run is passed to `show`.
    """
    request = _completed(request)
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(max(request.config.threads or request.threads or threads, 1))
        passed = _experiment(request) if request.config.experiment else _train(request, show)
    finally:
        torch.set_num_threads(threads)
    return request.folder, passed


def _train(request: Request, show: Callable[[Run], Any]) -> bool:
    """Build or resume the job's optimizer, train it, and return True."""
    if not request.resumed:
        uses_seed = "${seed}" in str(OmegaConf.to_container(request.node))
        config = settled(request.config, request.given, request.overridden, uses_seed)
        request = replace(request, config=config)
    folder = Folder(request.folder)
    config = request.config
    with ExitStack() as stack:
        with folder.locked():
            if folder.checkpoint.exists():
                job = _continued_job(request, folder)
            else:
                job = _new_job(request, folder)
        stack.callback(getattr(job.optimizer, "close", lambda: None))
        recorder = Recorder(
            job.optimizer,
            request.folder,
            diagnostics=config.log.diagnostics,
            pictures=config.log.pictures,
            spectrum_every=config.log.spectrum_every,
            episodes=config.log.episodes,
            checkpoint_every=config.checkpoint_every,
            epsilon=config.epsilon,
            evaluate_every=config.log.evaluate_every,
            info=config.log.info,
        )
        record = Record(asdict(job.config), request.overrides)
        of_reports = [key for key in flatten(record.config) if key.startswith(OF_REPORTS)]
        recorder.describe_as(record, _labels(record, request), [*ADJUSTABLE, *of_reports])
        try:
            show(run_loop(recorder, job.optimizer, job.steps, job.schedule, config.log.progress))
        except Stopped as stop:
            command = f"torchnpg resume={shlex.quote(str(request.folder))}"
            raise Stopped(stop.number, f"{stop.message} To go on: {command}") from None
    return True


def _new_job(request: Request, folder: Folder) -> Job:
    """Build the job for a new run.

    The record is written first, so that a sweep's report can say why the building failed.
    """
    folder.require_no_results()
    folder.write_record(Record(asdict(request.config), request.overrides))
    with folder.running():
        return build_job(request.config)


def _continued_job(request: Request, folder: Folder) -> Job:
    """Build the job for a folder that has a checkpoint, unless an override contradicts its run."""
    job = build_job(request.config, initialise=False)
    if request.config.threads is None:  # the number of threads can change the last digits
        torch.set_num_threads(folder.read_checkpoint().threads)
    old = flatten(asdict(stored_config(folder)))
    for key, value in flatten(asdict(job.config)).items():
        if (
            not request.resumed
            and key in request.overridden - {*ADJUSTABLE}
            and repr(old.get(key)) != repr(value)
        ):
            raise ValueError(f"{folder.path} holds a run with another {key}. Use another folder")
    return job


def _labels(record: Record, request: Request) -> dict[str, Any]:
    """Return the columns of HParams. A key that was overridden is shown even where it is null."""
    named = {key.removesuffix("._target_"): x for key, x in flatten(record.config).items()}
    named |= {key: option for key, option in request.choices.items() if option}
    return {
        key: "null" if value is None and key in request.overridden else value
        for key, value in named.items()
        if key in request.overridden
        or not key.startswith(("log.", *OF_REPORTS, "checkpoint", "threads"))
    }


def _experiment(request: Request) -> bool:
    """Run the config's experiment in the job's folder, and return whether its checks passed."""
    folder = Folder(request.folder)
    config = request.config
    if folder.record.exists() and not request.resumed:
        raise ValueError(f"{folder.path} already holds results. Use another folder")
    folder.require_no_results()
    folder.path.mkdir(parents=True, exist_ok=True)
    if not request.resumed:
        folder.write_record(Record(asdict(config), request.overrides))
    with folder.running():
        config.check()
        used = {"experiment", "log", "threads"}
        used |= {*getattr(target_of(config.experiment), "uses", vars(config))}
        ignored = sorted({key.split(".")[0] for key in request.overridden} - used)
        if ignored:
            warnings.warn(f"this experiment ignores {', '.join(ignored)}", stacklevel=1)
        passed = (
            construct(config.experiment, {"config": config, "folder": folder.path}) is not False
        )
        folder.write_summary({"status": "finished", "passed": passed})
    return passed


def _completed(request: Request) -> Request:
    """Complete the request's config from the stored run that it resumes or starts from."""
    if request.config.resume:
        return _resumed(replace(request, folder=absolute(request.config.resume)))
    folder = Folder(request.folder)
    if folder.checkpoint.exists():
        # Repeating the command that began an older run resumes it, even if defaults have changed.
        record = folder.read_record()
        old, new = (
            {x.replace("'", "") for x in overrides if key_of(x) not in ADJUSTABLE}
            for overrides in (record.overrides, request.overrides)
        )
        if (old, record.source) == (new, "command") and legacy.began_with_other_defaults(record):
            adjustments = [x for x in request.overrides if key_of(x) in ADJUSTABLE]
            return _resumed(replace(request, overrides=adjustments))
    return _inheriting(request) if request.config.init else request


def _resumed(request: Request) -> Request:
    """Return the request with the stored run's config, changed only in the adjustable keys."""
    folder = Folder(request.folder)
    values = asdict(stored_config(folder, to_resume=True))
    new = flatten(asdict(request.config))
    for key in request.overridden - {"resume"}:
        if key not in ADJUSTABLE:
            raise ValueError(f"a resumed run can change {', '.join(ADJUSTABLE)}, but not {key}")
        group, _, name = key.rpartition(".")
        if group and name not in (values[group] or {}):
            raise ValueError(f"this run has no {key}")
        (values[group] if group else values)[name] = new[key]
    if "env_steps" in request.overridden and "steps" not in request.overridden:
        values["steps"] = None
    record = folder.read_record()
    return replace(
        request, config=Config.from_dict(values), overrides=record.overrides, resumed=True
    )


def _inheriting(request: Request) -> Request:
    """Keep the problem and policy of the run that `init=` names, unless this job sets them."""
    folder = run_of(Path(str(request.config.init)))
    node = copy.deepcopy(request.node)
    if folder.read_record().source != "command":
        return request
    old = asdict(stored_config(folder))
    default = Config()

    def is_set_here(key: str) -> bool:
        if key in request.choices:
            return key in request.overridden or request.choices[key] != DEFAULT_CHOICES.get(key)
        if key in DEFAULT_CHOICES:  # of a composed config, whose choices are not known
            return key in request.overridden
        return key in request.overridden or node.get(key) != getattr(default, key)

    inherited = {
        "mdp": True,
        "env": True,
        "policy": not is_set_here("policy"),
        "features": not is_set_here("policy"),
        "reference": True,
        "tau": not is_set_here("epsilon"),
        "damping": not (is_set_here("policy") or is_set_here("algo")),
        "max_kl": not (is_set_here("policy") or is_set_here("algo")),
        "env_steps": not is_set_here("env"),
        "eta": bool(old["env"]) and old["algo"].get("_target_") == node.algo.get("_target_"),
    }
    old["tau"] = folder.read_summary().get("tau", old["tau"]) or None  # annealing may have moved it
    has_random_features = (
        old["features"] and "seed" in inspect.signature(target_of(old["features"])).parameters
    )
    if has_random_features:  # the weights belong to those features, whatever this run's seed is
        old["features"].setdefault("seed", old["seed"])
    values = flatten(asdict(request.config))
    with open_dict(node):
        for key in (key for key, applies in inherited.items() if applies and not is_set_here(key)):
            node[key] = None
            node[key] = old[key]
            for inner in (x for x in request.overridden if x.startswith(f"{key}.") and x in values):
                OmegaConf.update(node, inner, values[inner], force_add=True)
    return replace(request, config=plain(node))
