"""A study against `train`, run by run, and what it says of runs that go wrong."""

import math

import numpy as np
import pytest
import torch

import torchnpg as npg
from torchnpg.studies import rules

fn = npg.functional
QUIET = {"progress": False}
GARNETS = [npg.problems.garnet(8, 3, seed=seed) for seed in range(3)]
SHARED_TAGS = [
    "value",
    "return/unregularized",
    "entropy",
    "error/value",
    "error/q",
    "error/v",
    "kl/to_optimal",
    "kl/step",
]


def masked_model():
    """It has an unavailable action, a state that is never reached, and a γ and ρ of its own."""
    base = npg.problems.garnet(5, 3, gamma=0.7, seed=9, sparse=False)
    P = base.P.clone()
    P[..., 0] += P[..., 4]
    P[..., 4] = 0
    mask = torch.ones(5, 3, dtype=torch.bool)
    mask[1, 2] = False
    return npg.MDP(P, base.r - 0.5, 0.7, [0.5, 0.5, 0, 0, 0], mask)


MIXED = [GARNETS[0], masked_model(), npg.from_gymnasium("FrozenLake-v1", 0.9)]


def assert_same(study, index, optimizer, tags=()):
    expected = npg.train(optimizer, study.steps, **QUIET).metrics
    for tag in (*SHARED_TAGS, *tags):
        np.testing.assert_allclose(
            study.metrics[tag][index], expected[tag], 1e-9, 1e-9, err_msg=tag
        )


@pytest.mark.parametrize(
    "update, kind",
    [("npg", npg.NPG), ("closed_form", npg.ClosedFormNPG), ("pg", npg.PolicyGradient)],
)
def test_each_run_has_the_metrics_of_train(update, kind):
    study = npg.study(MIXED, 6, tau=[0.1, 0.0], eta=[0.2, 0.9], update=update, **QUIET)
    assert study.metrics["error/value"].shape == (3, 2, 2, 7)
    bounds = ["bound/npg"] if update == "pg" else ["bound/q", "bound/v", "bound/log_pi"]
    for m, mdp in enumerate(MIXED):
        assert_same(
            study, (m, 0, 1), kind(npg.TabularPolicy(mdp), mdp, 0.1, 0.9), ["error/log_pi", *bounds]
        )
        assert_same(study, (m, 1, 0), kind(npg.TabularPolicy(mdp), mdp, 0.0, 0.2))
    assert study.violations == 0


def test_a_batch_that_takes_the_quick_paths_has_them_too():
    study = npg.study(
        GARNETS, 5, tau=np.geomspace(1e-3, 1, 10), fraction=np.arange(1, 11) / 10, **QUIET
    )
    mdp = GARNETS[2]
    assert_same(
        study, (2, 0, 9), npg.NPG(npg.TabularPolicy(mdp), mdp, 1e-3, 100.0), ["error/log_pi"]
    )
    assert "All 1,200 steps through F that were checked" in repr(study)
    assert "held in all 300 runs" in repr(study)


def test_soft_policy_iteration_from_given_logits():
    logits = [torch.arange(mdp.r.numel()).sin().view_as(mdp.r) for mdp in MIXED]
    study = npg.study(MIXED, 3, tau=0.2, update="spi", theta=logits, **QUIET)
    optimizer = npg.SoftPolicyIteration(npg.TabularPolicy(MIXED[1], logits[1]), MIXED[1], 0.2)
    assert_same(study, (1, 0, 0), optimizer, ["bound/q"])


@pytest.mark.parametrize(
    "critic", [npg.critics.Noisy(0.05), npg.critics.Noisy(0.05, True), npg.critics.Generative(5)]
)
def test_a_critic_draws_what_it_draws_under_train(critic):
    study = npg.study(MIXED[:2], 4, tau=0.1, eta=0.5, critic=[None, critic], seeds=[3], **QUIET)
    assert list(study.axes) == ["model", "tau", "eta", "critic", "seed"]
    for m, mdp in enumerate(MIXED[:2]):
        optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, 0.1, 0.5, critic=critic, seed=3)
        assert_same(study, (m, 0, 0, 1, 0), optimizer, ["critic/delta", "bound/q"])


def random_features(mdp, seed):
    return npg.features.per_action(mdp, npg.features.random(mdp, 2, seed))


