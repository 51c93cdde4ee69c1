"""Every action family from rollouts, and tasks in any units."""

import math
import runpy
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from oracles import distance
from torch import distributions as D, nn
from toys import built, everything, same, small, toy, trained

import torchnpg as npg
from torchnpg.policies import families
from torchnpg.sampling import advantages

QUIET = {"pictures": False, "progress": False, "episodes": 0}


def one_step(low=-2.0, high=2.0, seen=1.0, shape=(2,)):
    """The agent sees ±`seen`, acts once, and is best at the middle ± a quarter of its range."""
    space = spaces.Box(low, high, shape, np.float64)
    width = np.where(space.high > space.low, space.high - space.low, np.inf)

    def look(self):
        self.sign = self.np_random.choice([-1.0, 1.0])
        return np.array([self.sign * seen])

    def pay(self, action):
        miss = (action - (space.low + space.high) / 2) / width - self.sign / 4
        return -4 * float(np.sum(miss[width < np.inf] ** 2))

    return lambda: toy(action_space=space, look=look, pay=pay)(1)


@pytest.mark.parametrize("rule", [npg.rules.NPG, lambda: npg.rules.PPO(0.01, epochs=3)])
@pytest.mark.parametrize("family", ["normal", "squashed", "beta", "full_covariance"])
def test_each_family_learns_resumes_and_loads(family, rule, tmp_path):
    def agent(**options):
        limits = {"max_kl": 0.05} if rule is npg.rules.NPG else {}
        return small(one_step(), family=family, rule=rule(), **limits, **options)

    npg.train(agent(), 3, tmp_path, **QUIET)
    run = npg.train(resumed := agent(), 16, tmp_path, **QUIET)
    assert same(everything(resumed), everything(trained(agent(), 16)))
    assert {x["verdict"] for x in run.summary["derivation"].values()} == {"holds"}
    policy = npg.load_policy(tmp_path)
    assert policy.act([1.0]).min() > 0.5 and policy.act([-1.0]).max() < -0.5  # The best are ±1.
    assert np.array_equal(policy.act([1.0]), resumed.policy.act([1.0]))
    assert agent(reference=policy).step().kl_to_reference > 0.1


@pytest.mark.parametrize("family", ["squashed", "beta"])
def test_a_bounded_family_has_its_own_entropy_and_is_never_clipped(family):
    agent = trained(small(one_step(), family=family, batch_size=1024), 1)
    distribution = agent.policy(np.array([[1.0], [-1.0]]))
    actions = built(lambda: distribution.sample((4000,)))
    unit = {"squashed": 2, "beta": 4}[family]  # the environment's units in one of the policy's
    entropy = -distribution.log_prob(actions).mean().item() - 2 * math.log(unit)
    step = agent.step()
    assert actions.abs().max() <= 2 and step.clipped == 0
    assert step.entropy == pytest.approx(entropy, abs=0.06)


def test_a_squashed_policy_with_no_reward_finds_the_most_entropy():
    """Without the Jacobian's term σ would grow for ever. With it, the best σ is 0.874."""
    env = toy(action_space=spaces.Box(-1, 1, (1,)), pay=lambda self, action: 0.0)
    agent = small(lambda: env(1), family="squashed", tau=1.0, gamma=0.0, eta=0.5, batch_size=512)
    assert trained(agent, 25).step().scale == pytest.approx(0.874, abs=0.06)


def test_the_full_covariance_reaches_the_optimum_of_lqr():
    R = torch.tensor([[1.0, 0.6], [0.6, 1.0]]).double()
    problem = npg.lqr.Problem(0.5, [[0.3, 0.1]], 1.0, R, 0.5)
    options = {"weighting": "discounted", "damping": 1e-3, "max_kl": 0.05, "critic_updates": 5}
    agent = npg.SampledNPG(
        None,
        problem,
        1.0,
        family="full_covariance",
        n_envs=512,
        batch_size=4096,
        eta=0.1,
        **options,
    )
    best = npg.lqr.solve(problem, 1.0)
    H = npg.lqr.evaluate(problem, best.gain, best.log_std, 1.0).H
    covariance = trained(agent, 40).policy(np.zeros((1, 1))).covariance_matrix[0].detach()
    assert distance(covariance, H.inverse() / 2) < 0.04  # Its other entries are -0.43.


