import gymnasium
import numpy as np
import pytest
from oracles import rows
from scipy import stats
from toys import small

import torchnpg as npg
from torchnpg.tracking import statistics

LAKE = npg.from_gymnasium("FrozenLake-v1", 0.95)
QUIET = {"pictures": False, "progress": False}


def run(tau, seed=0, steps=30, mdp=LAKE, **options):
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, tau, 2.5, seed=seed, **options)
    return npg.train(optimizer, steps, **QUIET)


@pytest.fixture(scope="module")
def two_taus():
    return [run(0.01), run(0.0)]


def test_runs_of_different_objectives_are_ranked_by_their_true_return(two_taus):
    comparison = npg.compare(two_taus)
    assert two_taus[0].metrics["value"][-1] > two_taus[1].metrics["value"][-1]
    assert comparison.tags == ("return/unregularized",) and list(comparison.scores) == [
        "tau=0.0",
        "tau=0.01",
    ]
    true_return = npg.evaluate(LAKE, two_taus[0].log_pi, 0.0).value.item()
    assert comparison.scores["tau=0.01"]["return/unregularized"].centre == pytest.approx(
        true_return
    )
    assert "too few seeds" in repr(comparison) and repr(comparison).split()[:3] == [
        "settings",
        "tau",
        "seeds",
    ]


def test_values_of_different_objectives_or_problems_are_not_ranked(two_taus):
    by_value = npg.compare(two_taus, tags="value")
    assert by_value.ranked_by is None and "value cannot rank them" in repr(by_value)
    references = {"none": run(0.01, steps=1), "uniform": run(0.01, steps=1, reference="uniform")}
    assert "error/value" not in npg.compare(references).tags
    problems = npg.compare({"lake": two_taus[0], "forest": run(0.01, mdp=npg.problems.forest())})
    assert problems.ranked_by is None and "different problems" in repr(problems)


@pytest.mark.parametrize(
    "name, function", [("mean", np.mean), ("iqm", lambda x: stats.trim_mean(x, 0.25))]
)
def test_the_statistics_and_their_intervals_are_scipys(name, function):
    values = np.random.default_rng(0).exponential(size=13)
    expected = stats.bootstrap((values,), function, method="percentile", rng=0, n_resamples=2000)
    assert statistics.centre(values, name) == pytest.approx(function(values))
    assert statistics.interval(values, name) == pytest.approx(
        expected.confidence_interval, abs=0.06
    )


def test_runs_that_are_pooled_under_one_seed_are_pointed_out():
    runs = [run(0.01, steps=steps) for steps in (1, 3)]
    assert "same recorded settings and seed" in repr(npg.compare(runs))
    assert "same recorded" not in repr(npg.compare([runs[1], run(0.01, 1, 3), runs[1]]))


def test_environments_from_functions_are_told_apart():
    def trained_at(g, seed):
        agent = small(lambda: gymnasium.make("Pendulum-v1", g=g, max_episode_steps=4), seed=seed)
        return npg.train(agent, 1, episodes=0, **QUIET)

    light, again, heavy = trained_at(1.0, 0), trained_at(1.0, 1), trained_at(20.0, 0)
    assert npg.compare({"a": [light], "b": [again]}).ranked_by == "episode/return"
    assert npg.compare({"a": [light], "b": [heavy]}).ranked_by is None


def test_the_files_and_the_escaping_of_names(tmp_path):
    runs = [run(0.01, seed, 2, critic=npg.critics.Noisy(0.1)) for seed in range(5)]
    comparison = npg.compare({r"[a_b] 50% & $x^2$ \ #{~}β≥": runs}, x="seconds", statistic="iqm")
    comparison.save(tmp_path)
    escaped = r"{[}a\_b{]} 50\% \& \$x\textasciicircum{}2\$ "
    escaped += r"\textbackslash{} \#\{\textasciitilde{}\}$\beta$$\geq$ & $5$"
    assert escaped in (tmp_path / "report.tex").read_text() and "too few" not in repr(comparison)
    assert (tmp_path / "report.pdf").read_bytes().startswith(b"%PDF")
    (row,) = rows(tmp_path / "report.csv")
    assert list(row)[:4] == ["settings", "seeds", "value mean", "value std"]
    assert float(row["error/value iqm low"]) < float(row["error/value iqm"])
    assert float(row["error/value mean"]) < float(row["error/value mean high"])


def test_the_x_axes(two_taus, tmp_path):
    for steps in (1, 3):
        sampled = npg.train(small("CartPole-v1"), steps, tmp_path, episodes=0, **QUIET)
    assert sampled.seconds[0] == 0 and (np.diff(sampled.seconds) > 0).all()
    for x, expected in {"transitions": [0, 64, 128, 192], "seconds": sampled.seconds}.items():
        assert np.array_equal(
            npg.compare([tmp_path], x=x).plot().axes[0].lines[0].get_xdata(), expected
        )
    with pytest.raises(ValueError, match="needs runs that sample"):
        npg.compare(two_taus, x="transitions")
    with pytest.raises(ValueError, match=r"not every run has the tags \['error/log_pi'\]"):
        npg.compare(two_taus, tags=["error/log_pi"])


def test_a_tag_that_looks_like_a_formula_is_text_in_the_header(tmp_path):
    for steps in (1, 2):
        optimizer = npg.NPG(npg.TabularPolicy(LAKE), LAKE, 0.01, 2.5)
        with npg.Recorder(optimizer, tmp_path, pictures=False) as recorder:
            recorder.record(optimizer.step(), {"=1+1": steps})
    assert "'=1+1" in rows(tmp_path / "metrics.csv")[0]
    assert recorder.run.metrics["=1+1"][1:].tolist() == [1, 2]


def test_runs_with_other_time_limits_or_settings_are_not_pooled():
    options = [
        {"max_episode_steps": 5},
        {"max_episode_steps": 9},
        {"max_episode_steps": 9, "seed_bits": 8},
    ]
    runs = [npg.train(small("CartPole-v1", **x), 1, episodes=0, **QUIET) for x in options]
    assert npg.compare(runs[:2]).ranked_by is None and len(npg.compare(runs[1:]).groups) == 2
