import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space
from oracles import distance, kernel, random_mdp

import torchnpg as npg
from torchnpg._inputs.sampled_settings import Settings
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.audit import TableBehaviour
from torchnpg.sampling.environments.sources import to_gymnasium, vector_backend
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.normalization import Moments
from torchnpg.sampling.rollouts import collect

LAKE = npg.from_gymnasium("FrozenLake", 0.9)


@pytest.mark.filterwarnings("error", "ignore:.*is masked")
@pytest.mark.parametrize(
    "mdp, observations",
    [
        (LAKE, None),
        (LAKE, npg.features.coordinates(LAKE)),
        (random_mdp(0, masked=True), np.arange(6)),
        (random_mdp(0), np.zeros((6, 2, 2), np.float32)),
    ],
)
def test_gymnasium_accepts_a_model(mdp, observations):
    env = to_gymnasium(mdp, observations, max_episode_steps=9)
    check_env(env)
    seen, info = env.reset(seed=0)
    assert (
        info["action_mask"].tolist()
        == env.action_masks().tolist()
        == mdp.mask[info["state"]].tolist()
    )
    expected = info["state"] if observations is None else observations[info["state"]]
    assert np.array_equal(np.ravel(seen), np.ravel(expected))
    many = gymnasium.make_vec(env.spec, 3)
    assert isinstance(many, VectorEnv) and many.reset(seed=0)[0] in many.observation_space


@pytest.mark.parametrize("sparse", [False, True])
def test_draws_follow_the_model(sparse):
    mdp, n = random_mdp(1, masked=True, sparse=sparse), 100_000
    env = to_gymnasium(mdp, num_envs=n)
    states, info = env.reset(seed=0)
    actions = (np.random.default_rng(0).random((n, 3)) * info["action_mask"]).argmax(1)
    next_states, reward, *_ = env.step(actions)
    counts = np.zeros((6, 3, 6))
    np.add.at(counts, (states, actions, next_states), 1)
    joint = (mdp.rho[:, None] * mdp.mask / mdp.mask.sum(1, True))[..., None] * kernel(mdp)
    assert (abs(counts - n * joint.numpy()) <= 4.5 * np.sqrt(n * joint.numpy())).all()
    assert np.array_equal(reward, mdp.r.numpy()[states, actions])


@pytest.mark.parametrize(
    "rewards, terminal", [([0, -np.inf], True), ([0, 0], False), ([1, -np.inf], False)]
)
def test_an_absorbing_state_is_terminal_only_if_it_earns_nothing(rewards, terminal):
    mdp = npg.MDP([[[0, 1], [0, 1]], [[0, 1], [0, 1]]], [[0, 0], rewards], 0.5, [1, 0])
    assert (abs(npg.solve(mdp, 1.0).v[1]) < 1e-9) == terminal
    env = to_gymnasium(mdp, max_episode_steps=1)
    env.reset(seed=0)
    assert env.step(0)[2:4] == (terminal, not terminal)


def test_actions_that_the_model_lacks():
    env = to_gymnasium(npg.MDP([[[1], [1]]], [[-np.inf, 3]], 0.5))
    env.reset()
    with pytest.warns(UserWarning, match="state 0, action 0 is masked"):
        assert env.step(0)[1] == 3
    with pytest.raises(ValueError, match="action -1 is not between 0 and 1"):
        env.step(-1)


# 0 → 1 → 2 → end, paying 1, 2 and 3. State 1 allows only its second action.
LINE = npg.MDP(
    np.eye(4)[[1, 2, 3, 3], None].repeat(2, 1),
    [[1, 1], [-np.inf, 2], [3, 3], [0, -np.inf]],
    0.5,
    [1, 0, 0, 0],
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("own", [False, True])
def test_every_autoreset_mode_gives_the_same_transitions(own, mode, length):
    env = (
        to_gymnasium(LINE, max_episode_steps=length, num_envs=2, autoreset_mode=mode)
        if own
        else SyncVectorEnv(
            [lambda: to_gymnasium(LINE, max_episode_steps=length)] * 2, autoreset_mode=mode
        )
    )
    stream = Stream(vector_backend(env, Settings()))
    stream.reset(0)
    steps = 2 * (length + (mode is AutoresetMode.NEXT_STEP))
    behaviour = TableBehaviour(LINE.mask.double().log())
    batch = collect(stream, behaviour, steps, np.random.default_rng(0))
    states = np.tile(np.arange(length).repeat(2), 2)
    assert batch.obs[:, 0].tolist() == batch.time.tolist() == states.tolist()
    assert batch.next_obs[:, 0].tolist() == batch.rewards.tolist() == (states + 1).tolist()
    assert np.array_equal(batch.mask, LINE.mask[states])
    assert np.array_equal(batch.ended, states == length - 1)
    assert np.array_equal(batch.terminated, states == 2)
    assert batch.lengths.tolist() == [length] * 4
    assert batch.returns.tolist() == [sum(range(length + 1))] * 4


def test_flat_inputs_are_gymnasiums_flattening():
    space = spaces.Dict(
        a=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.Box(-1, 1, (2, 2))]),
        b=spaces.MultiDiscrete([2, 3], start=[1, 0]),
        c=spaces.MultiBinary(2),
    )
    many = batch_space(space, 4)
    many.seed(0)
    batch = many.sample()
    flat = [spaces.flatten(space, one) for one in gymnasium.vector.utils.iterate(many, batch)]
    net = torch.nn.Linear(14, 2, dtype=torch.float64)
    actor = Actor(net, space, spaces.Discrete(2))
    assert distance(actor(batch).detach(), net(torch.tensor(np.array(flat))).detach()) < 1e-14
    assert actor(batch, [[1, 0]] * 4)[:, 1].isinf().all()
    for bad, message in [
        ({"a": batch["a"], "b": batch["b"]}, r"\['c'\] is missing"),
        (batch | {"b": batch["b"] - 1}, "outside its space"),
        (batch | {"c": batch["c"][0]}, r"shape \[N, 2\], got \[2\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            actor(bad)


def test_running_moments_are_those_of_all_rows():
    rows, moments = torch.from_numpy(np.random.default_rng(0).normal(5, 3, (30, 2))), Moments(2)
    for part in rows.split(7):
        moments.update(part)
    assert distance(moments.mean, rows.mean(0)) < 1e-13
    assert distance(moments.variance, rows.var(0, correction=0)) < 1e-13
