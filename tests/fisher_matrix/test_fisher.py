"""F, the gradient and the step through the library, for every policy class and form of F."""

import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from oracles import (
    distance,
    flat_gradient,
    kl_hessian,
    random_mdp,
    random_policy,
    seeds,
    values,
    worst_gap,
)

import torchnpg as npg
from torchnpg.fisher_matrix import explicit, pairs

F2 = [[0.25, -0.25], [-0.25, 0.25]]


class Tempered(npg.TabularPolicy):
    """A user's subclass, whose Fisher matrix is not the tabular one."""

    def logits(self):
        return torch.sin(self.theta) * 2 + self.theta.roll(1, 0)


def make_policy(kind, mdp, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "tabular":
        return random_policy(mdp, seed)
    if kind == "own":
        return Tempered(mdp, 0.3 * rng.normal(size=mdp.mask.shape))
    if kind == "mlp":
        return npg.mlp_policy(mdp, rng.normal(size=(mdp.n_states, 2)), width=2, depth=1, seed=seed)
    policy = npg.LogLinearPolicy(mdp, rng.normal(size=(*mdp.mask.shape, 4)))
    policy.theta.data += torch.from_numpy(0.5 * rng.normal(size=4))
    return policy


def oracle(mdp, policy, tau):
    """F and the gradient, by autograd alone."""
    theta, log_pi = list(policy.parameters()), policy()
    v, _, d = values(mdp, log_pi, tau)
    return kl_hessian(log_pi, d, theta), flat_gradient(mdp.rho @ v, theta)


kinds = pytest.mark.parametrize("kind", ["tabular", "linear", "mlp", "own"])
forms = pytest.mark.parametrize("form", ["explicit", "matrix_free"])


@kinds
@forms
@pytest.mark.parametrize("masked", [False, True])
def test_fisher_is_the_hessian_of_the_kl(kind, form, masked):
    mdp = random_mdp(1, masked=masked)
    policy = make_policy(kind, mdp)
    F, (hessian, g) = npg.fisher(mdp, policy, form=form), oracle(mdp, policy, 0.1)
    assert distance(F.to_dense(), hessian) < 1e-14
    assert distance(F @ g, hessian @ g) < 1e-14
    assert distance(F.eigenvalues(), torch.linalg.eigvalsh(hessian).flip(0)) < 1e-14


@pytest.mark.parametrize("scale", [1, 30])
def test_the_spectrum_shows_no_rounding_noise(scale):
    """Against 300 digits. Each block is singular, and its other eigenvalues may be far apart."""
    mdp = npg.MDP(np.tile(np.eye(20)[:, None], (1, 4, 1)), np.zeros(20), gamma=0.5)  # d is uniform
    logits = scale * np.random.default_rng(0).normal(size=(20, 4))
    expected = []
    with mpmath.workdps(300):
        for row in logits.tolist():
            pi = mpmath.matrix(row).apply(mpmath.exp)
            pi /= sum(pi)
            own = mpmath.eigsy((mpmath.diag(pi) - pi * pi.T) / 20, eigvals_only=True)
            expected += [float(x) for x in own if x > 4 * 2.0**-52 * max(own)]
    found = npg.fisher(mdp, npg.TabularPolicy(mdp, logits)).eigenvalues()
    # A value that is kept is at least four times its rounding error.
    assert found[found > 0].tolist() == pytest.approx(sorted(expected)[::-1], rel=0.25, abs=0)


@kinds
@pytest.mark.parametrize("tau", [0, 0.3])
def test_gradient_against_autograd_and_finite_differences(kind, tau):
    mdp = random_mdp(2, masked=True, sparse=True)
    policy = make_policy(kind, mdp)
    theta, gradient = list(policy.parameters()), npg.policy_gradient(mdp, policy, tau)
    assert distance(gradient, oracle(mdp, policy, tau)[1]) < 1e-13
    assert distance(gradient, flat_gradient(npg.evaluate(mdp, policy(), tau).value, theta)) < 1e-13
    start = torch.nn.utils.parameters_to_vector(theta).detach()

    def value_at(vector):
        torch.nn.utils.vector_to_parameters(vector, theta)
        return (mdp.rho @ values(mdp, policy(), tau)[0]).item()

    nudges = 1e-5 * torch.eye(len(start), dtype=torch.float64)
    assert (
        distance(gradient, [(value_at(start + h) - value_at(start - h)) / 2e-5 for h in nudges])
        < 1e-8
    )


@pytest.mark.parametrize("kind", ["tabular", "linear"])
@forms
@given(seeds)
def test_direction_is_the_pseudoinverse(kind, form, seed):
    mdp = random_mdp(seed, masked=True)
    policy = make_policy(kind, mdp, seed)
    F, g = oracle(mdp, policy, 0.2)
    result = npg.natural_gradient(mdp, policy, 0.2, form=form)
    assert result.converged and result.residual < 1e-12
    assert distance(result.direction, torch.linalg.pinv(F, rtol=1e-12) @ g) < 1e-9


@kinds
@forms
def test_damped_direction(kind, form):
    mdp = random_mdp(4, masked=True)
    policy = make_policy(kind, mdp)
    F, g = oracle(mdp, policy, 0.2)
    expected = torch.linalg.solve(F + 0.01 * torch.eye(len(g), dtype=F.dtype), g)
    assert (
        distance(
            npg.natural_gradient(mdp, policy, 0.2, damping=0.01, form=form).direction, expected
        )
        < 1e-8
    )
    assert (
        distance(npg.fisher(mdp, policy, form=form).solve(g, damping=0.01).direction, expected)
        < 1e-8
    )


@given(seeds, st.sampled_from([0, 1e-4, 1]), st.sampled_from([1, 800]))
def test_lemma_6_with_the_least_norm_and_for_any_rho(seed, tau, scale):
    mdp = random_mdp(seed, masked=True)
    policy = random_policy(mdp, seed, scale)
    v, q, _ = values(mdp, policy(), tau)
    scaled = (q - tau * policy() - v[:, None]).masked_fill(~mdp.mask, 0) / (1 - mdp.gamma)
    expected = (scaled - scaled.sum(1, keepdim=True) / mdp.mask.sum(1, keepdim=True)) * mdp.mask
    for model in (mdp, mdp.replace(rho=[1 - 5e-200, *[1e-200] * 5])):
        direction = npg.natural_gradient(model, policy, tau).direction
        assert distance(direction, expected.view(-1)) < 1e-12 * (1 + expected.abs().max())


@pytest.mark.parametrize("tau", [1, 0.1, 0.01, 1e-4, 0])
@pytest.mark.parametrize("gamma", [0, 0.9, 0.999])
@pytest.mark.parametrize(
    "fraction, extreme, actions", [(1, False, 4), (1, True, 30), (0.3, True, 4)]
)
def test_every_step_is_the_closed_form(tau, gamma, fraction, extreme, actions):
    mdp = random_mdp(5, 10, actions, gamma, masked=True)
    logits = 800 * extreme * np.random.default_rng(0).choice([-1, 0, 1], mdp.mask.shape)
    eta = fraction * (1 - gamma) / tau if tau else fraction
    assert worst_gap(mdp, npg.TabularPolicy(mdp, logits), tau, eta, steps=100) < 1e-10


@pytest.mark.parametrize(
    "mdp",
    [
        npg.from_gymnasium("Taxi", 0.99),
        npg.from_gymnasium("CliffWalking", 0.999),
        npg.problems.chain(1500, gamma=0.5),  # the visitation underflows
        npg.MDP(
            random_mdp(0).P, np.ones((6, 3)) + 1e-5 * np.eye(6, 3), 0.999
        ),  # Q/τ is 1e7, log π is 1
    ],
)
def test_the_closed_form_on_hard_problems(mdp):
    assert worst_gap(mdp, npg.TabularPolicy(mdp), 1e-4, (1 - mdp.gamma) / 1e-4, steps=25) < 1e-10


def test_the_solved_rows_are_the_rows_of_eq_14():
    mdp = random_mdp(6, masked=True)
    F = npg.fisher(mdp, random_policy(mdp))
    (blocks,) = F.blocks()
    rows = blocks.log_scale.exp()[:, :, None] * blocks.matrix
    assert distance(torch.block_diag(*rows), oracle(mdp, random_policy(mdp), 0.1)[0]) < 1e-16


def test_unreachable_states_are_left_alone():
    mdp = npg.from_gymnasium("FrozenLake", 0.9)
    mdp = npg.MDP(mdp.P, np.random.default_rng(0).random((17, 4)), 0.9, mdp.rho, mdp.mask)
    direction = npg.natural_gradient(mdp, random_policy(mdp), 0.1).direction.view(17, 4)
    assert (direction[:16].abs().sum(1) == 0).nonzero().flatten().tolist() == [5, 7, 11, 12, 15]


@pytest.mark.parametrize("tau", [1, 0.1, 0.001])
def test_log_linear_policies_reproduce_the_closed_form(tau):
    garnet, linear = npg.problems.garnet(), npg.problems.linear()
    one_hot = npg.features.per_action(garnet, npg.features.one_hot(garnet))
    for mdp, features in [(garnet, one_hot), (linear, linear.features)]:
        assert worst_gap(mdp, npg.LogLinearPolicy(mdp, features), tau, 0.1 / tau, steps=40) < 1e-10


def test_singular_features():
    mdp, rng = random_mdp(7), np.random.default_rng(0)
    base, by_state = rng.normal(size=(6, 3, 2)), np.repeat(1e6 * rng.normal(size=(6, 1, 1)), 3, 1)
    plain = npg.LogLinearPolicy(mdp, base)
    a, b = torch.linalg.solve(*oracle(mdp, plain, 0.1)).tolist()
    singular = npg.LogLinearPolicy(mdp, np.concatenate([base, base[..., :1], by_state], 2))
    assert (
        distance(npg.natural_gradient(mdp, singular, 0.1).direction, [a / 2, b, a / 2, 0]) < 1e-12
    )


@forms
def test_extreme_logits_give_a_finite_semidefinite_matrix(form):
    mdp = npg.problems.bandit()
    for size in (30, 800):
        F = npg.fisher(mdp, npg.TabularPolicy(mdp, [[size, 0, -size]]), form=form).to_dense()
        assert torch.linalg.eigvalsh(F).min() >= -1e-15 * F.max()
        assert F[0, 0].item() == pytest.approx(math.exp(-size), rel=1e-10, abs=0)


def test_chunks_and_the_accumulated_form_change_nothing(monkeypatch):
    mdp = random_mdp(8, masked=True)
    policies = [make_policy(kind, mdp) for kind in ("tabular", "linear", "mlp")]
    results = []
    for _ in range(2):
        results.append(
            [
                x
                for p in policies
                for x in (
                    npg.fisher(mdp, p).to_dense(),
                    npg.natural_gradient(mdp, p, 0.1, damping=0.01).direction,
                )
            ]
        )
        monkeypatch.setattr(pairs, "_CHUNK_ENTRIES", 20)
        for name, value in {"_CHUNK_ENTRIES": 20, "_SCORE_ENTRIES": 0, "_TILE": 4}.items():
            monkeypatch.setattr(explicit, name, value)
    assert isinstance(npg.fisher(mdp, policies[2]), explicit.AccumulatedFisher)
    assert max(map(distance, *results)) < 1e-8


@kinds
def test_the_sampled_form_converges(kind):
    mdp = random_mdp(9, masked=True)
    policy = make_policy(kind, mdp)
    exact = npg.fisher(mdp, policy).to_dense()
    for samples in (10**3, 10**5):
        error = distance(npg.fisher(mdp, policy, samples=samples).to_dense(), exact)
        assert 0 < error < 6 * exact.abs().max() * (18 / samples) ** 0.5
    one, other = (
        npg.natural_gradient(mdp, policy, 0.1, samples=30, damping=0.01, form=f)
        for f in ("explicit", "matrix_free")
    )
    assert distance(one.direction, other.direction) < 1e-8


def test_a_dense_matrix_that_is_too_large_is_refused():
    mdp = npg.problems.bandit(np.zeros(10**3))
    wide = npg.mlp_policy(mdp, [[1.0]], width=1000, depth=1)
    assert npg.fisher(mdp, wide).form == "matrix-free"
    with pytest.raises(
        ValueError, match="dense Fisher matrix of 1,003,000 parameters is too large"
    ):
        npg.fisher(mdp, wide, form="explicit")


@pytest.mark.parametrize("scale", [0, 1, 1e-12, 1e-200])
def test_cg_on_a_singular_matrix(scale):
    result = npg.conjugate_gradient(F2, [scale, -scale])
    assert result.converged and result.direction.tolist() == pytest.approx(
        [2 * scale, -2 * scale], rel=1e-14, abs=0
    )


def test_cg_says_when_it_fails():
    F, g = (
        torch.diag(torch.arange(1.0, 11, dtype=torch.float64)),
        torch.ones(10, dtype=torch.float64),
    )
    short = npg.conjugate_gradient(F, g, max_iterations=2)
    assert (short.converged, short.status, short.iterations) == (False, "iteration limit", 2)
    assert short.residual == pytest.approx(((g - F @ short.direction).norm() / g.norm()).item())
    assert npg.conjugate_gradient(F2, [1, 0]).status == "outside range"
    mdp = random_mdp(0)
    with pytest.warns(npg.ConvergenceWarning):
        assert npg.natural_gradient(mdp, random_policy(mdp), 0.1, cg_iterations=1).residual > 1e-3


@pytest.mark.parametrize("form", ["explicit", "matrix_free"])
def test_a_policy_whose_rare_actions_have_all_underflowed(form):
    mdp = npg.problems.two_state()
    policy = npg.LogLinearPolicy(mdp, npg.features.per_action(mdp, npg.features.one_hot(mdp)))
    assert worst_gap(mdp, policy, 1e-4, 1000, steps=5, form=form) < 1e-10


@forms
def test_a_sampled_fisher_still_has_the_scores_of_every_pair(form):
    mdp = random_mdp(0, masked=True)
    policy, w = make_policy("linear", mdp), torch.ones(4, dtype=torch.float64)
    expected = policy.features @ w - (policy().exp() * (policy.features @ w)).sum(1, keepdim=True)
    found = npg.fisher(mdp, policy, form=form, samples=2).scores_times(w)
    assert distance(found, expected, mdp.mask) < 1e-14


@kinds
@forms
def test_inference_mode_changes_nothing(kind, form):
    mdp = random_mdp(0)
    policy = make_policy(kind, mdp)

    def results():
        g = npg.policy_gradient(mdp, policy, 0.1)
        w = npg.natural_gradient(mdp, policy, 0.1, form=form, damping=0.1).direction
        return torch.cat([g, w, npg.fisher(mdp, policy, form=form) @ g])

    with torch.inference_mode():
        inside = results()
    assert torch.equal(inside, results())
    npg.evaluate(mdp, policy(), 0.1).visitation[0].backward()
