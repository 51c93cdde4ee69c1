import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from oracles import distance, random_mdp, random_policy, seeds, values

import torchnpg as npg
from torchnpg import theory

MDP, BANDIT, TAU = random_mdp(0, gamma=0.5), npg.problems.bandit(), 0.5
SPI, NPG, CPI = {"eta": 1.0}, {"eta": 0.5}, {"beta": 0.5}


def iterates(mdp, tau, rule, steps=25, critic=lambda q, t: q, seed=0):
    """As a user's own loop would make them: in NumPy arrays, by a dense inverse."""
    log_pi = random_policy(mdp, seed)().detach()
    result = [log_pi.numpy()]
    for t in range(steps):
        q = critic(values(mdp, log_pi, tau)[1], t)
        if "beta" in rule:
            log_pi = npg.cpi_update(log_pi, q, tau=tau, beta=rule["beta"])
        else:
            log_pi = npg.closed_form_update(log_pi, q, tau=tau, eta=rule["eta"], gamma=mdp.gamma)
        result.append(log_pi.numpy())
    return result


def trace(rule, mdp=MDP, claimed=None, **options):
    return theory.Trace(mdp, iterates(mdp, TAU, rule, **options), tau=TAU, **(claimed or rule))


def holding(trace):
    reports = theory.check_all(trace).values()
    assert [str(r) for r in reports if r.verdict == "violated"] == []
    return {r.name for r in reports if r.holds}


ANY = {"Lemma 2", "eq. (12)"}
INEXACT = ANY | {"Theorem 2", "Lemma 4", "eq. (58)"}
EXACT = INEXACT | {"Theorem 1", "eq. (24)", "Lemma 1", "Lemma 3", "Lemma 6", "eq. (33)", "eq. (46)"}
gammas, taus = st.sampled_from([0, 0.01, 0.5, 0.9, 0.99]), st.sampled_from([1, 0.1, 1e-3])


@given(seeds, gammas, taus, st.floats(0.01, 1), st.booleans())
def test_exact_npg_claims_hold(seed, gamma, tau, fraction, masked):
    mdp, rule = random_mdp(seed, gamma=gamma, masked=masked), {"eta": fraction * (1 - gamma) / tau}
    held = holding(theory.Trace(mdp, iterates(mdp, tau, rule, seed=seed), tau=tau, **rule))
    assert held >= EXACT and ("Proposition 1" in held) == (gamma == 0)


@given(seeds, st.floats(0.05, 1), st.booleans())
def test_bandit_and_soft_policy_iteration_claims_hold(seed, fraction, masked):
    assert "Proposition 1" in holding(
        trace({"eta": fraction / TAU}, random_mdp(seed, 1, gamma=0), seed=seed)
    )
    held = holding(trace(SPI, random_mdp(seed, gamma=0.5, masked=masked), seed=seed))
    assert held == EXACT | {"Theorem 3", "Theorem 4", "Lemma 5", "Lemma 7", "Lemma 8"}


@given(seeds, gammas, taus, st.floats(0.01, 0.99))
def test_cpi_claims_hold(seed, gamma, tau, beta):
    mdp = random_mdp(seed, gamma=gamma, masked=True)
    held = holding(theory.Trace(mdp, iterates(mdp, tau, {"beta": beta}), tau=tau, beta=beta))
    assert held >= ANY | {"Theorem 4", "Lemma 7", "eq. (33)"}


@given(seeds, gammas, taus, st.floats(0.01, 1), st.sampled_from([1e-6, 0.01, 1]))
def test_inexact_claims_hold(seed, gamma, tau, fraction, delta):
    mdp, eta, rng = (
        random_mdp(seed, gamma=gamma, masked=True),
        fraction * (1 - gamma) / tau,
        np.random.default_rng(seed),
    )
    made = iterates(
        mdp,
        tau,
        {"eta": eta},
        critic=lambda q, t: q + delta * torch.tensor(rng.choice([-1.0, 1], q.shape)),
    )
    for declared in (delta, "effective"):
        found = theory.Trace(mdp, made, tau=tau, eta=eta, delta=declared)
        assert holding(found) - {"Lemma 8"} == INEXACT
    assert found["delta"][1:].max() == pytest.approx(delta, rel=1e-5)


def test_theorem_2_covers_any_sequence_at_all():
    made = [random_policy(MDP, seed, 5)() for seed in range(20)]
    assert holding(theory.Trace(MDP, made, tau=TAU, eta=0.5, delta="effective")) >= INEXACT


def backwards(q, t):
    return -q


def late_slip(q, t):
    return q + 0.01 * torch.eye(*q.shape) * (t == 10)


def given_values(**wrong):
    made = iterates(MDP, TAU, SPI)
    return theory.Trace(MDP, [theory.Iterate(x, **wrong) for x in made], tau=TAU, **SPI)


