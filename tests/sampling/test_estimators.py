import math

import numpy as np
import pytest
import torch
from oracles import distance, random_mdp, random_policy, values
from toys import small, trained

import torchnpg as npg
from torchnpg._inputs.sampled_settings import Settings
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.policies.families import Categorical
from torchnpg.sampling import advantages, audit as auditing, estimators
from torchnpg.sampling.audit import SHORTCUTS, audit
from torchnpg.sampling.environments.sources import to_gymnasium, vector_backend
from torchnpg.sampling.environments.stream import Stream
from torchnpg.sampling.rollouts import collect


def rollout(mdp, log_pi, limit, steps, copies=1, mode="SameStep"):
    env = to_gymnasium(mdp, max_episode_steps=limit, num_envs=copies, autoreset_mode=mode)
    stream = Stream(vector_backend(env, Settings()))
    stream.reset(0)
    return collect(
        stream, auditing.TableBehaviour(torch.as_tensor(log_pi)), steps, np.random.default_rng(0)
    )


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize(
    "limit, episode",
    [
        # With γ = λ = 1/2, r = 1 and V̂ = (10, 20, 40, 80), δ = r + γV̂' − V̂ is 1 in states 0 and 1.
        (2, [1 + 1 / 4, 1]),
        # State 2 terminates, so its δ is 1 − 40, whatever V̂ says of the end.
        (9, [1 + 1 / 4 - 39 / 16, 1 - 39 / 4, -39]),
    ],
)
def test_truncation_bootstraps_and_termination_does_not(mode, limit, episode):
    mdp = npg.MDP(np.eye(4)[[1, 2, 3, 3], None], [1, 1, 1, 0], 0.5, [1, 0, 0, 0])
    steps = 2 * (len(episode) + (mode == "NextStep"))
    batch, v = rollout(mdp, np.zeros((4, 1)), limit, steps, mode=mode), np.array([10, 20, 40, 80])
    now, later = (v[obs[:, 0].astype(int)] for obs in (batch.obs, batch.next_obs))
    assert advantages.gae(batch, batch.rewards, now, later, 0.5, 0.5).tolist() == episode * 2


def test_the_entropy_term_gives_the_soft_advantage():
    """Where moves are certain, δ on the true V_τ is A_τ = Q − τ log π − V itself."""
    rng = np.random.default_rng(0)
    mdp = npg.MDP(np.eye(5)[rng.integers(5, size=(5, 3))], rng.random((5, 3)), 0.9)
    log_pi = random_policy(mdp)().detach()
    v, q, _ = (x.numpy() for x in values(mdp, log_pi, 0.7))
    batch = rollout(mdp, log_pi, 7, 20, 4)
    s, next_obs = batch.obs[:, 0].astype(int), batch.next_obs[:, 0].astype(int)
    rewards = advantages.soft_rewards(batch, 0.7)
    found = advantages.gae(batch, rewards, v[s], v[next_obs], 0.9, 0.0)
    assert distance(found, (q - 0.7 * log_pi.numpy() - v[:, None])[s, batch.actions[:, 0]]) < 1e-12
    uniform = Categorical.of(torch.zeros(len(s), 1, 3).double())
    assert (
        distance(advantages.soft_rewards(batch, 0.7, uniform), rewards - 0.7 * math.log(3)) < 1e-14
    )


def test_the_regression_has_the_sample_gradient():
    mdp = random_mdp(0, masked=True)
    policy = random_policy(mdp)
    log_pi = policy().detach()
    batch = rollout(mdp, log_pi, 4, 8, 3)
    s, scaled_advantages = batch.obs[:, 0].astype(int), np.random.default_rng(0).normal(size=24)
    weights = advantages.state_weights(batch, 0.5, "discounted")
    assert distance(weights, np.tile([8, 4, 2, 1], 2).repeat(3) / 90) < 1e-16
    sample = estimators.Sample(s, batch.actions, weights, scaled_advantages)
    totals, target = sample.totals(6), sample.target(Categorical(log_pi[:, None]))
    pulls = (
        policy()[s, batch.actions[:, 0]] @ torch.from_numpy(weights * scaled_advantages),
        (totals[:, None] * policy().exp() * target).sum(),
    )
    assert distance(*(torch.autograd.grad(x, policy.theta)[0] for x in pulls)) < 1e-14


def leaky(seed):
    """A random model in which every step may end the episode."""
    inner = random_mdp(seed, S=4)
    P, r = np.zeros((5, 3, 5)), np.full((5, 3), -np.inf)
    ending = np.random.default_rng(seed).uniform(0.05, 0.4, (4, 3))
    P[:4, :, :4], P[:4, :, 4], P[4, :, 4] = inner.P.numpy() * (1 - ending[..., None]), ending, 1
    r[:4], r[4, 0] = inner.r, 0
    return npg.MDP(P, r, 0.7, [1, 0, 0, 0, 0])


