"""A study's results stay those of the code and the models that it was given."""

import numpy as np
import pytest

import torchnpg as npg

MDPS = [npg.problems.garnet(5, 2, seed=seed) for seed in range(3)]


def run(folder, sign=1, start=0, key="a"):
    def update(theta, advantage, beta, step):
        return theta + advantage * (1 + sign * (step >= start) * beta[:, None, None])

    options = {"beta": [0.0, 0.5], "metrics": lambda v: {key: v[:, 0]}, "progress": False}
    return npg.study(MDPS, 8, tau=0.1, update=update, folder=folder, **options)


def test_a_folder_refuses_a_function_that_was_edited(tmp_path):
    first = run(tmp_path)
    assert np.array_equal(run(tmp_path).metrics["value"], first.metrics["value"])
    for edit in ({"sign": -1}, {"start": 1}, {"key": "b"}):
        with pytest.raises(ValueError, match="another update"):
            run(tmp_path, **edit)


def test_a_run_repeats_after_its_model_was_edited_and_where_actions_tie():
    mdp = npg.problems.gridworld(4)
    critic = npg.critics.Noisy(0.1, worst_case=True)
    study = npg.study(mdp, 10, tau=0.1, critic=critic, progress=False)
    mdp.r.mul_(2)
    assert np.allclose(study.repeat(0).metrics["value"], study.metrics["value"][0, 0, 0], 0, 1e-9)


def test_a_sweep_shows_a_point_whose_error_is_rounding():
    study = npg.study(MDPS, 30, tau=0.1, fraction=[0.01, 0.03, 1.0], progress=False)
    (ax,) = study.plot(against="fraction").axes
    assert ax.get_ylim()[0] <= ax.lines[0].get_ydata()[-1] < 1e-13
