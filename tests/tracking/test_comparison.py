import shutil
import subprocess

import gymnasium
import numpy as np
import pytest
from oracles import rows
from scipy import stats
from toys import small

import torchnpg as npg
from torchnpg.tracking import statistics
from torchnpg.tracking.show.latex import escaped
from torchnpg.tracking.show.scores import Score, Table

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


def test_the_mean_and_its_interval_are_scipys():
    values = np.random.default_rng(0).exponential(size=13)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert statistics.centre(values, "mean") == pytest.approx(values.mean())
    assert statistics.interval(values, "mean") == pytest.approx(expected)
    assert statistics.centre(values, "iqm") == pytest.approx(stats.trim_mean(values, 0.25))


@pytest.mark.parametrize("statistic", ["mean", "iqm"])
@pytest.mark.parametrize("seeds", [2, 3, 5, 8, 20])
def test_the_interval_covers_the_truth_in_95_of_100_normal_samples(statistic, seeds):
    samples = np.random.default_rng(seeds).normal(3.0, 2.0, (20_000, seeds))
    low, high = statistics.interval(samples, statistic)
    assert 0.94 < ((low <= 3) & (high >= 3)).mean() < 0.965


def test_runs_that_are_pooled_under_one_seed_are_pointed_out():
    def started_at(logit, seed=0):
        logits = logit * np.eye(*LAKE.r.shape)
        return npg.train(
            npg.NPG(npg.TabularPolicy(LAKE, logits), LAKE, 0.01, 2.5, seed=seed), 1, **QUIET
        )

    runs = [started_at(0.0), started_at(1.0)]
    assert "same recorded settings and seed" in repr(npg.compare(runs))
    assert "same recorded" not in repr(npg.compare([runs[1], started_at(0.0, 1), runs[1]]))


def test_runs_of_different_lengths_are_compared_where_the_shortest_ends():
    long, short = run(0.01, steps=12), run(0.0, steps=3)
    tag = "return/unregularized"
    common = npg.compare({"long": [long], "short": [short]})
    assert common.scores["long"][tag].centre == long.metrics[tag][3]
    assert "from 3 to 12 steps, so they are compared after 3" in repr(common)
    ends = npg.compare({"long": [long], "short": [short]}, at="end")
    assert ends.scores["long"][tag].centre == long.metrics[tag][12]
    assert "unequal budgets" in repr(ends)
    assert npg.compare([long], at=2).scores["all"][tag].centre == long.metrics[tag][2]
    with pytest.raises(ValueError, match="past the end of a run of 3 steps"):
        npg.compare([long, short], at=4)
    pooled = npg.compare({"both": [long, short]}).plot().axes[0].lines[0]
    assert pooled.get_xdata()[-1] == 3


def test_sampled_runs_are_compared_at_equal_transitions():
    runs = {
        size: [npg.train(small("CartPole-v1", batch_size=size), steps, episodes=0, **QUIET)]
        for size, steps in ((64, 2), (128, 1))
    }
    assert "compared after" not in repr(npg.compare(runs))


def test_a_shared_objective_is_ranked_beside_the_return():
    greedy = npg.train(
        npg.NPG(npg.TabularPolicy(LAKE, npg.solve(LAKE, 1e-4).log_pi), LAKE, 0.05, 1e-6), 5, **QUIET
    )
    soft = npg.train(npg.NPG(npg.TabularPolicy(LAKE), LAKE, 0.05, 1.0), 5, **QUIET)
    comparison = npg.compare({"soft": [soft], "greedy": [greedy]})
    assert list(comparison.scores) == ["greedy", "soft"]
    assert comparison.objective_ranking == ("soft", "greedy")
    assert "the order is: soft; greedy" in repr(comparison)


def test_the_figure_suits_a_paper(two_taus):
    figure = npg.compare(two_taus).plot(["error/value", "entropy"])
    errors, entropy = figure.axes
    assert figure.get_figwidth() == 3.25
    assert errors.get_ylabel().startswith("$V^*")
    assert (errors.get_yscale(), entropy.get_yscale()) == ("log", "linear")
    assert [x.get_text() for x in figure.legends[0].get_texts()] == ["τ = 0.01", "τ = 0"]
    assert len({(x.get_linestyle(), x.get_marker()) for x in errors.lines}) == 2
    named = npg.compare(two_taus, names=["_soft", "$hard"]).plot()
    assert named.legends[0].get_texts()[0].get_text() == "_soft (τ = 0.01)"
    with pytest.raises(ValueError, match=r"one different name for each of: tau=0\.01; tau=0\.0"):
        npg.compare(two_taus, names=["one"])


def test_the_final_value_against_a_setting(two_taus):
    (line,) = npg.compare(two_taus).plot("value", against="tau").axes[0].lines
    assert line.get_xdata().tolist() == [0.0, 0.01]
    assert line.get_ydata().tolist() == [x.metrics["value"][-1] for x in reversed(two_taus)]
    with pytest.raises(ValueError, match="against must be a number"):
        npg.compare(two_taus).plot(against="policy")


def test_the_digits_of_a_column_are_aligned():
    scores = {"value": [Score(-12.5, -13.0, -12.0), Score(0.31234, 0.3, 0.32468)]}
    scores["error/q"] = [Score(1e-12, 0.0, 2e-12), Score(30.0, 29.0, 31.0)]
    table = Table(["a", "b"], {}, scores, "", is_symmetric=True)
    first, second = table.as_text().splitlines()[1:3]
    assert [i for i, x in enumerate(first) if x in ".±"] == [
        i for i, x in enumerate(second) if x in ".±"
    ]
    assert r"3.00{\times}10^{1\phantom{-}\phantom{0}}" in table.as_latex([])


NAMES = {"π₀": r"$\pi$${}_{0}$", "10⁻⁴": r"10${}^{-4}$", "Q̂": r"\^{Q}", "θ̄": r"$\bar{\theta}$"}


@pytest.mark.parametrize("name", NAMES)
def test_a_name_with_scripts_or_accents_becomes_latex(name):
    assert escaped(name) == NAMES[name]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_table_compiles_with_any_name(two_taus, tmp_path):
    every = "".join(map(chr, [*range(1, 0x500), *range(0x2000, 0x2300), 0x4E2D, 0x1F600]))
    with pytest.warns(UserWarning, match="LaTeX has no"):
        names = [*NAMES, *(every[i : i + 40] for i in range(0, len(every), 40))]
        table = npg.compare(dict.fromkeys(names, two_taus[:1])).latex()
    source = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source.replace("%", "\n%", 1))
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-600:]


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


@pytest.mark.parametrize(("at", "shown"), [(2, "0.2"), (4, "0.1"), (8, "0.05")])
def test_a_changed_tau_is_shown_as_it_was_where_the_runs_are_compared(at, shown):
    optimizer = npg.NPG(npg.TabularPolicy(LAKE), LAKE, 0.2, 0.1)

    def halve(optimizer, steps):
        if steps in (3, 6):
            optimizer.param_groups[0]["tau"] /= 2

    runs = {"halved": [npg.train(optimizer, 8, schedule=halve, **QUIET)], "fixed": [run(0.01)]}
    lines = repr(npg.compare(runs, at=at)).splitlines()
    assert next(x for x in lines if x.startswith("halved")).split()[1] == shown
