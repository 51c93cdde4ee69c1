"""Today's code against the pins that each release made with pinned.py."""

import json
import zipfile
from functools import reduce
from pathlib import Path

import gymnasium
import numpy as np
import pinned
import pytest

import torchnpg as npg


def pins(version, name):
    with zipfile.ZipFile(pinned.STORED / f"resumed{version}.zip") as archive:
        return json.loads(archive.read(name))


VERSIONS = sorted(int(path.stem[-1]) for path in pinned.STORED.glob("resumed*.zip"))
RUNS = [(version, name) for version in VERSIONS for name in pins(version, "figures.json")]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version, name", RUNS)
def test_a_stored_run_takes_the_steps_that_its_release_took(version, name, cli, monkeypatch):
    if name == "undiscounted" and gymnasium.__version__.startswith("1.1."):
        pytest.skip("this Gymnasium rounds FrozenLake's 1/3 otherwise, so it is another model")
    with zipfile.ZipFile(pinned.STORED / f"resumed{version}.zip") as archive:
        archive.extractall(members=[x for x in archive.namelist() if x.startswith(f"{name}/")])
    monkeypatch.chdir(Path(name).parent)
    folder = Path(name).name
    for steps in (pinned.RESUMED_TO - 1, pinned.RESUMED_TO):  # through today's format, too
        if folder in pinned.COMMANDS:
            cli(f"resume={folder}", f"steps={steps}", "log.episodes=0", to=None)
        else:
            pinned.train_script(folder, steps)
    # The critic of a run from rollouts is in float32, which another processor may round otherwise.
    tolerance = 1e-4 if "env_steps" in npg.load_run(folder).metrics else 1e-7
    for key, expected in pins(version, "figures.json")[name].items():
        np.testing.assert_allclose(pinned.figures(folder)[key], expected, tolerance, tolerance / 10)


@pytest.mark.parametrize("version", [version for version in VERSIONS if version >= 3])
def test_every_released_name_argument_and_tag_remains(version):
    released, today = pins(version, "names.json"), pinned.public_names()

    def lost(before, now):
        return sorted(set(before) - set(now) - {"shared", "settings", "options"})

    for name, entry in released["exports"].items():
        value, now = reduce(getattr, name.split("."), npg), today["exports"][name]
        assert lost(entry["arguments"], now["arguments"]) == [], name
        for attribute, arguments in entry.get("attributes", {}).items():
            assert attribute in now["attributes"] or hasattr(value, attribute), (name, attribute)
            assert lost(arguments, now["attributes"].get(attribute, arguments)) == [], attribute
    for name, value in pinned.examples().items():
        present = {*dir(value)}
        missing = [x for x in released["objects"][name] if x not in present]
        assert [x for x in missing if not hasattr(value, x)] == [], name
    assert lost(released["tags"], today["tags"]) == []


def test_fisher_says_whether_it_is_factored():
    mdp = npg.problems.garnet(4, 2, 2)
    assert npg.fisher(mdp, npg.TabularPolicy(mdp)).factored is True


def test_a_critic_that_is_set_through_the_old_attribute_is_used():
    agent, other = (npg.SampledNPG(None, npg.problems.garnet(4, 2, 2)) for _ in range(2))
    agent.parts.critic = other.critic
    assert agent.critic is other.critic
    with pytest.raises(AttributeError, match="cannot be replaced"):
        agent.parts.gamma = 0.5
