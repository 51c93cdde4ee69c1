"""Files that users have stored must open in every later release.

Each archive in stored/ was written by the release that brought in its format version. Never make
one again: a new format version gets a new archive, with the contents that are expected here.
"""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pickled
import pytest
import torch
from oracles import distance, logged
from toys import small, toy

import torchnpg as npg

RUN = ["mdp=two_state", "tau=0.5"]  # stored after 3 steps


@pytest.fixture(params=["version1.zip", "version2.zip", "version3.zip", "version4.zip"])
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stored") / request.param, tmp_path)
    return tmp_path


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_stored_model_opens_whole(stored, kind):
    mdp = npg.load_mdp(stored / f"{kind}.npz")
    assert mdp.is_sparse == (kind == "sparse")
    assert mdp.mask.tolist() == [[True, True], [True, False]]
    assert mdp.P.to_dense().reshape(2, 2, 2)[mdp.mask].tolist() == [[0.25, 0.75], [0, 1], [1, 0]]
    assert (mdp.r[mdp.mask].tolist(), mdp.gamma, mdp.rho.tolist()) == ([1, 2, 3], 0.5, [0.25, 0.75])
    assert (mdp.state_names, mdp.action_names) == (["café", "home"], ["stay", "go"])
    assert mdp.grid == npg.Grid(1, 2, ((0, 0), (0, 1)))
    assert mdp.features[mdp.mask].tolist() == [[0], [1], [2]]


def test_a_stored_run_opens_and_goes_on(stored, cli):
    old = npg.load_run(stored / "run")
    cli(*RUN, "steps=3", to="three")
    assert old.step == 3 and distance(old.log_pi, npg.load_run("three").log_pi) < 1e-12

    policy = npg.load_policy(stored / "run")
    torch.testing.assert_close(dict(policy.state_dict()), dict(old.policy_state), rtol=0, atol=0)
    assert distance(policy(), old.log_pi) < 1e-15  # Another processor computed the stored log π.
    cli("init=run", "tau=0.1", "steps=0", to="next")
    assert distance(npg.load_run("next").log_pi, old.log_pi) < 1e-15

    cli("resume=run", "steps=6", to=None)
    cli(*RUN, "steps=6", to="six")
    resumed, unbroken = npg.load_run("run"), npg.load_run("six")
    assert distance(resumed.log_pi, unbroken.log_pi) < 1e-12
    for tag, series in old.metrics.items():
        np.testing.assert_array_equal(resumed.metrics[tag][:4], series)
    for tag in ("value", "error/q", "bound/q"):
        np.testing.assert_allclose(resumed.metrics[tag], unbroken.metrics[tag], rtol=0, atol=1e-11)
    np.testing.assert_allclose(
        resumed.metrics["budget/curvature"][4:], unbroken.metrics["budget/curvature"][4:], 1e-8
    )
    assert [step for step, _ in logged(stored / "run", "value")] == list(range(7))


@pytest.mark.parametrize("archive", ["version2.zip", "version3.zip", "version4.zip"])
def test_the_other_kinds_of_run_go_on(tmp_path, cli, archive):
    """One from rollouts, stored after 2 steps, and one from a script, after 3."""
    shutil.unpack_archive(Path(__file__).with_name("stored") / archive, tmp_path)
    assert npg.load_policy("rollouts")(np.zeros((1, 4))).shape == (1, 2)
    old = npg.load_run("rollouts")
    cli("resume=rollouts", "steps=3", to=None)
    np.testing.assert_array_equal(
        npg.load_run("rollouts").metrics["entropy"][:3], old.metrics["entropy"]
    )

    mdp = npg.problems.two_state()
    resumed, unbroken = (
        npg.train(npg.NPG(npg.TabularPolicy(mdp), mdp, 0.5, 0.1), 6, folder, pictures=False)
        for folder in ("script", None)
    )
    assert distance(resumed.log_pi, unbroken.log_pi) < 1e-12 and resumed.metrics["mine/x"][3] == 3


