import copy
import math
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
import scipy.sparse
import torch
from oracles import distance, kernel, random_mdp

import torchnpg as npg

P = np.array([[[0.25, 0.75], [1, 0], [0, 1]], [[0.5, 0.5], [0, 1], [1, 0]]])
R = np.arange(6.0).reshape(2, 3)


def flat(P):
    return scipy.sparse.csr_array(P.reshape(-1, P.shape[-1]))


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        torch.tensor,
        flat,
        lambda P: scipy.sparse.coo_matrix(flat(P)),
        lambda P: torch.tensor(P).view(6, 2).to_sparse(),
    ],
)
def test_every_input_form_gives_the_same_model(form):
    mdp = npg.MDP(form(P), R, 0.9)
    assert distance(kernel(mdp), P) == 0
    assert (mdp.n_states, mdp.n_actions, mdp.r.dtype) == (2, 3, torch.float64)
    assert mdp.rho.tolist() == [0.5, 0.5]
    assert distance(kernel(copy.deepcopy(mdp)), P) == 0


@pytest.mark.parametrize("third", [np.float32(1 / 3), 0.333333])
@pytest.mark.parametrize("form", [np.array, flat])
def test_rounded_rows_are_renormalised(third, form):
    mdp = npg.MDP(form(np.full((3, 1, 3), third)), [0, 0, 1], 0.5)
    assert distance(kernel(mdp), np.full((3, 1, 3), 1 / 3)) < 1e-15


@pytest.mark.parametrize("form", [np.array, flat])
@pytest.mark.parametrize(
    "row, message",
    [
        ([0.45, 0.9, 0.45], "state 1, action b sum to 1.8"),
        ([1.5, -0.5, 0], "state 1, action b: -0.5"),
        ([math.nan, 1, 0], "NaN"),
        ([0, 0, 0], "mask"),
    ],
)
def test_a_bad_row_is_named(form, row, message):
    bad = np.full((3, 2, 3), 1 / 3)
    bad[1, 1] = row
    with pytest.raises(ValueError, match=message):
        npg.MDP(form(bad), np.zeros(3), 0.9, action_names="ab")


