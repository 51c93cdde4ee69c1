"""Reading text, names and numbers as people and spreadsheets write them."""

import codecs
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

# This matches 3, and also 3.0 as a spreadsheet writes it.
WHOLE_NUMBER = re.compile(r"([+-]?(?:0|[1-9]\d{0,17}))(?:[.,]00?)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Bytes that Windows-1252 lacks, a piece of UTF-8, or a run of letters from another script.
_NOT_WESTERN = re.compile(rb"[\0\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1.234 or 1,234: a fraction, or thousands
# Full-width forms, as East Asian keyboards type them, and typographic minus signs.
_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | dict.fromkeys(map(ord, "−–"), 0x2D)
_PLAIN = {
    mark: re.compile(
        rf"[+-]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8 or Windows-1252, in that order."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive, not text. Save it as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data.count(0, 0, 400) > len(data[:400]) / 4:  # UTF-16 with no mark
        marked = "utf-16-le" if data[1:400:2].count(0) > data[0:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or marked or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if not (encoding or marked or _NOT_WESTERN.search(data)):
        warnings.warn(
            f"line {line} is not UTF-8, so the file was read as Windows-1252. If names look wrong, "
            "give its encoding",
            stacklevel=5,
        )
        return data.decode("cp1252")
    raise ValueError(f"line {line} is not {encoding or marked or 'UTF-8'} text. Give its encoding")


def normalized_name(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def named_states(values: Any, names: Sequence[str], option: str) -> set[str]:
    """Return the states that an option names.

    It may name none, one or several, as text or as numbers.
    """
    if values is None:
        return set()
    is_list = isinstance(values, Iterable) and not isinstance(values, str)
    by_spelling = {normalized_name(name): name for name in names} | {name: name for name in names}
    states = set()
    for value in values if is_list else [values]:
        text = str(value)
        matches = [by_spelling[key] for key in (text, normalized_name(text)) if key in by_spelling][
            :1
        ]
        # A float has lost its spelling: 1.10 arrives as 1.1.
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_number and not (matches and isinstance(value, Integral)):
            matches = [name for name in names if _value(name) == float(text)]
        if len(matches) > 1:
            raise ValueError(
                f"{option}={text} is ambiguous: as a number it is both {matches[0]!r} and "
                f"{matches[1]!r}. Give the name as a string, in quotes"
            )
        if not matches:
            raise ValueError(f"{option} must name states of the model, but {text!r} is not one")
        states.add(matches[0])
    return states


def _value(name: str) -> float | None:
    try:
        return float(name)
    except ValueError:
        return None


def natural_order(text: str) -> tuple[str, str]:
    """Return a sort key by which s2 comes before s10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text


@dataclass
class Numbers:
    """Reads 0.25, 0,25, 1/4, 25%, 1 234,5 and (3), and remembers which decimal marks it met."""

    decimal: str | None = None
    marks: set[str] = field(default_factory=set)

    def read(self, text: str) -> float | None:
        """Return the value, or None if it depends on the file's decimal mark.

        Text that is not a number raises an error.
        """
        text = text if text.isascii() else text.translate(_ASCII)
        if self.decimal != "," and "_" not in text and not _AMBIGUOUS.fullmatch(text):
            try:
                value = float(text)
            except ValueError:
                pass
            else:
                if "." in text:
                    self.marks.add(".")
                return value
        text = " ".join(text.split())
        if text.endswith("-"):  # as accounting software writes it
            text = "-" + text[:-1]
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        if text.endswith("%"):
            text = text[:-1].strip() + "/100"
        values = [self._plain(part.strip()) for part in text.split("/", 1)]
        if None in values:
            return None
        numerator, denominator, *_ = *values, 1.0
        return numerator / denominator if denominator else math.nan  # type: ignore[operator]

    def _plain(self, text: str) -> float | None:
        """Return the value of a number with no fraction bar, or None if its mark is ambiguous."""
        if self.decimal is None and _AMBIGUOUS.fullmatch(text):
            return None
        for mark in self.decimal or ".,":
            if _PLAIN[mark].fullmatch(text):
                if mark in text:
                    self.marks.add(mark)
                return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        raise ValueError(text)

    def settle(self, text: str, delimiter: str) -> float | None:
        """Return the value of a number like 1.234, if the rest of the file decides it."""
        mark = "," if "," in text else "."
        if self.marks == {mark} or (not self.marks and mark == "." and delimiter != ";"):
            return Numbers(mark).read(text)
        if self.marks == {"."} and delimiter == ",":
            return Numbers(".").read(text)
        return None
