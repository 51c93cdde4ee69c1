"""What the user wrote must reach the code, and come back from storage, unchanged."""

import errno
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import rows

import torchnpg as npg

HEADER = "state,action,next_state,probability,reward\n"
NETS = """
import torch
from torch import nn

class Biased(nn.Linear):
    def __init__(self, bonus=None, clip=10.0, path="unset"):
        super().__init__(2, 2)
        assert path in ("unset", None)
        self.bonus, self.clip = bonus or {}, clip

    def forward(self, x):
        bonus = torch.tensor([self.bonus.get(a, 0.0) for a in range(2)])
        return super().forward(x).clamp(max=self.clip) + bonus

class Bent(nn.Sequential):
    def __init__(self, layers, make_last):
        super().__init__(*layers, make_last(out_features=2))
"""


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    "argument, key, value",
    [
        ("bonus: {0: 2.0}", "bonus", {0: 2.0}),
        ("clip: .inf", "clip", math.inf),
        ("path: null", "path", None),
    ],
)
def test_a_config_survives_storage(cli, argument, key, value):
    write("my_nets.py", NETS)
    write(
        "mine/policy/biased.yaml",
        f"_target_: torchnpg.NeuralPolicy\nnet:\n  _target_: my_nets.Biased\n  {argument}\n",
    )
    settings = ["--config-dir", "mine", "mdp=two_state", "policy=biased", "damping=0.01", "tau=1"]
    cli(*settings, "steps=4", to="whole")
    cli(*settings, "steps=2")
    cli("resume=run", "steps=4", to=None)
    resumed = npg.load_run("run")
    assert resumed.config["policy"]["net"][key] == value
    assert torch.equal(resumed.log_pi, npg.load_run("whole").log_pi)


def test_a_primary_config_with_nested_targets(cli):
    write("my_nets.py", NETS)
    write(
        "mine/study.yaml",
        """
defaults: [config, {override mdp: two_state}, {override policy: module}, _self_]
steps: 2
policy:
  net:
    _target_: my_nets.Bent
    layers:
      - {_target_: torch.nn.Linear, _args_: [2, 5]}
      - {_target_: torch.nn.Tanh}
    make_last: {_target_: torch.nn.Linear, _partial_: true, in_features: 5}
""",
    )
    cli("--config-dir", "mine", "--config-name", "study")
    policy = npg.load_policy("run")
    assert [tuple(p.shape) for p in policy.parameters()] == [(5, 2), (5,), (2, 5), (2,)]
    assert torch.equal(policy(), npg.load_run("run").log_pi)


def test_a_null_path_in_a_users_own_group(cli):
    write(
        "my_models.py",
        "import torchnpg\nmake = lambda path: {None: torchnpg.problems.bandit()}[path]",
    )
    write("mine/mdp/own.yaml", "_target_: my_models.make\npath: null\n")
    cli("--config-dir", "mine", "mdp=own", "steps=1")
    assert npg.load_run("run").config["mdp"]["path"] is None


def test_integer_features_reach_an_embedding(cli):
    np.save("ids.npy", np.array([1, 0]))
    net = ["policy.net._target_=torch.nn.Embedding", "+policy.net._args_=[2,2]"]
    cli("mdp=two_state", "policy=module", *net, "features=file", "features.path=ids.npy", "steps=2")
    policy = npg.load_policy("run")
    assert torch.allclose(policy(), policy.net.weight.double().flip(0).log_softmax(1))


def test_names_that_look_like_numbers(cli):
    write("m.csv", HEADER + "1.1,a,1.1,1,0\n1.10,a,1.10,1,1\n2,a,2,1,2\n")
    model = ["mdp=file", "mdp.path=m.csv", "mdp.gamma=0", "steps=0"]
    cli(*model, "mdp.start=[1.10]")
    cli("-m", *model, "mdp.start=1.10,2", "hydra.sweep.dir=sweep", to=None)
    folders = ["run", *sorted(Path("sweep").glob("[01]*"))]
    assert [npg.load_run(folder).metrics["value"][0] for folder in folders] == [1, 1, 2]


def test_the_home_folder_and_accents_in_paths(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for reward, name in enumerate(["café", "thé"]):
        write(f"home/{name}.csv", HEADER + f"s,a,s,1,{reward}\n")
    model = ["mdp=file", "mdp.gamma=0", "steps=0"]
    cli(*model, "mdp.path=~/thé.csv", to="~/run")
    cli("-m", *model, "mdp.path=home/café.csv,~/thé.csv", "hydra.sweep.dir=sweep", to=None)
    folders = ["~/run", *sorted(Path("sweep").glob("[01]*"))]
    assert [npg.load_run(folder).metrics["value"][0] for folder in folders] == [1, 0, 1]


def test_a_report_on_forced_seeds_in_a_read_only_sweep(cli, monkeypatch):
    cli("-m", "++seed=0,1", "mdp=bandit", "critic=noisy", "steps=1", "hydra.sweep.dir=s", to=None)

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:  # permissions would not stop root
        patch.setattr("os.replace", refuse)
        out = cli("report=s", to=None).out
    assert "return/unregularized" in out and "were not written" in out
    cli("report=s", to=None)
    assert [(row["settings"], row["seeds"]) for row in rows(Path("s/report.csv"))] == [("all", "2")]


@pytest.mark.parametrize("argument, cause", [("~algo", "group algo"), ("~log", "`log` section")])
def test_a_part_that_cannot_be_removed(cli, argument, cause):
    assert cause in cli(argument, pictures=True, code=1).err


@pytest.mark.parametrize("argument", ["--help", "tau=-1", "mdp=lake"])
def test_help_and_config_errors_do_not_import_torch(tmp_path, argument):
    command = [sys.executable, "-X", "importtime", "-m", "torchnpg", argument]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported and not {"torch", "numpy", "matplotlib"} & imported
    assert done.returncode == (argument != "--help")
