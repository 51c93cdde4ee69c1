import copy
import io
import math
import random
import threading

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv
from oracles import distance, random_mdp, values
from torch import nn
from toys import built, everything, same, small

import torchnpg as npg
from torchnpg.sampling.actor import Actor
from torchnpg.sampling.environments.sources import to_gymnasium

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def restore(agent, state):
    file = io.BytesIO()
    torch.save(state, file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    agent.policy.load_state_dict(state["policy"])
    agent.load_state_dict(state["agent"])
    return agent


class Cue(gymnasium.Env):
    """One step. Action 5 + cue pays 1, where `show` turns the cue, 0 or 1, into an observation.
    Action 7 is masked."""

    action_space = spaces.Discrete(3, start=5)

    def __init__(self, space, show):
        self.observation_space, self.show = space, show

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(2))
        return self.show(self.cue), {"action_mask": [1, 1, 0]}

    def step(self, action):
        assert action in (5, 6)
        return self.show(0), float(action == 5 + self.cue), True, False, {"action_mask": [0, 0, 0]}


class Parts(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.linear = nn.Embedding(2, 3), nn.Linear(1, 3)

    def forward(self, x):
        return 0.1 * self.embedding(x["cue"][0]) + self.linear(x["x"])


BOX = spaces.Box(0, 2000, (1,)), lambda cue: np.float32([1000 + cue])
NUMBER = spaces.Discrete(2, start=3), lambda cue: 3 + cue
IMAGE = spaces.Box(0, 255, (1, 2, 2), np.uint8), lambda cue: np.full((1, 2, 2), 255 * cue, np.uint8)
NESTED = (
    spaces.Dict(cue=spaces.Tuple([NUMBER[0]]), x=spaces.Box(0, 1, (1,))),
    lambda cue: {"cue": (3 + cue,), "x": np.float32([0.5])},
)


@pytest.mark.parametrize(
    "seen, net, inputs",
    [
        (BOX, lambda: None, "flat"),
        (NESTED, lambda: None, "flat"),
        (NESTED, Parts, "indices"),
        (NUMBER, lambda: nn.Embedding(2, 3), "indices"),
        (
            NUMBER,
            lambda: nn.Sequential(nn.Linear(2, 4), nn.Dropout(), nn.Linear(4, 3)),
            "structured",
        ),
        (IMAGE, lambda: nn.Sequential(nn.Conv2d(1, 3, 2), nn.Flatten()), "structured"),
    ],
)
def test_the_agent_learns_from_each_kind_of_observation(seen, net, inputs):
    net = built(net)
    agent = small(Cue(*seen), net, max_kl=0.1, cg_iterations=3)
    steps = [agent.step() for _ in range(6)]
    assert agent.settings()["inputs"] == inputs and agent.evaluate(8).mean == 1
    assert np.mean(steps[-1].returns) > 0.8 and all(step.kl <= 0.1 for step in steps)
    assert net is None or (
        agent.policy.net is net and next(net.parameters()).dtype == torch.float32
    )


@pytest.mark.parametrize(
    "reference, best",
    [
        (None, math.exp(2) / (math.exp(2) + 1)),
        ("uniform", math.exp(2) / (math.exp(2) + 1)),
        (np.log([[0.1, 0.9]]), 0.450853),
    ],
)
def test_a_bandit_reaches_the_closed_form(reference, best):
    """π* ∝ π_ref·exp(r/τ). There the soft reward is constant, so the noise vanishes too."""
    mdp = npg.MDP([[[1], [1]]], [[1, 0]], 0.0)
    agent = small(
        mdp, tau=0.5, reference=reference, hidden=[], eta=1, max_kl=None, batch_size=256, n_envs=128
    )
    steps = [agent.step() for _ in range(25)]
    assert agent.log_pi()[0, 0].exp().item() == pytest.approx(best, abs=1e-5)
    if isinstance(reference, np.ndarray):
        assert steps[0].kl_to_reference == pytest.approx(-math.log(0.6), abs=0.02)


def test_the_cosine_is_in_the_exact_metric_and_nears_one():
    mdp, tau = random_mdp(0, S=4, gamma=0.6), 0.3
    log_ref = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 3))).log_softmax(1)
    options = {"weighting": "discounted", "damping": 1e-6, "cg_iterations": 30, "hidden": []}
    agent = small(mdp, tau=tau, reference=log_ref, n_envs=2000, batch_size=28_000, **options)
    layer = copy.deepcopy(agent.policy.net[0])
    step = agent.step()
    log_pi = (layer.weight.T + layer.bias).log_softmax(1).detach()
    shifted = npg.MDP(mdp.P, mdp.r + tau * log_ref, 0.6, mdp.rho)
    v, q, d = values(shifted, log_pi, tau)
    moved = step.cg.direction[:12].view(3, 4).T + step.cg.direction[12:]
    moved = moved - (log_pi.exp() * moved).sum(1, True)
    root = (d[:, None] * log_pi.exp()).sqrt()
    exact = root * (q - tau * log_pi - v[:, None])  # Lemma 6
    expected = torch.cosine_similarity((root * moved).flatten(), exact.flatten(), 0)
    assert step.cosine == pytest.approx(expected.item(), abs=1e-9) and step.cosine > 0.98
    assert (root * moved).norm() / exact.norm() == pytest.approx(1 / (1 - 0.6), rel=0.1)
    agent.audit = False
    assert agent.step().cosine is None