def restricted(mdp):
    """Too few features to fit the advantages, so that the weights of states matter."""
    return npg.LogLinearPolicy(mdp, np.random.default_rng(0).normal(size=(*mdp.mask.shape, 3)))


@pytest.mark.parametrize(
    "mdp, make, order",
    [
        (random_mdp(0, gamma=0.7, masked=True), random_policy, ("sampled F", "sampled gradient")),
        (leaky(0), restricted, ("sampled F", "sampled gradient")),
        (leaky(0), random_policy, ("sampled gradient", "sampled F")),
    ],
)
def test_without_shortcuts_the_error_falls_as_one_over_root_n(mdp, make, order):
    result = audit(mdp, make(mdp), 0.5, [500, 32_000], 8, shortcuts=order)
    assert result.transitions.mean(1) == pytest.approx([500, 32_000], rel=0.1)
    small, large = np.sqrt((result.error**2).mean(2)).T
    assert np.log(large / small) / math.log(64) == pytest.approx([-0.5, -0.5], abs=0.12)


def test_undiscounted_states_leave_a_bias():
    mdp = leaky(0)
    order = ("sampled F", "sampled gradient", "undiscounted states")
    error = audit(mdp, restricted(mdp), 0.5, [64_000], 3, shortcuts=order).error.mean((1, 2))
    assert error[2] > 4 * error[1]


def test_the_audit_measures_in_the_exact_metric():
    mdp = leaky(1)
    policy = npg.mlp_policy(mdp, npg.features.one_hot(mdp), width=3, depth=1)
    result = audit(mdp, policy, 0.5, [4000], [3], cg_iterations=2)
    assert result.shortcuts == SHORTCUTS and "learned critic" in repr(result)
    F, g = npg.fisher(mdp, policy).to_dense(), npg.policy_gradient(mdp, policy, 0.5)
    exact = torch.linalg.pinv(F, rtol=1e-13, hermitian=True) @ g
    w = torch.linalg.solve(F + 0.01 * torch.eye(len(F), dtype=F.dtype), g)
    norm = lambda x: (x @ F @ x).sqrt().item()  # noqa: E731
    assert result.error[0].item() == pytest.approx(norm(w - exact) / norm(exact), rel=1e-6)
    assert result.cosine[0].item() == pytest.approx(
        (w @ g).item() / norm(w) / norm(exact), rel=1e-6
    )
    assert result.error[1] > result.error[0]
    assert abs(result.cosine[4] - result.cosine[3]) < 0.05  # the critic has learned V


def test_bad_audits():
    mdp = leaky(0)
    for options, message in [
        ({"shortcuts": ["learned critic"]}, "must come after 'sampled gradient'"),
        ({"shortcuts": ["luck"]}, "one of damping"),
        ({"seeds": []}, "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            audit(mdp, random_policy(mdp), 0.1, **options)


def test_discounted_weights_tend_to_the_visitation_when_episodes_outlast_a_batch(monkeypatch):
    mdp, totals = npg.problems.gridworld(gamma=0.99), []
    real = NaturalStep.batch_fisher

    def noting(step, pairs, network):
        totals.append(pairs.weights @ network.observations)  # which are one-hot
        return real(step, pairs, network)

    monkeypatch.setattr(NaturalStep, "batch_fisher", noting)
    options = {"weighting": "discounted", "eta": 1e-12, "audit": False, "cg_iterations": 1}
    options |= {"hidden": [], "critic_hidden": []}
    agent = trained(small(mdp, n_envs=64, batch_size=4096, critic_updates=1, **options), 88)
    found, exact = sum(totals[11:]), npg.evaluate(mdp, agent.log_pi(), 0.01).visitation
    assert (found / found.sum() - exact).abs().sum() / 2 < 0.03


def test_the_audits_last_row_is_the_agents_step(monkeypatch):
    """Given the audit's batch and critic, an agent with the same policy takes that direction."""
    mdp, seen = leaky(0), {}
    real = auditing._Trial.direction

    def noting(trial, on):
        seen.update(trial=trial, direction=real(trial, on))
        return seen["direction"]

    monkeypatch.setattr(auditing._Trial, "direction", noting)
    audit(mdp, npg.TabularPolicy(mdp), 0.5, [300], 1)
    table = torch.nn.Embedding.from_pretrained(torch.zeros_like(mdp.r), freeze=False)
    agent = npg.SampledNPG(table, mdp, 0.5, inputs="indices")
    monkeypatch.setattr("torchnpg.sampling.agent.collect", lambda *_: seen["trial"].batch)
    agent.critic = seen["trial"]._critic
    assert distance(agent.step().cg.direction, seen["direction"]) < 1e-5 * seen["direction"].norm()
