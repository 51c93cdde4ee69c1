"""A run's folder: its record, its checkpoint and its summary. Each is replaced atomically."""

import json
import math
import pickle
import platform
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchnpg._files import atomic
from torchnpg.run.config import Config

FORMAT_VERSION = 1
_LIBRARIES = ("torchnpg", "torch", "numpy", "scipy", "hydra-core", "tensorboard", "gymnasium")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = path / "run.json"
        self.checkpoint = path / "checkpoint.pt"
        self.summary = path / "summary.json"
        self.metrics = path / "metrics.csv"
        self.policy = path / "policy.csv"
        self.config = path / "config.yaml"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system drops the lock if this process dies."""
        from filelock import FileLock, Timeout

        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(f"another run is writing to {self.path}") from None
        except NotImplementedError:  # some cluster file systems have no locks
            pass
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the summary's status true, however the work ends."""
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
        """Before a start from step 0, which would overwrite them."""
        foreign = [] if self.record.exists() else [self.config, self.summary]
        for path in (self.metrics, self.policy, *foreign):
            if path.exists():
                raise ValueError(
                    f"{path} exists, with no checkpoint to go on from. Use another folder"
                )

    def write_record(self, config: Config, overrides: list[str]) -> None:
        import yaml

        versions = {"python": platform.python_version()} | {
            name: version(name) for name in _LIBRARIES
        }
        _write_json(
            self.record, {"config": asdict(config), "overrides": overrides, "versions": versions}
        )
        with atomic(self.config) as file:
            file.write(yaml.safe_dump(asdict(config), sort_keys=False, allow_unicode=True).encode())

    def read_record(self) -> dict[str, Any]:
        if not self.record.is_file():
            raise ValueError(f"{self.path} is not a run's folder: it has no {self.record.name}")
        return _read_json(self.record)

    def write_summary(self, summary: dict[str, Any]) -> None:
        _write_json(self.summary, summary)

    def read_summary(self) -> dict[str, Any]:
        return _read_json(self.summary) if self.summary.exists() else {"status": "running"}

    def write_checkpoint(self, state: dict[str, Any]) -> None:
        with atomic(self.checkpoint) as file:
            try:
                torch.save({"format_version": FORMAT_VERSION, **state}, file)
            except RuntimeError as error:  # torch's writer hides the cause, such as a full disk
                raise error.__context__ or error from None

    def read_checkpoint(self, device: torch.device | str = "cpu") -> dict[str, Any]:
        """It holds tensors and plain values only, and nothing else is ever unpickled."""
        try:
            with zipfile.ZipFile(self.checkpoint) as archive:
                if archive.testzip():  # torch.load does not look at the checksums
                    raise zipfile.BadZipFile
            state = torch.load(self.checkpoint, map_location=device, weights_only=True)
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
        return _versioned(state, self.checkpoint)


def _write_json(path: Path, values: dict[str, Any]) -> None:
    text = json.dumps(_strict({"format_version": FORMAT_VERSION, **values}), indent=2)
    with atomic(path) as file:
        file.write(f"{text}\n".encode())


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_json(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError:
        values = None
    return _versioned(values, path)


def _versioned(values: Any, path: Path) -> dict[str, Any]:
    if not isinstance(values, dict) or not isinstance(values.get("format_version"), int):
        raise ValueError(
            f"{path} is damaged, or was not written by torchnpg. The other files are untouched"
        )
    if values["format_version"] > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {values['format_version']}; upgrade torchnpg")
    return values
