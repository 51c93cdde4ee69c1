import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import distance, logged, rows, values
from PIL import Image

import torchnpg as npg

ROOT = Path(__file__).parents[2]
HEADER = "state,action,next_state,probability,reward\n"


def test_the_installed_command_with_no_arguments(executable, tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}}
    done = subprocess.run([executable], **options, capture_output=True, text=True, check=True)
    assert re.findall(r"torchnpg\.(functional|sampling)\n", done.stderr) == ["functional"]
    assert "100/100" in done.stderr and "steps, converged" in done.stdout
    folder = tmp_path / re.fullmatch(r"tensorboard --logdir (\S+)", done.stdout.splitlines()[-1])[1]
    table = rows(folder / "metrics.csv")
    assert [row["step"] for row in table] == [str(step) for step in range(101)]
    for tag in table[0].keys() - {"step"}:  # TensorBoard has the same numbers, in float32
        expected = [(int(row["step"]), np.float32(row[tag])) for row in table if row[tag]]
        assert expected and [(step, x.simple_value) for step, x in logged(folder, tag)] == expected
    for tag in ("policy", "fisher/spectrum"):
        assert [step for step, _ in logged(folder, tag)] == [1, 10, 100]
    for tag in ("config/text_summary", "_hparams_/session_start_info", "custom_scalars__config__"):
        assert len(logged(folder, tag)) == 1
    assert Image.open(folder / "convergence.png").width > 1000
    assert not any(path.is_dir() for path in folder.iterdir() if path.name != ".hydra")


@pytest.mark.parametrize("name, env", [("frozenlake", "FrozenLake"), ("taxi", "Taxi")])
def test_the_main_job(cli, name, env):
    assert "unreachable states" in cli(f"mdp={name}").out
    run, mdp = npg.load_run("run"), npg.from_gymnasium(env, 0.95)
    assert distance(values(mdp, run.log_pi, 0.01)[0], npg.solve(mdp, 0.01).v, mdp.reachable) < 1e-9
    assert run.summary["converged"] and run.summary["largest_closed_form_gap"] < 1e-10
    assert run.summary["claims"]["Theorem 1"]["verdict"] == "holds"
    for key in ("q", "v", "log_pi"):
        assert (run.metrics[f"error/{key}"][1:] <= run.metrics[f"bound/{key}"][1:]).all()
    assert distance(run.metrics["lemma1/lhs"][1:], run.metrics["lemma1/rhs"][1:]) < 1e-11
    written = [float(row["probability"]) for row in rows(Path("run/policy.csv"))]
    assert distance(written, run.log_pi.exp()[mdp.mask]) < 1e-15
    assert run.versions["torch"] and run.config["eta"] == pytest.approx(2.5)


def test_metrics_against_their_definitions(cli):
    cli(
        "mdp=garnet",
        "policy=loglinear",
        "features=random",
        "features.n_features=3",
        "tau=0.1",
        "steps=1",
    )
    run, mdp = npg.load_run("run"), npg.problems.garnet()
    phi, best = npg.features.per_action(mdp, npg.features.random(mdp, 3)), npg.solve(mdp, 0.1, None)
    old, new = torch.full((20, 4), 0.25).double().log(), run.log_pi
    (v, q, d), (v1, q1, d1), d_star = (
        values(mdp, old, 0.1),
        values(mdp, new, 0.1),
        values(mdp, best.log_pi, 0.1)[2],
    )
    closed = npg.closed_form_update(old, q, tau=0.1, eta=0.5, gamma=0.9)
    scores, advantage = (
        (phi - phi.mean(1, keepdim=True)).flatten(0, 1),
        (q - 0.1 * old - v[:, None]).view(-1),
    )
    root = (d[:, None] * old.exp()).view(-1, 1).sqrt()
    misfit = (
        advantage
        - scores @ (torch.linalg.pinv(root * scores, rtol=1e-12) @ (root[:, 0] * advantage))
    ) ** 2
    error, spectrum = 0.2 * (new - closed), torch.linalg.svdvals(root * scores) ** 2

    def kl(p, q):
        return (p.exp() * (p - q)).sum(1)

    expected = {
        "value": mdp.rho @ v1,
        "entropy": -d1 @ (new.exp() * new).sum(1),
        "error/value": mdp.rho @ (best.v - v1),
        "error/q": distance(best.q, q1),
        "error/v": distance(best.v, v1),
        "error/log_pi": distance(best.log_pi, new),
        "kl/to_optimal": d_star @ kl(best.log_pi, new),
        "kl/step": d @ kl(old, new),
        "kl/to_closed_form": d @ kl(new, closed),
        "fisher/closed_form_gap": distance(new, closed),
        "fisher/rank": 9,
        "fisher/condition": spectrum[0] / spectrum[8],
        "approx/compatible_error": root[:, 0] ** 2 @ misfit,
        "approx/transfer_error": (d_star[:, None] * best.log_pi.exp()).view(-1) @ misfit,
        "approx/mismatch": (d_star / d1).max(),
        "approx/effective_delta": (error.amax(1) - error.amin(1)).max() / 2,
        "bound/bellman": distance(npg.soft_bellman(mdp, q1, 0.1), q1) / 0.1,
    }
    assert {tag: run.metrics[tag][1] for tag in expected} == pytest.approx(
        {k: float(x) for k, x in expected.items()}, rel=1e-9
    )


