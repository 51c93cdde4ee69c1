"""The certificate: it passes what is right, and finds and names what is wrong."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, strategies as st
from oracles import flat_gradient, kl_hessian, random_mdp, random_policy, seeds, values

import torchnpg as npg
from torchnpg import theory
from torchnpg.checkers.gradients.exact_oracle import ExactOracle

CHECKS = ["gradient", "fisher", "solve", "least norm", "closed form"]
MDP, TAU = random_mdp(3, masked=True), 0.3


def make(kind, mdp, seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    if kind == "tabular":
        return random_policy(mdp, seed, scale)
    if kind == "mlp":
        return npg.mlp_policy(mdp, rng.normal(size=(mdp.n_states, 4)), width=8, depth=1, seed=seed)
    features = npg.features.per_action(mdp, npg.features.one_hot(mdp))
    if kind == "linear":
        features = rng.normal(size=(*mdp.mask.shape, 3))
        by_state = np.repeat(1e3 * features[:, :1, :1], mdp.n_actions, 1)
        features = np.concatenate([features, features[..., :1], by_state], 2)
    policy = npg.LogLinearPolicy(mdp, features)
    policy.theta.data += scale * torch.from_numpy(rng.normal(size=len(policy.theta)))
    return policy


def violated(reports):
    assert list(reports) == CHECKS
    return [name for name, report in reports.items() if report.verdict == "violated"]


def by_hand(policy, d=None, tau=TAU):
    theta, log_pi = list(policy.parameters()), policy()
    v, q, visits = (x.detach() for x in values(MDP, log_pi, TAU))
    d, own = visits if d is None else d, log_pi.masked_fill(~MDP.mask, 0)
    weights = (d[:, None] * log_pi.exp() * (q - tau * own - v[:, None])).detach()
    F, g = kl_hessian(log_pi, d, theta), flat_gradient((weights * own).sum(), theta) / 0.1
    return {"fisher": F, "gradient": g, "direction": torch.linalg.pinv(F, rtol=1e-10) @ g}


@pytest.mark.parametrize("kind", ["tabular", "one-hot", "linear", "mlp"])
@given(
    seeds,
    st.sampled_from([0, 0.9, 0.999]),
    st.sampled_from([0, 1e-3, 1]),
    st.sampled_from([1, 300]),
)
@example(18, 0, 0, 1)  # the first sum of its scores happens to show no rounding
def test_our_own_step_passes_every_check(kind, seed, gamma, tau, scale):
    mdp = random_mdp(seed, gamma=gamma, masked=True, sparse=seed % 2)
    reports = theory.derivation(mdp, make(kind, mdp, seed, scale), tau)
    assert violated(reports) == [], reports
    assert all(reports[name].holds for name in CHECKS[: 4 if kind in ("linear", "mlp") else 5])


@pytest.mark.parametrize("kind", ["tabular", "linear"])
def test_a_right_derivation_passes_in_any_form(kind):
    policy = make(kind, MDP)
    own = by_hand(policy)
    for convert in (torch.Tensor.numpy, torch.Tensor.float, torch.Tensor.tolist):
        converted = {key: convert(x) for key, x in own.items()}
        assert violated(theory.derivation(MDP, policy, TAU, **converted)) == []
    assert violated(theory.derivation(MDP, policy, TAU, fisher=own["fisher"].mv)) == []
    assert theory.derivation(MDP, policy, TAU)["closed form"].holds == (kind == "tabular")
    with pytest.raises(ValueError, match="gradient must have shape"):
        theory.derivation(MDP, policy, TAU, gradient=[1.0, 2.0])


UNIFORM = torch.full((6,), 1 / 6, dtype=torch.float64)


@pytest.mark.parametrize("kind", ["tabular", "linear"])
@pytest.mark.parametrize(
    "argument, mistake, check, words",
    [
        ("gradient", lambda x, p: 0.1 * x, "gradient", "1/(1-gamma) is missing"),
        ("gradient", lambda x, p: -x, "gradient", "sign"),
        ("gradient", lambda x, p: 1.000001 * x, "gradient", "1e-06 times its size"),
        ("gradient", lambda x, p: by_hand(p, UNIFORM)["gradient"], "gradient", "uniformly"),
        ("gradient", lambda x, p: by_hand(p, tau=0)["gradient"], "gradient", "entropy"),
        ("gradient", lambda x, p: x * torch.nan, "gradient", "NaN"),
        ("fisher", lambda x, p: 3 * x, "fisher", "constant factor 3"),
        ("fisher", lambda x, p: (10 * x).mv, "fisher", "too many"),
        ("fisher", lambda x, p: by_hand(p, UNIFORM)["fisher"], "fisher", "uniformly"),
        ("fisher", lambda x, p: x + 0.01 * torch.eye(len(x)), "fisher", "damping 0.01"),
        ("direction", lambda x, p: -0.1 * x, "solve", "sign is wrong, and a factor"),
        ("direction", lambda x, p: by_hand(p, tau=0)["direction"], "solve", "entropy"),
        ("direction", lambda x, p: by_hand(p)["gradient"], "solve", "plain gradient"),
    ],
)
def test_a_mistake_violates_its_own_check_and_is_named(kind, argument, mistake, check, words):
    policy = make(kind, MDP)
    wrong = mistake(by_hand(policy)[argument], policy)
    reports = theory.derivation(MDP, policy, TAU, **{argument: wrong})
    assert violated(reports)[0] == check and words in reports[check].reason


@pytest.mark.parametrize("kind", ["tabular", "linear", "mlp"])
def test_a_part_in_the_null_space_violates_only_the_least_norm(kind):
    policy = make(kind, MDP)
    own = by_hand(policy)
    null = torch.linalg.eigh(own["fisher"]).eigenvectors[:, 0]
    w = npg.natural_gradient(MDP, policy, TAU).direction
    reports = theory.derivation(MDP, policy, TAU, direction=w + 1e-4 * w.norm() * null)
    assert violated(reports) == ["least norm"]


def test_only_lemma_6_sees_a_wrong_step_for_a_rare_action():
    mdp = npg.problems.bandit()
    policy = npg.TabularPolicy(mdp, [[0, 0, -100]])
    w = npg.natural_gradient(mdp, policy, 0.1).direction + torch.tensor([1, 1, -2])
    assert violated(theory.derivation(mdp, policy, 0.1, direction=w)) == ["closed form"]


def test_the_slack_means_something_at_the_optimum():
    policy = npg.TabularPolicy(MDP, npg.solve(MDP, TAU, None).log_pi)
    reports = theory.derivation(MDP, policy, TAU)
    assert violated(reports) == [] and "0 up to rounding" in reports["gradient"].reason
    nudge = 1e-8 * torch.arange(18.0).double()
    assert violated(theory.derivation(MDP, policy, TAU, gradient=nudge)) == ["gradient"]
    assert "solve" in violated(theory.derivation(MDP, policy, TAU, direction=10 * nudge))


def test_a_large_matrix_is_checked_through_products():
    mdp = npg.problems.garnet(300)
    policy = random_policy(mdp)
    F = npg.fisher(mdp, policy).to_dense()
    assert violated(theory.derivation(mdp, policy, TAU, fisher=F)) == []
    F[700, 20] += 1e-7
    assert violated(theory.derivation(mdp, policy, TAU, fisher=F)) == ["fisher"]


@pytest.mark.filterwarnings("ignore::torchnpg.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["tabular", "linear", "mlp"])
@pytest.mark.parametrize(
    "options",
    [
        {"damping": 0.01},
        {"damping": "auto"},
        {"samples": 30},
        {"samples": 30, "damping": 0.1, "critic": npg.critics.Noisy(0.1)},
        {"cg_iterations": 1},
        {"cg_tol": 0.1},
        {"critic": npg.critics.Generative(5)},
        {"solver": "dual"},
        {"solver": "pinv"},
        {"reference": "uniform"},
    ],
    ids=str,
)
def test_a_step_is_held_to_the_system_that_it_claims(kind, options):
    step = npg.NPG(make(kind, MDP), MDP, TAU, 0.1, **options).step()
    found = theory.certify(step)
    assert violated(found.reports) == [] and found.gradient_gap < 1e-12
    step.cg.direction.mul_(-3)
    assert violated(theory.certify(step).reports)[0] == "solve"


def test_float32_does_not_excuse_a_wrong_input():
    torch.manual_seed(0)
    mdp = npg.from_gymnasium("FrozenLake", 0.95)
    net = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 4))
    policy = npg.NeuralPolicy(mdp, net, npg.features.coordinates(mdp))
    w, g = npg.natural_gradient(mdp, policy, 0.01).direction, npg.policy_gradient(mdp, policy, 0.01)
    for wrong, verdict in [(-w, "violated"), (-w.float(), "not applicable")]:
        report = npg.theory.derivation(mdp, policy, 0.01, direction=wrong)["solve"]
        assert report.verdict == verdict and "the sign is wrong" in report.reason
    for right in (g.float(), g.float().double()):
        assert npg.theory.derivation(mdp, policy, 0.01, gradient=right)["gradient"].holds


def test_a_solvers_tolerance_can_be_given():
    mdp = npg.problems.garnet()
    policy = npg.mlp_policy(mdp, npg.features.one_hot(mdp), 4)
    rough = npg.natural_gradient(mdp, policy, 0.01, damping=0.01, cg_tol=1e-4)
    for tol, holds in [(None, False), (1e-4, True), (rough.residual / 2, False)]:
        report = npg.theory.derivation(mdp, policy, 0.01, direction=rough, damping=0.01, tol=tol)[
            "solve"
        ]
        assert report.holds == holds and ("tol=" in report.reason) != holds


def test_no_second_mistake_is_named():
    mdp = npg.problems.gridworld(4, gamma=0.99)
    policy = npg.mlp_policy(mdp, npg.features.one_hot(mdp), 16, 1)
    reports = npg.theory.derivation(mdp, policy, 0.01, gradient=npg.policy_gradient(mdp, policy, 0))
    assert reports["gradient"].reason.endswith(": the entropy term is left out")


def test_the_oracle_takes_no_evaluation_of_another_policy():
    logits = npg.fisher(MDP, random_policy(MDP, 0)).logits.plain
    other = npg.evaluate(MDP, random_policy(MDP, 1)().detach(), TAU)
    alone, told = (ExactOracle(MDP, logits, TAU, known=known) for known in (None, other))
    assert torch.equal(told.gradient, alone.gradient) and torch.equal(told.d, alone.d)


@pytest.mark.parametrize("kind", ["tabular", "linear"])
def test_the_outer_product_of_the_mean_score_is_named(kind):
    policy = make(kind, MDP)
    evaluation = npg.evaluate(MDP, policy().detach(), TAU)
    weights = evaluation.visitation[:, None] * evaluation.pi
    (mean,) = torch.autograd.grad((weights * policy()).sum(), list(policy.parameters()))
    reports = theory.derivation(MDP, policy, TAU, torch.outer(mean.flatten(), mean.flatten()))
    assert "E[psi] E[psi]^T" in reports["fisher"].reason
    assert "KL whose" not in reports["fisher"].reason
    assert str(reports).splitlines()[-1].startswith("Not covered")
