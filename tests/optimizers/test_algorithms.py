import copy
import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from oracles import distance, random_mdp, random_policy, seeds, value_iteration, values

import torchnpg as npg
from torchnpg import critics
from torchnpg._runtime.random import generator_for
from torchnpg.optimizers.base import LEAST_LOG_PI

MDP = random_mdp(0, masked=True)
CRITICS = [
    critics.Noisy(0.1),
    critics.Noisy(0.1, worst_case=True),
    critics.Generative(20),
    critics.MonteCarlo(5),
]


def normalised(weights):
    return (weights / weights.sum(1, keepdim=True)).log()


@given(seeds)
def test_updates_against_their_printed_formulas(seed):
    mdp = random_mdp(seed, gamma=0.5, masked=True)
    log_pi = random_policy(mdp, seed)().detach()
    pi, q = log_pi.exp(), values(mdp, log_pi, 0.5)[1]
    greedy = normalised(mdp.mask * (q / 0.5).exp())
    for found, expected in [
        (
            npg.closed_form_update(log_pi, q, tau=0.5, eta=0.3, gamma=0.5),
            normalised(pi**0.7 * (0.6 * q).exp()),
        ),
        (npg.closed_form_update(log_pi, q, tau=0.5, eta=1, gamma=0.5), greedy),
        (npg.spi_update(q.masked_fill(~mdp.mask, -math.inf), tau=0.5), greedy),
        (npg.cpi_update(log_pi, q, tau=0.5, beta=0.2), (0.8 * pi + 0.2 * greedy.exp()).log()),
    ]:
        assert distance(found, expected, mdp.mask) < 1e-13 and (found[~mdp.mask] == -math.inf).all()


@pytest.mark.parametrize(
    "kind, options, steps",
    [
        (npg.NPG, {"eta": 0.5}, 40),
        (npg.ClosedFormNPG, {"eta": 0.5}, 40),
        (npg.SoftPolicyIteration, {}, 8),
        (npg.ConservativePolicyIteration, {"beta": 0.5}, 40),
        (npg.SoftValueIteration, {}, 40),
        (npg.PolicyGradient, {"eta": 4}, 600),
    ],
)
def test_every_algorithm_reaches_the_optimum(kind, options, steps):
    mdp = random_mdp(1, 3, 3, gamma=0.5, masked=True).replace(rho=np.full(3, 1 / 3))
    optimizer = kind(npg.TabularPolicy(mdp), mdp, tau=0.5, **options)
    for _ in range(steps):
        optimizer.step()
    assert distance(optimizer.evaluate().v, value_iteration(mdp, 0.5, 100)) < 1e-12


def test_schedulers_and_state_dict():
    optimizer = npg.NPG(
        policy := random_policy(MDP), MDP, tau=0.1, eta=0.8, critic=CRITICS[0], seed=3
    )
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.step()
    scheduler.step()
    twin = npg.NPG(copy.deepcopy(policy), MDP, tau=1.0, eta=0.01, critic=CRITICS[0])
    twin.load_state_dict(optimizer.state_dict())
    clone, before = copy.deepcopy(optimizer), policy().detach()
    q = optimizer.step().estimate.q
    assert (
        distance(policy(), npg.closed_form_update(before, q, tau=0.1, eta=0.4, gamma=0.9), MDP.mask)
        < 1e-13
    )
    for other in (twin, clone):
        other.step()
        assert torch.equal(other.policy.theta, policy.theta)


def test_bad_settings():
    policy = npg.TabularPolicy(MDP)
    for change, message in [
        ({"tau": -1}, "tau"),
        ({"eta": 0}, "eta"),
        ({"damping": -1}, "damping"),
        ({"max_kl": 0}, "max_kl"),
        ({"form": "x"}, "form"),
    ]:
        with pytest.raises(ValueError, match=message):
            npg.NPG(policy, MDP, **{"tau": 0.1, "eta": 1} | change)
    with pytest.raises(ValueError, match="masked"):
        npg.NPG(npg.TabularPolicy(random_mdp(0)), MDP, 0.1, 1)
    with pytest.warns(npg.TheoryWarning, match="theorems do not cover"):
        npg.NPG(policy, MDP, tau=0.1, eta=1.01)


def test_a_non_finite_step_is_not_taken():
    policy = random_policy(MDP)
    before = policy.theta.detach().clone()
    with pytest.raises(ValueError, match="non-finite"):
        npg.NPG(policy, MDP, tau=0, eta=1e308).step()
    assert torch.equal(policy.theta, before)


@pytest.mark.parametrize("share", [0.2, 0.45, 0.55])
def test_a_table_of_finite_logits_is_held_to_the_least_log_pi(share):
    class Far(npg.PolicyOptimizer):
        def update(self, evaluation, q, generator):
            self.policy.theta[0] = torch.tensor([1, -1]).double() * share * LEAST_LOG_PI
            return npg.Step()

    mdp = npg.problems.forest()
    optimizer = Far(npg.TabularPolicy(mdp), mdp, tau=0.1)
    with pytest.raises(ValueError, match="log pi below") if share > 0.5 else nullcontext():
        optimizer.step()