def test_the_critic_learns_the_soft_value_through_truncations():
    """Nothing is paid, so V_τ = τ·log 2/(1 − γ), and every episode is cut after two steps."""
    mdp = npg.MDP([[[1], [1]]], [[0, 0]], 0.5)
    options = {"eta": 1e-9, "hidden": [], "critic_lr": 0.02, "critic_updates": 10, "audit": False}
    agent = small(mdp, tau=1, max_episode_steps=2, n_envs=32, **options)
    for _ in range(12):
        agent.step()
    assert agent.critic(np.zeros((1, 1))).item() == pytest.approx(2 * math.log(2), rel=0.02)


def test_the_trust_region_covers_the_normalisation():
    """The observations drift, so that their running moments change much with every batch."""
    agent = small(
        Endless, built(lambda: nn.Linear(1, 2)), normalize=True, max_kl=0.05, precision="float64"
    )
    agent.step()
    start = agent.policy.features.centre.item()
    for first in range(16, 96, 16):
        seen = np.arange(first, first + 16)[:, None]
        before = agent.policy(seen).log_softmax(1)
        step = agent.step()
        moved = (before.exp() * (before - agent.policy(seen).log_softmax(1))).sum(1).mean()
        assert step.kl == pytest.approx(moved.item(), rel=1e-9) and 0 < step.kl <= 0.05
    assert start < agent.policy.features.centre.item() < agent.policy.features.moments.mean


def test_a_reference_network_is_frozen_and_masks():
    net = built(lambda: nn.Linear(2, 3))
    agent = small(Cue(*NUMBER), net, reference=net)
    assert agent.step().kl_to_reference == 0 < agent.step().kl_to_reference
    blocking = built(lambda: nn.Linear(2, 3))
    blocking.bias.data[0] = -math.inf
    assert small(Cue(*NUMBER), reference=blocking).step().entropy == 0
    mdp = random_mdp(0, S=2)
    agent = small(mdp, reference=blocking)
    assert agent.step().cosine > 0 and agent.log_pi()[:, 0].isinf().all()
    blocking.bias.data[1] = -math.inf
    with pytest.raises(ValueError, match="leaves no allowed action in observation"):
        small(Cue(*NUMBER), reference=blocking).step()
    with pytest.raises(ValueError, match="every allowed action of state 1"):
        small(mdp, reference=[[0, -math.inf, -math.inf], [-math.inf] * 3])


@pytest.mark.parametrize("solver", ["auto", "cg", "pinv", "dual"])
def test_every_solver_and_kind_of_output_gives_the_same_step(solver):
    plain = built(lambda: nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 2)).double())
    softmax = nn.Sequential(copy.deepcopy(plain), nn.Softmax(1))
    with pytest.warns(UserWarning, match="returns probabilities"):
        small("CartPole-v1", softmax)
    options = {"cg_iterations": None}
    expected = small("CartPole-v1", plain, **options).step().cg.direction
    step = small("CartPole-v1", softmax, output="probabilities", solver=solver, **options).step()
    assert distance(step.cg.direction, expected) < 1e-7 * expected.norm()


def test_a_frozen_layer_stays_still():
    agent = small("CartPole-v1")
    agent.policy.net[0].requires_grad_(False)
    before = copy.deepcopy(agent.policy.net)
    agent.step()
    assert torch.equal(before[0].weight, agent.policy.net[0].weight)
    assert not torch.equal(before[2].weight, agent.policy.net[2].weight)


@pytest.mark.parametrize(
    "env", [to_gymnasium(random_mdp(0, masked=True), np.eye(6, 4)), "CartPole-v1", "Taxi"]
)
def test_resume_is_exact_and_nothing_disturbs_it(env):
    def generators():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, agent = generators(), small(env)
    agent.step()
    agent.tau = 0.2
    state = everything(agent)
    resumed = restore(small(env), state)
    assert agent.resumes_exactly and same(everything(resumed), state)
    assert resumed.evaluate(2, False) == resumed.evaluate(2, False)
    for _ in range(2):
        assert agent.step().returns == resumed.step().returns
    assert same(everything(agent), everything(resumed)) and generators() == before
    assert (agent.steps, agent.env_steps) == (3, 192)
    assert small(env, seed=1).step().entropy != small(env).step().entropy


