import re
import shutil
from dataclasses import asdict
from pathlib import Path

import nbclient
import nbformat
import pytest
import yaml

import torchnpg as npg
from torchnpg._inputs.nested import flatten
from torchnpg.command import Config
from torchnpg.command.config import ROLLOUTS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, text in TEXT.items() if "```python" in text])
def test_examples_run_and_print_what_they_say(page, cli, capsys, monkeypatch):
    """A line that ends in `# prints: X` must print X."""
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    monkeypatch.syspath_prepend("docs/examples")
    if "outputs/my_run" in TEXT[page]:
        cli("steps=2", to="outputs/my_run")
    code = "\n".join(re.findall(r"```python\n(.*?)```", TEXT[page], re.S))
    exec(compile(code, page, "exec"), {})
    promised = re.findall(r"# prints: (.*)", code)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "the sign is wrong" in str(outputs) and "steps, converged" in str(outputs)


def test_the_yaml_recipe_runs(cli):
    Path("my_conf").mkdir()
    Path("my_conf/study.yaml").write_text(
        re.search(r"```yaml\n(.*?)```", TEXT["recipes.md"], re.S)[1]
    )
    assert (
        "116 parameters" in cli("--config-dir", "my_conf", "--config-name", "study", "steps=1").out
    )


def test_links_and_named_tests_exist():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))
    for name, text in TEXT.items():
        for link, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", text):
            target = PAGES[name].parent / link
            assert target.exists(), (name, link)
            headings = re.findall(r"^#+ (.*)", TEXT.get(target.name, "").lower(), re.M)
            slugs = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
            assert not anchor or anchor in slugs, (name, link, anchor)
        for test in re.findall(r"`(test_\w+)`", text):
            assert f"def {test}(" in tests


def test_every_config_key_is_documented():
    keys = {*flatten(asdict(Config())), *ROLLOUTS} - {"_target_"}
    for path in (ROOT / "conf").glob("*/*.yaml"):
        values = yaml.safe_load(path.read_text(encoding="utf-8"))
        keys |= {path.stem, *values.get(path.parent.name, values)} - {"_target_", "defaults"}
    assert sorted(key for key in keys if f"`{key}`" not in TEXT["config.md"]) == []


def test_every_public_name_is_documented():
    names = [
        name
        for module in (
            npg,
            npg.functional,
            npg.theory,
            npg.critics,
            npg.lqr,
            npg.features,
            npg.problems,
            npg.tracking,
            npg.command,
        )
        for name in module.__all__
    ]
    everything = "".join(TEXT.values())
    assert [name for name in names if not re.search(rf"[`.]{name}\b", everything)] == []
