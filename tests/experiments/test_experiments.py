"""Each experiment, made small, with the finding that it is meant to show."""

import math
import operator
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from oracles import logged, rows
from PIL import Image
from torchnpg.experiments.benchmark import contest


@pytest.fixture
def experiment(cli):
    def run(name, *overrides):
        cli(f"experiment={name}", *overrides)
        assert Image.open(f"run/{name}.png").width > 600
        assert list(Path("run").glob("*/**/events.*"))
        data = defaultdict(lambda: defaultdict(list))
        for row in rows(Path(f"run/{name}.csv")):
            for key, value in row.items():
                if value:
                    data[row.get("series")][key].append(
                        float(value) if row.get("series", value) != value else value
                    )
        return data

    return run


def test_verify_applies_every_claim(experiment):
    table = experiment("verify", "steps=12")[None]
    held = {
        claim
        for claim, verdict in zip(table["claim"], table["verdict"], strict=True)
        if verdict == "holds"
    }
    assert held == set(table["claim"]) and len(held) == 5 + 18 + 4


def test_verify_fails_on_a_wrong_update(cli):
    Path("wrong_rule.py").write_text(
        "import torchnpg\n"
        "class Timid(torchnpg.ClosedFormNPG):\n"
        "    def update(self, evaluation, q, generator):\n"
        "        return super().update(evaluation, 0.9 * q, generator)\n"
        "    def rule(self):  # it says that it is exact NPG\n"
        "        return {'eta': self.eta}\n"
    )
    out = cli(
        "experiment=verify",
        "mdp=forest",
        "algo=closed_form",
        "algo._target_=wrong_rule.Timid",
        "steps=5",
        code=1,
    ).out
    assert any(line.startswith("Lemma 6") and "violated" in line for line in out.splitlines())


def test_bandit(experiment):
    data = experiment("bandit", "tau=1", "steps=100")
    assert (
        data["NPG tau=1/start 0"]["error/log_pi"][-1]
        < 1e-3
        < data["PG tau=1/start 0"]["error/log_pi"][-1]
    )


def test_rates(experiment):
    data = experiment("rates", "steps=10", "experiment.sizes=[10,300]")
    for name, series in data.items():
        measured, bound = ("iterations", "promised") if "states" in name else ("error/q", "bound/q")
        assert (np.array(series[measured][-len(series[bound]) :]) <= series[bound]).all()


def test_inexact(experiment):
    data = experiment(
        "inexact",
        "steps=24",
        "experiment.deltas=[0.001,0.01]",
        "experiment.samples=[2,16]",
        "mdp.gamma=0.5",
    )
    small, large = data["worst-case/floors"]["floor/log_pi"]
    assert large / small == pytest.approx(10, rel=0.1)
    assert data["Generative/floors"]["floor/q"][1] < data["Generative/floors"]["floor/q"][0]


def test_quadratic(experiment):
    series = experiment("quadratic", "experiment.starts=2")["start 0"]
    assert series["error/value"][4] < series["error/value"][3] ** 1.8 and series["bound/quadratic"]


def test_compare(experiment):
    data = experiment("compare", "steps=20")
    assert data["Chain/PG"]["error/value"][-1] > 1 and data["Chain/NPG"]["error/value"][-1] < 1e-9
    assert len(data) == 12


def test_solvers(experiment):
    data = experiment("solvers", "tau=0.001", "steps=5")
    worst = {
        name.split("/")[0]: max(series["fisher/closed_form_gap"]) for name, series in data.items()
    }
    assert worst.pop("torchnpg") < 1e-10 and min(worst.values()) > 1


def test_approximation(experiment):
    data = experiment(
        "approximation",
        "experiment.counts=[2,20]",
        "steps=20",
        "eta=0.5",
        "experiment.cases=[suffice]",
    )
    assert data["features=20"]["error/q"][-1] < 1e-6 < 0.1 < data["features=2"]["error/q"][-1]
    methods = [series for name, series in data.items() if name.startswith("suffice/")]
    assert len(methods) == 5 and all(x["error/value"][-1] < 1e-8 for x in methods)
    assert all(np.abs(x["budget/residual"]).max() < 1e-12 for x in methods)


def test_a_sample_of_combinations(cli):
    cli("experiment=combinations", "experiment.count=8")
    outcomes = [row["outcome"] for row in rows(Path("run/combinations.csv"))]
    assert len(outcomes) == 8 and outcomes.count("finished") >= 5


