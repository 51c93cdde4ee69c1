import math

import mpmath
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, strategies as st
from oracles import (
    distance,
    flat_gradient,
    kernel,
    random_mdp,
    random_policy,
    seeds,
    value_iteration,
    values,
)

import torchnpg as npg
from torchnpg.values import resolvent

LARGE = {  # each is past the direct solver, and is finished by a different method
    "sweeps": npg.problems.garnet(300, 3, 5, 0.99),
    "dense sweeps": npg.problems.garnet(250, 3, 40, 0.99, sparse=False),
    "ragged rows": npg.from_gymnasium("Taxi", 0.9),
    "BiCGSTAB": npg.problems.gridworld(40, gamma=0.99),
    "LU": npg.problems.chain(400, 0.999),
}


@given(
    seeds,
    st.sampled_from([0, 0.5, 0.99]),
    st.sampled_from([0, 0.01, 1]),
    st.booleans(),
    st.booleans(),
)
def test_evaluation_against_a_dense_inverse(seed, gamma, tau, masked, sparse):
    mdp = random_mdp(seed, gamma=gamma, masked=masked, sparse=sparse)
    log_pi = random_policy(mdp, seed)()
    found, (v, q, d) = npg.evaluate(mdp, log_pi, tau), values(mdp, log_pi, tau)
    assert distance(found.v, v) < 1e-11 and distance(found.q, q, mdp.mask) < 1e-11
    assert distance(found.visitation, d) < 1e-13
    assert distance(found.advantage, q - tau * log_pi - v[:, None], mdp.mask) < 1e-11
    assert (log_pi.exp()[~mdp.mask] == 0).all() and (found.advantage[~mdp.mask] == 0).all()


@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.parametrize("mdp", LARGE.values(), ids=LARGE)
def test_large_models_and_their_derivatives(mdp, scale):
    policy = random_policy(mdp, scale=scale)
    found, expected = npg.evaluate(mdp, policy(), 0.1), values(mdp, policy(), 0.1)
    weights = torch.linspace(0, 1, mdp.n_states, dtype=torch.float64)
    for ours, theirs in [(found.v, expected[0]), (found.visitation, expected[2])]:
        assert distance(ours, theirs) < 1e-11 * (1 + theirs.abs().max())
        ours, theirs = (flat_gradient(weights @ x, [policy.theta]) for x in (ours, theirs))
        assert distance(ours, theirs) < 1e-9 * (1 + theirs.abs().max())


def test_second_derivatives_through_the_iterative_solver():
    mdp, policy = LARGE["sweeps"], random_policy(LARGE["sweeps"])
    products = []
    for v in (npg.evaluate(mdp, policy(), 0.1).v, values(mdp, policy(), 0.1)[0]):
        gradient = flat_gradient(mdp.rho @ v, [policy.theta], create_graph=True)
        products.append(flat_gradient(gradient @ mdp.r.view(-1), [policy.theta]))
    assert distance(*products) < 1e-11


def test_a_stalled_evaluation_says_so(monkeypatch):
    monkeypatch.setattr(resolvent.Resolvent, "_factorization", lambda self, b, reduction: 0 * b)
    with pytest.raises(npg.ConvergenceError, match="stalled"):
        npg.evaluate(LARGE["LU"], random_policy(LARGE["LU"])(), 0.1)


def test_evaluate_wants_log_probabilities():
    mdp = random_mdp(1, masked=True)
    good = npg.TabularPolicy(mdp)().detach()
    assert distance(npg.evaluate(mdp, good.float(), 1).v, npg.evaluate(mdp, good, 1).v) < 1e-6
    for log_pi, tau, message in [
        (good.exp(), 1, "masked"),
        (good + 1, 1, "sums to"),
        (good[1:], 1, "shape"),
        (good, -1, "tau"),
        (good * math.nan, 1, "log_pi"),
    ]:
        with pytest.raises(ValueError, match=message):
            npg.evaluate(mdp, log_pi, tau)


@given(
    seeds, st.sampled_from([0, 1e-4, 0.1, 10]), st.sampled_from([1e-1, 1e-4, 1e-10]), st.booleans()
)
def test_the_error_bound_is_true(seed, tau, tol, sparse):
    mdp = random_mdp(seed, gamma=0.8, masked=True, sparse=sparse)
    solution, v = npg.solve(mdp, tau, tol), value_iteration(mdp, tau, 200)
    assert distance(solution.v, v) <= solution.error_bound <= tol
    assert (
        distance(solution.q, mdp.r + mdp.gamma * kernel(mdp) @ v, mdp.mask) <= solution.error_bound
    )
    assert distance(npg.soft_bellman(mdp, solution.q, tau), solution.q, mdp.mask) <= 2 * tol


