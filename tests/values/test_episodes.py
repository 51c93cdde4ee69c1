"""γ = 1 and finite horizons, against textbook values and sums taken step by step."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.special import logsumexp

import torchnpg as npg
from torchnpg.mdp.episodes import end_components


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


def two_exits(gamma):
    return npg.MDP([[[0, 1], [0, 1]]] * 2, np.zeros((2, 2)), gamma, [1, 0])


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_horizon_pays_no_entropy_after_the_end_in_any_order(horizon, tmp_path):
    discounted = two_exits(0.9).with_horizon(horizon)
    before = npg.solve(discounted, 1).v
    discounted.save(tmp_path / "model.npz")
    loaded = npg.load_mdp(tmp_path / "model.npz", gamma=1)
    assert loaded.horizon == horizon
    for mdp in (two_exits(1).with_horizon(horizon), discounted.replace(gamma=1), loaded):
        assert npg.solve(mdp, 1).v[:2].tolist() == pytest.approx([math.log(2), 0])
        uniform = npg.TabularPolicy(mdp)()
        assert npg.evaluate(mdp, uniform, 1).value.item() == pytest.approx(math.log(2))
    assert npg.solve(loaded.replace(gamma=0.9), 1).v.allclose(before)


@pytest.mark.parametrize("gamma", [0.8, 1])
def test_a_final_value_starts_the_backward_recursion(gamma):
    mdp = npg.from_gymnasium("FrozenLake-v1", gamma)
    v = final = torch.linspace(-1, 2, mdp.n_states, dtype=torch.float64)
    P = mdp.P.to_dense().view(mdp.n_states, mdp.n_actions, -1)
    for _ in range(4):
        v = (mdp.r + gamma * P @ v).amax(1)
    assert npg.solve(mdp.with_horizon(4, final), 0).v[: mdp.n_states].allclose(v)
    with pytest.raises(ValueError, match="Change gamma before"):
        mdp.with_horizon(4, final).replace(gamma=0.5)


def with_a_trap(cost=1.0, rho=(1, 0, 0, 0)):
    """From the start, end the episode at a cost of 1, or risk falling into a trap."""
    start = [[0, 0, 0, 1], [0, 1, 0, 0]]
    brink = [[0, 0, 0.1, 0.9]] * 2
    P = [start, brink, [[0, 0, 1, 0]] * 2, [[0, 0, 0, 1]] * 2]
    return npg.MDP(P, [[-1, 0], [5, 5], [-cost, -cost], [0, 0]], 1, rho)


@pytest.mark.parametrize("tau", [0, 0.5])
def test_a_trap_that_can_be_avoided_is_worth_minus_infinity(tau):
    best = npg.solve(with_a_trap(), tau)
    assert best.v.tolist() == [-1, -math.inf, -math.inf, 0]
    assert best.log_pi[0].exp().tolist() == [1, 0]
    with pytest.raises(ValueError, match="without_traps"):
        npg.evaluate(with_a_trap(), best.log_pi, tau)
    shaped = npg.solve(with_a_trap(), tau, reference="uniform")
    assert shaped.v[0].item() == pytest.approx(-1 - tau * math.log(2))
    safe = with_a_trap().without_traps()
    assert npg.NPG(npg.TabularPolicy(safe), safe, tau, 1).evaluate().value == -1


def test_a_trap_that_pays_or_holds_the_start_is_refused():
    for mdp, tau in ((with_a_trap(cost=-1), 0), (with_a_trap(cost=0.1), 1)):
        with pytest.raises(ValueError, match="optimal value is infinite"):
            npg.solve(mdp, tau)
    with pytest.raises(ValueError, match="the start cannot avoid"):
        npg.solve(with_a_trap(rho=(0.5, 0.5, 0, 0)), 0)


def corridor(rooms, width):
    """Action 0 goes to the next room or back, and action 1 goes round within a room."""
    P = np.zeros((rooms * width + 1, 2, rooms * width + 1))
    for s in range(rooms * width):
        P[s, 0, min(s + width, rooms * width)] += 0.9
        P[s, 0, max(s - width, 0)] += 0.1
        P[s, 1, s // width * width + (s + 1) % width] = 1
    P[-1, :, -1] = 1
    return scipy.sparse.csr_array(P.reshape(-1, len(P)))


@pytest.mark.parametrize("width", [1, 3])
def test_a_corridor_takes_few_rounds_of_components(width, monkeypatch):
    rounds = []
    find = scipy.sparse.csgraph.connected_components
    monkeypatch.setattr(
        scipy.sparse.csgraph,
        "connected_components",
        lambda *a, **k: rounds.append(1) or find(*a, **k),
    )
    P = corridor(100, width)
    staying, _ = end_components(P, np.ones((P.shape[1], 2), bool))
    assert staying[:-1].tolist() == [[False, True]] * 100 * width
    assert len(rounds) <= 3


@pytest.mark.parametrize("seed", range(30))
def test_end_components_are_the_union_of_all_closed_connected_sets(seed):
    rng = np.random.default_rng(seed)
    P = rng.random((6, 2, 6)) < 0.12
    P[np.arange(6)[:, None], [0, 1], rng.integers(6, size=(6, 2))] = True
    expected = np.zeros((6, 2), bool)
    for number in range(1, 64):
        inside = (number >> np.arange(6)) % 2 == 1
        keeps = inside[:, None] & ~P[:, :, ~inside].any(2)
        moves = (P & keeps[..., None]).any(1)[inside][:, inside]
        if np.linalg.matrix_power(moves + np.eye(len(moves)), 6).all() and moves.any(1).all():
            expected |= keeps
    kernel = scipy.sparse.csr_array(P.reshape(12, 6) * 1.0)
    assert (end_components(kernel, np.ones((6, 2), bool))[0] == expected).all()


def test_a_state_that_can_rest_beside_a_trap_is_worth_0():
    P = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]
    assert npg.solve(npg.MDP(P, [[0, 3], [-1, -1]], 1, [1, 0]), 0).v.tolist() == [0, -math.inf]
