"""The error budget, against its definition computed from dense inverses and a full Jacobian."""

import numpy as np
import pytest
import torch
from oracles import distance, kernel, random_mdp, value_iteration, values

import torchnpg as npg
from torchnpg import theory
from torchnpg.theory import measurements

MDP, TAU, ETA = random_mdp(1, masked=True), 0.2, 0.2
FEATURES = np.random.default_rng(0).normal(size=(6, 3, 4))
REFERENCE = torch.from_numpy(FEATURES[..., 0]).masked_fill(~MDP.mask, -np.inf).log_softmax(1)
POLICIES = {
    "table": lambda: npg.TabularPolicy(MDP),
    "linear": lambda: npg.LogLinearPolicy(MDP, FEATURES),
    "mlp": lambda: npg.mlp_policy(MDP, FEATURES[:, 0, :2], width=2, depth=1),
}


def plain(table):
    return table.masked_fill(~MDP.mask, 0)


def expected(policy, take_step, eta, mdp=MDP):
    """`eta` maps the step to its size. w is read from how θ moved."""
    q_star = mdp.masked_r + mdp.gamma * kernel(mdp) @ value_iteration(mdp, TAU, 400)
    star = (q_star / TAU).log_softmax(1)
    v_star, _, d_star = values(mdp, star, TAU)
    theta, old = list(policy.parameters()), policy()
    rows = [torch.autograd.grad(x, theta, retain_graph=True) for x in plain(old).view(-1)]
    scores = torch.stack([torch.cat([part.reshape(-1) for part in row]) for row in rows])
    start, old = torch.nn.utils.parameters_to_vector(theta).detach(), old.detach()
    step = take_step()
    eta, new = eta(step), policy().detach()
    w = (torch.nn.utils.parameters_to_vector(theta).detach() - start) / eta
    fit, (v, q, _) = (scores @ w).view(old.shape), values(mdp, old, TAU)
    nu, advantage = d_star[:, None] * star.exp(), q - TAU * plain(old) - v[:, None]
    error = plain(q - step.estimate.q) if step and mdp is MDP else 0 * q
    by_state = (nu * (advantage / 0.1 - fit)).sum(1)
    critic = (nu * (error - (old.exp() * error).sum(1, keepdim=True))).sum() / 0.1
    return by_state, {
        "eta": eta,
        "contraction": (1 - eta * TAU / 0.1) * (nu * plain(star - old)).sum(),
        "gap": mdp.rho @ (v_star - v),
        "transfer": by_state.sum(),
        "transfer_critic": critic,
        "transfer_fit": by_state.sum() - critic,
        "curvature": (nu * (eta * fit - plain(new - old))).sum(),
        "residual": 0.0,
    }


def agrees(optimizer, folder, eta, update=None, mdp=MDP):
    update = update or optimizer.step
    with npg.Recorder(optimizer, folder, pictures=False) as recorder:
        recorder.record(update())
        taken = []
        by_state, terms = expected(
            optimizer.policy, lambda: taken.append(update()) or taken[0], eta, mdp
        )
        recorder.record(taken[0])
    run = recorder.run
    for term, value in terms.items():
        assert run.metrics[f"budget/{term}"][2] == pytest.approx(float(value), abs=1e-11), term
    assert distance(recorder.trainee.meter.trace.transfer_by_state, by_state) < 1e-11
    assert run.summary["later"]["error budget"]["verdict"] == "holds" and "VIOLATED" not in repr(
        run
    )
    return terms


@pytest.mark.filterwarnings("ignore:V.rho. fell", "ignore::torchnpg.ConvergenceWarning")
@pytest.mark.parametrize("kind", POLICIES)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"damping": 0.01, "max_kl": 1e-4},
        {"damping": 0.01, "critic": npg.critics.Noisy(0.1)},
        {"damping": 0.01, "reference": REFERENCE},
    ],
)
def test_npgs_terms_are_those_of_the_definition(tmp_path, kind, settings):
    optimizer, mdp = npg.NPG(POLICIES[kind](), MDP, TAU, ETA, **settings), MDP
    if "reference" in settings:
        mdp = npg.MDP(MDP.P, MDP.r + TAU * plain(REFERENCE), 0.9, MDP.rho, MDP.mask)
    terms = agrees(optimizer, tmp_path, lambda step: step.size, mdp=mdp)
    assert (abs(terms["transfer"]) < 1e-12) == (kind == "table" and not settings)
    assert (abs(terms["transfer_critic"]) > 1e-6) == ("critic" in settings)
    assert (terms["eta"] < ETA) == ("max_kl" in settings)


