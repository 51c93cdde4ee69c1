"""What comes from an environment: observations, rewards, ends, masks, `info` and seeds."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList
from toys import Toy, everything, same, small, toy, trained

import torchnpg as npg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Upgrade(gymnasium.Env):
    """Action 0 pays 1 a step for good. Action 1 pays 0 once and then 1.4: 12.6 against 10."""

    action_space = spaces.Discrete(2)

    def __init__(self, reuses=True, nested=False):
        self.reuses, self.nested, self.x = reuses, nested, np.zeros(3, np.float32)
        box = spaces.Box(0, 1, (3,))
        self.observation_space = spaces.Dict(a=spaces.Tuple([box])) if nested else box

    def seen(self, state):
        self.state, self.x[:] = state, np.eye(3)[state]
        x = self.x if self.reuses else self.x.copy()
        return {"a": (x,)} if self.nested else x

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return self.seen(0), {}

    def step(self, action):
        reward, self.t = [1 - action, 1, 1.4][self.state], self.t + 1
        return self.seen(self.state or 1 + action), reward, False, self.t == 3, {}


def test_a_reused_array_teaches_the_optimal_policy():
    options = {"gamma": 0.9, "tau": 0.01, "critic_updates": 30, "critic_lr": 0.02, "max_kl": 0.02}
    agent = trained(small(Upgrade, **options), 40)
    assert agent.policy(np.eye(3)[:1]).softmax(1)[0, 1] > 0.9


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_a_reused_array_gives_the_run_of_a_copied_one(mode, nested):
    def policy(reuses):
        make = lambda: Upgrade(reuses, nested)  # noqa: E731
        env = SyncVectorEnv([make] * 4, copy=False, autoreset_mode=mode) if mode else make
        return trained(small(env), 2).policy.state_dict()

    assert same(policy(True), policy(False))


class Masked(Toy):
    """The sign of the observation rules out two of the four actions."""

    action_space = spaces.Discrete(4, start=1)

    def __init__(self, source="method"):
        super().__init__()
        self.source = source
        if source == "observation":
            self.observation_space = spaces.Dict(
                x=Toy.observation_space, action_mask=spaces.MultiBinary(4)
            )

    def __getattr__(self, name):
        if name == "action_masks" and vars(self).get("source") == "method":
            return lambda: self.legal
        raise AttributeError(name)

    def look(self):
        x = super().look()
        self.legal = np.array([1, 0, 1, 0] if x > 0 else [0, 1, 0, 1], np.int8)
        return {"x": x, "action_mask": self.legal} if self.source == "observation" else x

    def info(self):
        return {"action_mask": self.legal} if self.source == "info" else {}

    def pay(self, action):
        assert self.legal[action - 1], "an illegal action"
        return float(action)


FORMS = {
    "function": lambda make: make,
    "instance": lambda make: make(),
    "sync": lambda make: lambda: SyncVectorEnv([make] * 2),
    "same step": lambda make: lambda: SyncVectorEnv([make] * 2, autoreset_mode="SameStep"),
    "list of infos": lambda make: lambda: DictInfoToList(SyncVectorEnv([make] * 2)),
    "async": lambda make: lambda: AsyncVectorEnv([make] * 2),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("source", ["info", "method", "observation"])
def test_masks_hold_in_training_and_evaluation(source, form):
    with small(FORMS[form](lambda: gymnasium.Wrapper(Masked(source)))) as agent:
        assert agent.step().entropy == pytest.approx(np.log(2), abs=1e-3)
        assert len(agent.evaluate(3, greedy=False).returns) == 3


@pytest.mark.parametrize("source", ["info", "method", "observation"])
def test_masks_hold_in_a_loaded_policy(source, tmp_path):
    npg.train(small(lambda: Masked(source)), 1, tmp_path, pictures=False, episodes=0)
    policy, env = npg.load_policy(tmp_path), gymnasium.Wrapper(Masked(source))
    for seed in range(20):
        observation, info = env.reset(seed=seed)
        env.step(policy.act(observation, greedy=seed < 10, info=info, env=env))
    if source != "observation":
        with pytest.warns(UserWarning, match="trained with masks from .*Pass mask="):
            policy.act(observation)


def test_any_info_passes_and_numbers_are_averaged():
    def info(self):
        odd = {"ragged": np.ones(self.t + 1), "maybe": None if self.t % 2 else 3, "text": "a"}
        return odd | {"t": self.t, "deep": {"t": np.float32(self.t)}}

    step = small(toy(info=info), info=["t", "deep.t", "maybe", "ragged"]).step()
    assert step.info == {"t": 2.5, "deep.t": 2.5, "maybe": 3, "ragged": 1}
    with pytest.warns(UserWarning, match=r"info\['text'\] is not logged: it is a str"):
        small(toy(info=info), info=["text"]).step()


@pytest.mark.parametrize("kind", [lambda x: np.array([x]), torch.tensor, np.float16, lambda x: [x]])
def test_a_reward_is_read_as_a_number(kind):
    plain, other = small(Toy), small(toy(pay=lambda self, action: kind(float(action))))
    assert same(everything(trained(plain, 1)), everything(trained(other, 1)))


def test_seeds_fit_31_bits():
    def reset(self, *, seed=None, options=None):
        return Toy.reset(self, seed=int(np.int32(seed)))

    assert len(trained(small(toy(reset=reset)), 2).evaluate(8).returns) == 8


@pytest.mark.parametrize(
    "members, message",
    [
        (
            {"step": lambda self, a: (self.look(), 0.0, False, {})},
            "terminated, truncated.*older Gym",
        ),
        ({"reset": lambda self: self.look()}, "take a seed in reset"),
        ({"pay": lambda self, a: [1, 2]}, "reward must be one number"),
        ({"pay": lambda self, a: None}, "reward must be one number"),
        ({"look": lambda self: np.zeros(3)}, r"shape.*\[3\]"),
        ({"info": lambda self: {"action_mask": [1, 1, 1]}}, "one entry for each of the 2"),
        ({"action_masks": lambda self: [0, 0]}, "allows no action"),
    ],
)
def test_what_breaks_the_contract_is_named(members, message):
    for wrap in (lambda env: env, lambda env: gymnasium.wrappers.TimeLimit(env, 9)):
        with pytest.raises(ValueError, match=message):
            small(lambda wrap=wrap: wrap(toy(**members)())).step()


def test_counts_in_uint8_have_a_switch():
    space = spaces.Box(0, 255, (4, 4), np.uint8)
    counts = toy(observation_space=space, look=lambda self: np.full((4, 4), 3, np.uint8))
    for pixels, seen in [(True, 3 / 255), (False, 3)]:
        net = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 2))
        net.register_forward_pre_hook(lambda _, x, net=net: setattr(net, "seen", x[0]))
        agent = small(counts, net, pixels=pixels)
        agent.policy(np.full((1, 4, 4), 3, np.uint8))
        assert net.seen.unique().item() == seen
    with pytest.warns(UserWarning, match="divided by 255.*pixels=False"):
        small(counts).step()