def test_rounding_is_inside_the_bound():
    """Against 50 digits, at a discount where float64 loses four."""
    mdp = random_mdp(3, 4, 2, gamma=0.9999)
    solution = npg.solve(mdp, 0, tol=None)
    with mpmath.workdps(50):
        states, best = range(4), solution.q.argmax(1)
        rows = [[mpmath.mpf(p) for p in row] for row in mdp.P[states, best].tolist()]
        chain = mpmath.matrix([[p / sum(row) for p in row] for row in rows])
        v = mpmath.lu_solve(
            mpmath.eye(4) - mdp.gamma * chain, mpmath.matrix(mdp.r[states, best].tolist())
        )
    v = [float(x) for x in v]
    assert distance(solution.v, v) <= solution.error_bound < 1e-10
    assert distance(npg.evaluate(mdp, solution.log_pi, 0).v, v) <= solution.error_bound


@pytest.mark.parametrize("tau", [0, 0.01])
@pytest.mark.parametrize("mdp", LARGE.values(), ids=LARGE)
def test_solve_on_large_models(mdp, tau):
    solution = npg.solve(mdp, tau, 1e-8)
    v, q, _ = values(mdp, solution.log_pi.clamp(min=-1e300), tau)
    assert distance(solution.v, v) < 1e-7
    q = q.masked_fill(~mdp.mask, -math.inf)
    assert distance(v, tau * (q / tau).logsumexp(1) if tau else q.amax(1)) < 1e-7


@pytest.mark.parametrize("tau", [0, 0.01])
def test_a_long_chain_takes_few_rounds(tau):
    """The first action leads away from the reward, so plain policy iteration needs S rounds."""
    S, gamma = 10_000, 0.9999
    target = np.clip(np.arange(S)[:, None] + [-1, 1], 0, S - 1).ravel()
    P = scipy.sparse.csr_array((np.ones(2 * S), target, np.arange(2 * S + 1)))
    solution = npg.solve(npg.MDP(P, np.arange(S) == S - 1, gamma), tau, 1e-6, max_iterations=100)
    excess = solution.v.numpy() - gamma ** np.arange(S)[::-1] / (1 - gamma)
    assert -1e-6 <= excess.min() <= excess.max() <= 1e-6 + tau * math.log(2) / (1 - gamma)


def test_solve_says_when_it_falls_short():
    mdp = npg.problems.gridworld()
    with pytest.warns(npg.ConvergenceWarning, match="float64"):
        assert not npg.solve(mdp, 0.1, tol=1e-18).converged
    with pytest.raises(npg.ConvergenceError, match="max_iterations"):
        npg.solve(mdp, 0.1, max_iterations=2)


def test_actions_that_tie_up_to_rounding_share_the_policy():
    assert npg.solve(npg.problems.gridworld(), 0, None).log_pi[0].exp().tolist() == [0, 0.5, 0.5, 0]


def test_torch_func_differentiates_a_sparse_model():
    mdp, theta = npg.problems.garnet(8, 3, 2, sparse=True), torch.arange(24.0).double().view(8, 3)

    def value(x):
        return npg.evaluate(mdp, (x / 9).log_softmax(1), 0.1).q.sum()

    expected = torch.autograd.functional.jacobian(value, theta)
    torch.testing.assert_close(torch.func.grad(value)(theta), expected)


def test_the_sparse_chain_of_rows_of_very_unequal_lengths():
    P = torch.eye(6, dtype=torch.float64).roll(1, 1)[:, None].repeat(1, 2, 1)
    P[0, 1] = P[3, 0] = 1 / 6
    pi = torch.tensor([[0.25, 0.75], [1.0, 0.0]], dtype=torch.float64).repeat(3, 1)
    mdp = npg.MDP(scipy.sparse.csr_array(P.reshape(12, 6).numpy()), torch.zeros(6, 2), 0.9)
    v = torch.arange(6.0, dtype=torch.float64).square()
    assert distance(mdp.transitions.chain(pi) @ v, torch.einsum("sa,sat,t->s", pi, P, v)) < 1e-14


@pytest.mark.parametrize("reference", [None, "uniform"])
def test_the_soft_reward_is_what_the_values_sum(reference):
    mdp = npg.problems.garnet(5, 3)
    evaluation = npg.evaluate(mdp, mdp.r.log_softmax(1), 0.3, reference=reference)
    later = torch.einsum("sa,sat,t->s", evaluation.pi, kernel(mdp), evaluation.v)
    assert distance(evaluation.soft_reward(), evaluation.v - mdp.gamma * later) < 1e-13
