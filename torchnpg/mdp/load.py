"""Reading a user's model from a file."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from torchnpg._checks import one_of
from torchnpg.mdp.archive import read_archive
from torchnpg.mdp.csv_file import read_csv
from torchnpg.mdp.layouts import from_mdptoolbox
from torchnpg.mdp.model import MDP, Grid


def load_mdp(
    path: str | os.PathLike[str],
    gamma: float | None = None,
    *,
    start: Any = None,
    terminal: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
) -> MDP:
    """A model from an .npz file, or from a CSV or TSV file with one transition a row.

    Args:
        gamma: the discount. It overrides the one in an .npz file.
        start: the name of the start state, or several names for a uniform start among them.
        terminal: in a text file, the names of states that end the episode when entered.
        encoding, decimal: for a text file that leaves them in doubt. `decimal` is "." or ",".
        layout: for an .npz file, "sas" if it holds P[s, a, s'] and "ass" if P[a, s, s']. Needed
            only when there are as many actions as states.
    """
    path = Path(path).expanduser()
    try:
        if path.suffix.lower() == ".npz":
            if terminal is not None:
                raise ValueError("terminal is an option for text files")
            mdp = _from_archive(read_archive(path), gamma, layout)
        else:
            if layout is not None:
                raise ValueError("layout is an option for .npz files")
            if decimal not in (None, ".", ","):
                raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
            mdp = read_csv(path, _names(terminal), encoding, decimal).to_mdp(_given(gamma))
        return mdp if start is None else mdp.replace(rho=_uniform_on(mdp, _names(start)))
    except OSError as error:
        raise _Unreadable(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Unreadable(OSError, ValueError):
    """A missing file is bad input, and is also what `except OSError` expects."""


def _from_archive(arrays: dict[str, Any], gamma: float | None, layout: str | None) -> MDP:
    P, r = arrays["p"], arrays["r"]
    if gamma is None and "gamma" in arrays:
        gamma = arrays["gamma"].item()
    keys = ("rho", "mask", "features", "state_names", "action_names")
    options = {key: arrays.get(key) for key in keys}
    if unknown := sorted(arrays.keys() - {"p", "r", "gamma", "layout", "grid", *keys}):
        known = "P, R, gamma, rho and mask"
        warnings.warn(f"the arrays {unknown} are ignored; the names read are {known}", stacklevel=3)
    if grid := arrays.get("grid"):
        options["grid"] = Grid(grid["rows"], grid["cols"], tuple(map(tuple, grid["moves"])))
    if layout is None and "layout" in arrays:
        layout = str(arrays["layout"])
    if layout is None and not scipy.sparse.issparse(P) and P.ndim == 3:
        if P.shape[0] == P.shape[1] == P.shape[2] > 1:
            raise ValueError(
                "P has as many actions as states, so its layout cannot be told from its shape. "
                "Give layout: 'sas' for P[s, a, s'], or 'ass' for P[a, s, s']"
            )
        layout = "ass" if P.shape[1] == P.shape[2] else "sas"
    build: Any = (
        MDP if one_of(layout or "sas", "layout", ("sas", "ass")) == "sas" else from_mdptoolbox
    )
    return build(P, r, _given(gamma), **options)


def _given(gamma: float | None) -> float:
    if gamma is None:
        raise ValueError("the file holds no discount, so give gamma (mdp.gamma=... in the command)")
    return gamma


def _names(value: Any) -> list[str]:
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [str(name) for name in (value if several else [value])]


def _uniform_on(mdp: MDP, names: list[str]) -> np.ndarray:
    chosen = set(names)
    if not chosen or (unknown := chosen - set(mdp.state_names)):
        raise ValueError(f"start must name states of the model, got {sorted(chosen and unknown)}")
    return np.array([name in chosen for name in mdp.state_names]) / len(chosen)