@pytest.mark.parametrize("step", [0, 19, 20, 1234])
def test_each_step_has_the_stream_that_stored_runs_had(step):
    (state,) = np.random.SeedSequence([7, step]).generate_state(1, np.uint64)
    assert generator_for(MDP.device, 7, step).initial_seed() == state


def test_the_trust_region_holds():
    policy = npg.mlp_policy(MDP, npg.features.random(MDP, 2), width=4)
    optimizer = npg.NPG(policy, MDP, 0.01, 10, damping=1e-6, max_kl=0.01)
    for _ in range(15):
        old = policy().detach()
        assert 0 < optimizer.step().size <= 10
        v, _, d = values(MDP, old, 0.01)
        assert d @ (old.exp() * (old - policy()).masked_fill(~MDP.mask, 0)).sum(1) <= 0.01
        assert MDP.rho @ values(MDP, policy(), 0.01)[0] > MDP.rho @ v


def test_a_rejected_step_restores_the_parameters():
    def misleading(evaluation, generator):
        return critics.Estimate(-evaluation.q)

    policy = npg.NeuralPolicy(MDP, torch.nn.Linear(6, 3), np.eye(6))
    before = copy.deepcopy(policy.state_dict())
    step = npg.NPG(policy, MDP, 0, 1, max_kl=0.1, critic=misleading).step()
    assert step.rejected and step.size == 0
    assert all(torch.equal(value, before[key]) for key, value in policy.state_dict().items())


@pytest.mark.parametrize("critic", CRITICS)
def test_a_critic_feeds_both_routes_alike(critic):
    pair = [
        kind(npg.TabularPolicy(MDP), MDP, 0.01, 5, critic=critic)
        for kind in (npg.NPG, npg.ClosedFormNPG)
    ]
    for _ in range(5):
        exact = pair[0].evaluate().q
        step, _ = (optimizer.step() for optimizer in pair)
        assert distance(step.estimate.q, exact, MDP.mask) > 1e-3
        assert distance(pair[0].policy(), pair[1].policy(), MDP.mask) < 1e-10


def test_noise_is_bounded():
    at = npg.evaluate(MDP, random_policy(MDP)().detach(), 0.1)
    random, worst = ((c(at, torch.Generator().manual_seed(0)).q - at.q) for c in CRITICS[:2])
    assert -0.1 <= random[MDP.mask].min() < 0 < random[MDP.mask].max() <= 0.1
    assert (
        distance(
            worst, torch.where(at.q == at.q.amax(1, keepdim=True), -1, 1).double() / 10, MDP.mask
        )
        < 1e-14
    )


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "kind, sizes", [(critics.Generative, (10**3, 10**9)), (critics.MonteCarlo, (10**2, 10**4))]
)
def test_sampled_critics_converge_at_the_root_rate(kind, sizes, sparse):
    mdp = random_mdp(2, gamma=0.6, masked=True, sparse=sparse)
    at = npg.evaluate(mdp, random_policy(mdp)().detach(), 0.5)
    for n in sizes:
        first, again, other = (
            kind(n)(at, torch.Generator().manual_seed(seed)) for seed in (0, 0, 1)
        )
        assert 0.01 < distance(first.q, at.q, mdp.mask) * n**0.5 < 2
        assert torch.equal(first.q, again.q) and not torch.equal(first.q, other.q)
        assert first.samples == n * mdp.mask.sum() * (
            19 if kind is critics.MonteCarlo else 1
        )  # 0.6¹⁹ < 1e-4


@pytest.mark.parametrize("epsilon", [0.1, 1e-6])
def test_epsilon_optimal(epsilon):
    mdp = npg.problems.garnet()
    result = npg.epsilon_optimal(mdp, epsilon)
    assert result.tau == pytest.approx(0.1 * epsilon / (4 * math.log(4)))
    gap = (value_iteration(mdp, 0, 400) - values(mdp, result.log_pi, 0)[0]).max().item()
    assert result.reached and gap <= epsilon and result.gap == pytest.approx(gap, abs=1e-12)
    with pytest.warns(npg.ConvergenceWarning):
        assert not npg.epsilon_optimal(mdp, epsilon, max_steps=0).reached


def test_the_updates_take_a_single_state_as_a_vector():
    log_pi, q = np.log([0.2, 0.8]), np.log([3.0, 1.0])
    for found, expected in [
        (npg.closed_form_update(log_pi, q, tau=0, eta=0.5, gamma=0.5), [3 / 7, 4 / 7]),
        (npg.spi_update(q, tau=1), [0.75, 0.25]),
        (npg.cpi_update(log_pi, q, tau=1, beta=0.2), [0.31, 0.69]),
    ]:
        assert found.shape == (2,) and distance(found.exp(), expected) < 1e-15
