"""Observations x[S, k] of states, and features φ[S, A, k] of pairs.

A network takes observations as they are. `per_action` turns them into features.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot as _indicator

import torchnpg._inputs.checks as check
from torchnpg.mdp.model import MDP

__all__ = [
    "aggregation",
    "coordinates",
    "image",
    "load",
    "one_hot",
    "own",
    "per_action",
    "radial_basis",
    "random",
    "tiles",
]


def per_action(mdp: MDP, observations: Any) -> Tensor:
    """Return features [S, A, A·k] in which each action has its own copy of the observation."""
    x = check.as_tensor(observations, "observations", mdp.device)
    if x.ndim == 0 or len(x) != mdp.n_states:
        raise ValueError(f"observations must have {mdp.n_states} rows, got shape {list(x.shape)}")
    x = x.reshape(mdp.n_states, -1)
    _require_room(mdp, mdp.n_actions**2 * x.shape[1])
    actions = torch.eye(mdp.n_actions, dtype=x.dtype, device=x.device)
    return (actions[None, :, :, None] * x[:, None, None, :]).flatten(2)


def one_hot(mdp: MDP) -> Tensor:
    """Return indicators [S, S] of the states. With `per_action` they give the tabular class."""
    return aggregation(mdp, mdp.n_states)


def aggregation(mdp: MDP, groups: Any = 8) -> Tensor:
    """Return indicators [S, G] of groups of states.

    The groups are G runs of consecutive states, or are given for each state.
    """
    if np.ndim(groups) == 0:
        count = min(check.integer(groups, "groups"), mdp.n_states)
        labels = torch.arange(mdp.n_states, device=mdp.device) * count // mdp.n_states
    else:
        groups = check.as_tensor(groups, "groups", mdp.device)
        check.require_shape(groups, (mdp.n_states,), "groups", "[S]")
        labels = groups.unique(return_inverse=True)[1]
    _require_room(mdp, int(labels.max()) + 1)
    return _indicator(labels).double()


def random(mdp: MDP, n_features: int = 8, seed: int = 0) -> Tensor:
    """Return standard normal features [S, k].

    With one seed, a smaller k gives the first columns of a larger one.
    """
    k = check.integer(n_features, "n_features")
    _require_room(mdp, k)
    rng = np.random.default_rng([check.integer(seed, "seed", 0), 1])
    return check.as_tensor(rng.standard_normal((k, mdp.n_states)).T, "features", mdp.device)


def coordinates(mdp: MDP, scale: bool = True) -> Tensor:
    """Return each cell's row and column, [S, 2], scaled to [-1, 1]. States off the grid are at -2.

    Without a grid it is [S, 1], the state's index.
    """
    shape = (mdp.grid.rows, mdp.grid.cols) if mdp.grid else (mdp.n_states,)
    cells = np.indices(shape).reshape(len(shape), -1).T
    x = np.full((mdp.n_states, len(shape)), -2.0)
    x[: len(cells)] = 2 * cells / np.maximum(np.array(shape) - 1, 1) - 1 if scale else cells
    return check.as_tensor(x, "coordinates", mdp.device)


def radial_basis(mdp: MDP, centres: int = 4) -> Tensor:
    """Return Gaussian bumps on a lattice of `centres` points per coordinate.

    Each bump is half a spacing wide.
    """
    x = coordinates(mdp)
    centres = check.integer(centres, "centres", 2)
    _require_room(mdp, 3 * centres ** x.shape[1])
    axis = torch.linspace(-1, 1, centres, dtype=x.dtype, device=x.device)
    lattice = torch.cartesian_prod(*[axis] * x.shape[1]).reshape(-1, x.shape[1])
    return torch.exp(-((x[:, None] - lattice) * (centres - 1)).square().sum(2) / 2)


def tiles(mdp: MDP, tilings: int = 4, per_axis: int = 3) -> Tensor:
    """Return a tile coding: one indicator is on in each of several offset lattices."""
    x = (coordinates(mdp).clamp(min=-1) + 1) / 2 * check.integer(per_axis, "per_axis")
    side = per_axis + 1
    rank = x.shape[1]
    _require_room(mdp, check.integer(tilings, "tilings") * side**rank)
    axes = torch.arange(rank, dtype=x.dtype, device=x.device)
    indicators = []
    for tiling in range(tilings):
        cell = (x + (tiling * (2 * axes + 1) / tilings) % 1).floor()
        indicators.append(_indicator((cell @ side**axes).long(), side**rank))
    return torch.cat(indicators, 1).double()


def image(mdp: MDP) -> Tensor:
    """Return images [S, 1, rows, cols] with a 1 at the agent's cell.

    They are meant for a convolutional network.
    """
    if mdp.grid is None:
        raise ValueError("image observations need an MDP on a grid: try features=one_hot")
    cells = mdp.grid.rows * mdp.grid.cols
    _require_room(mdp, cells)
    pixels = torch.eye(mdp.n_states, cells, dtype=torch.float64, device=mdp.device)
    return pixels.view(-1, 1, mdp.grid.rows, mdp.grid.cols)


def own(mdp: MDP) -> Tensor:
    """Return the features [S, A, k] that came with the problem."""
    if mdp.features is None:
        raise ValueError("this MDP has no features of its own; the built-in mdp=linear has")
    return mdp.features


def load(mdp: MDP, path: str | os.PathLike[str]) -> Tensor:
    """Read a .npy file with one row for each state: observations [S, ...] or features [S, A, k]."""
    try:
        array = np.lib.format.open_memmap(Path(path).expanduser(), mode="r")
    except (ValueError, OSError, EOFError) as error:
        raise ValueError(f"cannot read {path} as a numeric .npy array: {error}") from None
    if array.ndim == 0 or len(array) != mdp.n_states:
        raise ValueError(
            f"{path} must have one row for each of the {mdp.n_states} states (an episodic model "
            f"has an extra last one), got shape {list(array.shape)}"
        )
    _require_room(mdp, array.size // mdp.n_states)
    return check.as_tensor(array[:, None] if array.ndim == 1 else array, str(path), mdp.device)


def _require_room(mdp: MDP, columns: int) -> None:
    what = f"a feature table of {mdp.n_states:,} states by {columns:,} entries"
    check.require_memory(24 * mdp.n_states * columns, what, "Use fewer features.")
