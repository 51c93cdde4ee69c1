"""Going on from a checkpoint, if it is of this very run. A refusal changes nothing."""

import copy
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

import torchnpg._legacy.formats as legacy
from torchnpg._inputs.nested import flatten
from torchnpg.tracking.learner import Learner, Snapshot
from torchnpg.tracking.store import encoding, logs
from torchnpg.tracking.store.folder import Checkpoint, Folder, Record

_ALIKE = 1e-8  # the tolerance on a network's outputs, which another machine may round differently


def resume(
    learner: Learner,
    files: Folder,
    checkpoint: Checkpoint,
    record: Record,
    adjustable: Collection[str],
) -> None:
    """Restore the learner from the checkpoint, or raise a ValueError if it is of another run.

    `record` describes the present run, and `adjustable` lists the keys that may differ from the
    stored ones. A learner that already has the checkpoint's weights keeps its optimizer's state.
    """
    stored = files.read_record()
    taken = learner.steps_taken
    folder = files.path
    if stored.source != record.source:
        maker = "the command" if stored.source == "command" else "a Python script"
        raise ValueError(
            f"{folder} holds a run of {maker}; continue it there, or use another folder"
        )
    changed = _changed(stored, record)
    is_same_data = checkpoint.fingerprint == learner.fingerprint()
    if is_same_data and learner.data_may_change:  # The record has the first model's γ.
        changed = [key for key in changed if key != "gamma"]
    # The same optimizer may go on with other settings. Another one must be set up as it was.
    forbidden = [key for key in changed if not taken or key in ("diagnostics", "algo")]
    forbidden = [key for key in forbidden if key not in adjustable]
    if forbidden:
        raise ValueError(f"{folder} holds a run with another {forbidden[0]}. Use another folder")
    if not is_same_data:
        paths = [x for key, x in flatten(record.config).items() if key.endswith(".path") and x]
        raise ValueError(
            f"{' or '.join(paths) or 'the model'} has changed since this run began, or since its "
            "last checkpoint. Put back the one of that checkpoint, or start a new run"
        )
    present = copy.deepcopy(learner.snapshot())
    snapshot = checkpoint.snapshot
    is_same_learner = taken > 0 and _same(present.policy, snapshot.policy)
    if taken and not is_same_learner and (changed or taken < checkpoint.step):
        raise ValueError(f"{folder} holds another run than this optimizer's. Use another folder")
    logs.require_rows(folder, checkpoint.step if checkpoint.logs else None)

    try:
        learner.restore(
            Snapshot(snapshot.policy, present.optimizer, snapshot.monitor)
            if is_same_learner
            else snapshot
        )
        difference = _difference(learner, checkpoint)
        if difference:
            raise ValueError(f"{folder} holds a run with another {difference}. Use another folder")
    except BaseException as error:
        learner.restore(present)
        if isinstance(error, RuntimeError):
            raise ValueError(f"{folder} holds a run with another policy: {error}") from None
        raise
    if taken and not is_same_learner:
        warnings.warn(
            f"the optimizer is put back to step {checkpoint.step} of {folder}", stacklevel=4
        )


def _changed(stored: Record, record: Record) -> list[str]:
    """Return the keys whose values differ, or that only one of the records has."""
    old, new = (flatten(encoding.to_json(x.config)) for x in (stored, record))
    keys = legacy.comparable_keys(list(old | new), old, new, stored.format_version)
    added = {key for key in new.keys() ^ old.keys() if "kwargs." in key}  # even as None
    return [key for key in keys if old.get(key) != new.get(key) or key in added]


def _difference(learner: Learner, checkpoint: Checkpoint) -> str:
    """Name what differs from the checkpoint now that its weights are in place, or return ""."""
    stored = {"network": checkpoint.snapshot.log_pi} | checkpoint.identity
    present = {"network": learner.snapshot().log_pi} | learner.identity()
    for key in stored | present if checkpoint.identity else stored:
        old, new = stored.get(key), present.get(key)
        if isinstance(old, Tensor) and isinstance(new, Tensor):
            if old.shape != new.shape or not torch.allclose(
                old.cpu(), new.cpu(), _ALIKE, _ALIKE, True
            ):
                return f"{key}: from the same weights and inputs, this one computes other values"
        elif isinstance(old, Tensor) or isinstance(new, Tensor):
            return key
        elif old != new and repr(old) != repr(new):
            return f"{key}: {str(old)[:80]} then, and {str(new)[:80]} now"
    return ""


def _same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Return whether two `state_dict`s hold the same tensors."""
    return one.keys() == other.keys() and all(
        torch.equal(x, other[key]) for key, x in one.items() if isinstance(x, Tensor)
    )
