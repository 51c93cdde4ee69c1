"""What the core promises beside its formulas: batches, derivatives, saturation and clear errors."""

import itertools
import math

import pytest
import torch
from oracles import distance, kernel, random_mdp, values
from torch.autograd import gradcheck, gradgradcheck

import torchnpg as npg

fn = npg.functional


def drawn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def inputs(is_masked=False):
    r = drawn(3, 3, seed=1)
    if is_masked:
        r[0, 1] = r[2, 1:] = -math.inf
    return {
        "P": drawn(3, 3, 3).softmax(-1),
        "r": r,
        "theta": drawn(3, 3, seed=2),
        "features": drawn(3, 3, 3, seed=3),
        "rho": drawn(3, seed=4).softmax(-1),
        "gamma": numbers(0.8)[0],
        "tau": numbers(0.4)[0],
        "eta": numbers(0.3)[0],
    }


def flat(*tensors, batch=0):
    return torch.cat([x.nan_to_num(neginf=0).reshape(*x.shape[:batch], -1) for x in tensors], -1)


def log_policy(r, theta):
    return fn.log_softmax(torch.where(r.isneginf(), r, theta))


def evaluated(P, r, theta, rho, gamma, tau, **_):
    return fn.evaluate(P, r, log_policy(r, theta), gamma=gamma, tau=tau, rho=rho)


def solved(P, r, gamma, tau, **_):
    return fn.solve(P, r, gamma=gamma, tau=tau)


def stepped(features, **arguments):
    return [fn.npg_step(**arguments)]


def stepped_with_features(theta, **arguments):
    return [fn.npg_step(theta=theta[..., 0, :], **arguments)]


def closed(eta, **x):
    log_pi = log_policy(x["r"], x["theta"])
    q = evaluated(**x).q
    return [fn.closed_form_update(log_pi, q, gamma=x["gamma"], tau=x["tau"], eta=eta)]


USES = {
    evaluated: "P r theta rho gamma tau",
    solved: "P r gamma tau",
    stepped: "P r theta rho gamma tau eta",
    stepped_with_features: "P r theta features rho gamma tau eta",
    closed: "P r theta gamma tau eta",
}


@pytest.mark.parametrize(
    "function, name", [(f, name) for f, names in USES.items() for name in names.split()]
)
def test_any_one_argument_may_have_batch_axes(function, name):
    given = inputs(is_masked=True)
    x = given[name]
    other = x.flip(-1) if name in ("P", "rho") else 0 * x if name == "tau" else 0.7 * x
    both = function(**given | {name: torch.stack([x, other])[:, None]})
    for i, one in enumerate((x, other)):
        alone = function(**given | {name: one})
        assert distance(flat(*both, batch=2)[i, 0], flat(*alone)) < 1e-12


@pytest.mark.parametrize("function", USES)
def test_batch_axes_broadcast_against_each_other(function):
    given = inputs()
    models, taus = drawn(2, 1, 3, 3, 3).softmax(-1), numbers(0.0, 0.1, 1.0)
    whole = flat(*function(**given | {"P": models, "tau": taus}), batch=2)
    for i, j in itertools.product(range(2), range(3)):
        alone = function(**given | {"P": models[i, 0], "tau": taus[j].item()})
        assert distance(whole[i, j], flat(*alone)) < 1e-12


def test_evaluate_works_under_vmap():
    given, thetas = inputs(), drawn(5, 3, 3)
    mapped = torch.vmap(lambda theta: evaluated(**given | {"theta": theta}))(thetas)
    assert distance(flat(*mapped), flat(*evaluated(**given | {"theta": thetas}))) < 1e-13


