"""A large batch takes quicker paths than a single model. It must give the same answers."""

import math

import pytest
import torch

import torchnpg as npg
from torchnpg.functional.batch_kernel import Elimination

fn = npg.functional
COUNT = 260


def problem(S=20, A=5, is_masked=False):
    generator = torch.Generator().manual_seed(S)

    def drawn(*shape):
        return torch.randn(COUNT, *shape, dtype=torch.float64, generator=generator)

    r = drawn(S, A)
    if is_masked:
        r[:, ::3, 1] = -math.inf
    P = (6 * drawn(S, A, S)).softmax(-1)
    return {"P": P, "r": r, "theta": 30 * drawn(S, A), "rho": drawn(S).softmax(-1)}


def results(P, r, theta, rho, **settings):
    log_pi = fn.log_softmax(torch.where(r.isneginf(), r, theta))
    values = fn.evaluate(P, r, log_pi, rho=rho, **settings)
    stepped = fn.npg_step(P, r, theta, rho=rho, eta=0.003, **settings)
    return [*values, stepped, fn.solve(P, r, **settings).q]


@pytest.mark.parametrize(
    "S, A, is_masked", [(20, 5, False), (11, 3, True), (5, 4, True), (40, 12, False)]
)
def test_each_model_gets_the_answer_that_it_gets_alone(S, A, is_masked):
    arguments = problem(S, A, is_masked)
    arguments["gamma"] = torch.linspace(0, 0.999, COUNT, dtype=torch.float64)
    arguments["tau"] = torch.linspace(1, 0.01, COUNT, dtype=torch.float64)
    together = results(**arguments)
    assert all(x.is_contiguous() for x in together)
    for index in (0, 100, COUNT - 1):
        alone = results(**{name: x[index] for name, x in arguments.items()})
        for ours, expected in zip(together, alone, strict=True):
            size = expected.nan_to_num(neginf=0).abs().max().item()
            torch.testing.assert_close(ours[index], expected, rtol=0, atol=1e-11 * size)


def test_elimination_keeps_its_digits_as_gamma_nears_1():
    x = problem()
    gamma = 1 - 2.0**-40
    solver = fn.BatchKernel(x["P"]).solver(x["theta"].softmax(-1), gamma)
    assert isinstance(solver, Elimination)
    ones = torch.ones(20, dtype=torch.float64)
    assert (solver.values(ones) * (1 - gamma) - 1).abs().max() < 1e-14
    assert (solver.visits(x["rho"]).sum(-1) * (1 - gamma) - 1).abs().max() < 1e-14


def test_a_model_that_is_not_finite_spoils_no_other():
    x = problem()
    expected = fn.npg_step(**x, gamma=0.9, tau=0.1, eta=0.1)
    x["P"][7, 3] = math.nan
    with pytest.warns(npg.ConvergenceWarning):
        stepped = fn.npg_step(**x, gamma=0.9, tau=0.1, eta=0.1)
    others = torch.arange(COUNT) != 7
    torch.testing.assert_close(stepped[others], expected[others], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["P", "r", "theta", "rho"])
def test_gradients_are_those_of_each_model_alone(name):
    def gradient(x):
        x = x | {"theta": x["theta"] / 30}
        x[name] = x[name].clone().requires_grad_()
        outputs = results(**x, gamma=0.9, tau=0.3)
        return torch.autograd.grad(sum(y.sin().sum() for y in outputs), x[name])[0]

    x = problem(8, 3)
    alone = gradient({key: value[5] for key, value in x.items()})
    torch.testing.assert_close(gradient(x)[5], alone, rtol=1e-8, atol=1e-9)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_and_further_batch_axes_work_over_a_large_batch():
    x = problem(8, 3)
    rewards = torch.stack([x["r"], 2 * x["r"]])

    def value(r):
        return fn.evaluate(x["P"], r, fn.log_softmax(x["theta"]), gamma=0.9, tau=0.1).value

    expected = torch.stack([value(r) for r in rewards])
    torch.testing.assert_close(torch.vmap(value)(rewards), expected)
    torch.testing.assert_close(value(rewards), expected)
