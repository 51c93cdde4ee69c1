"""A run's folder: its record, its checkpoint and its summary. Each is replaced atomically."""

import json
import pickle
import platform
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
import yaml

import torchnpg._legacy.formats as legacy
from torchnpg._runtime.files import atomic
from torchnpg.tracking.learner import Snapshot, Summary
from torchnpg.tracking.store import encoding
from torchnpg.tracking.store.locks import locked

FORMAT_VERSION = 4
_LIBRARIES = ("torchnpg", "torch", "numpy", "scipy", "hydra-core", "tensorboard", "gymnasium")


@dataclass(frozen=True)
class Record:
    """The contents of run.json, which says what was asked for.

    Attributes:
        config: the settings. They can rebuild the run if its `source` is "command".
        overrides: the command's arguments.
        first_format_version: the format version in which the run began.
    """

    config: dict[str, Any]
    overrides: list[str] = field(default_factory=list)
    source: str = "command"
    versions: dict[str, str] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION
    first_format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Checkpoint:
    """The contents of checkpoint.pt, whose keys are these fields and those of the snapshot.

    Attributes:
        logs: the length of each log file, to which a resumed run cuts it back.
        identity: what `Learner.identity` returned.
    """

    step: int
    fingerprint: str
    threads: int
    logs: dict[str, int]
    snapshot: Snapshot
    identity: dict[str, Any] = field(default_factory=dict)


class Folder:
    """The paths of a run's files, with methods that read and write them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = path / "run.json"
        self.checkpoint = path / "checkpoint.pt"
        self.summary = path / "summary.json"
        self.metrics = path / "metrics.csv"
        self.policy = path / "policy.csv"
        self.config = path / "config.yaml"

    def locked(self) -> AbstractContextManager[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        return locked(self.path)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Mark the run as "running", and as "failed" or "interrupted" if the block raises."""
        try:
            self.write_summary({"status": "running"})
            yield
        except BaseException as error:
            failure = {"status": "failed", "error": str(error)}
            with suppress(OSError):  # the disk may be the cause
                self.write_summary(
                    failure if isinstance(error, Exception) else {"status": "interrupted"}
                )
            raise

    def require_no_results(self) -> None:
        """Refuse to start from step 0 in a folder that has results, which that would overwrite."""
        foreign = [] if self.record.exists() else [self.config, self.summary]
        for path in (self.metrics, self.policy, *foreign):
            if path.exists():
                raise ValueError(
                    f"{path} exists, with no checkpoint to go on from. Use another folder"
                )

    def write_record(self, record: Record) -> None:
        config = encoding.to_json(record.config)
        values = {
            "source": record.source,
            "config": config,
            "overrides": record.overrides,
            "versions": _installed_versions(),
            "first_format_version": record.first_format_version,
        }
        _write_json(self.record, values)
        with atomic(self.config) as file:
            text = yaml.safe_dump(encoding.restored(config), sort_keys=False, allow_unicode=True)
            file.write(text.encode())

    def read_record(self) -> Record:
        if not self.record.is_file():
            raise ValueError(f"{self.path} is not a run's folder: it has no {self.record.name}")
        values = _read_json(self.record)
        if not isinstance(values.get("config"), dict):
            raise _damaged(self.record)
        values["config"] = encoding.restored(values["config"])
        values = legacy.upgraded_record(values, self.config, encoding.without_infinities)
        return Record(**_known(values, Record))

    def write_summary(self, summary: Summary) -> None:
        _write_json(self.summary, encoding.without_infinities(summary))

    def read_summary(self) -> Summary:
        return _read_json(self.summary) if self.summary.exists() else {"status": "running"}

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        entries = vars(checkpoint) | vars(checkpoint.snapshot)
        del entries["snapshot"]
        state = {
            key: entry
            if key.endswith("_names")
            else encoding.to_checkpoint(entry, f"the {key}'s state")
            for key, entry in entries.items()
        }
        with atomic(self.checkpoint) as file:
            try:
                torch.save({"format_version": FORMAT_VERSION, **state}, file)
            except RuntimeError as error:  # torch's writer hides the cause, such as a full disk
                raise error.__context__ or error from None

    def read_checkpoint(self, device: torch.device | str | None = "cpu") -> Checkpoint:
        """Read the checkpoint. Only tensors and plain values are unpickled.

        With `device=None` each tensor goes back to the device that it came from.
        """
        try:
            state = load_tensors(self.checkpoint, device)
        except FileNotFoundError:
            raise ValueError(
                f"{self.path} has no checkpoint: it is an experiment, or never began"
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            pickle.UnpicklingError,
            RuntimeError,
            EOFError,
            ValueError,
        ):
            state = None
        state = legacy.upgraded_checkpoint(encoding.restored(_versioned(state, self.checkpoint)))
        try:
            return Checkpoint(
                **_known(state, Checkpoint), snapshot=Snapshot(**_known(state, Snapshot))
            )
        except TypeError:
            raise _damaged(self.checkpoint) from None


def load_tensors(path: Path, device: torch.device | str | None) -> Any:
    """Read a file of `torch.save` without running stored code, after verifying its checksums."""
    with zipfile.ZipFile(path) as archive:
        if archive.testzip():  # torch.load does not look at the checksums.
            raise zipfile.BadZipFile
    return torch.load(path, map_location=device, weights_only=True)


def _known(values: dict[str, Any], kind: Any) -> dict[str, Any]:
    """Return the entries of `values` that are fields of the dataclass `kind`."""
    return {
        declared.name: values[declared.name] for declared in fields(kind) if declared.name in values
    }


def _write_json(path: Path, values: dict[str, Any]) -> None:
    text = json.dumps(values | {"format_version": FORMAT_VERSION}, indent=2)
    with atomic(path) as file:
        file.write(f"{text}\n".encode())


def _read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError:
        values = None
    return _versioned(values, path)


@cache
def _installed_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions


def _versioned(values: Any, path: Path) -> dict[str, Any]:
    """Return a file's contents, after checking that this release can read their format."""
    if not isinstance(values, dict) or not isinstance(values.get("format_version"), int):
        raise _damaged(path)
    if values["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {values['format_version']}; upgrade torchnpg")
    return values


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"{path} is damaged, or was not written by torchnpg. The other files are untouched"
    )
