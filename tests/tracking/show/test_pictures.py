"""A picture that is drawn on an earlier one's axes keeps nothing of that one."""

from dataclasses import replace

import pytest
import torch

import torchnpg as npg
from torchnpg.tracking.learner import Snapshot
from torchnpg.tracking.show import plots, policy_plots


def drawn(picture, *inputs):
    """The file of the last input, after all the others were drawn on the same figure."""
    figure = None
    for given in inputs:
        figure = picture(given, figure)
        data = plots.png(figure, dpi=40)
    return data


@pytest.mark.parametrize("grid", [None, (2, 3, ((0, -1), (0, 1)))])
def test_the_policy(grid):
    first = Snapshot({}, log_pi=torch.full((6, 2), 0.5).log(), v=torch.arange(6.0), grid=grid)
    log_pi = torch.linspace(-3, 3, 12).reshape(6, 2).square().log_softmax(1)
    second = replace(first, log_pi=log_pi, v=-100 * first.v)
    alone = drawn(policy_plots.policy, second)
    assert drawn(policy_plots.policy, first, second) == alone != drawn(policy_plots.policy, first)


def test_the_spectrum():
    mdp = npg.problems.forest()
    wide, zero = npg.fisher(mdp, npg.TabularPolicy(mdp)).eigenvalues(), torch.zeros(6)
    narrow = torch.tensor([1e-20, 1e-21, 1e-25, 0.0, 0.0, 0.0])
    assert drawn(plots.spectrum, wide, zero, narrow) == drawn(plots.spectrum, narrow)
    assert drawn(plots.spectrum, wide, zero) == drawn(plots.spectrum, zero)


def test_a_figure_that_a_user_holds_is_left_alone(tmp_path):
    mdp = npg.problems.forest()
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, 0.1, 0.1)
    with npg.Recorder(optimizer, tmp_path) as recorder:
        recorder.record(optimizer.step())  # which draws, as the end of the run does
        held = recorder.learner.pictures()["policy"]
        before = plots.png(held, dpi=40)
        recorder.record(optimizer.step())
    assert plots.png(held, dpi=40) == before