class Headed(nn.Linear):
    def __init__(self, head, outputs=4):
        super().__init__(1, outputs, dtype=torch.float64)
        self.head = head

    def forward(self, x):
        return self.head(super().forward(x))


def test_a_users_family_trains_from_rollouts(tmp_path):
    with mock.patch.dict("torchnpg.policies.families.FAMILIES"):
        Gamma = runpy.run_path(Path(__file__).parents[2] / "docs/examples/gamma_family.py")["Gamma"]
        net = built(lambda: Headed(lambda y: D.Gamma(*y.exp().chunk(2, 1))))
        for options in ({"net": net}, {"family": Gamma}):
            agent = small(one_step(0.0, 4.0), max_kl=0.05, **options)
            run = npg.train(agent, 20, **QUIET)
            assert {x["verdict"] for x in run.summary["derivation"].values()} == {"holds"}
            assert agent.policy.act([-1.0]).max() < 1.9  # in the lower half of the range
            assert run.metrics["episode/return"][-1] > run.metrics["episode/return"][1] / 2


def squashed(y):
    return D.TransformedDistribution(D.Normal(y[:, :2], y[:, 2:].exp()), D.TanhTransform())


def test_stable_baselines3s_squashed_gaussian_acts_by_its_own_mode():
    from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution as Squashed

    net = built(lambda: Headed(lambda y: Squashed(2).proba_distribution(y[:, :2] + 1.5, y[:, 2:])))
    agent = trained(small(one_step(-1.0, 1.0), net), 1)
    assert (
        distance(agent.policy.act([1.0]), net(torch.ones(1, 1).double()).mode()[0].detach()) < 1e-15
    )


def test_a_support_is_held_to_the_action_space():
    net = built(lambda: Headed(squashed))
    with pytest.raises(ValueError, match=r"lie in \[-1, 1\], beyond .*rescale=True"):
        small(one_step(-0.4, 0.4), net)
    with pytest.warns(UserWarning, match="only a part"):
        small(one_step(), net)
    mean = net(torch.ones(1, 1).double()).base_dist.loc[0].detach()
    assert (
        distance(
            small(one_step(0.0, 10.0), net, rescale=True).policy.act([1.0]), 5 + 5 * mean.tanh()
        )
        < 1e-14
    )


@pytest.mark.parametrize(
    "head", [lambda y: y.view(-1, 2, 3), lambda y: D.Categorical(logits=y.view(-1, 2, 3))]
)
def test_padded_logits_never_act_outside_a_multidiscrete_space(head):
    env = toy(action_space=spaces.MultiDiscrete([2, 3]))  # which asserts that
    assert trained(small(env, built(lambda: Headed(head, 6))), 2).steps == 2


def test_other_networks_from_rollouts():
    parts, bits = (
        toy(action_space=spaces.MultiDiscrete([2, 3])),
        toy(action_space=spaces.MultiBinary(4)),
    )
    swapped = Headed(lambda y: [D.Categorical(logits=x) for x in y.split([3, 2], 1)], 5)
    with pytest.raises(ValueError, match="Return them in that order"):
        small(parts, swapped)
    with_zero = Headed(
        lambda y: torch.cat([y[:, :2].softmax(1), y[:, 2:].softmax(1), 0 * y[:, :1]], 1)
    )
    assert small(parts, with_zero, output="probabilities").step().kl > 0
    with pytest.warns(UserWarning, match="after a sigmoid"):
        small(bits, Headed(torch.sigmoid))
    trunk = nn.Linear(1, 3).requires_grad_(False)
    actor, critic = (nn.Sequential(trunk, nn.Linear(3, size)) for size in (2, 1))
    assert small(toy(), actor, critic=critic).step().kl > 0

    class Recurrent(nn.GRUCell):
        def forward(self, x, h=None):
            return (h := super().forward(x, h))[:, :2], h

    with pytest.raises(ValueError, match="recurrent"):
        small(toy(), Recurrent(1, 3))


