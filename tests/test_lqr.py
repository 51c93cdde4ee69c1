import math

import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import distance
from torch import distributions, nn

import torchnpg as npg
from torchnpg import lqr

SCALAR = lqr.Problem(1, 1, 1, 1, 0.9)


def random_case(seed, n=3, m=2):
    rng = np.random.default_rng(seed)
    Q, R, noise, start = (x @ x.T for x in (rng.normal(size=(k, k + 1)) for k in (n, m, n, n)))
    problem = lqr.Problem(
        rng.normal(size=(n, n)) / 4, rng.normal(size=(n, m)), Q, R, 0.8, noise, start
    )
    return problem, torch.tensor(rng.normal(size=(m, n)) / 10), torch.tensor(rng.normal(size=m) / 2)


def unrolled(p, gain, log_std, tau):
    """V and the visitation's second moment, by following the state's covariance step by step."""
    covariance, value, X = p.start, 0, 0
    policy, M = distributions.Normal(0, log_std.exp()), p.A + p.B @ gain
    for t in range(250):
        of_action = gain @ covariance @ gain.T + policy.variance.diag()
        cost = (p.Q @ covariance).trace() + (p.R @ of_action).trace()
        value = value + p.gamma**t * (tau * policy.entropy().sum() - cost)
        X = X + (1 - p.gamma) * p.gamma**t * covariance
        covariance = M @ covariance @ M.T + p.B @ policy.variance.diag() @ p.B.T + p.noise
    return value, X.detach()


class LinearGaussian(nn.Module):
    def __init__(self, gain, log_std):
        super().__init__()
        self.gain, self.log_std = nn.Parameter(gain), nn.Parameter(log_std)

    def forward(self, x):
        return distributions.Normal(x @ self.gain.T, self.log_std.exp())


