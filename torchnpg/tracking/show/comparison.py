"""Several methods in a figure for a paper, and the files of a report."""

import io
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

import torchnpg._inputs.checks as check
from torchnpg._runtime.files import atomic
from torchnpg.tracking.show import labels, plots
from torchnpg.tracking.show.scores import Score as Score  # Stored objects look for it here.
from torchnpg.tracking.show.spreadsheets import write_csv

COLUMN = 3.25  # inches, in a paper of two columns
_POINTS = 8  # the size of its type
_MOST_LINES = 24
_ROUNDING = 3e-15  # relative to the first error
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^DvPX*"  # With 5 dashes and 8 markers, 40 lines differ without their colours.


@dataclass(frozen=True)
class Curve:
    """A line, with the band around it."""

    x: np.ndarray
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


def figure(
    curves: Mapping[str, Mapping[str, Curve]],
    x_label: str,
    *,
    is_sweep: bool = False,
    width: float = COLUMN,
    xscale: str | None = None,
    yscale: str | None = None,
) -> Figure:
    """Draw a panel for each tag, with a line for each method, and the legend below.

    Args:
        is_sweep: whether x is a setting, so that each point gets a marker and an error bar.
        width: in inches. The panels are side by side if each then gets 2.2 inches.
        xscale, yscale: "linear" or "log". By default errors, and settings that span a factor of
            ten, are on a log axis.
    """
    for scale in filter(None, (xscale, yscale)):
        check.one_of(scale, "a scale", ("linear", "log"))
    names = list(next(iter(curves.values())))
    if len(names) > _MOST_LINES:
        warnings.warn(f"the figure shows only {_MOST_LINES} of {len(names)} lines", stacklevel=3)
        names = names[:_MOST_LINES]
    is_wide = check.positive(width, "width") >= 2.2 * len(curves)
    rows, columns = (1, len(curves)) if is_wide else (len(curves), 1)
    drawing, axes = plots.panels(rows, columns)
    for ax, (tag, by_name) in zip(axes, curves.items(), strict=True):
        lines = [by_name[name] for name in names]
        is_log = yscale == "log" or (yscale is None and labels.is_error(tag))
        _draw(
            ax, lines, is_sweep, is_log and any((plots.positive(x.centre) > 0).any() for x in lines)
        )
        _scale_x(ax, np.concatenate([line.x for line in lines]), is_sweep, xscale)
        ax.set_xlabel(x_label, fontsize=_POINTS, parse_math=False)
        is_known = tag in labels.FORMULAS
        ax.set_ylabel(
            labels.FORMULAS.get(tag, tag.removeprefix("rule/")),
            fontsize=_POINTS,
            parse_math=is_known,
        )
        ax.tick_params(which="both", labelsize=_POINTS - 1)
        ax.yaxis.get_offset_text().set_fontsize(_POINTS - 1)
        ax.xaxis.get_offset_text().set_fontsize(_POINTS - 1)
    legend_height = _legend(drawing, names, width) if names != ["all"] else 0.0
    drawing.set_size_inches(width, rows * min(0.66 * width / columns, 2.6) + legend_height)
    return drawing


def _draw(ax: Any, curves: Sequence[Curve], is_sweep: bool, is_log: bool) -> None:
    bottom = _bottom(curves, is_sweep) if is_log else -np.inf
    for index, curve in enumerate(curves):
        # On a log axis, a line or a band that reaches 0 leaves through the bottom.
        centre, low, high = (
            np.where(x <= 0, bottom / 10, x) if is_log else x
            for x in (curve.centre, curve.low, curve.high)
        )
        if is_sweep:  # A point at rounding level is drawn on the axis.
            centre = np.maximum(centre, bottom)
        spacing = max(len(curve.x) // 6, 1)
        (line,) = ax.plot(
            curve.x,
            centre,
            linestyle=_DASHES[index % len(_DASHES)],
            linewidth=1.1,
            marker=_MARKERS[index % len(_MARKERS)],
            markersize=3.2,
            clip_on=not is_sweep,
            markevery=1 if is_sweep else (index * spacing // len(curves), spacing),
        )
        if is_sweep:
            ax.vlines(curve.x, low, high, color=line.get_color(), linewidth=0.8)
        else:
            ax.fill_between(curve.x, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    if is_log:
        ax.set_yscale("log")
        ax.set_ylim(bottom=bottom)
        ax.yaxis.set_major_locator(LogLocator(numticks=7))


def _bottom(curves: Sequence[Curve], is_sweep: bool) -> float:
    """Return where a log axis ends: just under the lowest line, but above rounding."""
    values = plots.positive(np.concatenate([curve.centre for curve in curves]))
    first = np.nan_to_num(plots.positive([curve.centre[0] for curve in curves])).max()
    scale = min(np.nanmax(values), 1.0) if is_sweep else first
    if is_sweep and any((curve.centre <= 0).any() for curve in curves):
        return _ROUNDING * scale
    return max(np.nanmin(values) / 2, _ROUNDING * scale)


def _scale_x(ax: Any, x: np.ndarray, is_sweep: bool, xscale: str | None) -> None:
    if xscale == "log" or (xscale is None and is_sweep and 0 < 10 * x.min() <= x.max()):
        ax.set_xscale("log", nonpositive="mask")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=bool((x % 1 == 0).all())))


def _legend(drawing: Figure, names: list[str], width: float) -> float:
    """Add the legend in as many columns as fit, and return its height in inches."""
    letters = int((width - 0.6) / 0.06)  # in one line
    names = [
        "\n".join(name[i : i + letters] for i in range(0, len(name), letters)) for name in names
    ]
    longest = max(len(line) for name in names for line in name.split("\n"))
    columns = max(1, min(len(names), int(width / (0.55 + 0.06 * longest))))
    legend = drawing.legend(
        drawing.axes[0].lines,
        ["line"] * len(names),  # Matplotlib would leave out a label that starts with "_".
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=_POINTS - 1,
        handlelength=3.2,
        columnspacing=1.0,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return 0.1 + 0.15 * -(-sum(name.count("\n") + 1 for name in names) // columns)


def write(folder: Path, spreadsheet: list[list[Any]], latex: str, drawing: Figure) -> None:
    """Write report.csv, report.tex, report.png and report.pdf."""
    write_csv(folder / "report.csv", spreadsheet[0], spreadsheet[1:])
    with atomic(folder / "report.tex") as file:
        file.write(latex.encode())
    with atomic(folder / "report.png") as file:
        file.write(plots.png(drawing, dpi=300))
    pdf = io.BytesIO()
    font_log = logging.getLogger("fontTools.subset")  # It would report every table that it prunes.
    level = font_log.level
    font_log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):  # Journals refuse Type 3.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            drawing.savefig(pdf, format="pdf")
    finally:
        font_log.setLevel(level)
    with atomic(folder / "report.pdf") as file:
        file.write(pdf.getvalue())
