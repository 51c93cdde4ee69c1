"""Box, MultiDiscrete and MultiBinary actions."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from oracles import distance
from torch import distributions, nn
from toys import built, same, small, toy, trained

import torchnpg as npg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ZERO = np.zeros((1, 1))
LOW, HIGH = np.array([[2, -np.inf], [0, -np.inf]]), np.array([[10, np.inf], [np.inf, 1]])
UNEVEN = spaces.Box(LOW, HIGH, dtype=np.float64)
PARTS = spaces.MultiDiscrete([2, 3], start=[-1, 5])


def bandit(space, pay, **members):
    kind = toy(
        action_space=space, pay=lambda _, a: float(pay(a)), look=lambda _: ZERO[0], **members
    )
    return lambda: kind(1)


def settled(env, net=None, **options):
    """Each step goes a fifth of the way of soft policy iteration."""
    options |= {"tau": 0.5, "gamma": 0.0, "eta": 0.4, "max_kl": None, "damping": 1e-3}
    return trained(small(env, net, batch_size=256, critic_lr=0.05, **options), 25).policy(ZERO)


class Gaussian(nn.Module):
    """Its scale depends on the state."""

    def __init__(self, size=1):
        super().__init__()
        self.layer = nn.Linear(1, 2 * size)

    def forward(self, x):
        mean, log_std = self.layer(x).chunk(2, 1)
        return distributions.Normal(mean, log_std.exp())


@pytest.mark.parametrize("net", [lambda: None, lambda: nn.Linear(1, 1), Gaussian])
def test_a_gaussian_bandit_reaches_the_closed_form(net):
    """π ∝ exp(−(a − 1)²/τ) is N(1, τ/2)."""
    found = settled(
        bandit(spaces.Box(-np.inf, np.inf, (1,)), lambda a: -((a[0] - 1) ** 2)), built(net)
    )
    assert found.mean.item() == pytest.approx(1, abs=0.05)
    assert found.stddev.item() == pytest.approx(0.5, abs=0.03)


def test_a_gaussian_reference_pulls_toward_itself():
    """N(0, 1)·exp(−(a − 1)²/τ) has the precision 5 and the mean 4/5."""
    reference = Gaussian()
    nn.init.zeros_(reference.layer.bias)
    env = bandit(spaces.Box(-np.inf, np.inf, (1,)), lambda a: -((a[0] - 1) ** 2))
    found = settled(env, reference=reference)
    assert found.mean.item() == pytest.approx(0.8, abs=0.05)
    assert found.stddev.item() == pytest.approx(5**-0.5, abs=0.03)


def test_the_score_is_of_the_action_before_its_bounds():
    """Paid a, clipped to ±1, at μ = 0 and σ = 2: ∂V/∂μ = P(|a| < 1), and F = σ⁻². The score of the
    clipped action would give about half of that."""
    net, env = nn.Linear(1, 1), bandit(spaces.Box(-1, 1, (1,)), lambda a: a[0])
    nn.init.zeros_(net.bias)
    options = {"tau": 0.0, "gamma": 0.0, "damping": 0.0, "log_std": math.log(2)}
    step, inside = small(env, net, batch_size=8192, **options).step(), math.erf(0.5 / 2**0.5)
    assert step.cg.direction[1].item() == pytest.approx(4 * inside, rel=0.05)
    assert step.clipped == pytest.approx(1 - inside, abs=0.02) and step.scale == pytest.approx(2)


def test_multi_part_bandits_reach_the_closed_form():
    found = settled(bandit(PARTS, np.sum, action_masks=lambda _: [1, 1, 1, 1, 0]))
    best = torch.tensor([0.0, 2.0]).softmax(0)
    assert distance(found.base_dist.probs[0, 0, :2], best) < 0.03
    assert distance(found.base_dist.logits[0, 1, :2].softmax(0), best) < 0.03
    found = settled(bandit(spaces.MultiBinary((1, 2)), lambda a: a[0] @ [1, -0.5]))
    assert distance(found.base_dist.probs[0], torch.tensor([2.0, -1.0]).sigmoid()) < 0.03


@pytest.mark.parametrize("mask", [[1, 0, 0, 1, 1], (np.array([1, 0]), np.array([0, 1, 1]))])
def test_each_part_has_its_mask(mask):
    seen = set()
    env = bandit(PARTS, lambda a: seen.add(tuple(a)) or 0, info=lambda _: {"action_mask": mask})
    agent = trained(small(env, reference="uniform"), 1)
    agent.evaluate(4, greedy=False)
    assert seen == {(-1, 6), (-1, 7)} and tuple(agent.policy.act(ZERO[0], mask=mask)) in seen


@pytest.mark.parametrize(
    "space, net",
    [
        (UNEVEN, lambda: None),
        (UNEVEN, lambda: Gaussian(4)),
        (spaces.Box(-1, 3, ()), lambda: nn.Linear(1, 1)),
        (PARTS, lambda: None),
        (spaces.MultiDiscrete([[2, 3], [4, 2]]), lambda: nn.Linear(1, 11)),
        (spaces.MultiBinary(3), lambda: None),
    ],
)
def test_runs_resume_and_load(space, net, tmp_path):
    """The environment asserts that each action is in its space."""
    env, options = toy(action_space=space), {"pictures": False, "episodes": 1}
    whole = npg.train(agent := small(env, built(net)), 3, **options)
    npg.train(small(env, built(net)), 1, tmp_path, **options)
    resumed = npg.train(small(env, built(net)), 3, tmp_path, **options)
    assert same(dict(whole.policy_state), dict(resumed.policy_state))
    assert ("policy/clipped" in whole.metrics) == isinstance(space, spaces.Box)
    policy, x = npg.load_policy(tmp_path, net=net()), np.ones(1)
    assert np.array_equal(policy.act(x), agent.policy.act(x))
    assert policy.act(x) in space and all(policy.act(x, False) in space for _ in range(20))


def test_the_built_in_policy_starts_inside_uneven_bounds():
    action = small(toy(action_space=UNEVEN)).policy.act(ZERO[0])
    assert action.tolist() == [[6, 0], [1, 0]]


@pytest.mark.parametrize("log_std, word", [(-8, "collapsed"), (2, "exploded")])
def test_a_scale_that_goes_wrong_is_told(log_std, word):
    agent = small(toy(action_space=spaces.Box(-1, 1, (2,))), log_std=log_std)
    with pytest.warns(UserWarning, match=f"the scale of action . has {word}"):
        agent.step()
    assert word in trained(agent, 1).notes  # and only once


@pytest.mark.parametrize(
    "space, options, message",
    [
        (spaces.Tuple([spaces.Discrete(2)]), {}, "a Tuple space"),
        (spaces.Dict(a=spaces.Discrete(2)), {}, "a Dict space"),
        (spaces.Box(0, 3, (1,), np.int64), {}, "a Box of floats"),
        (spaces.MultiBinary(1), {"net": Gaussian()}, "it returns a Normal"),
        (spaces.Box(-1, 1, (2,)), {"net": nn.Linear(1, 3)}, "to 2 outputs"),
        (spaces.Box(-1, 1, (2,)), {"reference": "uniform"}, "uniform"),
    ],
)
def test_what_is_refused(space, options, message):
    with pytest.raises(ValueError, match=message):
        small(toy(action_space=space), **options)


@pytest.mark.parametrize("space", [spaces.Box(-1, 2, (2,)), spaces.MultiBinary(2), PARTS])
def test_the_built_in_network_acts_as_the_one_that_is_differentiated(space):
    agent = npg.SampledNPG(None, bandit(space, np.sum), n_envs=2, batch_size=16)
    agent.step()
    actor = agent.policy
    obs = actor.layout.example(5)
    general = actor.linearized(obs.numpy(), actor.dtype).graph[1]
    assert torch.equal(actor.parameters_at(obs, actor.dtype), general)
