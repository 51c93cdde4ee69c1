"""The old paths of private modules, by which objects that were pickled whole name their classes."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The longest old path that matches a module's says where that module is now.
_MOVED = {
    "algorithms": "optimizers",
    "algorithms.bias": "temperature.bias",
    "algorithms.optimizer": "optimizers.base",
    "algorithms.schedules": "temperature.schedules",
    "algorithms.target": "temperature.target",
    "algorithms.unused_parameters": "fisher_matrix.unused_parameters",
    "fisher": "fisher_matrix",
    "fisher.solvers.blocks": "fisher_matrix.tabular",
    "fisher.cg": "fisher_matrix.solvers.result",
    "fisher.solvers.cg": "fisher_matrix.solvers.result",
    "optim": "optimizers.own_loop",
    "sampling.settings": "_inputs.sampled_settings",
    "theory.batch": "checkers",
    "theory.batch.check": "checkers.batch",
    "theory.batch_check": "checkers.batch",
    "theory.certificate": "checkers.certificate",
    "theory.checks": "checkers.gradients",
    "theory.losses": "checkers.losses",
}


def answer_for_moved_modules() -> None:
    """Let the old paths be imported. Python asks this finder only after all others have failed."""
    sys.meta_path.append(_MovedModules())


class _MovedModules(MetaPathFinder, Loader):
    """Gives an old path an empty module, which looks up each name in its new home."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old in sorted(_MOVED, key=len, reverse=True):
            if f"{name}.".startswith(f"torchnpg.{old}."):
                new = name.replace(f"torchnpg.{old}", f"torchnpg.{_MOVED[old]}", 1)
                return ModuleSpec(name, self, loader_state=new, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        home = importlib.import_module(module.__spec__.loader_state)

        def find(name: str) -> Any:
            # A public name may have left its module since.
            for place in (home, *map(importlib.import_module, ("torchnpg", "torchnpg.theory"))):
                if not name.startswith("__") and hasattr(place, name):
                    return getattr(place, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find
