"""Runs from rollouts under `train`: periodic evaluation, users' networks, and resuming."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from oracles import logged
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from toys import Toy, built, everything, same, small, toy, trained

import torchnpg as npg
from torchnpg.sampling.built_in import Convolutional

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def train(agent, steps, folder=None, **options):
    return npg.train(agent, steps, folder, **{"pictures": False, "episodes": 2} | options)


def test_the_best_policy_survives_resume_and_changes_nothing(tmp_path):
    options = {"evaluate_every": 2, "episodes": 3}
    plain = train(small("CartPole-v1", max_kl=2.0), 8)
    whole = train(small("CartPole-v1", max_kl=2.0), 8, **options)
    train(small("CartPole-v1", max_kl=2.0), 5, tmp_path, **options)
    run = train(agent := small("CartPole-v1", max_kl=2.0), 8, tmp_path, **options)
    assert same(dict(plain.policy_state), dict(run.policy_state))
    returns = run.metrics["evaluation/return"]
    np.testing.assert_array_equal(returns, whole.metrics["evaluation/return"])
    assert [step for step, _ in logged(tmp_path, "evaluation/return")] == [2, 4, 6, 8]
    assert run.summary["best"] == {"step": np.nanargmax(returns), "return": np.nanmax(returns)}
    assert np.nanargmax(returns) < 8
    agent.policy.load_state_dict(npg.load_policy(tmp_path, best=True).state_dict())
    assert agent.evaluate(3).mean == np.nanmax(returns)


def test_without_evaluations_there_is_no_best(tmp_path):
    train(small(Toy), 1, tmp_path)
    with pytest.raises(ValueError, match=r"no best policy.*log\.evaluate_every"):
        npg.load_policy(tmp_path, best=True)


def test_info_reaches_tensorboard(tmp_path):
    with pytest.warns(UserWarning, match="no number under 'absent'"):
        train(small(toy(info=lambda self: {"t": self.t})), 2, tmp_path, info=["t", "absent"])
    assert [(i, x.simple_value) for i, x in logged(tmp_path, "info/t")] == [(1, 2.5), (2, 2.5)]


def test_the_users_critic_is_trained_in_place():
    critic = built(lambda: nn.Linear(1, 1))
    env = toy(pay=lambda self, _: 3 * self.x[0])
    agent = small(lambda: env(1), critic=critic, tau=0.0, critic_lr=0.05, critic_updates=40)
    assert trained(agent, 3).step().explained_variance > 0.99
    assert critic.weight.item() == pytest.approx(1, abs=0.15)  # the returns are standardised
    with pytest.raises(ValueError, match="critic must map each observation to one number"):
        small(Toy, critic=nn.Linear(1, 2))
    with pytest.raises(ValueError, match="shares parameters"):
        small(Toy, net := nn.Linear(1, 2), critic=nn.Sequential(net, nn.Linear(2, 1)))


@pytest.mark.parametrize("shape", [(8, 8, 3), (2, 40, 40)])
def test_images_get_convolutions(shape):
    def look(self):
        self.bright = self.np_random.integers(2)
        return np.full(shape, 20 + 200 * self.bright, np.uint8)

    members = {"look": look, "pay": lambda self, a: float(a == self.bright)}
    agent = small(toy(observation_space=spaces.Box(0, 255, shape, np.uint8), **members), gamma=0.0)
    assert type(agent.policy.net) is type(agent.critic.net) is Convolutional
    assert trained(agent, 6).evaluate(4).mean == 4


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(3, 2)

    def forward(self, x):
        self.seen = x
        return self.table(x.long()).mean(1)


def test_an_embedding_gets_indices_and_the_reference_is_fed_alike():
    tokens = spaces.MultiDiscrete([3, 3, 3])
    env = toy(observation_space=tokens, look=lambda self: self.np_random.integers(3, size=3))
    agent = small(env, net := built(Bag), reference=built(Bag))
    assert agent.step().kl_to_reference == 0 and net.seen.shape[1:] == (3,)
    agent = small(env, net := built(Bag), reference=built(Bag), inputs="flat")
    assert agent.step().kl_to_reference == 0 and net.seen.shape[1:] == (9,)


def perceptron(activation=nn.Tanh, seed=0, outputs=2):
    return built(lambda: nn.Sequential(nn.Linear(4, 3), activation(), nn.Linear(3, outputs)), seed)


def cartpole(**arguments):
    return gymnasium.make("CartPole-v1", **arguments)


@pytest.mark.parametrize(
    "then, now, named",
    [
        ({}, {"env_kwargs": {"sutton_barto_reward": True}}, "sutton_barto_reward"),
        ({"env": cartpole()}, {"env": cartpole(sutton_barto_reward=True)}, "sutton_barto_reward"),
        ({}, {"wrappers": ["gymnasium.wrappers.NormalizeReward"]}, "NormalizeReward|normalis"),
        ({"reference": perceptron()}, {"reference": perceptron(seed=1)}, "reference network"),
        ({"net": perceptron()}, {"net": perceptron(nn.ReLU, 1)}, "another policy network"),
        (
            {"critic": perceptron(outputs=1)},
            {"critic": perceptron(nn.ReLU, 1, 1)},
            "critic network",
        ),
        ({}, {"gae_lambda": 0.5}, "gae_lambda"),
    ],
)
def test_another_run_is_refused_and_nothing_changes(then, now, named, tmp_path):
    train(small(**{"env": "CartPole-v1"} | then), 1, tmp_path)
    agent = small(**{"env": "CartPole-v1"} | now)
    files = lambda: {path: path.read_bytes() for path in tmp_path.iterdir()}  # noqa: E731
    before, on_disk = everything(agent), files()
    with pytest.raises(ValueError, match=named):
        train(agent, 2, tmp_path)
    assert same(before, everything(agent)) and files() == on_disk


def test_another_exact_network_is_refused(tmp_path):
    mdp = npg.problems.two_state()

    def optimizer(activation):
        return npg.NPG(
            npg.NeuralPolicy(mdp, perceptron(activation), torch.eye(4)[:2]), mdp, 0.1, 0.1
        )

    npg.train(optimizer(nn.Tanh), 2, tmp_path, pictures=False)
    other = optimizer(nn.ReLU)
    with pytest.raises(ValueError, match="another network"):
        npg.train(other, 3, tmp_path)
    assert same(other.policy.state_dict(), optimizer(nn.ReLU).policy.state_dict())


def test_a_vector_environment_warns_when_it_resumes(tmp_path):
    train(small(SyncVectorEnv([Toy] * 2)), 1, tmp_path, episodes=0)
    with pytest.warns(UserWarning, match="could not be restored"):
        train(small(SyncVectorEnv([Toy] * 2)), 2, tmp_path, episodes=0)


def test_forked_workers_do_not_hold_the_folder(tmp_path):
    with npg.Recorder(agent := small(Toy), tmp_path, pictures=False, episodes=0):
        workers = AsyncVectorEnv([Toy], context="fork")
    try:
        assert train(agent, 1, tmp_path).step == 1
    finally:
        workers.close()


def test_a_users_writer_keeps_its_events_and_needs_only_add_scalar(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("mine/x", 7.0, 5)
        writer.flush()
        train(small(Toy), 1, tmp_path, writer=writer)
    with SummaryWriter(tmp_path) as writer:
        train(small(Toy), 2, tmp_path, writer=writer)
    assert [(i, x.simple_value) for i, x in logged(tmp_path, "mine/x")] == [(5, 7.0)]
    assert [step for step, _ in logged(tmp_path, "env_steps")] == [1, 2]

    class Bare(list):
        def add_scalar(self, tag, value, step):
            self.append((tag, value, step))

    train(small(Toy), 1, writer=(bare := Bare()), pictures=True)
    assert ("env_steps", 64, 1) in bare


def test_a_learners_numpy_numbers_are_stored_as_numbers(tmp_path):
    class Counter(npg.tracking.Learner):
        tags, steps_taken = ("x",), 0

        def step(self):
            self.steps_taken += 1

        def measure(self, index, step):
            return [{"step": np.int64(index), "x": np.float64(index / 2)}]

        def snapshot(self):
            return npg.tracking.Snapshot({})

        def restore(self, snapshot):
            pass

        def settings(self):
            return {}

    assert npg.train(Counter(), 2, tmp_path).metrics["x"].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_nested_info_of_a_vector_environment_is_averaged(mode):
    make = toy(info=lambda self: {"outer": {"inner": 3.0}})
    env = gymnasium.vector.SyncVectorEnv([make] * 4, autoreset_mode=mode)
    assert small(env, info=["outer.inner"]).step().info == {"outer.inner": 3.0}
