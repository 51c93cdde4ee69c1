"""Pictures over the states: of a policy, and of the transfer term."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchnpg.mdp.model import Grid
from torchnpg.tracking.learner import Snapshot
from torchnpg.tracking.show.plots import emptied, panels, thinned, with_margins

_MOST_CELLS, _MOST_ARROWS = 200, 24  # along one side of a grid
_MOST_ROWS = 60
_MOST_COLUMNS = 24


def policy(tables: Snapshot, figure: Figure | None = None) -> Figure:
    """Draw a policy: as arrows over values on a grid, and otherwise as a table of probabilities.

    `figure` is one that this function made for the same model, to draw on again.
    """
    log_pi = tables.log_pi
    reachable = tables.reachable
    assert log_pi is not None
    if reachable is None:
        reachable = torch.ones_like(log_pi[:, 0], dtype=torch.bool)
    bar = figure.axes[0].images[0].colorbar if figure else None
    figure = figure or _blank(tables)
    ax = emptied(figure)
    ax.grid(False)
    if tables.grid and tables.v is not None:
        image = _draw_grid(ax, log_pi, tables.v, ~reachable, Grid(*tables.grid))
    else:
        image = _draw_table(ax, log_pi, reachable.nonzero()[:, 0].cpu().numpy(), tables)
    if bar:
        bar.mappable.set_clim(image.get_clim())
        image.colorbar = bar
    else:
        unit = "soft value" if tables.grid else "probability"
        figure.colorbar(image, ax=ax, label=unit, ticks=MaxNLocator(5))
    return figure


def _blank(tables: Snapshot) -> Figure:
    figure, _ = panels(size=(5.6, 4.6))
    return with_margins(
        figure, left=0.12 if tables.grid else 0.3, right=0.95, top=0.92, bottom=0.18
    )


def transfer(by_state: Tensor, tables: Snapshot) -> Figure:
    """Draw each state's part of the transfer term: on a grid's map, or else the largest as bars."""
    figure = _blank(tables)
    draw_transfer(figure.axes[0], by_state, tables)
    return figure


def draw_transfer(ax: Any, by_state: Tensor, tables: Snapshot) -> None:
    values = by_state.cpu().numpy()
    ax.set_title(f"The last step's transfer, {values.sum():.3g}, by state")
    if not tables.grid:
        states = np.argsort(-abs(values), kind="stable")[:20][::-1]
        ax.barh(range(len(states)), values[states])
        ax.set_yticks(range(len(states)), _labels(tables.state_names, states), parse_math=False)
        ax.set(xlabel="d*(s) · E over π* of A/(1−γ) − ψᵀw", ylabel="state")
        return
    rows, cols, _ = tables.grid
    if tables.reachable is not None:
        values = np.where(tables.reachable.cpu().numpy(), values, np.nan)
    cells = values[: rows * cols].reshape(rows, cols)
    limit = np.nan_to_num(abs(cells)).max() or 1.0
    image = ax.imshow(cells, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set(xlabel="column", ylabel="row", facecolor="lightgrey")
    ax.locator_params(integer=True)
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)


def _draw_grid(ax: Any, log_pi: Tensor, v: Tensor, hidden: Tensor, grid: Grid) -> Any:
    def cells(table: Tensor, most: int) -> tuple[np.ndarray, int]:
        stride = math.ceil(max(grid.rows, grid.cols) / most)
        laid_out = table[: grid.rows * grid.cols].reshape(grid.rows, grid.cols, -1)
        return laid_out[::stride, ::stride].cpu().numpy(), stride

    values, _ = cells(v.masked_fill(hidden, math.nan), _MOST_CELLS)
    image = ax.imshow(
        values[..., 0], cmap="cividis", extent=(-0.5, grid.cols - 0.5, grid.rows - 0.5, -0.5)
    )
    pi, stride = cells(log_pi.exp().masked_fill(hidden[:, None], 0), _MOST_ARROWS)
    row, col, action = np.nonzero(pi > 0.05)
    down, right = np.array(grid.moves)[action].T * pi[row, col, action] * stride * 0.48
    style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.006, "linewidth": 0.4}
    ax.quiver(col * stride, row * stride, right, down, color="white", edgecolor="black", **style)
    ax.set(xlabel="column", ylabel="row", title="Arrows are as long as their probability")
    ax.locator_params(integer=True)
    return image


def _draw_table(ax: Any, log_pi: Tensor, reachable: np.ndarray, tables: Snapshot) -> Any:
    states = reachable[thinned(len(reachable), _MOST_ROWS)]
    actions = thinned(log_pi.shape[1], _MOST_COLUMNS)
    table = log_pi[states].nan_to_num(neginf=math.nan).exp().cpu().numpy()[:, actions]
    image = ax.imshow(table, cmap="cividis", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ticks = thinned(len(states), 20)
    ax.set_yticks(ticks, _labels(tables.state_names, states[ticks]), parse_math=False)
    names = _labels(tables.action_names, actions)
    ax.set_xticks(range(len(actions)), names, parse_math=False, rotation=45, ha="right")
    kind = "states" if tables.reachable is None else "reachable states"
    title = f"{len(states)} of {len(reachable):,} {kind}"
    ax.set(xlabel="action", ylabel="state", title=title)
    return image


def _labels(names: list[str] | None, indices: np.ndarray) -> list[str]:
    texts = [" ".join(names[i].split()) if names else str(i) for i in indices]
    return [text if len(text) <= 18 else text[:17] + "…" for text in texts]
