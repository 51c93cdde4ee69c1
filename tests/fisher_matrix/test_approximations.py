"""The solvers that only approximate F, and a user's own solver."""

from functools import partial

import pytest
import torch
from oracles import distance
from torch import distributions as D, nn
from toys import built, small

import torchnpg as npg
from torchnpg.fisher_matrix.solvers import diagonal, kfac

NETS = {
    "perceptron": lambda: (nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4)), (9, 3)),
    "convolution": lambda: (
        nn.Sequential(nn.Conv2d(2, 3, 3, 2, 1), nn.Tanh(), nn.Flatten(), nn.Linear(27, 4, False)),
        (6, 2, 5, 5),
    ),
}


def problem(make):
    def build():
        net, shape = make()
        size = sum(p.numel() for p in net.parameters())
        return net.double(), torch.randn(shape).double(), torch.randn(size).double()

    return built(build)


def damped_solution(matrix, gradient, damping=0.01):
    return torch.linalg.solve(matrix + damping * torch.eye(len(matrix)).double(), gradient)


@pytest.mark.parametrize("name", NETS)
def test_kfac_is_that_of_curvlinops(name):
    curvlinops = pytest.importorskip("curvlinops")
    net, x, g = problem(NETS[name])
    data = [(x, torch.zeros(len(x), dtype=torch.long))]
    options = {"fisher_type": "type-2", "separate_weight_and_bias": False}
    theirs = curvlinops.KFACLinearOperator(
        net,
        nn.CrossEntropyLoss(),
        list(net.parameters()),
        data,
        check_deterministic=False,
        **options,
    )
    result = npg.module_fisher(net, x, solver="kfac").solve(g, damping=0.01)
    assert (
        distance(result.direction, damped_solution(theirs @ torch.eye(len(g)).double(), g)) < 1e-9
    )
    assert result.status == "approximate" and result.residual > 0.01


class Gaussian(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.mean, self.scale, self.make = nn.Linear(3, 2), nn.Parameter(torch.rand(2) + 0.5), make

    def forward(self, x):
        return self.make(self.mean(x), self.scale)


@pytest.mark.parametrize(
    "make",
    [
        D.Normal,
        lambda mean, scale: D.TransformedDistribution(D.Normal(mean, scale), D.TanhTransform()),
        lambda mean, scale: D.MultivariateNormal(mean, scale_tril=scale.diag()),
    ],
)
def test_kfac_is_exact_for_one_layer_under_a_gaussian_with_a_free_scale(make):
    net, x, g = problem(lambda: (Gaussian(make), (9, 3)))
    F = npg.module_fisher(net, x, weights=torch.arange(1, 10).double() / 45)
    result = F.solve(g, damping=0.01, solver="kfac")
    assert result.converged and distance(result.direction, damped_solution(F.to_dense(), g)) < 1e-11


def test_kfac_gives_other_parameters_the_diagonal():
    def make():
        twice = nn.Linear(3, 3)
        return nn.Sequential(twice, nn.LayerNorm(3), twice, nn.Linear(3, 4)), (9, 3)

    net, x, g = problem(make)
    F = npg.module_fisher(net, x)
    by_diagonal = g / (F.to_dense().diag() + 0.01)
    by_kfac = F.solve(g, damping=0.01, solver="kfac").direction
    assert distance(F.solve(g, damping=0.01, solver="diagonal").direction, by_diagonal) < 1e-11
    assert (
        distance(by_kfac[:18], by_diagonal[:18]) < 1e-11 < distance(by_kfac[18:], by_diagonal[18:])
    )


@pytest.mark.parametrize("solver", ["kfac", "diagonal"])
def test_a_float32_network_with_other_layers_takes_the_step_of_float64(solver):
    def direction(dtype):
        net = built(lambda: nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 3)))
        x = built(lambda: torch.randn(12, 3)).to(dtype)
        net.to(dtype)(x).log_softmax(1)[:, 0].mean().backward()
        return npg.NaturalGradient(net, solver=solver).step(x).cg.direction

    assert distance(direction(torch.float32), direction(torch.float64)) < 1e-4


def test_the_estimates_for_large_problems_tend_to_the_exact_ones(monkeypatch):
    net, x, g = problem(NETS["perceptron"])
    F = npg.module_fisher(net, x)
    exact = {name: F.solve(g, damping=0.1, solver=name).direction for name in ("kfac", "diagonal")}
    monkeypatch.setattr(kfac, "_MOST_ROWS", 0)
    monkeypatch.setattr(kfac, "_RANDOM_ROWS", 400)
    monkeypatch.setattr(diagonal, "_EXACT_ENTRIES", 0)
    monkeypatch.setattr(diagonal, "_PROBES", 400)
    for name, direction in exact.items():
        error = (
            F.solve(g, damping=0.1, solver=name).direction - direction
        ).norm() / direction.norm()
        assert 1e-6 < error < 0.05


def dense(F, gradient, damping):
    return damped_solution(F.to_dense(), gradient, damping)


def test_a_users_solver_takes_exact_and_sampled_steps(cli):
    mdp, steps = npg.problems.garnet(5, 2, 2), []
    for solver in ("auto", dense):
        exact = npg.NPG(npg.TabularPolicy(mdp), mdp, 0.1, 0.1, 0.01, solver=solver)
        sampled = small("Pendulum-v1", solver=solver, cg_iterations=None)
        steps.append(torch.cat([exact.step().cg.direction, sampled.step().cg.direction]))
    assert distance(*steps) < 1e-6 * steps[0].norm()
    assert "(solver dense)" in cli(f"algo.solver={__name__}.dense", "damping=0.1", "steps=1").out


@pytest.mark.parametrize("run", ["policy=mlp", "env=cartpole env.batch_size=64 log.episodes=0"])
def test_a_run_says_that_kfac_is_an_approximation_and_raises_no_alarm(cli, run):
    out = " ".join(cli(*run.split(), "algo.solver=kfac", "steps=2").out.split())
    assert "kfac need not give the natural gradient" in out and "VIOLATED" not in out


def test_a_solver_that_returns_no_direction_is_named():
    net, x, g = problem(NETS["perceptron"])
    solve = partial(npg.module_fisher(net, x).solve, g)
    with pytest.raises(ValueError, match=r"direction of the solver .* must have shape"):
        solve(solver=lambda F, gradient, damping: gradient[:3])
    with pytest.raises(ValueError, match=r"one of .*kfac"):
        solve(solver="kfc")
