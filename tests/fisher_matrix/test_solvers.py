"""Each solver against an oracle, and what it says when it cannot be trusted."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
import torch
from oracles import distance, kernel, random_mdp, random_policy
from torch import nn

import torchnpg as npg
from torchnpg.fisher_matrix import costs
from torchnpg.fisher_matrix.factor import Factor, Rows
from torchnpg.fisher_matrix.solvers import dual, fallbacks, graded, nystrom, plain
from torchnpg.values.rare_states import log_visitation

GARNET = npg.problems.garnet(8, 3)


def relative(found, expected):
    return ((found - expected).norm() / expected.norm()).item()


def in_mpmath(mdp, features, theta, tau):
    """F†∇V from eqs. (14) and (90), and log d. Call it with enough digits."""
    S, A, k = features.shape
    M, P = mpmath.matrix, kernel(mdp).tolist()
    phi = [M(row) for row in features.tolist()]
    pi = [(x * M(theta.tolist())).apply(mpmath.exp) for x in phi]
    pi = [p / sum(p) for p in pi]
    rows = [[M(P[s][a]).T / mpmath.fsum(P[s][a]) for a in range(A)] for s in range(S)]
    soft = [M(mdp.r[s].tolist()) - tau * pi[s].apply(mpmath.log) for s in range(S)]
    chain = M([list(sum((pi[s][a] * rows[s][a] for a in range(A)), M(1, S))) for s in range(S)])
    system = mpmath.eye(S) - mdp.gamma * chain
    v = mpmath.lu_solve(system, M([(pi[s].T * soft[s])[0] for s in range(S)]))
    d = mpmath.lu_solve(system.T, M(mdp.rho.tolist())) * (1 - mpmath.mpf(mdp.gamma))
    F, g = M(k, k), M(k, 1)
    for s, a in np.ndindex(S, A):
        psi = (phi[s][a, :] - pi[s].T * phi[s]).T
        advantage = soft[s][a] + mdp.gamma * (rows[s][a] * v)[0] - v[s]
        F += d[s] * pi[s][a] * psi * psi.T
        g += d[s] * pi[s][a] * advantage / (1 - mpmath.mpf(mdp.gamma)) * psi
    # A damping far below every weight and far above the rounding leaves the least-norm solution.
    w = mpmath.lu_solve(F + mpmath.mpf(10) ** (-mpmath.mp.dps * 2 // 3) * mpmath.eye(k), g)
    return (
        torch.tensor([float(x) for x in y], dtype=torch.float64) for y in (w, d.apply(mpmath.log))
    )


def saturated(mdp, kind, depth):
    rng, (S, A) = np.random.default_rng(1), mdp.mask.shape
    whole = rng.integers(-4, 5, (S, A, 4)) / 4
    features = {
        "aggregated": npg.features.per_action(mdp, npg.features.aggregation(mdp, 3)),
        "binary": rng.random((S, A, 7)) < 0.25,
        "dense": rng.normal(size=(S, A, 6)),
        "deficient": np.concatenate(
            [whole, whole[..., :2] - whole[..., 2:], 0 * whole[..., :1]], 2
        ),
    }[kind]
    policy = npg.LogLinearPolicy(mdp, features)
    policy.theta.data += torch.from_numpy(rng.normal(size=len(policy.theta)))
    for _ in range(3):
        policy.theta.data *= depth / -policy().min().item()
    return policy


@pytest.mark.parametrize("depth", [4, 15, 60, 300, 1000])
@pytest.mark.parametrize("kind", ["aggregated", "binary", "dense", "deficient"])
def test_a_saturated_log_linear_policy_gets_the_right_step(kind, depth):
    policy = saturated(GARNET, kind, depth)
    with mpmath.workdps(100 + 2 * depth):
        expected, _ = in_mpmath(GARNET, policy.features, policy.theta, 0.01)
    for form in ("auto", "matrix_free"):
        result = npg.natural_gradient(GARNET, policy, 0.01, form=form)
        assert result.converged and relative(result.direction, expected) < 1e-10


@pytest.mark.parametrize("kind", ["aggregated", "dense"])
def test_states_that_are_reached_only_by_rare_actions_keep_their_weight(kind):
    mdp = npg.problems.garnet(8, 3, branching=1, seed=3).replace(rho=np.eye(8)[0])
    policy = saturated(mdp, kind, 900)
    with mpmath.workdps(4000):
        expected, log_d = in_mpmath(mdp, policy.features, policy.theta, 0.01)
    found = log_visitation(npg.evaluate(mdp, policy().detach(), 0.0))
    assert log_d[mdp.reachable].min() < -100 and distance(found, log_d, mdp.reachable) < 1e-11
    assert relative(npg.natural_gradient(mdp, policy, 0.01).direction, expected) < 1e-10


@pytest.mark.parametrize(
    "depth, options, words",
    [
        (4, {}, "by log_linear_natural_gradient"),
        (4, {"cg_iterations": 500}, "an iteration limit was given"),
        (1000, {}, "too rare to show in F"),
    ],
)
def test_a_log_linear_result_says_why_its_method_ran(depth, options, words):
    policy = saturated(GARNET, "dense", depth)
    assert words in npg.natural_gradient(GARNET, policy, 0.01, **options).reason


def test_a_tabular_result_names_the_cores_function():
    result = npg.natural_gradient(GARNET, npg.TabularPolicy(GARNET), 0.01)
    assert "by tabular_natural_gradient" in result.reason


def test_pivots_may_come_from_several_batches_of_rows():
    """With aggregated features, each group's step is a small problem of its own."""
    mdp, rng = npg.problems.garnet(900, 2), np.random.default_rng(0)
    policy = npg.LogLinearPolicy(
        mdp, npg.features.per_action(mdp, npg.features.aggregation(mdp, 9))
    )
    policy.theta.data += torch.from_numpy(200 * rng.normal(size=18))
    at = npg.evaluate(mdp, policy().detach(), 0.01)
    d, y = at.visitation.view(9, 100), (at.advantage[:, 0] - at.advantage[:, 1]).view(9, 100) / 0.1
    half = (d * y).sum(1) / d.sum(1) / 2
    result = npg.natural_gradient(mdp, policy, 0.01)
    assert (
        result.solver == "graded" and relative(result.direction, torch.cat([half, -half])) < 1e-12
    )


