"""The .npz format of a model. It holds plain arrays only, so reading it never unpickles."""

import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchnpg._inputs.checks import require_memory
from torchnpg._runtime.files import atomic

FORMAT_VERSION = 1
HORIZON = "Horizon"  # The names of a user's own arrays are all made lower-case.
_SPARSE_PARTS = ("P_data", "P_indices", "P_indptr")


def write_archive(path: Path, model: dict[str, Any]) -> None:
    """Store the arguments of `MDP`, and its horizon."""
    arrays = {"format_version": FORMAT_VERSION, "layout": "sas", "R": model["r"]}
    arrays |= {key: model[key] for key in ("gamma", "rho", "mask", "features")}
    P = model["P"]
    if scipy.sparse.issparse(P):
        arrays |= dict(zip(_SPARSE_PARTS, (P.data, P.indices, P.indptr), strict=True))
    else:
        arrays["P"] = P
    # JSON, because a NumPy array of strings pads every name to the longest.
    labels = {key: model[key] for key in ("state_names", "action_names")}
    labels["grid"] = model["grid"] and vars(model["grid"])
    if model["horizon"]:
        labels["horizon"] = model["horizon"]
    arrays["labels"] = np.frombuffer(json.dumps(labels).encode(), np.uint8)
    stored: dict[str, Any] = {
        key: value.cpu().numpy() if isinstance(value, Tensor) else value
        for key, value in arrays.items()
        if value is not None
    }
    with atomic(path) as file:
        np.savez(file, **stored)


def read_archive(path: Path) -> dict[str, Any]:
    """Return the file's arrays by lower-case name, with a sparse P and the labels reassembled."""
    arrays = _read_arrays(path)
    saved_here = "format_version" in arrays  # otherwise `labels` is an array of the user's own
    version = int(arrays.pop("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ValueError(f"it has format version {version}; upgrade torchnpg to read it")
    sparse = [arrays.pop(part.lower(), None) for part in _SPARSE_PARTS]
    if "r" not in arrays or ("p" not in arrays and any(part is None for part in sparse)):
        raise ValueError(f"it must hold arrays named P and R, but it has {sorted(arrays)}")
    if "p" not in arrays:
        shape = (arrays["r"].size, len(arrays["r"]))
        arrays["p"] = scipy.sparse.csr_array(tuple(sparse), shape=shape)
    if saved_here and "labels" in arrays:
        try:
            labels = json.loads(arrays.pop("labels").tobytes())
            arrays |= {key: labels[key] for key in ("state_names", "action_names", "grid")}
            if "horizon" in labels:
                horizon = labels["horizon"]
                over = tuple(map(int, horizon["over"]))
                arrays[HORIZON] = int(horizon["steps"]), over, horizon["final_gamma"]
        except (ValueError, KeyError, TypeError):
            raise ValueError("it is damaged: its labels are not those of mdp.save") from None
    for key in ("state_names", "action_names"):
        names = arrays.get(key)
        if isinstance(names, np.ndarray) and names.dtype.kind == "S":
            arrays[key] = np.char.decode(names, "utf-8")
    return arrays


def _read_arrays(path: Path) -> dict[str, Any]:
    """Return the arrays by lower-case name, after checking that they fit in memory."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            require_memory(3 * sum(_declared_bytes(archive, name) for name in names), "the model")
            arrays = {}
            for name in names:
                key = name.removesuffix(".npy").lower()
                if key in arrays:
                    raise ValueError(f"it has two arrays named {key!r}, apart from letter case")
                with archive.open(name) as file:
                    arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
            return arrays
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"it is damaged, or is not an .npz file ({error})") from None


def _declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    """Return the memory that an array will take, from its header alone. Pickles are refused."""
    with archive.open(name) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError(
            f"its array {name.removesuffix('.npy')} holds pickled Python objects, which are never "
            "loaded. Save plain numeric arrays, or use mdp.save for a sparse model"
        )
    return math.prod(shape) * max(dtype.itemsize, 8)
