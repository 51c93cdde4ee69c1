"""Declaring a setting once, with its default and its check. It needs no torch."""

from collections.abc import Callable
from dataclasses import field, fields
from functools import partial
from typing import Any

import torchnpg._inputs.scalars as check

Check = Callable[[Any, str], Any]  # from a value and its name to the checked value


def setting(default: Any, rule: Check, optional: bool = False) -> Any:
    """Return a dataclass field that `checked_values` checks.

    If the default is None, then None is a valid value.
    """
    return field(default=default, metadata={"rule": rule, "optional": optional or default is None})


def choice(*options: str) -> Any:
    """Return a setting that is one of these strings, by default the first."""
    return setting(options[0], partial(check.one_of, options=options))


def checked_values(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Check each `setting` of a dataclass, and return the values in their plain types."""
    values = {}
    for declared in fields(settings):
        value = getattr(settings, declared.name)
        metadata = declared.metadata
        if "rule" in metadata and not (value is None and metadata["optional"]):
            values[declared.name] = metadata["rule"](value, prefix + declared.name)
    return values


def flag(value: Any, name: str) -> bool:
    is_numpy_bool = str(getattr(value, "dtype", "")) == "bool" and value.ndim == 0
    if not (isinstance(value, bool) or is_numpy_bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def count(value: Any, name: str) -> int:
    """Check a whole number that may be 0."""
    return check.integer(value, name, minimum=0)