@pytest.mark.parametrize("solver", ["auto", "dual", "cg", "pinv"])
def test_a_direction_that_cannot_be_verified_says_so(solver):
    """A network that happens to be log-linear, so that the right answer is known."""
    linear = saturated(GARNET, "aggregated", 200)
    net = nn.Linear(3, 3, bias=False).double()
    net.weight.data = linear.theta.data.view(3, 3).clone()
    policy = npg.NeuralPolicy(GARNET, net, npg.features.aggregation(GARNET, 3))
    with pytest.warns(npg.ConvergenceWarning, match="cannot be verified"):
        result = npg.natural_gradient(GARNET, policy, 0.01, solver=solver)
    assert result.status == "unverified" and not result.converged
    assert relative(result.direction, npg.natural_gradient(GARNET, linear, 0.01).direction) > 1e-2


@pytest.mark.parametrize("solver", ["cg", "pinv", "dual"])
def test_every_solver_on_a_table(solver):
    mdp = random_mdp(0, masked=True)
    policy = random_policy(mdp)
    result = npg.natural_gradient(mdp, policy, 0.1, solver=solver)
    F, g = npg.fisher(mdp, policy).to_dense(), npg.policy_gradient(mdp, policy, 0.1)
    assert result.solver == solver and relative(result.direction, torch.linalg.pinv(F) @ g) < 1e-11
    with pytest.raises(ValueError, match="solver must be one of"):
        npg.NPG(policy, mdp, 0.1, 1, solver="lu")


class Mixed(nn.Module):
    """One plain Linear layer, among some whose formula would be wrong."""

    def __init__(self):
        super().__init__()
        self.twice, self.flipped, self.plain = (nn.Linear(4, 4) for _ in range(3))
        self.norm, self.tied = nn.LayerNorm(4), nn.Linear(4, 3)

    def forward(self, x):
        x = self.norm(self.twice(self.twice(x).tanh()))
        x = nn.functional.elu_(self.plain(self.flipped(x.flip(0)).flip(0).tanh()))
        return self.tied(x) + x[:, :3] * self.tied.weight[:, 0]


@pytest.mark.parametrize("damping", [0, 1e-3])
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("rows", [5, 60])  # fewer pairs than parameters, and more
def test_the_dual_solve_of_a_bare_module(rows, sampled, damping):
    torch.manual_seed(0)
    net = Mixed().double() if damping or rows == 5 else nn.Linear(4, 3).double()
    x, y, mask = torch.randn(rows, 4), torch.randn(rows, 3), torch.ones(rows, 3, dtype=torch.bool)
    mask[0, 1:] = mask[1, 2] = False
    actions = (torch.arange(rows) % 3).clamp(max=1) * (torch.arange(rows) > 0) if sampled else None
    F = npg.module_fisher(net, x, mask=mask, actions=actions, solver="dual")
    g, dense = F.gradient(y.double()), F.to_dense()
    expected = torch.linalg.pinv(dense + damping * torch.eye(len(g)).double(), rtol=1e-13) @ g
    for result in (F.fit(y, damping=damping), F.solve(g, damping=damping)):
        assert (result.solver, result.status) == ("dual", "converged")
        assert relative(result.direction, expected) < 1e-7