@pytest.mark.parametrize(
    "low, high, seen", [(0, 1e9, 1), (2.4e9, 2.5e9, 1), (-1e-9, 1e-9, 1e12), (0, 1e12, 1e-9)]
)
def test_units_do_not_matter(low, high, seen):
    plain = trained(small(one_step(0, 1)), 3).policy.act([1.0])
    rescaled = trained(small(one_step(low, high, seen)), 3).policy.act([seen])
    assert distance((rescaled - low) / (high - low), plain) < 1e-5 < distance(plain, [0.5, 0.5])


@pytest.mark.parametrize("family", ["normal", "squashed", "beta", "full_covariance"])
def test_an_entry_with_equal_bounds_is_a_constant(family):
    agent = small(one_step(np.array([0.0, 3, 0]), np.array([1.0, 3, 1]), shape=(3,)), family=family)
    agent.certify = True
    step = agent.step()
    assert step.entropy == pytest.approx(
        small(one_step(0, 1), family=family).step().entropy, abs=0.02
    )
    assert all(report.holds for report in step.certificate.reports.values())
    assert agent.policy.act([1.0], greedy=False)[1] == 3 and agent.policy([[1.0]]).event_shape == (
        2,
    )


def test_bounds_that_leave_no_choice_or_mean_none():
    with pytest.raises(ValueError, match="equal bounds"):
        small(one_step(0, 0))
    largest = float(np.finfo(np.float32).max)
    assert abs(small(one_step(-largest, largest)).policy.act([1.0])).max() < 1
    with pytest.warns(UserWarning, match="rescale=True"):
        small(one_step(0, 1e9), nn.Linear(1, 2))


@pytest.mark.parametrize("wrapper", [wrappers.NormalizeReward, wrappers.NormalizeObservation])
def test_a_run_resumes_exactly_under_a_normalising_wrapper(wrapper, tmp_path):
    def agent():
        return small("Pendulum-v1", wrappers=[wrapper], max_episode_steps=20)

    npg.train(agent(), 3, tmp_path, **QUIET)
    run = npg.train(resumed := agent(), 6, tmp_path, **QUIET)
    assert (
        same(everything(resumed), everything(trained(agent(), 6)))
        and run.summary["resumes_exactly"]
    )


def test_resumes_exactly_turns_false_when_a_replay_fails():
    state, agent = trained(small("Pendulum-v1"), 1).state_dict(), small("Pendulum-v1")
    state["environments"]["episodes"][0]["actions"] += 0.1
    agent.load_state_dict(state)
    with pytest.warns(UserWarning, match="could not be restored"):
        agent.step()
    (later := small("Pendulum-v1")).load_state_dict(agent.state_dict())
    assert not agent.resumes_exactly and not later.resumes_exactly


def with_changed(name, change):
    real = getattr(advantages, name)
    return name, lambda *arguments: real(*change(*arguments))


