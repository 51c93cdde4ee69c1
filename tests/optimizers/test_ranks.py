"""`NaturalGradient` on two gloo ranks, against one process with the whole batch."""

import subprocess
import sys

import pytest
import torch
import two_ranks


def test_two_ranks_take_one_step_or_fail_together(tmp_path):
    """It is one test, since starting the ranks takes most of its time."""
    command = [sys.executable, two_ranks.__file__]
    ranks = [subprocess.Popen([*command, str(rank), tmp_path]) for rank in range(2)]
    try:
        assert [rank.wait(240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))

    for case in two_ranks.SETTINGS:
        theta, *figures = two_ranks.steps(case)
        assert first[case][0].equal(second[case][0]), case
        assert first[case][1:] == second[case][1:], case
        assert (first[case][0] - theta).abs().max() < 1e-8, case
        assert first[case][1:] == pytest.approx(figures, rel=1e-7), case
    assert first["backtracking"][3] > 0
    assert first["training pass"].equal(second["training pass"])
    assert (first["training pass"] - two_ranks.training_pass()).abs().max() < 1e-8

    for case, cause in two_ranks.FAILURES.items():
        for message, has_stayed, _ in (first[case], second[case]):
            assert cause in message, case
            assert has_stayed, case
        assert first[case][2].equal(second[case][2]), case
    assert "rank 1 failed" in first["line search"][0]

    assert "DTensors" in first["sharded"]
    assert "solver=kfac" in second["kfac"]
    assert "each steps alone" in first["alone"]
    assert first["meant"] == ""
    assert first["example"] > 0.6