def test_only_layers_that_pass_the_probe_go_without_scores():
    torch.manual_seed(0)
    net = Mixed()
    F, names = npg.module_fisher(net, torch.randn(6, 4)), list(dict(net.named_parameters()))
    B = Factor.of(F.logits, Rows(F.pairs))
    assert [names[layer.weight] for layer in B.layers] == ["plain.weight"]


def test_auto_takes_the_dual_solve_for_networks_alone():
    mdp = npg.from_gymnasium("FrozenLake", 0.95)
    x = npg.features.coordinates(mdp)
    policies = {
        "dual": npg.mlp_policy(mdp, x),
        "blocks": npg.TabularPolicy(mdp),
        "cg": npg.LogLinearPolicy(mdp, npg.features.per_action(mdp, x)),
    }
    for name, policy in policies.items():
        chosen, textbook = (
            npg.natural_gradient(mdp, policy, 0.01, damping=1e-4, solver=s) for s in ("auto", "cg")
        )
        assert chosen.solver == name and relative(chosen.direction, textbook.direction) < 1e-6
    assert npg.natural_gradient(mdp, policies["dual"], 0.01, damping=1, cg_tol=0.1).solver == "cgls"


@pytest.mark.parametrize("iterations", [1, 2, 5, 11])
def test_the_last_iteration_of_cg_is_the_same_from_half_a_product(iterations):
    torch.manual_seed(0)
    F = npg.module_fisher(torch.nn.Linear(5, 3), torch.randn(30, 5), form="matrix_free")
    g, limits = torch.randn(18).double(), {"damping": 0.01, "max_iterations": iterations}
    found, whole = F.solve(g, **limits), npg.conjugate_gradient(F.to_dense(), g, **limits)
    assert relative(found.direction, whole.direction) < 1e-12
    assert (found.iterations, found.status) == (whole.iterations, whole.status)
    assert found.residual == pytest.approx(whole.residual, abs=1e-12)


def test_the_dual_solve_takes_over_from_cg_that_runs_out(monkeypatch):
    monkeypatch.setattr(costs, "cholesky", lambda rows: 1e9)
    run_cg = plain.run_cg
    monkeypatch.setattr(plain, "run_cg", lambda F, g, x: run_cg(F, g, replace(x, max_iterations=1)))
    policy = npg.mlp_policy(GARNET, npg.features.random(GARNET, 4), width=8)
    chosen, direct = (
        npg.natural_gradient(GARNET, policy, 0.1, damping=1e-3, solver=s) for s in ("auto", "dual")
    )
    assert "ran out" in chosen.reason and torch.equal(chosen.direction, direct.direction)


def test_a_sketch_of_few_states_is_no_rival():
    def rivals(states, actions):
        mdp = npg.problems.garnet(states, actions, 3)
        policy = npg.mlp_policy(mdp, npg.features.random(mdp, 4), width=4)
        return npg.natural_gradient(mdp, policy, 0.1, damping=0.1).reason

    assert "nystrom" in rivals(300, 10) and "nystrom" not in rivals(10, 300)


def test_the_sketch_and_the_warm_start_save_iterations(monkeypatch):
    monkeypatch.setattr(
        fallbacks, "methods", lambda system: [fallbacks.Method("nystrom", nystrom.solve, 0)]
    )
    mdp = npg.problems.garnet(300)

    def optimizer():
        policy = npg.mlp_policy(mdp, npg.features.random(mdp, 4), width=16)
        return npg.NPG(policy, mdp, 0.1, 1e-6, damping=1e-5, form="matrix_free")

    warm = optimizer()
    exact = npg.natural_gradient(mdp, warm.policy, 0.1, damping=1e-5, solver="dual").direction
    first, second = warm.step().cg, warm.step().cg
    assert first.solver == "nystrom" and first.converged and relative(first.direction, exact) < 1e-6
    assert second.iterations < first.iterations
    twin = optimizer()
    twin.policy.load_state_dict(warm.policy.state_dict())
    twin.load_state_dict(warm.state_dict())
    assert torch.equal(twin.step().cg.direction, warm.step().cg.direction)
    monkeypatch.setattr(nystrom, "_LANDMARKS", 0)
    assert optimizer().step().cg.iterations > 4 * first.iterations


