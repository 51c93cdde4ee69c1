"""Copies of an environment, for training and for evaluation."""

import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TransformReward, vector
from toys import Toy, everything, same, small, toy, trained

import torchnpg as npg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def copies(agent):
    return [copy.env for copy in agent.source.training.sub_envs]


@pytest.mark.filterwarnings("ignore:.*cannot be copied")
def test_an_instance_keeps_what_it_was_made_with():
    agent = small(gymnasium.make("LunarLander-v3", gravity=-5.0))
    assert {env.unwrapped.gravity for env in copies(agent)} == {-5}
    factor = 7
    agent = small(TransformReward(toy(pay=lambda *_: 1)(), lambda reward: factor * reward))
    assert set(agent.step().returns) == {28}


def test_an_instance_that_cannot_be_copied_is_used_alone():
    tied, locked = Toy(), Toy()
    tied.pay, locked.lock = lambda action: tied.t, threading.Lock()
    for env, cause in [(tied, "pay is a function"), (locked, "cannot be copied")]:
        with pytest.warns(UserWarning, match=f"{cause}.*Pass a function"):
            agent = small(env)
        assert copies(agent) == [env]
    with pytest.warns(UserWarning, match="Pass a function"):
        assert set(small(tied).step().returns) == {0 + 1 + 2 + 3}


def test_an_instance_with_its_own_generator_plays_distinct_episodes():
    env = toy(pay=lambda self, _: self.own.random())()
    env.own = np.random.default_rng(0)
    agent = small(env)
    assert len(set(agent.evaluate(20).returns)) == 20
    assert len(set(returns := agent.step().returns)) == len(returns)


class Far(Toy):
    """It pays 1 for telling whether its observation, which is near 100, is above that."""

    def __init__(self):
        super().__init__(10)

    def look(self):
        self.above = self.np_random.integers(2)
        return np.array([99.0 + 2 * self.above])

    def pay(self, action):
        return float(action == self.above)


NORMALISED = {
    "each copy": lambda: NormalizeReward(NormalizeObservation(Far())),
    "inside": lambda: SyncVectorEnv([lambda: NormalizeReward(NormalizeObservation(Far()))] * 4),
    "outside": lambda: vector.NormalizeReward(
        vector.NormalizeObservation(SyncVectorEnv([Far] * 4))
    ),
}


@pytest.mark.parametrize("where", NORMALISED)
def test_evaluation_has_trainings_statistics_and_raw_returns(where, tmp_path):
    agent = small(NORMALISED[where], normalize=False, max_kl=0.1, gamma=0.5, batch_size=256)
    npg.train(agent, 12, tmp_path, pictures=False, episodes=0)
    assert all(x == int(x) for x in agent.step().returns)
    before = everything(agent)
    assert agent.evaluate(8).returns == (10,) * 8
    assert same(before, everything(agent))

    policy, env = npg.load_policy(tmp_path), NormalizeObservation(Far())
    with pytest.warns(UserWarning, match="policy.prepare"):
        policy.act(np.zeros(1))
    observation, _ = policy.prepare(env).reset(seed=0)
    for _ in range(10):
        observation, reward, *_ = env.step(policy.act(observation))
        assert reward == 1


def test_evaluation_opens_few_and_closes_them():
    open_now, most = set(), []

    def connect(self):
        Toy.__init__(self)
        open_now.add(self)
        most.append(len(open_now))

    with small(toy(__init__=connect, close=lambda self: open_now.discard(self)), n_envs=1) as agent:
        agent.step()
        assert len(agent.evaluate(20).returns) == 20 and len(open_now) == 1
    assert max(most) == 2 and not open_now


def test_a_users_vector_environment_is_left_as_it_was():
    env = SyncVectorEnv([Toy] * 2, autoreset_mode="SameStep")
    metadata, shared = dict(env.metadata), dict(Toy.metadata)
    with small(lambda: env) as agent:
        agent.step()
        with pytest.warns(UserWarning, match="evaluating in the training environment"):
            agent.evaluate(2)
        small(Toy).step()
    assert not env.closed and (env.metadata, Toy.metadata) == (metadata, shared)


def test_a_longer_time_limit_holds_and_cuts_are_counted():
    env = gymnasium.make("MountainCar-v0")
    played = small(env, n_envs=1, max_episode_steps=250).evaluate(2)
    assert played.lengths == (250, 250) and "2 lasted until the time limit" in repr(played)
    assert env._max_episode_steps == 200
    with pytest.warns(UserWarning, match="2 of 2 evaluation episodes were stopped"):
        assert small(env).evaluate(2, max_steps=5).cut == 2


def test_copies_that_differ_make_no_promise():
    with pytest.warns(UserWarning, match="each copy of FrozenLake-v1 is made with another"):
        assert not small("FrozenLake-v1", env_kwargs={"map_name": None}).resumes_exactly
    assert small("FrozenLake-v1").resumes_exactly


@pytest.mark.parametrize("limit", [None, 64])
def test_copies_come_out_of_step(limit):
    """With the limit unknown, they do so once the first episodes have ended together."""

    def spread(stagger):
        env = toy(info=lambda self: {"t": self.t})
        options = {"info": ["t"], "max_episode_steps": limit, "n_envs": 8, "stagger": stagger}
        agent = trained(small(lambda: env(100 if limit else 64), **options), 8 if limit else 16)
        steps = [agent.step() for _ in range(8)]
        assert {length for step in steps for length in step.lengths} == {64}
        return np.ptp([step.info["t"] for step in steps])

    assert spread(True) < 1 and spread(False) == 56
