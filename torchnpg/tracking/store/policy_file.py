"""better.pt: a policy of a run's own class that is better than the one that the run ended at."""

import pickle
import zipfile
from pathlib import Path

import torch

from torchnpg._runtime.files import atomic
from torchnpg.tracking.learner import Snapshot
from torchnpg.tracking.store import encoding
from torchnpg.tracking.store.folder import load_tensors

BETTER = "better.pt"
_FORMAT_VERSION = 1


def write_better(path: Path, snapshot: Snapshot) -> None:
    policy = encoding.to_checkpoint(snapshot.policy, "the policy's state")
    state = {"format_version": _FORMAT_VERSION, "policy": policy, "log_pi": snapshot.log_pi}
    with atomic(path) as file:
        torch.save(state, file)


def read_better(path: Path) -> Snapshot:
    try:
        state = load_tensors(path, "cpu")
        version = state["format_version"]
        if version > _FORMAT_VERSION:
            raise ValueError(f"{path} is no {BETTER} of this release: it has format {version}")
        return Snapshot(encoding.restored(state["policy"]), log_pi=state["log_pi"])
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, LookupError, TypeError):
        raise ValueError(f"{path} is not a run's folder, nor an undamaged {BETTER}") from None
