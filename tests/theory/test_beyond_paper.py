"""The local rate, the price of τ, and annealing."""

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from oracles import random_mdp, random_policy, seeds, value_iteration, values

import torchnpg as npg
from torchnpg import theory


def iterates(mdp, tau, eta, steps, seed=0):
    optimizer = npg.ClosedFormNPG(random_policy(mdp, seed), mdp, tau, eta)
    found = [optimizer.evaluate()]
    for _ in range(steps):
        optimizer.step()
        found.append(optimizer.evaluate())
    return found


@given(seeds, st.floats(0.05, 1), st.floats(0.05, 2))
def test_the_local_rate_holds(seed, fraction, tau):
    mdp, eta = random_mdp(seed, masked=True), fraction * 0.1 / tau
    trace = theory.Trace(mdp, iterates(mdp, tau, eta, 25, seed), tau=tau, eta=eta)
    assert theory.local_rate(trace).holds


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_rate_that_is_one_percent_off_is_caught(factor):
    mdp = random_mdp(0)
    trace = theory.Trace(mdp, iterates(mdp, 0.1, 0.5 * factor, 20), tau=0.1, eta=0.5)
    assert theory.local_rate(trace).verdict == "violated"
    assert "local rate" in theory.check_later(trace) and "local rate" not in theory.check_all(trace)


def test_a_run_measures_the_predicted_rates():
    mdp = npg.problems.garnet()
    run = npg.train(npg.NPG(npg.TabularPolicy(mdp), mdp, 0.1, 0.3), 30, progress=False)
    assert run.metrics["rate/value"][22] == pytest.approx(0.49, abs=1e-3)
    assert run.metrics["rate/log_pi"][30] == pytest.approx(0.7, abs=1e-4)
    assert run.metrics["rate/value_predicted"][1:] == pytest.approx(0.49)
    since = run.summary["local_rate"]["since"]
    rates = run.metrics["rate/value"]
    near = (rates > 0.49**1.05) & (rates < 0.49**0.95) & (run.metrics["error/log_pi"] < 1)
    assert near[since] and not near[since - 1]


def test_the_loss_of_a_bandit_keeps_its_digits():
    bandit = npg.problems.bandit([1, 0.75])
    assert npg.action_gap(bandit) == pytest.approx(0.25)
    for tau in (1, 0.01, 0.001):
        exact = 0.25 / (1 + math.exp(0.25 / tau))
        assert npg.regularization_loss(bandit, tau) == pytest.approx(exact, rel=1e-9, abs=0)
    exact = 0.25 / math.log(0.25 / 1e-3 - 1)
    assert 0.999 * exact <= npg.largest_tau(bandit, 1e-3) <= exact
    assert npg.largest_tau(bandit, 0.2) == math.inf


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_tau_is_affordable_and_no_larger_one_is(seed):
    mdp = random_mdp(seed, masked=True)
    tau, best = npg.largest_tau(mdp, 0.01), value_iteration(mdp, 0, 400)

    def loss(tau):
        return (best - values(mdp, npg.solve(mdp, tau).log_pi, 0)[0]).max().item()

    assert loss(tau) <= 0.01 < loss(1.002 * tau) and tau > npg.tau_for_epsilon(mdp, 0.01)
    assert npg.regularization_loss(mdp, tau) == pytest.approx(loss(tau), rel=1e-7)


def test_annealing_from_python():
    mdp, schedule = random_mdp(0), npg.Anneal(1.0, 0.01, 4, eta=0.05)
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, 1.0, 0.05)
    run = npg.train(optimizer, 45, schedule=schedule, progress=False)
    assert (optimizer.tau, optimizer.eta) == pytest.approx((0.01, 5))
    assert run.summary["converged"] and "VIOLATED" not in repr(run)
    np.testing.assert_allclose(run.log_pi, npg.solve(mdp, 0.01).log_pi, atol=1e-7)