@pytest.mark.parametrize("damping, rough", [(1e-4, True), (1e-11, False)])
def test_a_float32_factorization_is_kept_only_where_it_refines(monkeypatch, damping, rough):
    mdp, exact = npg.problems.garnet(350), []
    policy = npg.mlp_policy(mdp, npg.features.random(mdp, 3), width=8)
    inverse = dual._inverse
    monkeypatch.setattr(dual, "_inverse", lambda *given: exact.append(1) or inverse(*given))
    found = npg.natural_gradient(mdp, policy, 0.1, damping=damping, solver="dual")
    F, g = npg.fisher(mdp, policy).to_dense(), npg.policy_gradient(mdp, policy, 0.1)
    left = g - F @ found.direction - damping * found.direction
    assert left.norm() < 2e-10 * g.norm() and rough == (not exact)


def test_a_tables_products_can_be_differentiated():
    F, v = npg.fisher(GARNET, random_policy(GARNET)), torch.arange(24.0).double().requires_grad_()
    assert torch.autograd.gradcheck(F.times, v)
    assert torch.autograd.gradcheck(lambda x: F.gradient(x.view(8, 3)), v)


@pytest.mark.parametrize("damping", [0, 1e-3])
def test_a_log_linear_policy_gets_cg_on_an_explicit_f(damping):
    policy = saturated(GARNET, "deficient", 4)
    F, g = npg.fisher(GARNET, policy).to_dense(), npg.policy_gradient(GARNET, policy, 0.1)
    expected = torch.linalg.pinv(F + damping * torch.eye(len(g)).double(), rtol=1e-12) @ g
    result = npg.natural_gradient(GARNET, policy, 0.1, damping=damping)
    assert (result.solver, result.formed_fisher) == ("cg", True)
    assert relative(result.direction, expected) < 1e-12


def test_features_in_very_different_units_fall_back_on_the_scores():
    features = np.random.default_rng(0).normal(size=(8, 3, 3))
    units = torch.tensor([1, 1, 1e-12], dtype=torch.float64)
    plain, scaled = (
        npg.natural_gradient(GARNET, npg.LogLinearPolicy(GARNET, features * x), 0.1)
        for x in (1, units.numpy())
    )
    assert not scaled.formed_fisher
    assert "CG on F gave no verified answer" in scaled.reason
    assert relative(scaled.direction * units, plain.direction) < 1e-6


def test_the_summary_names_each_method_that_ran():
    policy = saturated(GARNET, "aggregated", 2)
    optimizer = npg.NPG(policy, GARNET, 0.01, 10.0)
    run = npg.train(optimizer, 4, pictures=False, progress=False, diagnostics=False)
    text = " ".join(str(run).split())
    assert "F was formed explicitly (solver cg) at 1 step" in text
    assert "F was not formed" in text
    assert sum(run.summary["methods"].values()) == 4


@pytest.mark.parametrize(
    "policy, options",
    [
        (random_policy(GARNET), {}),
        (random_policy(GARNET), {"damping": 0.1}),
        (random_policy(GARNET), {"samples": 99}),
        (saturated(GARNET, "dense", 4), {}),
        (saturated(GARNET, "dense", 4), {"form": "matrix_free"}),
        (saturated(GARNET, "dense", 300), {}),
        (saturated(GARNET, "dense", 4), {"solver": "dual"}),
    ],
)
def test_every_method_gives_the_residual_at_each_iteration(policy, options):
    result = npg.natural_gradient(GARNET, policy, 0.1, **options)
    assert len(result.residuals) == result.iterations > 0
    assert result.residuals[-1] < 1e-10


def test_the_residuals_are_those_of_cgs_iterates():
    F, g = torch.diag(torch.arange(1.0, 7).double()), torch.ones(6).double()
    iterates = [npg.conjugate_gradient(F, g, max_iterations=n).direction for n in range(1, 7)]
    expected = [relative(F @ w, g) for w in iterates]
    assert distance(npg.conjugate_gradient(F, g).residuals, expected) < 1e-14


def test_advantages_that_are_constant_in_each_state_move_no_table():
    F = npg.fisher(GARNET, npg.TabularPolicy(GARNET))
    result = F.fit(torch.linspace(0.1, 7, 8)[:, None].expand(8, 3))
    assert result.converged
    assert not result.direction.any()


def test_the_graded_fit_leaves_out_rows_of_zeros():
    rows = torch.tensor([[2.0, 0.0], [0.0, 0.0], [0.0, 1.0]], dtype=torch.float64)
    log_weights, b = torch.tensor([[0.0, 0.0, -500.0], [4.0, 7.0, 3.0]], dtype=torch.float64)
    assert distance(graded.weighted_fit(rows, log_weights, b).direction, [2.0, 3.0]) < 1e-14
    assert graded.weighted_fit(0 * rows, log_weights, b).direction.tolist() == [0, 0]