def wrong_optimum():
    right = npg.solve(MDP, 0.01)
    worst = replace(right, log_pi=(-right.q / 0.01).log_softmax(1))
    return theory.Trace(MDP, iterates(MDP, 0.01, SPI), tau=0.01, optimum=worst)


WRONG = {
    theory.proposition_1: lambda: trace({"eta": 0.2}, BANDIT, {"eta": 1.0}),
    theory.theorem_1: lambda: trace({"eta": 0.05}, claimed=NPG),
    theory.soft_value_rate: lambda: trace(NPG, critic=backwards),
    theory.theorem_2: lambda: trace(NPG, claimed=NPG | {"delta": 1e-3}, critic=backwards),
    theory.theorem_3: lambda: trace({"eta": 0.3}, claimed=SPI),
    theory.theorem_4: lambda: trace({"beta": 0.05}, claimed=CPI),
    theory.sandwich: wrong_optimum,
    theory.lemma_1: lambda: trace({"eta": 0.5 + 1e-7}, claimed=NPG),
    theory.lemma_2: lambda: given_values(v=np.full(6, 9.0)),
    theory.lemma_3: lambda: trace(NPG, critic=backwards),
    theory.lemma_4: lambda: trace(SPI, claimed=SPI | {"delta": 1e-3}, critic=backwards),
    theory.lemma_5: lambda: trace({"eta": 0.3}, claimed=SPI),
    theory.lemma_6: lambda: trace(NPG, critic=lambda q, t: q * (1 + 1e-9)),
    theory.lemma_7: lambda: trace({"beta": 0.1}, claimed=CPI),
    theory.lemma_8: lambda: given_values(visitation=MDP.rho),
    theory.monotonicity: lambda: trace(SPI, critic=late_slip),
    theory.xi_system: lambda: trace(SPI, critic=late_slip),
    theory.xi_hat_system: lambda: trace(NPG, claimed=NPG | {"delta": 1e-4}, critic=late_slip),
}


@pytest.mark.parametrize("claim", WRONG, ids=lambda claim: claim.__name__)
def test_a_wrong_update_or_value_is_caught(claim):
    report = claim(WRONG[claim]())
    assert report.verdict == "violated" and report.ratio > 1 and "at step" in report.reason


def test_every_claim_has_a_case_that_fails():
    assert {claim(trace(SPI, steps=1)).name for claim in WRONG} == set(theory.check_all(trace(SPI)))


@pytest.mark.parametrize(
    "claim, found, reason",
    [
        (theory.theorem_1, lambda: trace({"eta": 1.1}), "eta is above"),
        (theory.theorem_1, lambda: trace(CPI), "not NPG"),
        (theory.theorem_1, lambda: trace(NPG, claimed=NPG | {"delta": 0.1}), "inexact"),
        (theory.theorem_3, lambda: trace(SPI, steps=1), "neighbourhood"),
        (theory.theorem_3, lambda: trace({"beta": 1}, npg.problems.chain()), "full support"),
        (theory.theorem_4, lambda: trace(CPI, npg.problems.chain()), "full support"),
        (theory.lemma_5, lambda: trace(NPG), "not soft policy iteration"),
        (theory.proposition_1, lambda: trace(NPG), "no bandit"),
    ],
)
def test_an_unmet_hypothesis_is_named(claim, found, reason):
    report = claim(found())
    assert report.verdict == "not applicable" and reason in report.reason


def test_eq_24_is_false_as_printed():
    mdp, rule = npg.problems.bandit([1, 0], gamma=0.01), {"tau": 0.1, "eta": 0.099}
    optimizer = npg.ClosedFormNPG(npg.TabularPolicy(mdp), mdp, **rule)
    found = theory.Trace(mdp, [optimizer.evaluate()], **rule)
    optimizer.step()
    found.append(optimizer.evaluate())
    (sides,) = (report := theory.soft_value_rate(found)).comparisons
    printed = sides.rhs.item() * 3 * 0.01 / 2.01
    assert (sides.lhs.item(), printed, sides.rhs.item()) == pytest.approx(
        (0.40993, 0.05541, 3.7127), rel=1e-4
    )
    assert report.holds


