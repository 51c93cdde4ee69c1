"""The final scores of several methods, as a text table and a LaTeX table with aligned digits."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchnpg.tracking.show.labels import FORMULAS
from torchnpg.tracking.show.latex import escaped
from torchnpg.tracking.show.spreadsheets import table

_POWER = r"e([+-]\d+)"
_IN_MATH = str.maketrans({" ": r"\ ", "-": "{-}", "<": r"\phantom{0}", ">": r"\phantom{-}"})


@dataclass(frozen=True)
class Score:
    """A statistic over runs, with its interval if there are two runs or more."""

    centre: float
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Table:
    """One row for each method.

    Attributes:
        facts: the columns that come before the scores, such as the number of seeds, by title.
        scores: a column for each tag.
        is_symmetric: whether each interval is its centre ± a half-width.
    """

    names: list[str]
    facts: dict[str, list[str]]
    scores: dict[str, list[Score]]
    caption: str
    is_symmetric: bool

    def as_text(self) -> str:
        columns = [self.names, *self.facts.values(), *map(self._cells, self.scores.values())]
        rows = [
            [re.sub("[<>]", " ", x) if i else x for i, x in enumerate(row)]
            for row in zip(*columns, strict=True)
        ]
        return f"{table(['settings', *self.facts, *self.scores], rows)}\n{self.caption}"

    def as_latex(self, notes: Sequence[str]) -> str:
        """Return a `tabular` that needs no package, with the caption and notes as comments."""
        titles = [r"$\tau$" if title == "tau" else escaped(title) for title in self.facts]
        titles += [FORMULAS.get(tag) or escaped(tag.removeprefix("rule/")) for tag in self.scores]
        numbers = [*self.facts.values(), *map(self._cells, self.scores.values())]
        columns = [map(escaped, self.names), *map(_math, numbers)]
        lines = [f"% {' '.join(note.split())}" for note in (self.caption, *notes)]
        lines += [rf"\begin{{tabular}}{{l{'r' * len(titles)}}}", r"\hline"]
        lines += [" & ".join(["method", *titles]) + r" \\", r"\hline"]
        lines += [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])

    def _cells(self, scores: list[Score]) -> list[str]:
        """Return a column's entries, all in one format."""
        style = _style([score.centre or score.high or 0.0 for score in scores])
        centres = _aligned([score.centre for score in scores], style)
        if all(score.low is None for score in scores):
            return centres
        lows = [math.nan if score.low is None else score.low for score in scores]
        highs = [math.nan if score.high is None else score.high for score in scores]
        if self.is_symmetric:
            halves = [(high - low) / 2 for low, high in zip(lows, highs, strict=True)]
            parts = zip(centres, _aligned(halves, style), strict=True)
            return [f"{centre} ± {half}" for centre, half in parts]
        ends = zip(centres, _aligned(lows, style), _aligned(highs, style), strict=True)
        return [f"{centre} ({low}, {high})" for centre, low, high in ends]


def _style(values: list[float]) -> str:
    """Return a format that shows three or four digits of every value."""
    sizes = [abs(x) for x in values if x and math.isfinite(x)] or [1.0]
    if min(sizes) < 1e-3 or max(sizes) >= 1e6 or max(sizes) > 1e3 * min(sizes):
        return ".2e"
    return f".{max(0, 3 - math.floor(math.log10(min(sizes))))}f"


def _aligned(values: list[float], style: str) -> list[str]:
    """Return the numbers at one width. A blank for a digit is "<", and one for a sign is ">"."""
    texts = [format(x, style) if not math.isnan(x) else "n/a" for x in values]
    if any(text.startswith("-") for text in texts):
        texts = [text if text.startswith("-") else f">{text}" for text in texts]
    return [text.rjust(max(map(len, texts)), "<") for text in texts]


def _math(cells: list[str]) -> list[str]:
    """Return a column as formulas, with powers of ten, and with phantoms for the blanks."""
    powers = [int(x) for cell in cells for x in re.findall(_POWER, cell)]

    def power(match: re.Match[str]) -> str:
        exponent = int(match[1])
        sign = ">" * (exponent >= 0 > min(powers))
        digits = "<" * (len(str(max(map(abs, powers)))) - len(str(abs(exponent))))
        return rf"{{\times}}10^{{{exponent}{sign}{digits}}}"

    cells = [re.sub(_POWER, power, cell).translate(_IN_MATH) for cell in cells]
    cells = [cell.replace(r"\ ±\ ", r"\pm ").replace("inf", r"\infty") for cell in cells]
    return [f"${cell}$".replace("n/a", r"\mbox{n/a}") if cell else "" for cell in cells]