@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize("function", USES)
def test_first_and_second_derivatives_in_every_argument(function, is_masked):
    given, names = inputs(is_masked), USES[function].split()
    hidden = torch.where(given["r"].isneginf(), given["r"], 0.0)

    def result(*tensors):
        changed = dict(zip(names, tensors, strict=True))
        return flat(*function(**given | changed | {"r": changed["r"] + hidden}))

    leaves = [given[name].nan_to_num(neginf=0).requires_grad_() for name in names]
    assert gradcheck(result, leaves, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(result, leaves, fast_mode=True)


@pytest.mark.parametrize("start", ["uniform", "optimal", "saturated"])
def test_the_step_has_the_closed_forms_derivative_where_cg_stops_early(start):
    """CG takes one iteration at the uniform policy, and fits only noise at the optimum."""
    given = inputs()
    starts = {"uniform": 0.0, "optimal": solved(**given).log_pi, "saturated": 800 * given["theta"]}
    given["theta"] = starts[start] + torch.zeros(3, 3, dtype=torch.float64)

    def derivatives(function):
        def policy(r, theta):
            return function(**given | {"r": r, "theta": theta})[0].log_softmax(-1)

        return flat(*torch.func.jacrev(policy, (0, 1))(given["r"], given["theta"]))

    assert distance(derivatives(stepped), derivatives(closed)) < 1e-11


def test_a_derivative_in_p_need_not_keep_its_rows_normalised():
    given = inputs()
    P, change = given["P"].requires_grad_(), drawn(3, 3, 3, seed=5)
    best = solved(**given)
    (gradient,) = torch.autograd.grad(best.v[0], P)
    pi = best.log_pi.exp()
    system = torch.eye(3) - 0.8 * torch.einsum("sa,sat->st", pi, P)
    expected = torch.linalg.solve(system, (pi * 0.8 * (change @ best.v)).sum(1))
    assert distance((gradient * change).sum(), expected[0]) < 1e-12


def test_the_optimums_known_value_and_derivatives():
    """Those in r and τ are μ = d·π*/(1 − γ) and −Σ μ log π*, by the envelope theorem."""
    P = numbers([[0.7, 0.3], [0.99, 0.01]], [[0.2, 0.8], [0.99, 0.01]])
    r = numbers([-0.45, -0.1], [0.5, 0.5]).requires_grad_()
    tau = numbers(0.5)[0].requires_grad_()
    best = fn.solve(P, r, gamma=0.9, tau=tau)
    by_r, by_tau = torch.autograd.grad(best.v.mean(), (r, tau))
    _, _, d = values(npg.MDP(P, r.detach(), 0.9), best.log_pi, 0.5)
    mu = d[:, None] * best.log_pi.exp() / 0.1
    assert best.v.mean().item() == pytest.approx(3.02171446, abs=1e-8)
    assert distance(by_r, mu) < 1e-13
    assert distance(by_tau, -(mu * best.log_pi).sum()) < 1e-13


@pytest.mark.parametrize("tau", [1, 1e-2, 1e-4, 0])
@pytest.mark.parametrize("gamma", [0, 0.9, 0.999])
def test_saturated_tables_follow_the_closed_form(tau, gamma):
    mdp = random_mdp(5, 10, 30, gamma, masked=True)
    theta = 800 * drawn(4, 10, 30).round().clamp(-1, 1)
    settings = {"gamma": gamma, "tau": tau, "eta": (1 - gamma) / (2 * tau) if tau else 1.0}
    for _ in range(20):
        log_pi = log_policy(mdp.masked_r, theta)
        q = torch.stack([npg.evaluate(mdp, x, tau).q for x in log_pi])
        expected = flat(npg.closed_form_update(log_pi, q, **settings))
        theta = fn.npg_step(kernel(mdp), mdp.masked_r, theta, **settings)
        gap = distance(flat(log_policy(mdp.masked_r, theta)), expected)
        assert gap < 1e-10 * (1 + expected.abs().max())


def test_a_state_behind_a_rare_action_moves_and_an_unreachable_one_does_not():
    P = torch.eye(3, dtype=torch.float64)[torch.tensor([[0, 1], [1, 1], [2, 2]])]
    r, theta = numbers([1, 0], [0, 1], [0, 1]), numbers([800, -800], [0, 0], [0, 0])
    after = fn.npg_step(P, r, theta, gamma=0.5, tau=0.0, eta=1.0, rho=numbers(1, 0, 0))
    assert distance(after[1:], [[-1, 1], [0, 0]]) < 1e-14


@pytest.mark.parametrize("kind", ["table", "features", "dependent features"])
def test_the_optimizer_takes_the_cores_step(kind):
    mdp, features = random_mdp(2, masked=True), drawn(6, 3, 4)
    if kind == "dependent features":
        features = torch.cat([features, features[..., :1], features[:, :1].expand(6, 3, 4)], -1)
    policy = npg.TabularPolicy(mdp) if kind == "table" else npg.LogLinearPolicy(mdp, features)
    optimizer, theta = npg.NPG(policy, mdp, 0.5, 0.05), policy.theta.detach().clone()
    settings = {"gamma": 0.9, "tau": 0.5, "eta": 0.05, "rho": mdp.rho}
    for _ in range(5):
        assert optimizer.step().cg.formed_fisher
        phi = None if kind == "table" else features
        theta = fn.npg_step(kernel(mdp), mdp.masked_r, theta, features=phi, **settings)
    assert distance(theta, policy.theta) < 1e-12


def test_refinement_wins_back_what_forming_f_loses():
    scores = drawn(200, 6) @ torch.diag(torch.logspace(0, -3.5, 6)).double() @ drawn(6, 6, seed=1)
    weights, w = torch.full((200,), 1 / 200, dtype=torch.float64), drawn(6, seed=2)
    F = fn.fisher_matrix(scores, weights)
    plain = fn.conjugate_gradient(F, fn.policy_gradient(scores, weights, scores @ w))
    refined = fn.log_linear_natural_gradient(scores, weights, scores @ w)
    assert refined.converged
    assert distance(refined.direction, w) < 1e-11 < 1e-10 < distance(plain.direction, w)


@pytest.mark.parametrize("trouble", ["saturated", "all underflowed", "tiny units"])
def test_a_log_linear_step_that_cannot_be_verified_warns(trouble):
    given = inputs() | {"features": torch.eye(9, dtype=torch.float64).view(3, 3, 9)}
    theta = {"saturated": 40, "all underflowed": 4000, "tiny units": 0}[trouble] * drawn(9)
    if trouble == "tiny units":
        given["features"] = drawn(3, 3, 9)[..., :3] * numbers(1, 1, 1e-13)
    with pytest.warns(npg.ConvergenceWarning, match="could not verify"):
        fn.npg_step(**given | {"theta": theta[: given["features"].shape[-1]]})


def test_each_system_of_a_batch_stops_by_itself():
    spectra = numbers([1, 1, 1, 1], [1, 2, 3, 4], [1, 2, 3, 4], [1, 1, 0, 0], [1, 2, 3, 4])
    g = numbers(1, 1e-200, 0, 1, math.nan)[:, None].expand(5, 4)
    solution = fn.conjugate_gradient(torch.diag_embed(spectra), g)
    assert solution.converged.tolist() == [True, True, True, False, False]
    assert (
        distance(solution.direction[:3] * spectra[:3] / g[:3].clamp(min=1e-300), g[:3] > 0) < 1e-14
    )
    assert solution.residuals.shape == (5, 4)


def test_cg_refuses_to_drop_the_gradient_of_a_function():
    weight = numbers(2, 3).requires_grad_()
    with pytest.raises(ValueError, match="only if F is a matrix"):
        fn.conjugate_gradient(lambda v: weight * v, numbers(1, 1))


@pytest.mark.parametrize("function", USES)
def test_float32_stays_float32(function):
    given = inputs(is_masked=True)
    narrow = function(**{name: x.float() for name, x in given.items()})
    assert {x.dtype for x in narrow} == {torch.float32}
    assert distance(flat(*narrow), flat(*function(**given))) < 1e-4


@pytest.mark.parametrize(
    "change, message",
    [
        ({"P": drawn(3, 3, 2)}, r"P must have shape \[..., S, A, S\]"),
        ({"r": drawn(3, 2)}, r"r must have shape \[..., S, A\], S = 3, A = 3; got \[3, 2\]"),
        ({"r": drawn(3)}, "r must have shape"),
        ({"P": drawn(9, 3).to_sparse()}, r"pass mdp.P.to_dense\(\).view\(S, A, S\)"),
        ({"theta": [[0.0] * 3] * 3}, "theta must be a floating-point tensor, got list"),
        ({"rho": drawn(3).float()}, "one dtype"),
        ({"tau": drawn(2), "eta": drawn(3)}, r"do not broadcast: tau \[2\], eta \[3\]"),
        ({"gamma": 1}, "gamma = 1, use torchnpg.MDP"),
        ({"tau": -1}, "tau must be"),
    ],
)
def test_bad_shapes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        stepped(**inputs() | change)


def test_solve_says_when_it_has_not_converged():
    given = inputs()
    with pytest.raises(npg.ConvergenceError, match="max_iterations = 1"):
        fn.solve(given["P"], given["r"], gamma=0.99, tau=0.5, max_iterations=1)


def test_the_updates_refuse_what_would_broadcast_by_mistake():
    log_pi = fn.log_softmax(drawn(5, 3))
    with pytest.raises(ValueError, match="q must have shape"):
        fn.closed_form_update(log_pi, drawn(5, 1), gamma=0.9, tau=0.1, eta=0.1)
    with pytest.raises(ValueError, match="q must have shape"):
        fn.cpi_update(log_pi, drawn(5, 1), tau=0.1, beta=0.5)
    with pytest.raises(ValueError, match=r"do not broadcast: tau \[2\], eta \[3\]"):
        fn.closed_form_update(log_pi, drawn(5, 3), gamma=0.9, tau=drawn(2), eta=drawn(3))
    with pytest.raises(ValueError, match="gamma must be"):
        fn.closed_form_update(log_pi, drawn(5, 3), gamma=1.5, tau=0.1, eta=0.1)
    with pytest.raises(ValueError, match="tau must be"):
        fn.cpi_update(log_pi, drawn(5, 3), tau=-0.1, beta=0.5)
    with pytest.raises(ValueError, match="beta must be in"):
        fn.cpi_update(log_pi, drawn(5, 3), tau=0.1, beta=0.0)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_reorthogonalized_cg_ends_within_the_rank_of_f(batch):
    F = torch.logspace(0, -8, 20, dtype=torch.float64).diag()
    g = torch.ones(*batch, 20, dtype=torch.float64)
    assert fn.conjugate_gradient(F, g, max_iterations=20).residual.max() < 1e-6
    plain = fn.conjugate_gradient(F, g, max_iterations=20, reorthogonalize=False)
    assert plain.residual.min() > 0.1
