"""Reading a user's model from a file."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from torchnpg._inputs.checks import one_of
from torchnpg.mdp.archive import HORIZON, read_archive
from torchnpg.mdp.csv_file import read_csv
from torchnpg.mdp.layouts import from_mdptoolbox
from torchnpg.mdp.model import MDP, Grid
from torchnpg.mdp.text import named_states


def load_mdp(
    path: str | os.PathLike[str],
    gamma: float | None = None,
    *,
    start: Any = None,
    terminal: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> MDP:
    """Read a model from an .npz file, or from a CSV or TSV file with a row for each transition.

    Args:
        gamma: the discount. It overrides the one in an .npz file.
        start: the name of the start state, or several names for a uniform start among them.
        terminal: in a text file, the names of states that end the episode when entered.
        encoding, decimal: for a text file that leaves them in doubt. `decimal` is "." or ",".
        layout: for an .npz file, "sas" if it holds P[s, a, s'] and "ass" if P[a, s, s']. Needed
            only when there are as many actions as states.
        columns: for a text file, its own headings, as in {"state": "from", "next_state": "to"}.
    """
    with reading(path) as file:
        if file.suffix.lower() == ".npz":
            if terminal is not None or columns is not None:
                option = "columns" if terminal is None else "terminal"
                raise ValueError(f"{option} is an option for text files")
            mdp = _from_archive(read_archive(file), gamma, layout)
        else:
            if layout is not None:
                raise ValueError("layout is an option for .npz files")
            outcomes = read_csv(file, terminal, encoding, decimal, columns)
            mdp = outcomes.to_mdp(_required_gamma(gamma))
        return mdp if start is None else mdp.replace(rho=_uniform_on(mdp, start))


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the path with ~ expanded, and add the file's name to any error raised meanwhile."""
    path = Path(path).expanduser()
    try:
        yield path
    except OSError as error:
        raise _Unreadable(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Unreadable(OSError, ValueError):
    """An unreadable file. It is bad input, so a ValueError, and `except OSError` catches it too."""


def _from_archive(arrays: dict[str, Any], gamma: float | None, layout: str | None) -> MDP:
    """Build the model from an .npz file's arrays, inferring the layout of P if none is given."""
    P = arrays["p"]
    r = arrays["r"]
    if gamma is None and "gamma" in arrays:
        gamma = arrays["gamma"].item()
    keys = ("rho", "mask", "features", "state_names", "action_names")
    options = {key: arrays.get(key) for key in keys}
    grid = None if isinstance(arrays.get("grid"), np.ndarray) else arrays.pop("grid", None)
    horizon, over, final_gamma = arrays.pop(HORIZON, (None, (), None))
    unknown = sorted(arrays.keys() - {"p", "r", "gamma", "layout", *keys})
    if unknown:
        known = "P, R, gamma, rho and mask"
        assumed = "" if "rho" in arrays else ". With no rho or start, the start is uniform"
        message = f"the arrays {unknown} are ignored; the names read are {known}{assumed}"
        warnings.warn(message, stacklevel=3)
    if grid:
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
    layout = one_of(layout or "sas", "layout", ("sas", "ass"))
    build: Any = MDP if layout == "sas" else from_mdptoolbox
    mdp = build(P, r, _required_gamma(gamma), **options)
    if horizon is not None:
        width, rest = divmod(mdp.n_states - 1, max(horizon, 1))
        if horizon < 1 or (over and (rest or not 0 <= min(over) <= max(over) < width)):
            raise ValueError(f"it is damaged: its states do not fit its horizon of {horizon}")
        mdp.horizon, mdp._over, mdp._final_gamma = horizon, over, final_gamma
        return mdp.replace(gamma=mdp.gamma)  # It refuses a discount that a final value lacks.
    return mdp


def _required_gamma(gamma: float | None) -> float:
    if gamma is None:
        raise ValueError("the file holds no discount, so give gamma (mdp.gamma=... in the command)")
    return gamma


def _uniform_on(mdp: MDP, start: Any) -> np.ndarray:
    chosen = named_states(start, mdp.state_names, "start")
    if not chosen:
        raise ValueError("start must name states of the model, got none")
    return np.array([name in chosen for name in mdp.state_names]) / len(chosen)