def options(group):
    return [f"{group}={path.stem}" for path in sorted((ROOT / "conf" / group).glob("*.yaml"))]


NEEDS = {
    "mdp=file": f"mdp.path={ROOT}/docs/examples/machine.csv mdp.gamma=0.9",
    "mdp=gymnasium": "mdp.env=FrozenLake +mdp.is_slippery=false",
    "policy=transformer": "mdp=tokens",
    "features=own": "mdp=linear",
    "features=file": "features.path=x.npy",
    "policy=module": "policy.net._target_=small_cnn.SmallCNN features=image",
}


@pytest.mark.parametrize(
    "option",
    [o for group in ("mdp", "algo", "critic", "policy", "features") for o in options(group)],
)
def test_every_option_runs_and_improves(cli, option):
    np.save("x.npy", np.random.default_rng(0).normal(size=(64, 3)))
    shutil.copy(ROOT / "docs/examples/small_cnn.py", ".")
    extra = ["policy=loglinear", "max_kl=0.1"] if option.startswith("features") else []
    cli(option, *NEEDS.get(option, "").split(), *extra, "steps=3")
    run = npg.load_run("run")
    assert run.metrics["value"][3] > run.metrics["value"][0]
    assert "violated" not in {claim["verdict"] for claim in run.summary["claims"].values()}
    documented = (ROOT / "docs/metrics.md").read_text(encoding="utf-8")
    assert [tag for tag in run.metrics if f"`{tag}`" not in documented] == []


@pytest.mark.parametrize("settings", ["tau=1e-4", "tau=10 mdp.gamma=0.999", "mdp.gamma=0"])
def test_the_default_eta_is_admissible(cli, settings):
    assert "warning" not in cli(*settings.split(), "steps=2").err
    assert npg.load_run("run").summary["claims"]["Theorem 1"]["verdict"] == "holds"


@pytest.mark.filterwarnings("default::torchnpg.TheoryWarning")
def test_a_large_eta_runs_with_a_warning(cli):
    assert "warning: eta = 6 is above" in cli("eta=6", "steps=2").err
    assert "bound/q" not in npg.load_run("run").metrics


def test_a_target_epsilon(cli):
    assert "within epsilon" in cli("mdp=frozenlake", "epsilon=1e-4").out
    run = npg.load_run("run")
    assert run.metrics["error/unregularized"][-2] > 1e-4 >= run.summary["target"]["gap"]
    assert run.config["tau"] == pytest.approx(0.05 * 1e-4 / (4 * np.log(4)))