@pytest.mark.parametrize(
    "change, message",
    [
        ({"gamma": 1 + 1e-9}, r"gamma must be in \[0, 1\], got 1.000000001"),
        ({"gamma": math.nan}, "gamma"),
        ({"r": np.zeros((3, 2))}, "r must have shape"),
        ({"r": np.where(R == 4, math.nan, R)}, "state 1, action 1 is NaN"),
        ({"P": P.transpose(1, 0, 2)}, "from_mdptoolbox"),
        ({"P": [[1, 0], [1]]}, "regular array"),
        ({"rho": [0.5, 0.6]}, "sums to 1.1"),
        ({"mask": [[1, 1, 1], [0, 0, 0]]}, "state 1 has no allowed action"),
        ({"state_names": ["a", "a"]}, "repeated"),
        ({"device": "nowhere"}, "not available"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        npg.MDP(**{"P": P, "r": R, "gamma": 0.9} | change)


def test_reward_forms():
    each = np.zeros((2, 3, 2))
    each[0, 0] = 4, 0
    for transitions in (P, flat(P)):
        for r in (each, flat(each)):
            assert npg.MDP(transitions, r, 0.9).r.tolist() == [[1, 0, 0], [0, 0, 0]]
    assert npg.MDP(P, [1, 2], 0.9).r.tolist() == [[1] * 3, [2] * 3]


def test_inputs_are_copied():
    given = torch.tensor(P), torch.tensor(R)
    mdp = npg.MDP(*given, 0.9)
    for tensor in given:
        tensor.zero_()
    assert distance(mdp.P, P) == distance(mdp.r, R) == 0


def test_sparse_input_stays_sparse():
    S = 200_000  # a dense kernel would take 320 GB
    mdp = npg.MDP(scipy.sparse.eye_array(S, format="csr"), np.ones(S), 0.5)
    assert mdp.P.layout == torch.sparse_csr
    assert distance(npg.evaluate(mdp, torch.zeros(S, 1), 0).v, 2.0) < 1e-14


def test_quantecon_layouts():
    r = np.where(R == 1, -np.inf, R)
    product = npg.from_quantecon(r, P, 0.9)
    assert product.mask.tolist() == [[True, False, True], [True] * 3]
    s, a = np.nonzero(np.isfinite(r))
    for Q in (P[s, a], scipy.sparse.csr_matrix(P[s, a])):
        listed = npg.from_quantecon(r[s, a], Q, 0.9, s, a)
        assert torch.equal(listed.mask, product.mask)
        assert distance(kernel(listed), product.P) == distance(listed.r, product.r) == 0


def test_mdptoolbox_layouts():
    by_action = P.transpose(1, 0, 2)
    each = np.broadcast_to(R.T[:, :, None], (3, 2, 2))
    for transitions in (by_action, [scipy.sparse.csr_matrix(m) for m in by_action]):
        for r in (R, each, [scipy.sparse.csr_matrix(m) for m in each]):
            mdp = npg.from_mdptoolbox(transitions, r, 0.9)
            assert distance(kernel(mdp), P) == distance(mdp.r, R) == 0


def test_reachability_comes_from_the_graph():
    chain = npg.problems.chain(1500, gamma=0.5)
    assert chain.reachable.all()  # though the far end's visitation underflows
    assert chain.replace(gamma=0).reachable.sum() == 1
    assert chain.replace(rho=np.eye(1502)[-1]).reachable.nonzero().tolist() == [[1501]]


@pytest.mark.parametrize(
    "mdp, states, expected, digits",
    [
        (npg.problems.forest(), slice(None), [26.244, 29.484, 33.484], 1e-9),
        (npg.problems.two_state(), slice(None), [18, 20], 1e-9),
        (npg.problems.sutton_barto(), slice(5), [22.0, 24.4, 22.0, 19.4, 17.5], 0.05),
        (npg.problems.chain(10), 0, 11 * (10 / 11) ** 11, 1e-9),
        (npg.problems.gridworld(3, 4, slip=0, gamma=0.5), 0, 2 * 0.5**5, 1e-9),
        (npg.from_gymnasium("FrozenLake-v1", gamma=0.9), 0, 0.0688909049, 1e-9),
        (npg.from_gymnasium("CliffWalking", gamma=0.9), 36, -7.4581341717, 1e-9),
    ],
)
def test_known_answers(mdp, states, expected, digits):
    assert distance(npg.solve(mdp, 0).v[states], expected) < digits


def test_uniform_policy_on_sutton_and_bartos_grid():
    mdp = npg.problems.sutton_barto()
    assert (
        distance(npg.evaluate(mdp, npg.TabularPolicy(mdp)(), 0).v[:5], [3.3, 8.8, 4.4, 5.3, 1.5])
        < 0.05
    )


def test_random_problems():
    for branching in (3, 15):
        garnet = npg.problems.garnet(20, 4, branching, seed=1)
        assert ((kernel(garnet) > 0).sum(2) == branching).all()
        assert (
            distance(kernel(garnet), npg.problems.garnet(20, 4, branching, seed=1, sparse=False).P)
            < 1e-15
        )
    linear = npg.problems.linear(n_features=5)
    together = torch.cat([linear.features, linear.P, linear.r[..., None]], 2).flatten(0, 1)
    assert torch.linalg.matrix_rank(together) == 5
    with pytest.raises(ValueError, match=r"too large.* GB"):
        npg.problems.garnet(10**12)


class Table:
    """State 1 is entered both with and without termination, and once twice in a list."""

    def __init__(self):
        self.initial_state_distrib = [1, 0]
        self.P = {
            0: {0: [(0.25, 1, 4.0, False), (0.75, 1, 0.0, False)], 1: [(1.0, 1, 3.0, True)]},
            1: {0: [(1.0, 1, 1.0, False)], 1: [(1.0, 1, 1.0, False)]},
        }


def test_termination_is_per_transition_and_earns_nothing_afterwards():
    mdp = npg.from_gymnasium(Table(), 0.5)
    assert mdp.mask[2].tolist() == [True, False]
    assert npg.solve(mdp, 0).q[0].tolist() == pytest.approx([1 + 0.5 * 2, 3], abs=1e-9)
    assert npg.solve(mdp, 1.0).v[2].item() == pytest.approx(0, abs=1e-9)


def test_gymnasium_ids_and_environments():
    by_id = npg.from_gymnasium("FrozenLake-v1", 0.9, map_name="8x8")
    by_env = npg.from_gymnasium(gymnasium.make("FrozenLake8x8-v1"), 0.9)
    assert by_id.n_states == 65 and distance(kernel(by_id), kernel(by_env)) == 0
    with pytest.warns(UserWarning, match="using Taxi-v"):
        assert npg.from_gymnasium("Taxi-v2", 0.9).n_states == 501
    for env, options, message in [
        ("Blackjack", {}, "no transition table"),
        ("Taxi", {"fickle_passenger": True}, "fickle"),
        ("Nothing-v0", {}, "Nothing"),
    ]:
        with pytest.raises(ValueError, match=message):
            npg.from_gymnasium(env, 0.9, **options)


def test_no_global_state_changes():
    script = """
import numpy, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
                 torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist())
before = state()
import torchnpg as npg
mdp = npg.problems.garnet()
policy = npg.mlp_policy(mdp, npg.features.random(mdp))
critic = npg.critics.Generative(5)
npg.NPG(policy, mdp, 0.1, 0.1, 1e-3, critic=critic, samples=50, form="matrix_free").step()
print(state() == before)
"""
    result = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script], capture_output=True, text=True
    )
    assert result.stdout == "True\n", result.stderr


class RefuseMeta(torch.overrides.TorchFunctionMode):
    """Fails where a meta tensor is made. As an index, torch would accept it and return garbage."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        assert not getattr(result, "is_meta", False), f"{func.__name__} used the default device"
        return result


def test_tensors_are_made_on_the_models_device():
    """A tensor made without regard to the model's device lands on the default one, here meta."""
    for mdp in (random_mdp(0, masked=True), npg.problems.garnet(300)):
        with torch.device("meta"), RefuseMeta():
            optimizer = npg.NPG(
                npg.TabularPolicy(mdp), mdp, 0.1, 0.5, critic=npg.critics.MonteCarlo(2, 3)
            )
            optimizer.step()
            linear = npg.LogLinearPolicy(
                mdp, npg.features.per_action(mdp, npg.features.random(mdp, 2))
            )
            results = (
                npg.solve(mdp, 0.1).v,
                optimizer.evaluate().visitation,
                npg.natural_gradient(mdp, linear, 0.1).direction,
            )
        assert {x.device.type for x in results} == {"cpu"}
