"""The package's structure: imports run one way, and private names stay at home."""

import ast
import importlib
from functools import cache
from pathlib import Path

import torchnpg as npg

ROOT = Path(__file__).parents[1]
LAYERS = [
    "functional",
    "mdp",
    "values",
    "lqr",
    "policies",
    "fisher_matrix",
    "theory",
    "checkers",
    "optimizers",
    "temperature",
    "sampling",
    "tracking",
    "command",
]


@cache
def parsed(path):
    """The nodes of a file, without what only a type checker reads."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        x for x in tree.body if getattr(getattr(x, "test", 0), "id", "") != "TYPE_CHECKING"
    ]
    return list(ast.walk(tree))


def nodes(folder, kind):
    for path in sorted([*(ROOT / folder).rglob("*.py"), *ROOT.glob(f"{folder}.py")]):
        yield from (node for node in parsed(path) if isinstance(node, kind))


def imports(folder):
    for node in nodes(folder, ast.Import | ast.ImportFrom):
        for alias in node.names:
            if isinstance(node, ast.Import):
                yield alias.name, None
            elif not node.level:
                yield node.module, alias.name


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for module, _ in imports(f"torchnpg/{layer}"):
            top, part = [*module.split("."), ""][:2]
            if top == "torchnpg":
                assert part.startswith("_") or part in LAYERS[: rank + 1], (layer, module)
            assert top not in ("hydra", "omegaconf") or layer == "command"


def test_no_package_reaches_into_anothers_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("_")

    folders = [*(f"torchnpg/{layer}" for layer in LAYERS), "experiments"]
    own = {
        folder: {node.name for node in nodes(folder, ast.FunctionDef)}
        | {node.attr for node in nodes(folder, ast.Attribute) if isinstance(node.ctx, ast.Store)}
        | {node.id for node in nodes(folder, ast.Name) if isinstance(node.ctx, ast.Store)}
        for folder in folders
    }
    ours = set().union(*own.values())
    for folder in folders:
        used = {node.attr for node in nodes(folder, ast.Attribute)}
        used |= {name for module, name in imports(folder) if name and module.startswith("torchnpg")}
        assert [name for name in used & ours - own[folder] if is_private(name)] == [], folder


def test_experiments_use_the_public_interface_alone():
    for module, name in imports("experiments"):
        if module.startswith("torchnpg"):
            assert module == "torchnpg" or module.removeprefix("torchnpg.") in npg.__all__
            assert name is None or name in importlib.import_module(module).__all__