@pytest.mark.parametrize(
    "kind, algorithm, arguments, eta",
    [
        *((kind, npg.PolicyGradient, [0.3], 0.3) for kind in POLICIES),
        ("table", npg.ClosedFormNPG, [ETA], ETA),
        ("table", npg.ConservativePolicyIteration, [0.5], 0.25),
        ("table", npg.SoftPolicyIteration, [], 0.5),
        ("table", npg.SoftValueIteration, [], 0.5),
    ],
)
def test_algorithms_without_a_fisher_matrix_have_one(tmp_path, kind, algorithm, arguments, eta):
    agrees(algorithm(POLICIES[kind](), MDP, TAU, *arguments), tmp_path, lambda step: eta)


def test_an_update_of_ones_own_has_one(tmp_path):
    policy = POLICIES["mlp"]()

    def update():
        for p in policy.parameters():
            p.data += 0.1

    agrees(npg.NPG(policy, MDP, TAU, ETA), tmp_path, lambda step: 0.5, update)


def test_the_budget_survives_resuming_and_is_drawn(tmp_path):
    def train(steps, folder):
        optimizer = npg.PolicyGradient(POLICIES["mlp"](), MDP, TAU, 0.3)
        return npg.train(optimizer, steps, tmp_path / folder, pictures=False, progress=False)

    whole, _, resumed, again = train(5, "a"), train(2, "b"), train(5, "b"), train(5, "b")
    for tag in (tag for tag in whole.metrics if tag.startswith("budget/")):
        np.testing.assert_array_equal(resumed.metrics[tag], whole.metrics[tag])
    assert whole.summary["budget"] == resumed.summary["budget"] == again.summary["budget"]
    terms, states = again.plot_budget().axes
    total, *parts = (line.get_ydata()[1:] for line in terms.lines)
    np.testing.assert_allclose(sum(parts), total)
    bars = sum(bar.get_width() for bar in states.patches)
    assert (
        bars == pytest.approx(whole.metrics["budget/transfer"][-1]) and len(whole.plot().axes) == 3
    )


def test_an_exact_tabular_run_draws_nothing_more(tmp_path):
    optimizer = npg.NPG(POLICIES["table"](), MDP, TAU, ETA)
    with npg.Recorder(optimizer, tmp_path, pictures=False) as recorder:
        recorder.record(optimizer.step())
        assert set(recorder.trainee.pictures()) == {"policy", "fisher/spectrum"}
    assert len(recorder.run.plot().axes) == 2


def trace_of(tau, steps=12, spoil=lambda at: None):
    optimizer = npg.NPG(POLICIES["linear"](), MDP, tau, ETA)
    trace = theory.Trace(MDP, [optimizer.evaluate()], tau=tau, **optimizer.rule())
    for _ in range(steps):
        step, at = optimizer.step(), optimizer.evaluate()
        fit = step.fisher.scores_times(step.cg.direction)
        trace.append(theory.Iterate(at, v=spoil(at), fit=fit, size=step.size))
    return trace


@pytest.mark.parametrize("tau", [0.0, TAU])
def test_the_regret_bound_is_the_stated_sum(tau):
    trace, alpha = trace_of(tau), 1 - ETA * tau / 0.1
    report, weights = theory.regret_bound(trace), alpha ** torch.arange(11.0, -1, -1).double()
    costs = ETA * trace["transfer_error"][1:].sqrt() / 0.1 + trace["budget_curvature"][1:]
    bound = (alpha**12 * trace["kl_to_optimal"][0] + weights @ costs) / (ETA * weights.sum())
    assert report.holds and report.comparisons[0].rhs[-1] == pytest.approx(bound.item())
    assert report.ratio > 0.05


def test_wrong_values_violate_the_claims(monkeypatch):
    assert theory.error_budget(trace_of(TAU, 2, lambda at: at.v - 1e-9)).verdict == "violated"
    monkeypatch.setattr(measurements, "minus_mean", lambda x, p: x)  # Q in the place of A
    assert theory.error_budget(trace_of(TAU, 2)).verdict == "violated"
    monkeypatch.undo()
    trace = trace_of(TAU, 2)
    low = theory.Iterate(trace.first, v=npg.evaluate(MDP, trace.first, TAU).v - 100)
    wrong = theory.Trace(MDP, [low, trace.first], tau=TAU, eta=ETA)
    assert theory.regret_bound(wrong).verdict == "violated"