@pytest.mark.parametrize("error", [RuntimeError("singular"), ValueError("it went wrong")])
def test_a_combination_fails_on_a_crash_or_an_unhelpful_message(cli, monkeypatch, error):
    monkeypatch.setattr("torchnpg.Recorder.record", Mock(side_effect=error))
    assert str(error) in cli("experiment=combinations", "experiment.count=2", code=1).out


def test_neural(experiment):
    data = experiment(
        "neural",
        "mdp=frozenlake",
        "experiment.seeds=1",
        "experiment.adam_steps=30",
        "steps=30",
        "policy.width=16",
    )
    assert min(data, key=lambda name: data[name]["error/value"][-1]) == "NPG/seed=0"


def test_the_benchmark_checks_answers_before_it_gives_ratios(experiment, cli, monkeypatch):
    for slow in ("mdpsolver", "quantecon"):  # to start, if they are installed
        monkeypatch.setitem(sys.modules, slow, None)
    small = ["experiment.shrink=400", "experiment.repeats=1"]
    quick = "garnet,grid,dense,explicit,product,step,saturated,dual,adam,optimizer,table,release"
    experiment("benchmark", *small, f"experiment.only=[{quick}]")
    table = [list(row.values())[2:] for row in rows(Path("run/benchmark.csv"))]
    timed = [row for row in table if "not installed" not in row[-1]]
    assert len(table) == 26
    assert len(timed) >= 11
    for *figures, verdict in timed:
        ours, theirs, ratio, target = map(float, figures)
        assert ratio == pytest.approx(ours / theirs)
        assert verdict == ("met" if ratio <= target else "missed")
    monkeypatch.setattr(
        "torchnpg.experiments.benchmark.peers.double_backprop", lambda net, x, v: lambda: v
    )
    out = cli("experiment=benchmark", *small, "experiment.only=product", to="wrong", code=1).out
    assert "ANSWERS DIFFER" in out


@pytest.mark.parametrize("ours, verdict", [(0.9, "met"), (1.0, "met"), (1.1, "missed")])
def test_a_contests_verdict_follows_its_target(ours, verdict, monkeypatch):
    """The clock is a stand-in, which each side moves on by its own time."""
    times = []
    monkeypatch.setattr(contest, "time", SimpleNamespace(perf_counter=lambda: math.fsum(times)))
    peers = {"peer": lambda: partial(times.append, 2.0)}
    (row,) = contest.Contest("work", 0.5, partial(times.append, ours), peers, operator.eq).rows(3)
    assert row[4:] == [pytest.approx(ours / 2), 0.5, verdict]


@pytest.mark.parametrize("features, is_exact", [("one_hot", True), ("random", False)])
def test_derivation_for_a_log_linear_policy(experiment, features, is_exact):
    table = experiment("derivation", "mdp=garnet", "policy=loglinear", f"features={features}")[None]
    for pair in (("score . w", "A/(1-gamma)"), ("by eq. (15)", "by eq. (16)")):
        gap = abs(np.subtract(*(np.array(table[key], float) for key in pair))).max()
        assert gap < 1e-12 if is_exact else gap > 1e-3


def test_scale(cli):
    cli("experiment=scale", "experiment.only=chain", "experiment.states=5000")
    assert float(rows(Path("run/scale.csv"))[0]["measured"]) < 1e-6


def test_derivation(experiment):
    table = experiment("derivation", "mdp=frozenlake")[None]
    ours, closed = (np.array(table[key], float) for key in ("F^+ grad V", "their sum"))
    assert len(ours) == 12 and abs(ours - closed).max() < 1e-12 < abs(ours).min()
    assert len(logged(Path("run"), "derivation")) == 1


def test_audit(experiment):
    small = ["experiment.seeds=4", "experiment.batch_sizes=[1024,4096,16384]"]
    data = experiment("audit", "mdp=two_state", "mdp.gamma=0.5", "steps=0", *small)
    first, _, last = data["sampling alone"]["error"]
    assert len(data) == 9 and last < first / 2 and len(set(data["damping"]["error"])) == 1
    own, rounded, part = (
        np.array(data[name]["error"]) for name in ("undiscounted states", "float32", "subsampled F")
    )
    assert 0 < abs(rounded - own).max() < 1e-4 < abs(part - own).max()


def test_lqr(experiment):
    gaps = {name: x["error/value"][-1] for name, x in experiment("lqr", "steps=50").items()}
    assert gaps.pop("NPG") < 1e-9 and min(gaps.values()) > 1e-3


def test_losses(cli):
    keys = ["methods=[RLOO]", "trees=1", "group=2"]
    assert "exact NPG" in cli("experiment=losses", *(f"experiment.{x}" for x in keys)).out
    table = {row["kl"]: row for row in rows(Path("run/losses.csv"))}
    assert float(table["k1 in reward"]["gap"]) < 1e-9 < 0.01 < float(table["k3 in loss"]["gap"])
    assert list(Path("run").glob("RLOO/k3_in_loss/*/events.*"))


