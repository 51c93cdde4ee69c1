"""γ = 1 and finite horizons, against textbook values and sums taken step by step."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.special import logsumexp

import torchnpg as npg


def small_grid():
    """Sutton and Barto's 4×4 grid. Its two terminal corners keep all four actions."""
    P = npg.problems.gridworld(4, slip=0).P.to_dense().view(16, 4, 16).clone()
    r = -torch.ones(16, 4)
    for corner in (0, 15):
        P[corner], r[corner] = torch.eye(16)[corner], 0
    return npg.MDP(P, r, 1)


def leaky(n_states, seed=0, leak=0.1):
    """A Garnet whose every step ends the episode with probability `leak`."""
    garnet = npg.problems.garnet(n_states, 3, seed=seed)
    P = scipy.sparse.csr_array(garnet.P.to_dense().numpy())
    P = scipy.sparse.block_array(
        [[(1 - leak) * P, np.full((3 * n_states, 1), leak)], [None, np.ones((3, 1))]]
    )
    rho = np.append(garnet.rho, 0)
    return garnet.replace(gamma=1 - leak), npg.MDP(P, np.vstack([garnet.r, [0, 0, 0]]), 1, rho)


def loop(stay_reward, exit_reward):
    return npg.MDP(
        [[[1, 0], [0, 1]], [[0, 1], [0, 1]]],
        [[stay_reward, exit_reward], [0, 0]],
        1,
        rho=[1, 0],
        state_names=["hall", "out"],
    )


def test_textbook_values_without_a_discount():
    lake = npg.from_gymnasium("FrozenLake-v1", 1)
    best = npg.solve(lake, 0)
    assert abs(best.v[0] - 14 / 17) <= best.error_bound < 1e-10
    assert npg.evaluate(lake, best.log_pi, 0).value.item() == pytest.approx(14 / 17, abs=1e-12)
    cliff = npg.from_gymnasium("CliffWalking", 1)
    assert (cliff.rho @ npg.solve(cliff, 0).v).item() == pytest.approx(-13, abs=1e-12)
    gambler = npg.solve(npg.problems.gambler(), 0).v[[25, 50, 75]]
    assert gambler.tolist() == pytest.approx([0.16, 0.4, 0.64], abs=1e-12)
    uniform = npg.evaluate(small_grid(), np.full((16, 4), math.log(0.25)), 0)
    assert uniform.v[:4].tolist() == pytest.approx([0, -14, -20, -22], abs=1e-12)
    assert uniform.visitation.sum().item() == pytest.approx(-uniform.value.item())


@pytest.mark.parametrize("n_states", [6, 1600])
def test_ending_by_chance_equals_a_discount(n_states):
    discounted, episodic = leaky(n_states)
    logits = torch.from_numpy(np.random.default_rng(0).standard_normal((n_states + 1, 3)))
    logits.requires_grad_()
    expected = npg.evaluate(discounted, logits[:-1].log_softmax(1), 0.3)
    actual = npg.evaluate(episodic, logits.log_softmax(1), 0.3)
    assert (actual.v[:-1] - expected.v).abs().max() < 1e-12
    assert actual.v[-1] == actual.visitation[-1] == 0 and not actual.advantage[-1].any()
    assert (actual.visitation[:-1] * 0.1 - expected.visitation).abs().max() < 1e-14
    gradients = [torch.autograd.grad(x.value, logits)[0] for x in (actual, expected)]
    assert (gradients[0] - gradients[1]).abs().max() < 1e-13
    for tau, reference in ((0, None), (0.3, None), (0.3, "uniform")):
        best = npg.solve(episodic, tau, reference=reference)
        other = npg.solve(discounted, tau, tol=None, reference=reference)
        assert (best.q[:-1] - other.q).abs().max() <= best.error_bound + other.error_bound < 1e-10


def test_values_and_visits_have_second_derivatives():
    _, mdp = leaky(3)
    logits = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3).requires_grad_()

    def both(x):
        evaluation = npg.evaluate(mdp, x.log_softmax(1), 0.2)
        return evaluation.value + evaluation.visitation[0]

    assert torch.autograd.gradcheck(both, logits) and torch.autograd.gradgradcheck(both, logits)


