"""Derivatives in a model's P, r and rho are true, and where there is none the call says so."""

import warnings

import numpy as np
import pytest
import torch
from oracles import distance, kernel, random_mdp, random_policy
from torch.autograd import gradcheck, gradgradcheck

import torchnpg as npg
from torchnpg.values import evaluation

BASE = random_mdp(0, S=4, A=2, masked=True)
LOG_PI = random_policy(BASE)().detach()
PLACES = torch.ones(8, 4).nonzero().T


def stored(P, storage):
    if storage == "dense":
        return P
    sparse = torch.sparse_coo_tensor(PLACES, P.flatten(), (8, 4), check_invariants=True)
    return sparse.to_sparse_csr() if storage == "csr" else sparse


def leaves(gamma=0.9):
    P, r = kernel(BASE) + 0.05, BASE.r - 2
    if gamma == 1:
        r[3] = 0
    return [x.clone().requires_grad_() for x in (P / P.sum(-1, keepdim=True), r, BASE.rho)]


@pytest.mark.parametrize("storage", ["dense", "coo", "csr"])
@pytest.mark.parametrize("solver", ["direct", "iterative", "episodes"])
@pytest.mark.parametrize("tau, reference", [(0.3, None), (0.0, None), (0.3, "uniform")])
def test_evaluate_and_solve_have_the_true_derivatives(storage, solver, tau, reference, monkeypatch):
    if solver == "iterative":
        monkeypatch.setattr(evaluation, "MOST_DENSE_STATES", 0)
        monkeypatch.setattr("torchnpg.values.kernels.MOST_DENSE_STATES", 0)
    gamma = 1 if solver == "episodes" else 0.9
    goes_on = torch.tensor([1.0, 1, 1, gamma < 1]).double()

    def results(P, r, rho):
        P = P * goes_on[:, None, None] + (1 - goes_on)[:, None, None] * torch.eye(4)[3]
        mdp = npg.MDP(stored(P, storage), r * goes_on[:, None], gamma, rho, BASE.mask)
        at = npg.evaluate(mdp, LOG_PI, tau, reference=reference)
        best = npg.solve(mdp, tau, tol=None, reference=reference)
        tables = at.value, at.q, at.advantage, at.visitation, best.v, best.q, best.log_pi
        return torch.cat([x.nan_to_num(neginf=0).flatten() for x in tables])

    assert gradcheck(results, leaves(gamma), fast_mode=True)
    if storage == "dense":
        assert gradgradcheck(results, leaves(gamma), fast_mode=True)


@pytest.mark.parametrize("states, sparse", [(5, False), (5, True), (300, True), (250, False)])
def test_the_gradient_in_r_is_the_occupancy_and_one_model_serves_twice(states, sparse):
    base = npg.problems.garnet(states, 3, 4, sparse=sparse)
    r = base.r.clone().requires_grad_()
    mdp = npg.MDP(base.P, r, base.gamma)
    best = npg.solve(mdp, 0.1, tol=1e-2)
    at = npg.evaluate(mdp, npg.solve(base, 0.1, tol=None).log_pi, 0.1)
    occupancy = at.visitation[:, None] * at.pi / (1 - base.gamma)
    for value in (mdp.rho @ best.v, at.value):
        assert distance(torch.autograd.grad(value, r)[0], occupancy) < 1e-12


def test_a_zero_that_a_sparse_p_stores_has_a_gradient():
    P = kernel(BASE).clone()
    P[0, :, 0] += P[0, :, 1]
    P[0, :, 1] = 0
    P.requires_grad_()
    dense, sparse = (
        torch.autograd.grad(
            npg.solve(npg.MDP(stored(P, x), BASE.r, 0.9, mask=BASE.mask), 1).v[0], P
        )
        for x in ("dense", "coo")
    )
    assert distance(sparse[0], dense[0]) < 1e-13
    assert dense[0][0, :, 1].any()


@pytest.mark.parametrize(
    "derive",
    [
        lambda P, r, rho: npg.MDP(P, r[:, 0], 0.9, rho),
        lambda P, r, rho: npg.MDP(P, r[..., None] * rho, 0.9),
        lambda P, r, rho: npg.MDP(stored(P, "coo"), r[..., None] * rho, 0.9),
        lambda P, r, rho: npg.MDP(P, BASE.r, 0.5).with_rewards(r).replace(gamma=0.9, rho=rho),
        lambda P, r, rho: npg.MDP(stored(P, "coo"), r, 0.9, rho).restricted(BASE.mask),
        lambda P, r, rho: npg.MDP(kernel(random_mdp(1, 4, 2)), r, 1, rho).with_horizon(3),
        lambda P, r, rho: npg.from_mdptoolbox(P.transpose(0, 1), r, 0.9, rho=rho),
        lambda P, r, rho: npg.problems.bandit(r[0]),
    ],
)
def test_other_ways_to_a_model_keep_the_gradient(derive):
    def value(*tensors):
        mdp = derive(*tensors)
        return mdp.rho @ npg.solve(mdp, 0.3, tol=None).v

    assert gradcheck(value, leaves(), fast_mode=True)