@pytest.mark.parametrize("archive", ["version3.zip", "version4.zip"])
def test_the_best_and_the_better_policy_load(tmp_path, cli, archive):
    shutil.unpack_archive(Path(__file__).with_name("stored") / archive, tmp_path)
    old = npg.load_run("continuous")
    assert abs(npg.load_policy("continuous", best=True).act(np.zeros(3))[0]) <= 2
    cli("resume=continuous", "steps=3", to=None)
    new = npg.load_run("continuous")
    assert new.summary["best"]["return"] == np.nanmax(new.metrics["evaluation/return"])
    np.testing.assert_array_equal(new.metrics["policy/scale"][:3], old.metrics["policy/scale"])

    cli("init=stationary/better.pt", "steps=0", to="next")
    better = npg.load_run("stationary").summary["ending"]["better_value"]
    assert npg.load_run("next").metrics["value"][0] == pytest.approx(better, abs=1e-12)


def test_a_version_1_network_keeps_its_fixed_damping(cli):
    """The default was 1e-6 then. A stored config is what counts, and not today's default."""
    cli("mdp=two_state", "policy=mlp", "policy.width=2", "damping=1e-6", "steps=1", to="net")
    record = json.loads(Path("net/run.json").read_text()) | {"overrides": [], "format_version": 1}
    del record["config"]["algo"]["solver"], record["source"]
    Path("net/run.json").write_text(json.dumps(record))
    cli("resume=net", "steps=3", to=None)
    assert npg.load_run("net").metrics["step/damping"][1:].tolist() == [1e-6] * 3


PICKLED = [
    (path, name, expected)
    for path in sorted(pickled.STORED.glob("pickled*.zip"))
    for name, expected in json.loads(zipfile.Path(path, "figures.json").read_text()).items()
]
# These hold private objects of another design, and the last release could not open them either.
LOST = {(2, "actor"), (2, "F of a table"), (2, "F of a network")}
LOST |= {(3, "actor"), (3, "Gaussian actor")}


@pytest.mark.parametrize(
    "path, name, expected",
    [
        pytest.param(path, name, expected, id=f"{path.stem}-{name}")
        for path, name, expected in PICKLED
        if (int(path.stem[-1]), name) not in LOST
    ],
)
def test_an_object_that_was_pickled_whole_goes_on(path, name, expected, monkeypatch):
    monkeypatch.setattr("__main__.reinforce", pickled.reinforce, raising=False)
    loaded = pickle.loads(zipfile.Path(path, f"{name}.pickle").read_bytes())
    found = pickled.as_plain(pickled.figures(loaded))
    if isinstance(expected, str):
        assert found == expected
    else:  # A float32 network is rounded otherwise on another processor, by the release too.
        is_float32 = isinstance(loaded, npg.NaturalGradient)
        assert distance(found, expected) < (1e-5 if is_float32 else 1e-9)
    assert callable(npg.fisher)


def test_the_command_that_began_an_older_run_resumes_it(cli):
    arguments = "mdp=two_state", "policy=mlp", "policy.width=2"
    cli(*arguments, "damping=1e-6", "steps=1")
    record = json.loads(Path("run/run.json").read_text()) | {"format_version": 1}
    del record["config"]["algo"]["solver"]
    record["overrides"].remove("damping=1e-6")  # It was the default of that version.
    Path("run/run.json").write_text(json.dumps(record))
    cli(*arguments, "steps=2")
    assert npg.load_run("run").metrics["step/damping"][2] == 1e-6


def test_the_released_switches_of_an_agent():
    agent = small(toy(), torch.nn.Linear(1, 2))
    agent.policy.as_released()
    assert agent.policy.dtype == torch.float64
    agent.policy.as_released(False)
    assert agent.policy.dtype == torch.float32
    agent.resumes_exactly = False
    assert not agent.resumes_exactly