def test_the_policy_stands_alone():
    agent, env = small("CartPole-v1"), gymnasium.make("CartPole-v1")
    assert len(repr(agent.step())) < 100 and agent.mdp is None
    actor = Actor(None, env.observation_space, env.action_space, hidden=[8], seed=9)
    actor.load_state_dict(agent.policy.state_dict())
    moments, x = actor.features.moments, torch.full((1, 4), 0.01, dtype=torch.float64)
    expected = agent.policy.net((x - moments.mean) / moments.variance.sqrt())
    assert moments.count > 0 and distance(actor(x.numpy()).detach(), expected.detach()) < 1e-15
    settings = agent.settings()
    assert settings["env"] == "CartPole-v1" and settings["gamma"] == 0.99
    assert {type(value) for value in settings.values()} <= {str, int, float, bool, type(None)}


class Endless(gymnasium.Env):
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Discrete(2)

    def __init__(self, faults=None):
        self.faults, self.count = {} if faults is None else faults, 0

    def reset(self, *, seed=None, options=None):
        return np.float32([self.count]), {}

    def step(self, action):
        self.count += 1  # it outlives a reset, so an episode cannot be played again
        seen = np.float32([self.faults.get("observation", self.count)])
        return seen, self.faults.get("reward", 1.0) * (1 + action), False, False, {}


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize(
    "fault, message",
    [
        ({"reward": math.nan}, "reward of NaN"),
        ({"observation": math.nan}, "observation holds NaN"),
        ({"reward": 1e200}, "too large"),  # found only after the policy has moved
    ],
)
def test_a_failed_step_changes_nothing(fault, message):
    faults = {}
    agent = small(lambda: Endless(faults))
    agent.step()
    before = everything(agent)
    faults |= fault
    with pytest.raises(ValueError, match=message):
        agent.step()
    assert same(everything(agent), before) and not agent.resumes_exactly
    faults.clear()
    with pytest.warns(UserWarning, match="could not be restored"):
        assert agent.step().env_steps == 128


def test_limits_are_told():
    agent = small(Endless, gamma=0.5, weighting="discounted")
    with pytest.warns(UserWarning, match="3 of 3 evaluation episodes were stopped"):
        assert agent.evaluate(3, max_steps=7).lengths == (7, 7, 7)
    agent.step()
    with pytest.warns(UserWarning, match="16 or more steps into its episode"):
        agent.step()
    assert small(Endless, max_episode_steps=5).step().lengths == (5,) * 12
    env = Endless()
    env.lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied"):
        assert small(env).step().env_steps == env.count == 64


@pytest.mark.parametrize(
    "mode, transitions", [("NextStep", 32), ("SameStep", 64), ("Disabled", 64)]
)
def test_a_vector_environment_of_the_users(mode, transitions):
    env = SyncVectorEnv([lambda: Cue(*NUMBER)] * 2, autoreset_mode=mode)
    with small(env, max_kl=0.1) as agent:
        assert agent.step().env_steps == transitions
        with pytest.warns(UserWarning, match="in the training environment"):
            assert agent.evaluate(5).returns == (1,) * 5
        assert agent.step().lengths == (1,) * transitions
    assert not env.closed
    with pytest.raises(ValueError, match="closed"):
        agent.step()


def without_box2d():
    raise gymnasium.error.DependencyNotInstalled("Box2D is not installed")


def test_bad_input(monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec("Lander-v0", without_box2d)
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    one = Endless()
    for env, options, message in [
        ("Lander-v0", {}, r'pip install "\.\[box2d\]"'),
        ("Nothing-v0", {}, "Nothing"),
        (3, {}, "env must be"),
        (lambda: one, {}, "a new environment each time"),
        (Cue(spaces.Text(3), str), {}, "not supported"),
        (one, {"net": nn.Linear(1, 3)}, "to 2 logits"),
        (one, {"max_kl": None}, "max_kl or eta"),
        (one, {"reference": [[0.0]]}, "needs a known MDP"),
        (one, {"gamma": 1.1}, "gamma"),
        (one, {"env_kwargs": {"a": 1}}, "with an id"),
        (random_mdp(0), {"reference": np.full((6, 3), 1 / 3)}, "not probabilities"),
    ]:
        with pytest.raises(ValueError, match=message):
            small(env, **options)
    with pytest.raises(ValueError, match="other layers"):
        small(one, critic_hidden=[3]).load_state_dict(small(one).state_dict())