def test_a_loop_is_finite_only_while_it_costs_more_than_its_entropy():
    # V = τ log(exp((c + V)/τ) + 1), so V = −τ log(1 − exp(c/τ)).
    for cost in (-1, -1e-3):
        expected = -0.5 * math.log(1 - math.exp(cost / 0.5))
        assert npg.solve(loop(cost, 0), 0.5).v[0].item() == pytest.approx(expected, abs=1e-10)
    for stay_reward, tau in ((0, 0.5), (0, 1e-6), (1e-3, 0.5), (1e-3, 0)):
        with pytest.raises(ValueError, match=r"infinite.*state hall.*finite horizon"):
            npg.solve(loop(stay_reward, 1), tau)
    assert npg.solve(loop(0, 1), 0.5, reference="uniform").v[0].item() == pytest.approx(1)
    assert npg.solve(loop(0, -1), 0).v[0] == 0 and npg.solve(loop(0, 1), 0).v[0] == 1
    with pytest.raises(ValueError, match=r"loop through state [0-3] .*reference=uniform"):
        npg.solve(npg.from_gymnasium("FrozenLake-v1", 1), 0.01)


def test_the_threshold_of_an_infinite_optimum_is_the_spectral_one():
    """With deterministic moves, exp(V/τ) solves a linear system in M = Σ_a exp(r/τ)·P."""
    mdp = small_grid()
    moves = mdp.P.sum(1)[1:15].numpy()
    critical = 1 / math.log(max(abs(np.linalg.eigvals(moves[:, 1:15]))))
    M = moves * math.exp(-1 / (tau := 0.999 * critical))
    z = np.linalg.solve(np.eye(14) - M[:, 1:15], M[:, 0] + M[:, 15])
    assert npg.solve(mdp, tau, tol=1e-9).v[1:15].tolist() == pytest.approx(tau * np.log(z), 1e-9)
    with pytest.raises(ValueError, match="infinite"):
        npg.solve(mdp, 1.001 * critical)


def test_a_policy_that_does_not_end_is_told():
    stay = [[0, -math.inf], [0, -math.inf]]
    with pytest.raises(ValueError, match=r"never leaves a loop through state hall.*infinite"):
        npg.evaluate(loop(-1, 0), stay, 0)
    idle = npg.evaluate(loop(0, 1), stay, 0)
    assert idle.value == 0
    with pytest.raises(ValueError, match="visits is infinite"):
        idle.visitation  # noqa: B018
    with pytest.raises(ValueError, match=r"state hall for more than 1e\+12 steps"):
        npg.evaluate(loop(-1, 0), [[0, -50], [0, -math.inf]], 0)
    with pytest.raises(ValueError, match="no policy can end the episode"):
        npg.solve(npg.problems.garnet(gamma=1), 0.1)


@pytest.mark.parametrize(("gamma", "tau"), [(1, 0), (1, 0.2), (0.8, 0.2)])
def test_a_finite_horizon_is_solved_in_one_backward_pass(gamma, tau):
    base = npg.problems.garnet(5, 3, gamma=gamma, sparse=False)
    v = np.zeros(5)
    for _ in range(7):
        q = base.r.numpy() + gamma * base.P.numpy() @ v
        v = tau * logsumexp(q / tau, 1) if tau else q.max(1)
    mdp = base.with_horizon(7)
    best = npg.solve(mdp, tau)
    assert best.iterations == 1 and best.v[:5].tolist() == pytest.approx(v, abs=1e-13)
    assert npg.evaluate(mdp, best.log_pi, tau).value.item() == pytest.approx(v.mean(), abs=1e-13)
    assert mdp.state_names[7] == "2 at t=1"


def test_an_episode_that_ends_before_the_horizon_earns_no_more_entropy():
    long = npg.solve(small_grid().with_horizon(150), 0.3).v[:16]
    assert (long - npg.solve(small_grid(), 0.3).v).abs().max() < 1e-12


def test_an_undiscounted_model_survives_a_file(tmp_path):
    small_grid().save(tmp_path / "grid.npz")
    assert npg.solve(npg.load_mdp(tmp_path / "grid.npz"), 0).v[:4].tolist() == [0, -1, -2, -3]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_input_checks_take_their_tolerance_from_the_dtype(dtype):
    thirds = torch.full((3, 3, 3), 1 / 3, dtype=dtype)
    mdp = npg.MDP(thirds, [1, 1, 1], 0.5, rho=thirds[0, 0])
    log_pi = thirds[0].log()
    assert npg.evaluate(mdp, log_pi, 1, reference=log_pi).value.item() == pytest.approx(2)
    assert npg.from_mdptoolbox(thirds, [1, 1, 1], 0.5).P.sum().item() == pytest.approx(9)
    for wrong in (thirds.double(), 1.1 * thirds):
        with pytest.raises(ValueError, match="sum to"):
            npg.MDP(wrong, [1, 1, 1], 0.5)
