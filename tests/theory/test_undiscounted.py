"""The optimizers, the derivation and the claims at γ = 1."""

import numpy as np
import pytest
import torch

import torchnpg as npg
from torchnpg import theory

RATES = {"Theorem 1", "Theorem 2", "Theorem 3", "Theorem 4", "eq. (24)", "Lemma 8"}
PROBLEMS = {
    "gambler": lambda: (npg.problems.gambler(12), None),
    "cliff": lambda: (npg.from_gymnasium("CliffWalking", 1), None),
    "lake": lambda: (npg.from_gymnasium("FrozenLake-v1", 1), "uniform"),
    "horizon": lambda: (npg.problems.garnet(4, gamma=1).with_horizon(5), None),
}


def random_table(mdp):
    return npg.TabularPolicy(mdp, np.random.default_rng(0).standard_normal(mdp.mask.shape))


def traced(optimizer, steps):
    first = optimizer.evaluate()
    trace = theory.Trace(optimizer.mdp, [first], tau=first.tau, **optimizer.rule())
    for _ in range(steps):
        step = optimizer.step()
        trace.append(theory.Iterate(optimizer.evaluate(), q_hat=step.estimate.q))
    return trace


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_step_through_the_fisher_matrix_is_the_closed_form(problem):
    (mdp, reference), tau, eta = PROBLEMS[problem](), 0.1, 4.0
    policy = random_table(mdp)
    optimizer = npg.NPG(policy, mdp, tau, eta, reference=reference)
    counted = mdp.mask & mdp.reachable[:, None]
    for _ in range(4):
        before = optimizer.evaluate()
        step = optimizer.step()
        closed = (1 - eta * tau) * before.log_pi + eta * before.q  # a uniform π_ref cancels
        closed = closed.masked_fill(~mdp.mask, -torch.inf).log_softmax(1)[counted]
        assert (policy()[counted] - closed).abs().max() <= 1e-10 * max(1, closed.abs().max())
        assert all(report.holds for report in theory.certify(step).reports.values())


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_claims_that_survive_hold_and_the_rates_do_not_apply(problem):
    mdp, reference = PROBLEMS[problem]()
    options = {"mdp": mdp, "tau": 0.1, "reference": reference}
    held = set()
    for optimizer in (
        npg.NPG(random_table(mdp), eta=5, **options),
        npg.NPG(random_table(mdp), eta=10, **options),
        npg.NPG(random_table(mdp), eta=2, critic=npg.critics.Noisy(0.01, True), **options),
        npg.ConservativePolicyIteration(random_table(mdp), beta=0.5, **options),
    ):
        trace = traced(optimizer, 12)
        reports = theory.check_all(trace)
        reports.update(theory.check_later(trace))
        reports.assert_holds()
        assert all("gamma < 1" in reports[name].reason for name in RATES)
        held |= {name for name, report in reports.items() if report.holds}
    skipped = RATES | {"Proposition 1"} | ({"finite horizon"} if mdp.layers is None else set())
    assert held == reports.keys() - skipped
    assert "Not checked, because the paper's bound needs gamma < 1: Theorem 1 (linear" in (
        reports.summary()
    )


def test_a_wrong_step_is_caught_without_a_discount():
    mdp = npg.problems.garnet(4, gamma=1).with_horizon(5)
    optimizer = npg.NPG(random_table(mdp), mdp, 0.1, 9.99)
    iterates = [optimizer.evaluate()]
    for _ in range(5):
        optimizer.step()
        iterates.append(optimizer.evaluate())
    trace = theory.Trace(mdp, iterates, tau=0.1, eta=10)
    for claim in (theory.lemma_1, theory.lemma_6, theory.finite_termination):
        assert claim(trace).verdict == "violated"
    assert theory.check_all(trace).summary().startswith("VIOLATED: Lemma 1 (the improvement")
    policy = random_table(mdp)
    mean = npg.policy_gradient(mdp, policy, 0.1) / 5
    reason = theory.derivation(mdp, policy, 0.1, gradient=mean)["gradient"].reason
    assert "a mean over an episode's steps" in reason


@pytest.mark.parametrize("critic", [npg.critics.MonteCarlo(4000), npg.critics.Generative(4000)])
def test_sampled_critics_stop_at_the_end_of_an_episode(critic):
    P = [[[0.6, 0.4], [0.2, 0.8]], [[0, 1], [0, 1]]]  # the second state has two actions, but ended
    evaluation = npg.evaluate(npg.MDP(P, [[1, 0], [0, 0]], 1), np.log(np.full((2, 2), 0.5)), 0.5)
    estimate = critic(evaluation, torch.Generator().manual_seed(0))
    assert (estimate.q - evaluation.q).abs().max() < 0.06 and not estimate.q[1].any()


def test_lemma_6_allows_for_the_rounding_of_a_solve_over_all_states():
    mdp = npg.problems.gridworld()
    with pytest.warns(npg.TheoryWarning):
        optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, 1.0, 1.0, form="matrix_free")
    schedule = npg.Anneal(1.0, 0.1, 30, eta=1.0)
    for step in range(30):
        schedule(optimizer, step)
        theory.certify(optimizer.step(), step).reports.assert_holds()