def test_language_model(experiment, tmp_path):
    from tokenizers import Tokenizer, models
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = ["The movie was", " good", " bad", " not", " very", "."]
    vocabulary = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}))
    PreTrainedTokenizerFast(tokenizer_object=vocabulary).save_pretrained(tmp_path / "tiny")
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 1, "initializer_range": 0.3}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = GPT2LMHeadModel(GPT2Config(vocab_size=6, bos_token_id=0, eos_token_id=0, **sizes))
    model.save_pretrained(tmp_path / "tiny")
    keys = ["model=tiny", "length=2", "trainable=mlp"]
    data = experiment("language_model", "tau=1", *(f"experiment.{x}" for x in keys))
    frontier, path = data["exact frontier"], data["tau=1"]
    kls, rewards = (frontier[key][::-1] for key in ("kl/to_reference", "return/unregularized"))
    best = np.interp(path["kl/to_reference"][-1], kls, rewards)
    assert path["error/value"][-1] < 1e-4
    assert path["return/unregularized"][-1] == pytest.approx(best, abs=1e-3)


def test_choice(cli):
    grid = ["states=[10]", "actions=[2,30]", "widths=[8]", "dampings=[0.01]", "repeats=1"]
    cli("experiment=choice", *(f"experiment.{x}" for x in grid))
    table = rows(Path("run/choice.csv"))
    assert [row["actions"] for row in table] == ["2", "30"] and table[0]["auto"] == "dual"
    assert all(0 < float(row["ratio"]) < np.inf for row in table)


def test_frontier(experiment):
    data = experiment("frontier", "mdp=two_state", "experiment.taus=[3,1]", "steps=30")
    exact = data["exact frontier"]
    assert (np.diff(exact["kl/to_reference"]) < 0).all()
    assert (np.diff(exact["return/unregularized"]) < 0).all()
    assert np.abs(data["neural"]["error/value"]).max() < 1e-6


def test_bias(cli):
    out = cli("experiment=bias", "experiment.epsilons=[0.3]").out
    table = rows(Path("run/bias.csv"))
    prices = [(float(row["loss"]), float(row["bound"])) for row in table if row["loss"]]
    assert all(loss <= bound for loss, bound in prices) and prices[0][0] < 1e-9 * prices[0][1]
    solved = {row["series"]: int(row["solved"]) for row in table if row["solved"]}
    assert solved["one η/eq. (25)"] > 10 * solved["one η/largest"]
    assert "Annealing did not help" in out


def test_rollouts(experiment):
    data = experiment("rollouts", "experiment.seeds=1", "env_steps=5000", "experiment.trpo_steps=0")
    returns = data["torchnpg/run 0"]["episode/return"]
    assert returns[-1] > 1.5 * returns[0]


def test_ppo_runs_beside_stable_baselines3(cli):
    small = ["env.batch_size=128", "env.critic_updates=2", "algo.epochs=1"]
    with torch.random.fork_rng():
        out = cli("experiment=ppo", "experiment.seeds=1", "env_steps=256", *small).out
    assert "of that of SB3's PPO" in out


def test_methods_ends_with_a_figure_and_a_table(cli):
    out = cli("experiment=methods", "experiment.seeds=2", "steps=6").out
    returns = {row["settings"].split(",")[0]: row for row in rows(Path("run/report.csv"))}
    natural, plain = (
        returns[x]["return/unregularized mean"] for x in ("unregularized NPG", "policy gradient")
    )
    assert len(returns) == 4 and float(natural) > float(plain) and "too few seeds" in out
    assert Path("run/report.pdf").exists() and "tabular" in Path("run/report.tex").read_text()


def test_methods_tunes_each_step_size(cli, monkeypatch):
    monkeypatch.setattr("torchnpg.experiments.methods._TUNING_SEEDS", (1000,))
    out = cli("experiment=methods", "experiment.seeds=1", "experiment.etas=null", "steps=1").out
    assert "policy gradient, η = 30" in out  # One step is best when it is the longest.


def test_fishers(experiment):
    data = experiment(
        "fishers", "mdp=frozenlake", "experiment.seeds=1", "experiment.dampings=[1e-7]", "steps=2"
    )
    cosines = {name: series["audit/cosine"][0] for name, series in data.items()}
    assert cosines.pop("exact F") > 0.99 > max(cosines.values()) and len(cosines) == 4
