"""KL to a reference policy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from oracles import distance, kernel, random_mdp, random_policy, seeds

import torchnpg as npg
from torchnpg import theory

TAU = 0.3


def soft_values(mdp, reference):
    """V = τ log Σ π_ref exp(Q/τ) and Q = r + γ P V, iterated."""
    v = torch.zeros(mdp.n_states).double()
    for _ in range(400):
        q = mdp.r + mdp.gamma * kernel(mdp) @ v
        v = TAU * (reference + q / TAU).logsumexp(1)
    return v, q


def test_the_bandits_closed_form():
    best = npg.solve(npg.problems.bandit([1, 0]), 0.5, reference=np.log([[0.1, 0.9]]))
    assert best.v.item() == pytest.approx(0.5 * math.log(0.1 * math.e**2 + 0.9), abs=1e-12)
    assert best.log_pi[0, 0].exp().item() == pytest.approx(0.450853, abs=1e-6)
    assert best.q.tolist() == [pytest.approx([1, 0], abs=1e-12)]


@given(seeds)
def test_values_are_in_the_usual_convention(seed):
    mdp = random_mdp(seed, masked=True)
    reference = random_policy(mdp, seed)
    (v, q), best = soft_values(mdp, reference().detach()), npg.solve(mdp, TAU, reference=reference)
    assert distance(best.v, v) < 1e-9 and distance(best.q, q, mdp.mask) < 1e-9
    assert distance(best.log_pi, (reference() + q / TAU).log_softmax(1), mdp.mask) < 1e-8
    own = npg.evaluate(mdp, reference(), TAU, reference=reference)  # no penalty is paid
    assert distance(own.q, npg.evaluate(mdp, reference(), 0).q, mdp.mask) < 1e-12


def test_against_msdm():
    peer = pytest.importorskip("msdm.algorithms.entregpolicyiteration")
    mdp = random_mdp(0)
    reference = random_policy(mdp)().detach()
    theirs = peer.entropy_regularized_policy_iteration(
        mdp.P,
        mdp.r[:, :, None],
        mdp.gamma,
        torch.tensor([TAU], dtype=torch.float64),
        1000,
        policy_prior=reference.exp(),
    )
    ours = npg.solve(mdp, TAU, reference=reference)
    assert distance(ours.v, theirs.state_values) < 1e-7
    assert distance(ours.q, theirs.action_values) < 1e-7


def test_entropy_is_the_uniform_case():
    mdp = random_mdp(0)
    entropy, uniform = npg.solve(mdp, TAU), npg.solve(mdp, TAU, reference="uniform")
    assert distance(entropy.v - uniform.v, TAU * math.log(3) / 0.1) < 1e-9
    assert distance(entropy.log_pi, uniform.log_pi) < 1e-9


@pytest.mark.parametrize(
    "make",
    [
        lambda *given, **more: npg.NPG(*given, 0.2, **more),
        lambda *given, **more: npg.ClosedFormNPG(*given, 0.2, **more),
        lambda *given, **more: npg.ConservativePolicyIteration(*given, 0.9, **more),
        npg.SoftPolicyIteration,
        npg.SoftValueIteration,
    ],
)
def test_optimizers_reach_the_optimum_and_respect_a_zero(make):
    mdp = random_mdp(1, gamma=0.5)
    reference = random_policy(mdp)().detach()
    reference[2] = torch.tensor([0.0, 0.25, 0.75]).double().log()
    run = npg.train(
        make(npg.TabularPolicy(mdp), mdp, TAU, reference=reference), 250, progress=False
    )
    v, q = soft_values(mdp, reference)
    assert run.log_pi[2, 0] == -math.inf and "VIOLATED" not in repr(run)
    assert distance(run.log_pi.exp(), (reference + q / TAU).softmax(1)) < 1e-9
    assert run.metrics["value"][-1] == pytest.approx(float(mdp.rho @ v), abs=1e-10)


def test_the_natural_gradient_and_the_claims():
    mdp = random_mdp(2)
    policy, reference = random_policy(mdp, 1), random_policy(mdp, 2)().detach()
    at = npg.evaluate(mdp, policy().detach(), TAU, reference=reference)
    expected = (at.q - TAU * (at.log_pi - reference)) / 0.1
    w = npg.natural_gradient(mdp, policy, TAU, reference=reference).direction.view(6, 3)
    assert distance(w, expected - expected.mean(1, keepdim=True)) < 1e-12
    optimizer, iterates = npg.NPG(policy, mdp, TAU, 0.2, reference=reference), [at.log_pi]
    for _ in range(5):
        optimizer.step()
        iterates.append(policy().detach())
    for given_reference, verdict in [(reference, "holds"), (None, "violated")]:
        trace = theory.Trace(mdp, iterates, tau=TAU, eta=0.2, reference=given_reference)
        assert theory.lemma_1(trace).verdict == verdict


def test_a_state_with_no_action_left_is_named():
    mdp = npg.MDP(np.ones((1, 2, 1)), [[1, 0]], 0.5, mask=[[True, False]], state_names=["hall"])
    with pytest.raises(ValueError, match="hall"):
        npg.solve(mdp, TAU, reference=[[-math.inf, 0]])
