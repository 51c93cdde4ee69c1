"""Any name as text that pdfLaTeX compiles with no package."""

import itertools
import re
import unicodedata
import warnings

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_OTHERS = (
    "leq geq approx neq sim infty nabla partial to leftarrow times pm cdot star ast dagger in "
    "vartheta ell surd sum prime circ"
)
_MATH = {
    **{
        x: f"\\{name}"
        for x, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
    },
    **{x: f"\\{name}" for x, name in zip("≤≥≈≠∼∞∇∂→←×±·⋆∗†∈ϑℓ√∑′∘", _OTHERS.split(), strict=True)},
    "−": "-",
    "‖": r"\|",
}
_TEXT = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # After \\, these would be options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "⁄": "/"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}", "æ": r"\ae{}", "°": r"$^\circ$"},
}
# Each combining mark, as an accent in text and in a formula.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030c": ("v", "check"),
    "\u0327": ("c", ""),
}
_SCRIPTS = {"<sub>": "_", "<super>": "^"}


def escaped(text: str) -> str:
    """Return the text as LaTeX. It warns of a character that has no form there."""
    parts = []
    for script, run in itertools.groupby(unicodedata.normalize("NFC", text), _script):
        characters = "".join(run)
        if script:
            plain = unicodedata.normalize("NFKC", characters)
            parts.append(f"${{}}{script}{{{''.join(map(_in_math, plain))}}}$")
        else:
            parts += map(_letter, re.findall("(?s).[\u0300-\u036f]*", characters))
    return "".join(parts)


def _script(character: str) -> str | None:
    """Return "_" for a subscript such as ₀, "^" for a superscript such as ⁴, or else None."""
    return _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0])


def _in_math(character: str) -> str:
    if character in _MATH:
        return _MATH[character] + " " * _MATH[character][-1].isalpha()
    return character if character.isascii() else rf"\mbox{{{_letter(character)}}}"


def _letter(letter: str) -> str:
    """Return one character, with the accents that follow it, as LaTeX."""
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATH:
        return f"${_MATH[letter]}$"
    if letter.isspace():
        return " "
    if letter.isascii() and letter.isprintable():
        return letter
    decomposed = unicodedata.normalize("NFKD", letter)
    base, mark = decomposed[:-1], decomposed[-1]
    if base in _MATH and _ACCENTS.get(mark, ("", ""))[1]:
        return rf"$\{_ACCENTS[mark][1]}{{{_MATH[base]}}}$"
    if base.isascii() and base.isalpha() and mark in _ACCENTS:
        return rf"\{_ACCENTS[mark][0]}{{{base}}}"
    if decomposed != letter or len(letter) > 1:
        return "".join(map(_letter, decomposed))
    warnings.warn(
        f"LaTeX has no {letter!r} without a package, so report.tex gives its code", stacklevel=1
    )
    return f"U+{ord(letter):04X}"