FAULTS = {
    "a value after termination": with_changed(
        "gae", lambda b, *rest: (replace(b, terminated=0 * b.terminated), *rest)
    ),
    "no value after truncation": with_changed(
        "gae", lambda b, *rest: (replace(b, terminated=b.ended), *rest)
    ),
    "a sum across episodes": with_changed(
        "gae", lambda b, *rest: (replace(b, ended=b.terminated), *rest)
    ),
    "another lambda": with_changed("gae", lambda *all: (*all[:-1], 0.94)),
    "the entropy's sign": with_changed("soft_rewards", lambda b, tau, *rest: (b, -tau, *rest)),
    "no entropy": with_changed("soft_rewards", lambda b, tau, *rest: (b, 0.0, *rest)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_certificate_finds_a_planted_error_in_the_advantages(fault, monkeypatch):
    agent = small("CartPole-v1", max_episode_steps=16, batch_size=256)
    agent.certify = True
    assert trained(agent, 1).step().certificate.reports["advantages"].holds
    monkeypatch.setattr(advantages, *FAULTS[fault])
    assert agent.step().certificate.reports["advantages"].verdict == "violated"


def test_the_last_good_checkpoint_stays(tmp_path):
    def look(self):
        self.looks = getattr(self, "looks", 0) + 1
        return self.np_random.normal(size=1) * (1e160 if self.looks == 48 else 1)

    with pytest.raises(ValueError, match="too large to standardise"):
        npg.train(small(toy(look=look)), 5, tmp_path, **QUIET)
    state = torch.load(tmp_path / "checkpoint.pt")
    assert state["step"] == 2
    assert all(x.isfinite().all() for x in state["optimizer"]["critic"]["modules"].values())


def test_a_checkpoint_is_not_replaced_by_one_that_is_not_finite(tmp_path):
    agent = small(toy())
    recorder = npg.Recorder(agent, tmp_path, pictures=False, checkpoint_every=1)
    with pytest.raises(ValueError, match="last good one stays"), recorder:
        recorder.record(agent.step())
        step = agent.step()
        agent.critic.net[0].bias.data[0] = math.nan
        recorder.record(step)
    assert npg.load_run(tmp_path).step == 1


def test_a_flag_that_is_nan_is_an_error():
    env = toy(step=lambda self, action: (self.look(), 0.0, math.nan, False, {}))
    with pytest.raises(ValueError, match="terminated must be True or False"):
        small(env).step()


def test_an_entropy_bonus_that_pays_more_than_finishing_is_told():
    env = toy(pay=lambda self, action: float(self.t == 3))
    with pytest.warns(UserWarning, match="reference=uniform"):
        small(env, tau=0.1).step()
    assert not trained(small(env, tau=0.1, reference="uniform"), 1).notes
    assert not trained(small(env, tau=0.001), 1).notes


def test_rollouts_at_gamma_1_point_along_the_exact_natural_gradient():
    mdp = npg.problems.tokens(lambda prompt, y: float(sum(y)), [(0,)], [0, 1, 2], 2)
    table = nn.Embedding.from_pretrained(torch.zeros_like(mdp.r), freeze=False)
    options = {"n_envs": 512, "batch_size": 8192, "damping": 1e-6, "gae_lambda": 1.0, "eta": 1e-3}
    agent = small(mdp, table, tau=0.5, inputs="indices", **options)
    assert agent.gamma == 1 and trained(agent, 1).step().cosine > 0.99
    assert not agent.notes  # No episode can go on for ever, so no bonus can pay for that.


@pytest.mark.parametrize("seen", [1e-7, 1e9])
def test_raw_observations_far_from_unit_size_are_pointed_out(seen, recwarn):
    small(one_step(seen=seen), built(lambda: nn.Linear(1, 2)), normalize=True).step()
    assert not [x for x in recwarn if "raw observations" in str(x.message)]
    with pytest.warns(UserWarning, match="raw observations.*normalize=True"):
        small(one_step(seen=seen), built(lambda: nn.Linear(1, 2))).step()


@pytest.mark.parametrize(
    "shape, options, message",
    [
        ((1000,), {"family": "full_covariance", "batch_size": 10**6}, "action distributions"),
        ((1,), {"critic_updates": 10**12}, "Lower critic_updates"),
    ],
)
def test_sizes_past_the_memory_are_refused_at_once(shape, options, message):
    with pytest.raises(ValueError, match=message):
        small(one_step(shape=shape), **options)


def test_at_gamma_1_an_episode_ends_in_an_absorbing_state_that_has_a_choice():
    P = np.zeros((2, 2, 2))
    P[0] = [[0.5, 0.5], [0.0, 1.0]]
    P[1, :, 1] = 1
    mdp = npg.MDP(P, [[-1, -3], [0, 0]], 1.0, rho=[1, 0])
    step = small(mdp, tau=0.1, batch_size=2048).step()
    assert np.mean(step.lengths) == pytest.approx(4 / 3, abs=0.1)  # Each step ends 3 in 4.


def test_too_many_actions_are_refused_before_a_row_of_logits_is_made():
    with pytest.raises(ValueError, match="action distributions"):
        small(toy(action_space=spaces.Discrete(10**13)))


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("beta", families.Beta),
        ("normal", families.Normal),
        ("full_covariance", families.MultivariateNormal),
    ],
)
def test_a_family_may_be_given_as_its_class(name, family):
    by_name, by_class = (trained(small(one_step(), family=x), 1) for x in (name, family))
    assert same(everything(by_name), everything(by_class))