def test_a_case_worked_by_hand():
    """P = 1.25/0.775 and H = 1 + 0.9 P."""
    now = lqr.evaluate(SCALAR, -0.5, 0.0, 0.5)
    assert now.value.item() == pytest.approx(-19.0343, abs=5e-5)
    assert now.direction.tolist() == pytest.approx([-4.5161, -22.0161], abs=5e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_general_natural_gradient_is_the_closed_form(seed):
    problem, gain, log_std = random_case(seed)
    net, now = LinearGaussian(gain, log_std), lqr.evaluate(problem, gain, log_std, 0.3)
    value, X = unrolled(problem, net.gain, net.log_std, 0.3)
    gradient = torch.cat([x.flatten() for x in torch.autograd.grad(value, [net.gain, net.log_std])])
    # F is linear in xxᵀ, so any states with the second moment X give it exactly.
    F = npg.module_fisher(net, 3**0.5 * torch.linalg.cholesky(X).T)
    assert abs(value.item() - now.value.item()) < 1e-10
    assert distance(gradient, now.gradient) < 1e-10 and distance(F.to_dense(), now.fisher) < 1e-10
    assert distance(F.solve(gradient).direction, now.direction) < 1e-10
    through = lqr.evaluate(problem, net.gain, net.log_std, 0.3).value
    assert distance(torch.autograd.grad(through, net.gain)[0].flatten(), gradient[:6]) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_the_riccati_solution_and_npg_reaches_it(seed):
    p, gain, log_std = random_case(seed)
    best, root = lqr.solve(p, 0.3), math.sqrt(p.gamma)
    now = lqr.evaluate(p, best.gain, best.log_std, 0.3)
    riccati = scipy.linalg.solve_discrete_are(root * p.A, root * p.B, p.Q, p.R)
    assert distance(now.P, torch.from_numpy(riccati)) < 1e-10 and now.gradient.abs().max() < 1e-9
    for _ in range(400):
        now = lqr.evaluate(p, gain, log_std, 0.3)
        step = (
            now.direction * (1 - p.gamma) / (2 * (now.H.norm(2) * (2 * log_std).exp().max() + 0.3))
        )
        gain, log_std = gain + step[:6].reshape(2, 3), log_std + step[6:]
    assert 0 <= best.value - now.value + 1e-10 < 1e-6
    assert lqr.solve(p, 0.0).log_std.isinf().all() and lqr.solve(p, 0.0).value.isfinite()


def test_the_kl_is_torchs():
    problem, gain, log_std = random_case(0)
    one, other = lqr.evaluate(problem, gain, log_std, 1), lqr.evaluate(problem, -gain, -log_std, 1)
    x = 3**0.5 * torch.linalg.cholesky(one.X).T
    kl = distributions.kl_divergence(*(LinearGaussian(e.gain, e.log_std)(x) for e in (one, other)))
    assert one.kl(other).item() == pytest.approx(kl.sum(1).mean().item(), rel=1e-12)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: lqr.evaluate(SCALAR, 0.1, 0, 1), "the gain is unstable"),
        (lambda: lqr.evaluate(SCALAR, [[0, 0]], 0, 1), r"gain must have shape \[m, n\]"),
        (lambda: lqr.evaluate(SCALAR, -1, [0, 0], 1), r"log_std must have shape"),
        (lambda: lqr.evaluate(SCALAR, -1, math.nan, 1), "log_std"),
        (lambda: SCALAR.replace(B=[[1], [1]]), r"B must have shape \[n, m\]"),
        (lambda: SCALAR.replace(Q=-1), "Q is a cost, so it must be positive semidefinite"),
        (lambda: SCALAR.replace(R=0), "R is a cost, so it must be positive definite"),
        (lambda: SCALAR.replace(noise=-1), "noise is a covariance"),
        (lambda: SCALAR.replace(gamma=1), "gamma"),
        (lambda: random_case(0)[0].replace(R=[[1, 1], [0, 1]]), "R must be symmetric"),
        (lambda: lqr.solve(SCALAR.replace(A=2, B=0), 1), "no stable gain"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_shortcuts_the_sampled_error_falls_as_one_over_root_n():
    """Whole episodes with Monte Carlo returns, γᵗ weights, no damping and a full solve."""
    problem = lqr.Problem([[0.5, 0.2], [0, 0.5]], [[0], [1]], np.eye(2), 1, 0.5, 0.1 * np.eye(2))
    exact = lqr.evaluate(problem, [[0, 0]], -0.5, 0.5)
    off = {"weighting": "discounted", "gae_lambda": 1.0, "centre": False, "damping": 0.0}
    off |= {
        "cg_iterations": None,
        "max_episode_steps": 12,
        "critic_updates": 1,
        "critic_hidden": [],
    }

    def error(episodes, seed):
        agent = npg.SampledNPG(
            None, problem, 0.5, n_envs=episodes, batch_size=12 * episodes, seed=seed, **off
        )
        step = agent.step()
        w, best = step.cg.direction, exact.direction
        inner = lambda a, b: (a @ exact.fisher @ b).item()  # noqa: E731
        assert step.cosine == pytest.approx(
            inner(w, best) / (inner(w, w) * inner(best, best)) ** 0.5
        )
        return inner(w - best, w - best)

    few, many = (np.mean([error(n, seed) for seed in range(12)]) ** 0.5 for n in (50, 3200))
    assert math.log(many / few) / math.log(64) == pytest.approx(-0.5, abs=0.12)


def test_a_cost_in_float32_is_checked_to_its_own_rounding():
    C = np.array([[1, 0.3]], np.float32)
    problem = npg.lqr.Problem(0.5 * np.eye(2), [[1], [0]], C.T @ C, 1, 0.9)
    assert torch.linalg.eigvalsh(problem.Q)[0] > -1e-15
    with pytest.raises(ValueError, match="semidefinite"):
        problem.replace(Q=(C.T @ C - 1e-4 * np.eye(2)).astype(np.float32))


def test_the_best_stable_gain_is_called_that():
    with pytest.warns(UserWarning, match="best stable gain"):
        gain = npg.lqr.solve(npg.lqr.Problem(2, 1, 0, 1, 0.9), 0.0).gain
    assert gain.item() == pytest.approx(-13 / 9)


def test_the_audit_needs_no_dense_fisher_matrix(monkeypatch):
    problem = npg.lqr.Problem(2 * np.eye(2), np.eye(2), np.eye(2), np.eye(2), 0.9)
    now = npg.lqr.evaluate(problem, [[-1.5, 0.1], [0, -2]], [0.1, -0.2], 0.1)
    assert torch.allclose(now.fisher_times(now.gradient), now.fisher @ now.gradient)
    monkeypatch.delattr(npg.lqr.Evaluation, "fisher")
    agent = npg.SampledNPG(None, problem, initial_gain=now.gain, batch_size=64)
    assert -1 <= agent.step().cosine <= 1


@pytest.mark.parametrize(
    "of_actions, of_states",
    [((1e12, 1e12), (1, 1)), ((1e-9, 1e12), (1, 1)), ((1, 1), (1e-9, 1e12))],
)
def test_the_gain_and_the_natural_gradient_do_not_depend_on_the_units(of_actions, of_states):
    def results(of_actions, of_states):
        u, x = (torch.tensor(units, dtype=torch.float64) for units in (of_actions, of_states))
        A, B, R = torch.tensor(
            [[[1, 0.2], [0, 1]], [[0, 0.1], [0.5, 0]], [[0.1, 0.02], [0.02, 0.3]]]
        ).double()
        dynamics = x[:, None] * A / x, x[:, None] * B / u
        costs = (x**-2).diag(), R / u / u[:, None]
        problem = npg.lqr.Problem(*dynamics, *costs, 0.9, start=(x**2).diag())
        best = npg.lqr.solve(problem, 0.1)
        direction = npg.lqr.evaluate(problem, 0.8 * best.gain, best.log_std, 0.1).direction
        return torch.stack([best.gain, direction[:4].view(2, 2)]) / u[:, None] * x

    assert (results(of_actions, of_states) - results((1, 1), (1, 1))).abs().max() < 1e-10