def test_short_solves_and_critics_are_reported(cli):
    out = cli(
        "policy=mlp",
        "algo.cg_iterations=2",
        "algo.form=matrix_free",
        "critic=generative",
        "steps=3",
    ).out
    assert "matrix-free" in out and "CG stopped short 3 times" in out
    metrics = npg.load_run("run").metrics
    assert metrics["critic/samples"][3] == 3 * 100 * 256 and (metrics["critic/delta"][1:] > 0).all()


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("tau=-1", "tau must be >= 0"),
        ("tau=nan", "finite"),
        ("eta=0", "eta must be > 0"),
        ("mdp.gamma=1.5", r"gamma must be in [0, 1]"),
        ("taus=1", "taus"),
        ("gamma=0.9", "mdp.gamma"),
        ("mdp=frozenlake mdp.is_slippery=no", "write false"),
        ("mdp=garnet mdp.sparse=no", "true or false"),
        ("experiment=inexact algo=unregularized", "leave algo out"),
        ("mdp.gama=0.5", "gama"),
        ("+mdp.size=3", "size"),
        ("steps=many", "many"),
        ("mdp=lake", "frozenlake"),
        ("mdp=file", "mdp.path"),
        ("mdp=file mdp.path=absent.csv", "absent.csv"),
        ("mdp=file mdp.path=bad.csv mdp.gamma=0.9", "line 2"),
        ("tau=0.1 epsilon=0.1", "not both"),
        ("algo=spi tau=0", "tau must be > 0"),
        ("algo=closed_form policy=mlp", "tabular"),
        ("features=random", "takes no features"),
        ("policy=mlp policy.width=1000 algo.form=explicit", "too large"),
        ("device=cuda:99", "not available"),
        ("resume=nowhere", "not a run's folder"),
    ],
)
def test_bad_input_gets_a_short_message(cli, arguments, cause):
    Path("bad.csv").write_text(HEADER + "a,b,a,0.5,1\n")
    err = cli(*arguments.split(), code=1).err
    assert cause in err.split("error: ", 1)[1] and "Traceback" not in err and len(err) < 800


@pytest.mark.parametrize("chdir", [False, True])
def test_names_stay_text_and_paths_stay_relative(cli, chdir):
    names = ["-1", "=1+1", "$\\frac{$", "<b>*x*</b>, 東京"]
    Path("my model (é).csv").write_text(
        HEADER + "".join(f'"{n}",@go,"{n}",1,1\n' for n in names), encoding="utf-8"
    )
    cli(
        "mdp=file",
        "mdp.path=my model (é).csv",
        "mdp.gamma=0.5",
        "steps=1",
        f"hydra.job.chdir={chdir}",
        pictures=True,
    )
    assert set(npg.load_run("run").state_names) == set(names)
    written = rows(Path("run/policy.csv"))
    assert {row["state"] for row in written} == {"-1", "'=1+1", *names[2:]} and written[0][
        "action"
    ] == "'@go"
    ((_, text),) = logged(Path("run"), "config/text_summary")
    assert all(line.startswith(b"    ") for line in text.tensor.string_val[0].splitlines())


def test_seeds_and_folders(cli):
    for seed in (0, 0, 1):
        cli("policy=mlp", "policy.width=4", "critic=noisy", "steps=2", f"seed={seed}", to=None)
    first, again, other = (
        path.read_text() for path in sorted(Path("outputs").glob("*/metrics.csv"))
    )
    assert first == again != other


def test_without_diagnostics_the_iterates_are_the_same(cli):
    cli("steps=5", to="on")
    cli("steps=5", "log.diagnostics=false", to="off", pictures=True)
    assert torch.equal(npg.load_run("on").log_pi, npg.load_run("off").log_pi)
    assert "claims" not in json.loads(Path("off/summary.json").read_text())


@pytest.mark.parametrize(
    "arguments, warning",
    [
        ("algo=pg max_kl=0.1", "only NPG has"),
        ("algo=spi eta=1", "eta is ignored"),
        ("experiment=solvers experiment.taus=1 policy=mlp", "ignores policy"),
        ("mdp=file mdp.path=model.npz", "['mu'] are ignored"),
    ],
)
def test_what_is_ignored_gets_a_warning(cli, arguments, warning):
    np.savez("model.npz", P=[[[1], [1]]], R=[[0, 1]], gamma=0.5, mu=[1])
    assert warning in cli(*arguments.split(), "steps=1").err


def test_a_start_state_is_taken_by_its_spelling(cli):
    Path("model.csv").write_text(HEADER + "1.1,a,1.1,1,0\n1.10,a,1.10,1,1\n")
    cli("mdp=file", "mdp.path=model.csv", "mdp.gamma=0", "mdp.start=1.10", "steps=0")
    assert npg.load_run("run").metrics["value"].tolist() == [1]
