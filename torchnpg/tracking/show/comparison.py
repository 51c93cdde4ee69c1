"""A comparison of methods as a text table, a LaTeX table and a figure."""

import io
import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from torchnpg._runtime.files import atomic
from torchnpg.tracking.show import plots
from torchnpg.tracking.show.spreadsheets import table, write_csv

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SYMBOLS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)),
    **{"≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty", "∇": "nabla", "→": "to"},
}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After \\, these would be options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "−": "$-$",
    **{symbol: f"$\\{name}$" for symbol, name in _SYMBOLS.items()},  # pdfLaTeX reads none of these.
}
_MOST_LEGEND_ENTRIES = 24


@dataclass(frozen=True)
class Score:
    """A statistic over seeds, with its 95% bootstrap interval if there are two seeds or more."""

    centre: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Curve:
    x: np.ndarray
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Table:
    """Scores by method and tag. `taus` is None if all methods have one τ."""

    scores: dict[str, dict[str, Score]]
    seeds: dict[str, int]
    taus: dict[str, str] | None
    statistic: str

    @property
    def caption(self) -> str:
        return f"Each entry is the {self.statistic} over seeds, with its 95% bootstrap interval."

    def cells(self) -> list[list[str]]:
        tags = list(next(iter(self.scores.values())))
        rows = [["settings", *(["tau"] if self.taus else []), "seeds", *tags]]
        for name, scores in self.scores.items():
            tau = [self.taus[name]] if self.taus else []
            rows.append([name, *tau, str(self.seeds[name]), *map(_cell, scores.values())])
        return rows


def _cell(score: Score) -> str:
    interval = "" if score.low is None else f" ({score.low:.4g}, {score.high:.4g})"
    return f"{score.centre:.4g}{interval}"


def as_text(scores: Table) -> str:
    header, *rows = scores.cells()
    return f"{table(header, rows)}\n{scores.caption}"


def escaped(text: str) -> str:
    """Return the text with every character that means something to LaTeX made literal."""
    return "".join(_LATEX.get(character, character) for character in text)


def as_latex(scores: Table, notes: Sequence[str]) -> str:
    header, *rows = scores.cells()
    titles = [r"$\tau$" if cell == "tau" else escaped(cell) for cell in header]
    lines = [f"% {' '.join(note.split())}" for note in (scores.caption, *notes)]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
    lines += [" & ".join(titles) + r" \\", r"\hline"]
    for name, *numbers in rows:
        lines.append(
            " & ".join([escaped(name), *(f"${x}$" if x else "" for x in map(_math, numbers))])
            + r" \\"
        )
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _math(cell: str) -> str:
    """Return numbers as LaTeX math, with powers of ten and with their spaces kept."""
    return (
        re.sub(r"e([+-])0*(\d+)", r"\\cdot10^{\1\2}", cell).replace("{+", "{").replace(" ", r"\ ")
    )


def figure(curves: dict[str, dict[str, Curve]], x: str, statistic: str) -> Figure:
    """Draw one panel for each tag, with one line for each method."""
    drawing, axes = plots.panels(1, len(curves), size=(6.4, 4.6))
    for ax, (tag, by_name) in zip(axes, curves.items(), strict=True):
        is_error = tag.startswith("error/")
        shown = plots.positive if is_error else np.asarray
        for index, curve in enumerate(by_name.values()):
            style = ("-", "--", ":", "-.")[index // len(plots.COLOURS) % 4]
            (line,) = ax.plot(curve.x, shown(curve.centre), style)
            band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            ax.fill_between(curve.x, shown(curve.low), shown(curve.high), **band)
        ax.set_xlabel(x)
        ax.set_ylabel(tag, parse_math=False)
        ax.set_title(f"{statistic.capitalize()} over seeds, with a 95% interval", fontsize="medium")
        if is_error:
            plots.log_scale(ax)
    labels = [name[:70].replace("$", r"\$") for name in by_name][:_MOST_LEGEND_ENTRIES]
    drawing.legend(
        axes[0].lines[: len(labels)],
        [f" {label}" for label in labels],  # Matplotlib leaves out a label that starts with "_".
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize="small",
    )
    return drawing


def write(folder: Path, spreadsheet: list[list[Any]], latex: str, drawing: Figure) -> None:
    write_csv(folder / "report.csv", spreadsheet[0], spreadsheet[1:])
    with atomic(folder / "report.tex") as file:
        file.write(latex.encode())
    plots.save_figure(drawing, folder / "report.png")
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