@pytest.mark.parametrize("update, kind", [("npg", npg.NPG), ("pg", npg.PolicyGradient)])
@pytest.mark.filterwarnings("ignore:V.rho. fell")
def test_log_linear_policies_with_features_for_each_seed(update, kind):
    study = npg.study(
        MIXED[:2], 5, tau=0.1, eta=0.1, update=update, features=random_features, seeds=2, **QUIET
    )
    for m, mdp in enumerate(MIXED[:2]):
        policy = npg.LogLinearPolicy(mdp, random_features(mdp, 1))
        assert_same(study, (m, 0, 0, 1), kind(policy, mdp, 0.1, 0.1))


def test_a_saturated_log_linear_run_takes_the_solvers_of_npg():
    mdp = GARNETS[0]
    features = npg.features.per_action(mdp, npg.features.one_hot(mdp))
    study = npg.study(mdp, 4, tau=1e-3, eta=50.0, features=features, **QUIET)
    assert_same(study, (0, 0, 0), npg.NPG(npg.TabularPolicy(mdp), mdp, 1e-3, 50.0))
    assert "1 of 1 runs saturated" in repr(study)


def test_the_cores_own_updates_serve_as_a_users():
    updates = {"ours": "npg", "step": fn.npg_step, "closed": fn.closed_form_update}
    study = npg.study(MIXED, 4, tau=0.1, eta=[0.2, 0.4], update=updates, **QUIET)
    errors = study.metrics["error/log_pi"]
    np.testing.assert_allclose(errors, errors[:, :, :, :1].repeat(3, 3), atol=1e-10)
    assert "exceeded by 0 of them" in repr(study)


def momentum(theta, advantage, eta, beta, state):
    state["velocity"] = beta[:, None, None] * state.get("velocity", 0.0) + advantage
    advantage *= 0  # It is a copy.
    return theta + 10 * eta[:, None, None] * state["velocity"]


class Momentum(npg.NPG):
    def direction(self, F, target, damping):
        state = self.state[self.policy.theta]
        natural = super().direction(F, target, damping).direction
        state["velocity"] = 0.5 * state.get("velocity", 0.0) + natural
        return state["velocity"]


def test_an_update_with_state_and_a_setting_of_its_own():
    study = npg.study(GARNETS, 5, tau=0.1, eta=0.1, update=momentum, beta=[0.0, 0.5], **QUIET)
    mdp = GARNETS[1]
    assert_same(study, (1, 0, 0, 1), Momentum(npg.TabularPolicy(mdp), mdp, 0.1, 0.1), ["bound/npg"])
    again = study.repeat((1, 0, 0, 1)).metrics["value"]
    np.testing.assert_allclose(again, study.metrics["value"][1, 0, 0, 1], atol=1e-12)


def test_an_update_may_give_probabilities_of_0():
    study = npg.study(GARNETS, 6, tau=0.0, update=lambda q: fn.spi_update(q, tau=0.0), **QUIET)
    assert study.metrics["error/v"][..., -1].max() < 1e-13
    assert study.metrics["kl/step"][..., 1].min() == math.inf
    assert not study.outcomes["diverged"].any()


@pytest.mark.parametrize(
    "update, message",
    [
        (lambda log_pi, q, eta: log_pi + eta * q, "another result in the batch than alone"),
        (
            lambda q, eta: q * eta[:, None, None] / eta.max(),
            "another result in the batch than alone",
        ),
        (lambda q: q.softmax(-1), "holds probabilities"),
        (lambda q: {"theta": q}, "must return the next theta, got dict"),
        (lambda q: q[0], r"must have shape \[runs, S, A\]"),
        (lambda q, beta: q, "takes beta, which is no setting"),
        ("ppo", "must be one of"),
    ],
)
@pytest.mark.filterwarnings("ignore:the step size is ignored")
def test_a_wrong_update_is_refused_with_its_cause(update, message):
    with pytest.raises(ValueError, match=message):  # Three runs and three actions broadcast.
        npg.study(
            GARNETS[0], 2, tau=0.1, eta=[0.1, 0.2, 0.3], theta=GARNETS[0].r, update=update, **QUIET
        )


