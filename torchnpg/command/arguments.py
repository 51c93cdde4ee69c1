"""Making the command's arguments reach the config as the user wrote them.

Hydra's grammar refuses `~` and accents, splits at commas, and reads the name 1.10 as a number.
"""

import os
import re

import torchnpg._legacy.formats as legacy
from torchnpg.command.config import ROLLOUTS

_FILES = ("mdp.path", "features.path", "reference")
_FOLDERS = ("resume", "report", "init")
_OUTPUTS = ("hydra.run.dir", "hydra.sweep.dir")
_NAMES = ("compare.names", "mdp.start", "mdp.terminal")
_GRAMMAR = re.compile(r"""\$\{|^(choice|range|interval|glob|sort|shuffle|tag)\(""")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,\[\]][^,\[\]]*""")


def for_hydra(arguments: list[str]) -> list[str]:
    """Return the command's arguments, with paths and names quoted as Hydra's grammar needs."""
    resuming = any(argument.startswith("resume=") for argument in arguments)
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    return [_rewritten(argument, resuming, sweeping) for argument in arguments]


def _rewritten(argument: str, resuming: bool, sweeping: bool) -> str:
    """Return one key=value argument, with any `+` and any quotes that it needs."""
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if key.startswith("-") or not value:
        return argument
    key = legacy.with_plus_for_new_key(key, ROLLOUTS)
    if resuming and key in ("mdp.path", "features.path"):
        key = f"+{key}"  # the default groups have no such key
    if value[0] in "'\"" or value == "null" or _GRAMMAR.search(value):
        return f"{key}={value}"
    if name in _OUTPUTS:
        return f"{key}={_quoted(os.path.expanduser(value))}"  # noqa: PTH111
    is_file = name in _FILES or name.endswith(".path")
    is_one_path = os.path.exists(os.path.expanduser(value)) or not sweeping  # noqa: PTH110, PTH111
    if name in _FOLDERS or (name in _FILES and is_one_path):
        return f"{key}={_quoted(value)}"

    def quote_if_needed(match: re.Match[str]) -> str:
        text = match[0].rstrip()
        needs_quotes = not text.isascii() or "~" in text
        keep = (
            text[0] in "'\"" or text == "null" or not (name in (*_FILES, *_NAMES) or needs_quotes)
        )
        return match[0] if keep else _quoted(text)

    if "{" in value and not is_file:  # a dict, in Hydra's own syntax
        return f"{key}={value}"
    return f"{key}={_WORD.sub(quote_if_needed, value)}"


def _quoted(text: str) -> str:
    return "'{}'".format(text.rstrip("\\").replace("'", r"\'"))
