"""Packages whose names are imported on first use, so that `torchnpg --help` needs no torch."""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def export(package: str, homes: Mapping[str, str]) -> None:
    """Make a package import its names on first use.

    `homes` maps a module of the package to the names that it supplies, separated by spaces.
    """
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    class Package(ModuleType):
        def __getattr__(self, name: str) -> Any:
            if name not in home_of:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            home = importlib.import_module(f"{package}.{home_of[name]}")
            is_namespace = home_of[name].rpartition(".")[2] == name and hasattr(home, "__all__")
            vars(self)[name] = home if is_namespace else getattr(home, name)
            return vars(self)[name]

        def __setattr__(self, name: str, value: Any) -> None:
            # Importing the subpackage `fisher` must not hide the function `fisher`.
            if not (name in home_of and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *home_of})

    sys.modules[package].__class__ = Package
