"""The linear critic, the projection, and the constructors that the optimizers share."""

import inspect

import mpmath
import numpy as np
import pytest
import torch
from oracles import distance, random_mdp, random_policy, values

import torchnpg as npg

MDP = random_mdp(2, S=8, masked=True)
FEATURES = torch.from_numpy(np.random.default_rng(0).normal(size=(8, 3, 5)))


@pytest.mark.parametrize("tau", [0.0, 0.1])
@pytest.mark.parametrize("weights", ["uniform", "policy"])
def test_npg_with_a_linear_critic_is_q_npg(weights, tau):
    features = torch.cat([FEATURES, FEATURES[..., :1], torch.ones(8, 3, 1)], 2)  # F is singular
    policy, theta, eta = npg.LogLinearPolicy(MDP, features), torch.zeros(7).double(), 0.05
    optimizer = npg.NPG(policy, MDP, tau, eta, critic=npg.critics.Linear(features, weights))
    for _ in range(20):
        log_pi = (features @ theta).masked_fill(~MDP.mask, -np.inf).log_softmax(1)
        assert distance(policy(), log_pi, MDP.mask) < 1e-10
        _, q, d = values(MDP, log_pi, tau)
        root = (d[:, None] * log_pi.exp()).sqrt() if weights == "policy" else MDP.mask.double()
        w = np.linalg.lstsq((root[..., None] * features).flatten(0, 1), (root * q).view(-1))[0]
        theta = (1 - eta * tau / 0.1) * theta + eta / 0.1 * torch.as_tensor(w)
        optimizer.step()
    assert theta.norm() > 0.1


def test_on_policy_weights_count_pairs_that_float64_would_lose():
    features = torch.from_numpy(np.random.default_rng(1).normal(size=(8, 3, 12)))
    at = npg.evaluate(MDP, random_policy(MDP, scale=100)(), 0.1)
    log_nu = (at.visitation.log()[:, None] + at.log_pi)[MDP.mask]
    with mpmath.workdps(400):
        rows = mpmath.matrix(features[MDP.mask].tolist())
        weighted = rows.T * mpmath.diag([mpmath.exp(x) for x in log_nu.tolist()])
        w = mpmath.lu_solve(weighted * rows, weighted * mpmath.matrix(at.q[MDP.mask].tolist()))
    with torch.no_grad():
        found = npg.critics.Linear(features, "policy")(at, torch.Generator()).q
    assert (
        distance(found, features @ torch.tensor(list(map(float, w)), dtype=float), MDP.mask) < 1e-9
    )


def test_a_linear_critic_refuses_bad_input():
    with pytest.raises(ValueError, match="weights"):
        npg.critics.Linear(FEATURES, "greedy")
    with pytest.raises(ValueError, match="per_action"):
        npg.critics.Linear(FEATURES[0])
    with pytest.raises(ValueError, match="shape"):
        npg.NPG(
            npg.TabularPolicy(MDP), MDP, 0.1, 0.1, critic=npg.critics.Linear(FEATURES[:4])
        ).step()


def test_a_run_is_not_resumed_with_another_critic(tmp_path):
    def train(features):
        optimizer = npg.NPG(
            npg.TabularPolicy(MDP), MDP, 1, 0.01, critic=npg.critics.Linear(features)
        )
        npg.train(optimizer, 0, tmp_path, pictures=False, progress=False)

    train(FEATURES)
    with pytest.raises(ValueError, match="changed"):
        train(FEATURES + 1)


def test_the_projection_matches_the_targets_mean_features():
    """That is the condition for a maximum of the likelihood."""
    policy, target = npg.LogLinearPolicy(MDP, FEATURES), npg.solve(MDP, 0.1).log_pi
    policy.theta.data += 1e6
    found, d = npg.project(MDP, policy, target), values(MDP, target, 0.1)[2]
    difference = d[:, None] * (found.policy().exp() - target.exp())
    assert torch.einsum("sa,sap->p", difference, FEATURES).abs().max() < 1e-7
    kl = d @ (target.exp() * (target - found.policy())).nansum(1)
    assert found.kl == pytest.approx(kl.item()) and found.status == "converged"
    assert (policy.theta == 1e6).all()


def test_a_network_is_projected_within_its_limits():
    policy, target = npg.mlp_policy(MDP, torch.eye(8), width=8, depth=1), random_policy(MDP)
    assert distance(npg.project(MDP, policy, target).policy(), target(), MDP.mask) < 1e-5
    assert npg.project(MDP, policy, target, iterations=2).status == "iterations"
    assert npg.project(MDP, policy, target, seconds=1e-9).status == "time"
    with pytest.raises(ValueError, match="log-probabilities"):
        npg.project(MDP, policy, target().exp().log() + 1)


@pytest.mark.parametrize(
    "algorithm, own",
    [
        (npg.NPG, [0.1]),
        (npg.PolicyGradient, [0.1]),
        (npg.ClosedFormNPG, [0.1]),
        (npg.ConservativePolicyIteration, [0.5]),
        (npg.SoftPolicyIteration, []),
        (npg.SoftValueIteration, []),
    ],
)
def test_every_optimizer_spells_out_the_shared_arguments(algorithm, own):
    assert {"critic", "seed", "reference"} <= inspect.signature(algorithm).parameters.keys()
    optimizer = algorithm(npg.TabularPolicy(MDP), MDP, 0.1, *own, seed=3, reference="uniform")
    assert optimizer.param_groups[0]["seed"] == 3 and optimizer.objective.reference is not None
    with pytest.raises(TypeError, match="sead"):
        algorithm(npg.TabularPolicy(MDP), MDP, 0.1, *own, sead=3)