def test_the_sides_are_the_papers():
    """Theorems 1 to 4, written out again with a dense inverse and an eigenvector."""
    best = npg.solve(MDP, TAU, None)
    made = [torch.from_numpy(x) for x in iterates(MDP, TAU, NPG)]
    c1 = distance(best.q, values(MDP, made[0], TAU)[1]) + 2 * TAU * 0.5 * distance(
        best.log_pi, made[0]
    )
    decay = c1 * 0.75 ** np.arange(25)
    q, log_pi = theory.theorem_1(trace(NPG)).comparisons
    assert distance(q.lhs, [distance(best.q, values(MDP, x, TAU)[1]) for x in made[1:]]) < 1e-13
    assert distance(q.rhs, 0.5 * decay) < 1e-13 and distance(log_pi.rhs, 2 / TAU * decay) < 1e-12
    assert max(q.slack.max(), log_pi.slack.max()) < 1e-11
    floor = 2 * 0.1 / 0.5**2 * (1 + 0.5 * (0.5 / 0.25 - 1))  # the second form of eq. (28)
    inexact = theory.theorem_2(trace(NPG, claimed=NPG | {"delta": 0.1})).comparisons[0]
    assert distance(inexact.rhs, 0.5 * (decay + floor)) < 1e-13

    eigenvalues, vectors = torch.linalg.eig(torch.einsum("sa,sat->ts", best.log_pi.exp(), MDP.P))
    mu = vectors[:, eigenvalues.real.argmax()].real
    mu = mu / mu.sum()
    gaps = [
        (mu @ (best.v - values(MDP, torch.from_numpy(x), TAU)[0])).item()
        for x in iterates(MDP, TAU, SPI)
    ]
    ratio, K = (MDP.rho / mu).max().item(), 4 * 0.25 / (0.5 * TAU * mu.min().item())
    (linear,), (quadratic,) = (
        claim(trace(SPI)).comparisons for claim in (theory.theorem_4, theory.theorem_3)
    )
    assert linear.rhs.numpy() == pytest.approx(ratio * gaps[0] * 0.5 ** np.arange(1, 26), rel=1e-7)
    assert quadratic.rhs[1].item() == pytest.approx(
        ratio / K * (K * gaps[quadratic.steps[0] - 1]) ** 4, rel=1e-6
    )


@given(seeds, st.sampled_from([NPG, SPI, CPI]), st.sampled_from([1e-2, 1e-8]))
def test_the_predicted_iterations_suffice(seed, rule, epsilon):
    found = trace(rule, random_mdp(seed, gamma=0.5), steps=100)
    counts = theory.predicted_iterations(found, epsilon)
    columns = {
        "q": "error_q",
        "v": "error_v",
        "log_pi": "error_log_pi",
        "cpi": "gap",
        "quadratic": "gap",
    }
    promised = {key: count for key, count in vars(counts).items() if count is not None}
    assert len(promised) == (3 if rule is NPG else 5 if rule is SPI else 1)
    assert all(found[columns[key]][count] <= epsilon for key, count in promised.items())


def test_the_count_is_the_papers():
    found = trace(SPI)
    expected = math.log(0.5 * found["error_q"][0] / 1e-6) / (1 - 0.5)
    assert theory.predicted_iterations(found, 1e-6).q == 1 + math.ceil(expected)
    assert theory.predicted_iterations(trace(SPI, claimed=SPI | {"delta": 0.1}), 1e-6).q is None


@pytest.mark.parametrize("claim", [theory.lemma_3, theory.xi_system, theory.xi_hat_system])
def test_a_short_step_gives_the_recursions_no_more_slack_than_the_rate(claim):
    """Both are eq. (59)'s b summed over the steps, so neither has a further factor 1/(1 − α)."""
    found = trace({"eta": 1e-3})
    report, rate = claim(found), theory.theorem_1(found).comparisons[0]
    assert report.holds
    assert all((row.slack <= 2 * rate.slack).all() for row in report.comparisons)


def test_float32_iterates_get_float32_slack():
    made = [x.astype(np.float32) for x in iterates(MDP, TAU, NPG)]
    assert holding(theory.Trace(MDP, made, tau=TAU, **NPG)) >= EXACT


def test_a_trace_follows_an_optimizers_rule():
    """With a float32 table, and values in a buffer that the caller reuses."""
    optimizer = npg.NPG(npg.TabularPolicy(MDP).float(), MDP, TAU, 0.5)
    found, buffer = theory.Trace(MDP, tau=TAU, **optimizer.rule()), torch.empty(6).double()
    for _ in range(10):
        found.append(theory.Iterate(at := optimizer.evaluate(), v=buffer.copy_(at.v)))
        optimizer.step()
    assert holding(found) >= EXACT
    optimizer.critic = npg.critics.Noisy(0.1)
    with pytest.raises(ValueError, match="q_hat"):
        theory.Trace(MDP, [at, at], tau=TAU, **optimizer.rule())


def test_a_check_that_rounding_empties_says_so():
    mdp, still = MDP.replace(gamma=0.9999), [np.full((6, 3), -np.log(3), np.float32)] * 5
    assert "shows little" in theory.theorem_1(theory.Trace(mdp, still, tau=0.1, eta=5e-4)).reason
    assert theory.theorem_1(trace(NPG)).reason == ""
