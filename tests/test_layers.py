"""The package's structure: imports run one way, and private names stay at home."""

import ast
import importlib
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from toys import small

import torchnpg as npg
from torchnpg.fisher_matrix.solvers.methods import METHODS
from torchnpg.fisher_matrix.solvers.registry import SOLVERS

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
    "studies",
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


def test_the_core_imports_nothing_else_of_the_package():
    modules = {module for module, _ in imports("torchnpg/functional")}
    assert {".".join(x.split(".")[:2]) for x in modules if "torchnpg" in x} == {
        "torchnpg.functional"
    }


def test_no_solvers_name_is_compared_outside_the_solvers():
    names = (METHODS.keys() | SOLVERS.keys()) - {"auto", "blocks"}  # These have other meanings.
    for path in (ROOT / "torchnpg").rglob("*.py"):
        constants = [node.value for node in parsed(path) if isinstance(node, ast.Constant)]
        assert "solvers" in path.parts or names.isdisjoint(constants), path


@pytest.mark.parametrize("package", [npg, npg.command, npg.theory])
def test_a_type_checker_sees_every_name_that_is_imported_on_first_use(package):
    tree = ast.parse(Path(package.__file__).read_text(encoding="utf-8"))
    seen = {
        alias.name for x in ast.walk(tree) if isinstance(x, ast.ImportFrom) for alias in x.names
    }
    assert set(package.__all__) <= seen


def entered(call):
    """The names of the core's functions that a call enters."""
    names, core = set(), str(ROOT / "torchnpg/functional")

    def note(frame, event, _):
        if frame.f_code.co_filename.startswith(core):
            names.add(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        call()
    finally:
        sys.setprofile(None)
    return names


@pytest.mark.parametrize("states", [5, 300])
@pytest.mark.parametrize("kind", ["tabular", "log_linear"])
def test_an_exact_step_runs_the_core(kind, states):
    mdp = npg.problems.garnet(states)
    features = npg.features.per_action(mdp, npg.features.random(mdp, 2))
    policy = npg.TabularPolicy(mdp) if kind == "tabular" else npg.LogLinearPolicy(mdp, features)
    wanted = {"log_softmax", "state_values", "action_values", "visitation", "advantage"}
    wanted |= {f"{kind}_scores", "fisher_matrix", "policy_gradient", "conjugate_gradient"}
    names = entered(npg.NPG(policy, mdp, 0.1, 0.1).step)
    assert wanted <= names
    assert "closed_form_update" not in names


def test_the_other_ways_to_a_natural_gradient_run_the_cores_cg():
    net, batch = torch.nn.Linear(2, 3), torch.eye(2)
    net(batch).log_softmax(1)[:, 0].sum().backward()
    assert "conjugate_gradient" in entered(lambda: npg.NaturalGradient(net).step(batch))
    assert "conjugate_gradient" in entered(small("CartPole-v1").step)
    assert "conjugate_gradient" in entered(lambda: npg.conjugate_gradient(batch, [1, 1]))
