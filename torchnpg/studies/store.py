"""A study's folder. It holds JSON and plain arrays, so reading it runs no stored code.

study.json          the axes and the other settings, with the format's version
models/N.npz        each model, as `MDP.save` writes it
starts.npz          the features and the first θ of each model and seed
batches/N.npz       the metrics and outcomes of the batch whose first run is N
"""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

import torchnpg._inputs.checks as check
from torchnpg._runtime.files import atomic
from torchnpg.mdp.load import load_mdp
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.critics import Exact, Generative, MonteCarlo, Noisy
from torchnpg.studies.grid import Grid, Start
from torchnpg.studies.loop import Arrays
from torchnpg.tracking.measure.known_model import digest
from torchnpg.tracking.store.locks import locked

FORMAT_VERSION = 1
CRITICS = {kind.__name__: kind for kind in (Exact, Noisy, Generative, MonteCarlo)}  # plain data


def description(grid: Grid) -> dict[str, Any]:
    """Return a study's settings as plain values. A function of the user's becomes None."""
    return {
        "steps": grid.steps,
        "axes": grid.axes,
        "fixed": grid.fixed,
        "own_objective": grid.own_objective,
        "metrics": grid.metrics and check.name_of(grid.metrics),
        "updates": {name: x if isinstance(x, str) else None for name, x in grid.updates.items()},
        "critics": {
            name: [type(x).__name__, asdict(x)] if type(x) in CRITICS.values() else None
            for name, x in grid.critics.items()
        },
        "models": [
            {"states": mdp.n_states, "actions": mdp.n_actions, "gamma": mdp.gamma}
            for mdp in grid.models
        ],
    }


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.record = path / "study.json"

    @contextmanager
    def opened(self, grid: Grid, names: Sequence[str] | None) -> Iterator[Self]:
        """Hold the folder, and store the study's inputs or verify the stored ones."""
        self.path.mkdir(parents=True, exist_ok=True)
        record = description(grid) | {"inputs": _digest(grid)}
        record = json.loads(json.dumps(record, default=lambda number: number.item()))
        with locked(self.path):
            if self.record.exists():
                stored = self.read_record()
                for key in record:
                    if json.dumps(stored[key]) != json.dumps(record[key]):
                        raise ValueError(f"{self.path} holds a study with other {key}. Use another")
            else:
                self._write_inputs(grid)
            record |= {"names": names and list(names), "format_version": FORMAT_VERSION}
            with atomic(self.record) as file:
                file.write(json.dumps(record).encode())
            yield self

    def read_record(self) -> dict[str, Any]:
        if not self.record.exists():
            raise ValueError(f"{self.path} holds no study: it has no {self.record.name}")
        try:
            record = json.loads(self.record.read_bytes())
            is_newer = record["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.record} is damaged") from None
        if is_newer:
            raise ValueError(f"{self.record} has a later format. Upgrade torchnpg to read it")
        return record

    def write_part(self, numbers: list[int], metrics: Arrays, outcomes: Arrays) -> None:
        arrays = {f"metrics:{tag}": x for tag, x in metrics.items()}
        arrays |= {f"outcomes:{name}": x for name, x in outcomes.items()}
        _write(self.path / "batches" / f"{numbers[0]}.npz", arrays | {"runs": np.array(numbers)})

    def parts(self) -> Iterator[tuple[list[int], Arrays, Arrays]]:
        """Yield the numbers, the metrics and the outcomes of each batch that has finished."""
        for path in sorted(self.path.glob("batches/[0-9]*.npz")):
            arrays = _read(path)
            metrics, outcomes = (
                {key.removeprefix(kind): x for key, x in arrays.items() if key.startswith(kind)}
                for kind in ("metrics:", "outcomes:")
            )
            yield arrays["runs"].tolist(), metrics, outcomes

    def read_inputs(self, model: int, seed: int) -> tuple[MDP, Start]:
        """Return a run's model and its first policy."""
        names = f"{model}", f"{model},{seed}"
        keys = [f"{what}:{name}" for what in ("theta", "features") for name in names]
        arrays = _read(self.path / "starts.npz", keys)
        stored = {key.partition(":")[0]: torch.from_numpy(arrays[key]) for key in arrays}
        mdp = load_mdp(self.path / "models" / f"{model}.npz")
        return mdp, Start(stored["theta"], stored.get("features"))

    def _write_inputs(self, grid: Grid) -> None:
        for name in ("batches", "report.csv", "runs.csv", "curves", "models"):
            if (self.path / name).exists() and not (self.path / "starts.npz").exists():
                raise ValueError(f"{self.path / name} would be overwritten. Use another folder")
        arrays = {}
        first_of = dict[int, Start]()
        for (model, seed), start in grid.starts.items():
            name = f"{model},{seed}" if model in first_of else f"{model}"
            if first_of.get(model) is not start:  # A seed is named only if it has its own.
                arrays[f"theta:{name}"] = start.theta.cpu().numpy()
                if start.features is not None:
                    arrays[f"features:{name}"] = start.features.cpu().numpy()
            first_of.setdefault(model, start)
        _write(self.path / "starts.npz", arrays)
        (self.path / "models").mkdir(exist_ok=True)
        for index, mdp in enumerate(grid.models):
            mdp.save(self.path / "models" / f"{index}.npz")


def _digest(grid: Grid) -> str:
    hashed = hashlib.sha256("".join(map(digest, grid.models)).encode())
    for start in {id(start): start for start in grid.starts.values()}.values():
        for tensor in (x for x in (start.theta, start.features) if x is not None):
            hashed.update(tensor.cpu().numpy().tobytes())
    return hashed.hexdigest()


def _write(path: Path, arrays: dict[str, Any]) -> None:
    path.parent.mkdir(exist_ok=True)
    with atomic(path) as file:
        np.savez(file, **arrays)


def _read(path: Path, keys: list[str] | None = None) -> Arrays:
    """Return a file's arrays, or those of `keys` that it has, in that order."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return {key: file[key] for key in keys or file if key in file}
    except (zipfile.BadZipFile, EOFError, ValueError):
        raise ValueError(f"{path} is damaged. A batch that is deleted will be run again") from None
