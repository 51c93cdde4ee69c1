"""Packages whose names are imported on first use, so that `torchnpg --help` needs no torch."""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def export(package: str, homes: Mapping[str, list[str]]) -> list[str]:
    """Make a package import these names on first use, and return them for its `__all__`.

    `homes` maps each module to the names that it supplies. A module may supply itself.
    """
    home_of = {name: home for home, names in homes.items() for name in names}

    class Package(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in home_of:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            home = importlib.import_module(home_of[name])
            vars(self)[name] = getattr(home, name, home)
            return vars(self)[name]

        def __setattr__(self, name: str, value: Any) -> None:
            # An old pickle imports the folder `fisher`, which must not hide the function `fisher`.
            if not (name in home_of and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *home_of})

    sys.modules[package].__class__ = Package
    return sorted(home_of)
