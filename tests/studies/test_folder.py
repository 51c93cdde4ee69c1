"""A study's folder and figure, from Python and from the command."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from oracles import logged, rows

import torchnpg as npg
from torchnpg.studies import run as running

MODELS = [npg.problems.garnet(size, 3, seed=seed) for size in (4, 6) for seed in range(3)]
SETTINGS = {"tau": 0.1, "eta": [0.1, 0.5], "critic": npg.critics.Noisy(0.01), "seeds": 2}


def features(mdp, seed):
    return npg.features.per_action(mdp, npg.features.random(mdp, 2, seed))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return npg.study(MODELS, 5, **SETTINGS, features=features, folder=folder, progress=False)


def test_the_files_hold_each_run_and_each_settings_quartiles(stored):
    errors = stored.metrics["error/value"]
    assert [float(x["error/value"]) for x in rows(stored.folder / "runs.csv")] == errors[
        ..., -1
    ].ravel().tolist()
    low, median, high = np.quantile(errors[:, 0, 1], [0.25, 0.5, 0.75], axis=(0, 1))
    curve = [x for x in rows(stored.folder / "curves.csv") if x["settings"] == "η = 0.5"]
    assert [float(x["error/value median"]) for x in curve] == pytest.approx(median)

    def board(tag):
        return [x.simple_value for _, x in logged(stored.folder / "curves/1_eta=0.5", tag)]

    assert board("error/value") == pytest.approx(median, rel=1e-6)
    assert board("low/log10/error/value") == pytest.approx(np.log10(low), abs=1e-6)
    assert board("high/log10/error/value") == pytest.approx(np.log10(high), abs=1e-6)
    assert stored.plot().axes[0].lines[1].get_ydata() == pytest.approx(median)
    assert (stored.folder / "report.pdf").read_bytes().startswith(b"%PDF")


def test_the_final_error_against_a_setting_or_the_size(stored):
    finals = stored.metrics["error/value"][:, 0, :, :, -1]
    (line,) = stored.plot(against="eta").axes[0].lines
    assert line.get_ydata() == pytest.approx(np.median(finals, (0, 2)))
    by_size = stored.plot(against="states").axes[0].lines[0]
    assert by_size.get_xdata().tolist() == [4, 6]
    assert by_size.get_ydata()[1] == pytest.approx(np.median(finals[3:, 0]))


def test_any_run_is_repeated_alone_from_the_folder(stored):
    loaded = npg.load_study(stored.folder)
    assert repr(loaded) == repr(stored)
    for number in (2, 23):
        expected = stored.metrics["error/q"].reshape(24, -1)[number]
        np.testing.assert_allclose(loaded.repeat(number).metrics["error/q"], expected, atol=1e-10)
    with pytest.raises(ValueError, match="a number below 24"):
        loaded.repeat(24)


def test_a_folder_is_not_mixed_with_another_study(stored, tmp_path):
    arguments = SETTINGS | {"features": features, "folder": stored.folder, "progress": False}
    with pytest.raises(ValueError, match="with other inputs"):
        npg.study([x.with_rewards(-x.r) for x in MODELS], 5, **arguments)
    with pytest.raises(ValueError, match="with other steps"):
        npg.study(MODELS, 6, **arguments)
    npg.study(MODELS[0], 2, tau=0.1, update=lambda q: q, folder=tmp_path, progress=False)
    with pytest.raises(ValueError, match="another update or critic"):
        npg.study(MODELS[0], 2, tau=0.1, update=lambda q: 2 * q, folder=tmp_path, progress=False)
    with pytest.raises(ValueError, match="no folder holds code, so pass update="):
        npg.load_study(tmp_path).repeat(0)


def test_a_later_or_damaged_folder_is_refused(tmp_path):
    with pytest.raises(ValueError, match="holds no study"):
        npg.load_study(tmp_path)
    for text, message in {
        json.dumps({"format_version": 99}): "later format",
        "{": "damaged",
    }.items():
        (tmp_path / "study.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            npg.load_study(tmp_path)


def test_the_stored_sample_opens_and_repeats(tmp_path):
    zipfile.ZipFile(Path(__file__).parents[1] / "stored/study1.zip").extractall(tmp_path)
    study = npg.load_study(tmp_path)
    assert study.metrics["value"].shape == (2, 1, 2, 2, 4)
    np.testing.assert_allclose(
        study.repeat(7).metrics["value"], study.metrics["value"][1, 0, 1, 1], atol=1e-12
    )


SMALL = ["experiment=study", "experiment.models=2", "experiment.sizes=[4,5]", "steps=3"]


def test_an_interrupted_command_keeps_its_runs_and_resumes(cli, monkeypatch):
    batches = []

    def interrupted(grid, numbers, steps, advance):
        batches.append(numbers)
        if len(batches) == 2:
            raise KeyboardInterrupt
        return run_batch(grid, numbers, steps, advance)

    run_batch = running.run_batch
    monkeypatch.setattr(running, "run_batch", interrupted)
    assert "torchnpg resume=" in cli(*SMALL, code=130).err
    assert len(rows(Path("run/runs.csv"))) == 6
    assert "6 of 12 runs have not finished" in repr(npg.load_study("run"))
    assert "held in all 12 runs" in cli("resume=run", to=None).out
    assert list(map(len, batches)) == [6, 6, 6]  # Only the interrupted batch runs again.
    assert len(rows(Path("run/runs.csv"))) == 12


def test_the_commands_run_is_the_plain_commands(cli):
    shared = [
        "tau=0.2",
        "eta=0.1",
        "critic=noisy",
        "policy=loglinear",
        "features=random",
        "steps=3",
    ]
    cli("experiment=study", "experiment.models=2", "experiment.seeds=2", *shared)
    cli("mdp=garnet", "mdp.seed=1", "seed=1", *shared, to="alone")
    ours = npg.load_study("run").metrics["error/value"][1, 0, 0, 1]
    np.testing.assert_allclose(ours, npg.load_run("alone").metrics["error/value"], atol=1e-10)


def test_the_command_takes_a_users_update(cli):
    Path("own_step.py").write_text("def greedy(q, beta):\n    return beta[:, None, None] * q\n")
    updates = "experiment.updates=[npg,own_step.greedy]"
    out = cli(*SMALL, updates, "+experiment.settings.beta=10", "experiment.names=[π₀,Q̂]").out
    assert "Theorem 1 does not cover 4 runs" in out
    assert r"\^{Q} & $4$" in Path("run/report.tex").read_text()


@pytest.mark.parametrize(
    "override, message",
    [
        ("policy=mlp", "no damping or max_kl"),
        ("algo.solver=pinv", "as they are"),
        ("mdp=frozenlake experiment.models=3", "not random"),
        ("experiment.deltas=[0.1]", "needs critic=noisy"),
    ],
)
def test_the_command_refuses_what_a_study_cannot_do(cli, override, message):
    assert message in cli("experiment=study", *override.split(), code=1).err


def test_a_users_rule_and_ppo_fit_in_one_sweep(cli):
    Path("own_rules.py").write_text(
        "import torchnpg\n"
        "class Half(torchnpg.NPG):\n"
        "    def direction(self, F, target, damping):\n"
        "        return super().direction(F, target, damping).direction / 2\n"
    )
    sweep = ["-m", "algo=ppo,own_rules.Half", "mdp=two_state", "policy=mlp", "steps=2"]
    assert "ignored" not in cli(*sweep, "hydra.sweep.dir=sweep", to=None).err
    cli("report=sweep", to=None)
    table = Path("sweep/report.tex").read_text()
    assert "\nPPO & " in table
    assert "\nHalf & " in table
    assert npg.load_run(next(Path("sweep").glob("1_*"))).config["algo"]["max_kl"] == 0.02