def test_a_random_update_is_repeatable_only_with_the_studys_generators():
    def seeded(q, generators):
        return q + torch.stack([torch.randn(q.shape[1:], generator=x) for x in generators])

    study = npg.study(GARNETS, 3, tau=0.1, update=seeded, seeds=2, **QUIET)
    values = study.metrics["value"]
    assert values[0, 0, 0, 0, -1] != values[0, 0, 0, 1, -1]
    np.testing.assert_allclose(study.repeat(3).metrics["value"], values[1, 0, 0, 1], atol=1e-12)
    unseeded = npg.study(GARNETS, 2, tau=0.1, update=lambda q: q + torch.randn_like(q), **QUIET)
    assert "3 of 3 runs cannot be repeated" in repr(unseeded)


def test_a_run_that_diverges_is_reported_and_spoils_no_other():
    with (
        pytest.warns(npg.TheoryWarning, match="in 3 runs eta is above"),
        pytest.warns(UserWarning, match="3 of 6 runs diverged"),
    ):
        study = npg.study(GARNETS, 8, tau=0.1, eta=[0.5, 1e30], **QUIET)
    assert study.outcomes["diverged"][:, 0].tolist() == [[0, 4]] * 3
    assert np.isnan(study.metrics["value"][0, 0, 1]).tolist() == [False] * 4 + [True] * 5
    alone = npg.study(GARNETS, 8, tau=0.1, eta=0.5, **QUIET)
    np.testing.assert_allclose(
        study.metrics["error/q"][:, :, :1], alone.metrics["error/q"], atol=1e-13
    )
    assert study.plot().axes[0].lines[1].get_ydata()[-1] == math.inf


def test_a_step_that_is_slightly_off_the_closed_form_is_caught(monkeypatch):
    scores = fn.tabular_scores
    monkeypatch.setattr(
        "torchnpg.functional.fisher.tabular_scores", lambda pi: (1 + 1e-7) * scores(pi)
    )
    with pytest.warns(UserWarning, match="3 of 3 runs VIOLATED the closed form"):
        npg.study(GARNETS, 2, tau=0.1, **QUIET)


def test_runs_that_break_theorem_1_are_counted(monkeypatch):
    def half_as_long(batch, now, q, counts):
        return fn.closed_form_update(now.log_pi, q, eta=batch.eta / 200, **batch.shared)

    monkeypatch.setitem(rules.RULES, "closed_form", rules.Rule(half_as_long, npg.ClosedFormNPG))
    with pytest.warns(UserWarning, match="3 of 3 runs VIOLATED the bound"):
        assert (
            npg.study(GARNETS, 60, tau=0.1, fraction=1, update="closed_form", **QUIET).violations
            == 3
        )


@pytest.mark.parametrize("gamma, scale", [(0.0, 1.0), (0.5, 1e6), (0.9, 1e-6), (0.999, 1.0)])
@pytest.mark.filterwarnings("error")
def test_no_check_raises_an_alarm_long_after_convergence(gamma, scale):
    models = [mdp.replace(gamma=gamma).with_rewards(scale * mdp.r) for mdp in MIXED]
    study = npg.study(models, 70, tau=[1.0, 1e-4], fraction=[0.5, 1.0], **QUIET)
    assert study.outcomes["covered"].all()
    assert "further from the optimum" not in repr(study)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"mdps": []}, "at least one model"),
        ({"mdps": [GARNETS[0].P]}, "must be an MDP"),
        ({"mdps": MIXED[2].replace(gamma=1)}, "model 0 has gamma = 1"),
        ({"tau": [0.1, -1]}, "tau must be"),
        ({"tau": []}, "at least one value"),
        ({"eta": 1, "fraction": 1}, "not both"),
        ({"tau": 0, "fraction": 1}, "needs tau > 0"),
        ({"beta": 0.5}, "beta is no argument"),
        ({"seed": 1}, "seed is no argument"),
        ({"update": "spi", "features": random_features}, "is for a table"),
        ({"features": torch.ones(8, 2, 4)}, "for model 0, features must have shape"),
        ({"theta": torch.ones(2, 8, 3)}, "2 arrays of 2 axes, for 3 models"),
        ({"critic": 0.1}, "a critic must be like"),
        ({"names": ["a", "b"]}, "one different name for each"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        npg.study(**{"mdps": GARNETS, "steps": 1, "tau": 0.1, **QUIET} | arguments)


def test_settings_that_nothing_reads_are_pointed_out():
    with pytest.warns(UserWarning, match="the step size is ignored"):
        npg.study(GARNETS, 1, tau=0.1, eta=0.1, update="spi", **QUIET)
    with pytest.warns(UserWarning, match="the seeds are ignored"):
        npg.study(GARNETS, 1, tau=0.1, seeds=2, **QUIET)
