"""The five neighbouring papers, each against an answer that is reached by another route."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import rows
from scipy.optimize import minimize
from torchnpg.experiments import constraints, geometry, inverse, polytope, step_sizes

import torchnpg as npg

QUIET = {"progress": False}
MDP = npg.problems.garnet(5, 3, sparse=False)
P, R, RHO = (x.numpy() for x in (MDP.P, MDP.r, MDP.rho))


def iterated_q(pi, reward, P=P):
    """Q by summing the series, with no linear solve."""
    q = np.zeros_like(reward)
    for _ in range(400):
        q = reward + 0.9 * P @ (pi * q).sum(1)
    return q


@pytest.mark.parametrize("name", ["constant", "geometric", "adaptive"])
def test_each_step_size_gives_the_iterates_of_multiplicative_weights(name):
    best = max(
        (np.eye(3)[list(actions)] for actions in itertools.product(range(3), repeat=5)),
        key=lambda pi: (
            RHO @ np.linalg.solve(np.eye(5) - 0.9 * np.einsum("sa,sat->st", pi, P), (pi * R).sum(1))
        ),
    )
    visits = sum(
        RHO @ np.linalg.matrix_power(0.9 * np.einsum("sa,sat->st", best, P), t) for t in range(400)
    )
    mismatch = (visits / RHO).max()
    pi, values = np.full((5, 3), 1 / 3), []
    for k in range(7):
        q = iterated_q(pi, R)
        values.append(RHO @ (pi * q).sum(1))
        adaptive = -np.log(pi[range(5), q.argmax(1)].min()) / 0.9 ** (2 * k + 2)
        eta = {
            "constant": 2,
            "geometric": 2 * (mismatch / (mismatch - 1)) ** k,
            "adaptive": adaptive,
        }
        pi = pi * np.exp(eta[name] * (q - q.max()))
        pi /= pi.sum(1, keepdims=True)
    updates = {name: getattr(step_sizes, name), "takes eta": step_sizes.constant}
    study = npg.study(MDP, 6, tau=0, eta=2, update=updates, metrics=step_sizes.mismatch, **QUIET)
    np.testing.assert_allclose(study.metrics["value"][0, 0, 0, 0], values, atol=1e-10)


def test_log_linear_steps_in_a_linear_mdp_are_the_tables():
    mdp = npg.problems.linear(8, 3, 3)
    table = npg.study(
        mdp, 5, tau=0, eta=2, update=step_sizes.geometric, metrics=step_sizes.mismatch, **QUIET
    )
    values = step_sizes.log_linear(mdp, 2.0, 5)["value"]
    np.testing.assert_allclose(values, table.metrics["value"][0, 0, 0], atol=1e-10)


def test_steps_that_are_too_short_break_their_bound(cli, monkeypatch):
    def adaptive(log_pi):
        return log_pi

    monkeypatch.setattr(step_sizes, "adaptive", adaptive)
    small = ["experiment.models=2", "experiment.linear_models=1", "steps=15"]
    out = cli("experiment=step_sizes", *small, code=1).out
    assert [line.split()[2] for line in out.splitlines()[1:4]] == ["0", "0", "2"]


def test_the_tsallis_bandit_has_its_known_optimum():
    bandit = npg.problems.bandit([1, 0.5, -1])
    rule = geometry.TsallisDescent(bandit, 1.0, 1.0)
    for _ in range(60):
        rule.step()
    pi = rule.evaluate().pi[0]
    assert pi.tolist() == pytest.approx([0.75, 0.25, 0], abs=1e-12)
    assert pi @ bandit.r[0] - (pi @ pi - 1) / 2 == pytest.approx(1.0625)


def test_the_tsallis_optimum_solves_its_bellman_equation():
    q = geometry.tsallis_optimum(MDP, 0.5).numpy()
    simplex = {"bounds": [(0, 1)] * 3, "constraints": {"type": "eq", "fun": lambda p: p.sum() - 1}}
    v = [
        -minimize(
            lambda p, row: 0.25 * (p @ p - 1) - p @ row,
            np.ones(3) / 3,
            (row,),
            tol=1e-14,
            **simplex,
        ).fun
        for row in q
    ]
    np.testing.assert_allclose(q, R + 0.9 * P @ v, atol=1e-9)


def test_the_constrained_bandit_has_its_known_multiplier():
    bandit = npg.problems.bandit([1, 0])
    g = torch.tensor([[0.0, 1.0]])
    run = npg.train(constraints.PrimalDual(bandit, g, 0.5, 1.0, 0.8, 1.5), 50, **QUIET)
    assert run.metrics["rule/multiplier"][-1] == pytest.approx(1, abs=1e-8)
    assert run.metrics["value"][-1] == pytest.approx(0.5 + math.log(2), abs=1e-8)
    assert "VIOLATED" not in str(run)
    assert constraints.linear_program(bandit, g, 0.5) == pytest.approx((0.5, 1))


def test_the_linear_program_equals_its_dual():
    g = 1 - MDP.r
    optimum, multiplier = constraints.linear_program(MDP, g, 5.0)

    def dual(x):
        return (MDP.rho @ npg.solve(MDP.with_rewards(MDP.r + x * g), 0.0).v).item() - 5 * x

    assert dual(multiplier) == pytest.approx(optimum)
    assert min(dual(0.9 * multiplier), dual(1.1 * multiplier)) > optimum


def test_the_learned_reward_is_the_true_one_up_to_shaping():
    expert = inverse.occupancy(MDP, npg.solve(MDP, 0.5).log_pi)
    hidden = MDP.with_rewards(torch.zeros(5, 3))
    reward, curves = inverse.learn_reward(hidden, expert, 0.5, 0.05, 1000, 1e-6)
    shaping = (np.eye(5)[:, None] - 0.9 * P).reshape(15, 5)
    difference = (reward.numpy() - R).ravel()
    assert curves["occupancy_error"][-1] <= 1e-6
    assert abs(difference).max() > 0.1
    assert abs(difference - shaping @ np.linalg.lstsq(shaping, difference)[0]).max() < 1e-4


def test_the_polytopes_paths_end_where_they_should():
    P, r = polytope.MDP.P.numpy(), polytope.MDP.r.numpy()
    corners = [np.eye(2)[list(actions)] for actions in itertools.product(range(2), repeat=2)]
    best = np.max([(pi * iterated_q(pi, r, P)).sum(1) for pi in corners], 0)
    soft = np.zeros(2)
    for _ in range(400):
        q = r + 0.9 * P @ soft
        soft = 0.5 * np.log(np.exp(q / 0.5).sum(1))
    assert soft.mean() == pytest.approx(3.02171446)
    pi = np.exp((q - soft[:, None]) / 0.5)
    ends = {
        name: polytope.paths(update, 150)[:, -1].numpy()
        for name, update in polytope.updates(0.5, 0.1).items()
    }
    assert abs(ends["NPG"] - best).max() < 1e-3
    poor_corner = (corners[2] * iterated_q(corners[2], r, P)).sum(1)
    assert abs(ends["policy gradient"][0] - poor_corner).max() < 0.05 < (best - poor_corner).min()
    for name in ("regularized NPG", "soft policy iteration"):
        assert abs(ends[name] - (pi * iterated_q(pi, r, P)).sum(1)).max() < 1e-7


@pytest.mark.parametrize(
    "name, overrides",
    {
        "step_sizes": "steps=3 experiment.models=2 experiment.linear_models=1",
        "geometry": "steps=3 mdp=frozenlake",
        "constraints": "steps=3 mdp=chain",
        "inverse": "mdp=two_state experiment.tolerance=0.05",
        "polytope": "steps=3",
    }.items(),
)
def test_each_writes_its_figure_and_curves(cli, name, overrides):
    assert "warning" not in cli(f"experiment={name}", *overrides.split()).err
    assert Path(f"run/{name}.png").exists()
    assert list(Path("run").glob("*/**/events.*"))
    assert rows(Path(f"run/{name}.csv"))