def tracked_model():
    return npg.MDP(*leaves()[:2], 0.9, leaves()[2])


def table(mdp):
    return npg.TabularPolicy(mdp)


def one(value):
    return torch.tensor(value, requires_grad=True)


CONSTANT = {
    "a step": lambda mdp: npg.NPG(table(mdp), mdp, 0.1, 0.1).step(),
    "a run": lambda mdp: npg.train(
        npg.NPG(table(mdp), mdp, 0.1, 0.1, critic=npg.critics.Generative(5)), 2, pictures=False
    ),
    "F": lambda mdp: npg.fisher(mdp, table(mdp)).to_dense().numpy(),
    "the gradient": lambda mdp: npg.policy_gradient(mdp, table(mdp), 0.1).numpy(),
    "the direction": lambda mdp: npg.natural_gradient(mdp, table(mdp), 0.1).direction.numpy(),
    "the derivation": lambda mdp: npg.theory.derivation(mdp, table(mdp), 0.1),
    "a trace": lambda mdp: npg.theory.Trace(mdp, tau=0.1).append(table(mdp)().detach()),
    "a projection": lambda mdp: npg.project(mdp, table(mdp), table(mdp), iterations=1),
    "a target": lambda mdp: npg.epsilon_optimal(mdp, 0.5).log_pi.numpy(),
    "the price of tau": lambda mdp: npg.regularization_loss(mdp, 0.1),
    "the action gap": npg.action_gap,
    "the largest tau": lambda mdp: npg.largest_tau(mdp, 0.1),
    "an environment": lambda mdp: npg.to_gymnasium(mdp).reset(seed=0),
    "an agent": lambda mdp: npg.SampledNPG(None, mdp, n_envs=2, batch_size=8).step(),
    "a horizon": lambda mdp: mdp.with_horizon(2),
    "tau": lambda _: npg.evaluate(BASE, LOG_PI, one(0.1)),
    "gamma": lambda _: BASE.replace(gamma=one(0.5)),
    "eta": lambda _: npg.closed_form_update(LOG_PI, BASE.r, tau=0.1, eta=one(0.1), gamma=0.9),
    "a reference": lambda _: npg.solve(BASE, 0.1, reference=table(BASE)()),
    "logits": lambda _: npg.TabularPolicy(BASE, leaves()[1]),
    "features": lambda _: npg.LogLinearPolicy(BASE, leaves()[0]),
    "observations": lambda _: npg.mlp_policy(BASE, leaves()[1]),
    "a critic's features": lambda _: npg.critics.Linear(leaves()[0]),
    "CG": lambda _: npg.conjugate_gradient(np.eye(4), leaves()[2]),
    "a solve with F": lambda _: npg.fisher(BASE, table(BASE)).fit(leaves()[1]),
    "LQR": lambda _: npg.lqr.Problem(one(0.5), 1, 1, 1, 0.9),
}


@pytest.mark.parametrize("name", CONSTANT)
def test_what_cannot_be_differentiated_works_and_says_so(name):
    with pytest.warns(UserWarning, match="requires a gradient, but it is a constant here"):
        CONSTANT[name](tracked_model())


def test_a_reward_on_an_endless_loop_has_no_derivative():
    mdp = npg.MDP([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], one([[0.0, -1], [0, 0]]), 1, [1, 0])
    with pytest.warns(UserWarning, match="reward on a loop"):
        assert npg.solve(mdp, 0).v[0] == 0


def test_nothing_is_said_where_no_gradient_is_wanted(tmp_path):
    mdp = tracked_model()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        npg.NPG(table(mdp), mdp.detach(), 0.1, 0.1).step()
        mdp.save(tmp_path / "model.npz")
        with torch.no_grad():
            npg.audit(mdp, table(mdp), 0.1, [20], 1, shortcuts=["damping", "sampled F"])
            results = npg.solve(mdp, one(0.1)).v, npg.evaluate(mdp, table(mdp)(), 0.1).q
    assert not any(x.requires_grad for x in results)
    assert distance(npg.load_mdp(tmp_path / "model.npz").r, mdp.r) == 0


def test_forward_mode_gives_the_same_derivative():
    def value(r):
        return npg.solve(npg.MDP(BASE.P, r, 0.9, mask=BASE.mask), 0.3).v[0]

    _, slope = torch.func.jvp(value, (BASE.r,), (LOG_PI.exp(),))
    assert distance(slope, (torch.func.grad(value)(BASE.r) * LOG_PI.exp()).sum()) < 1e-12
