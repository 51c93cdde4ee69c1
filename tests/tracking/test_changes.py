"""The logs stay true when the step size, the model or the objective changes, whatever the rule."""

import copy

import numpy as np
import pytest
import torch
from toys import small

import torchnpg as npg

MDP = npg.problems.garnet(6, 3, 2, sparse=False)
OTHER = npg.problems.garnet(6, 3, 2, gamma=0.8, seed=1)
QUIET = {"pictures": False, "progress": False}
pytestmark = pytest.mark.filterwarnings("error")


def optimizer(kind=npg.NPG, **options):
    mdp = copy.deepcopy(MDP)
    return kind(npg.TabularPolicy(mdp), mdp, tau=0.1, eta=0.5, **options)


def true_gap(mdp, log_pi, reference=None):
    mdp = npg.MDP(mdp.P, mdp.r, mdp.gamma, mdp.rho)
    best = npg.solve(mdp, 0.1, tol=None, reference=reference).v
    return (mdp.rho @ best - npg.evaluate(mdp, log_pi, 0.1, reference=reference).value).item()


def test_eta_can_be_set():
    changed, direct = optimizer(), npg.NPG(npg.TabularPolicy(MDP), MDP, 0.1, 0.2)
    changed.eta = 0.2
    assert changed.step().size == direct.step().size
    assert torch.equal(changed.policy.theta, direct.policy.theta)
    with pytest.raises(ValueError, match="eta must be"):
        changed.eta = -1
    with pytest.raises(ValueError, match="has no step size"):
        npg.SoftPolicyIteration(npg.TabularPolicy(MDP), MDP, 0.1).eta = 1


@pytest.mark.parametrize("rule", [None, npg.rules.PPO])
def test_an_agents_eta_can_be_set_and_is_stored(rule):
    agent, again = (small("CartPole-v1", rule=rule and rule(), normalize=False) for _ in range(2))
    agent.eta = 1e-9
    again.load_state_dict(agent.state_dict())
    assert again.eta == 1e-9
    assert (
        again.step().kl
        < 1e-3 * small("CartPole-v1", rule=rule and rule(), normalize=False).step().kl
    )


@pytest.mark.parametrize(
    "overrides, etas",
    [
        ("anneal.eta=0.8", [0.1, 0.2, 0.4, 0.8]),
        ("anneal.eta=0.4 anneal.eta_shape=linear", [0.1, 0.2, 0.3, 0.4]),
        ("anneal.eta=0.4 anneal.tau=0.02 anneal.steps=3", [0.1, 0.2, 0.4, 0.4]),
    ],
)
@pytest.mark.filterwarnings("default")
def test_the_command_takes_a_schedule_for_eta_and_resumes_it(cli, overrides, etas):
    cli("mdp=forest", "eta=0.1", "steps=4", *overrides.split())
    cli("resume=run", "steps=5", to=None)
    assert npg.load_run("run").metrics["step/size"][1:] == pytest.approx([*etas, etas[-1]])


CHANGES = {
    "another model": lambda x: setattr(x, "mdp", OTHER),
    "other rewards": lambda x: setattr(x, "mdp", x.mdp.with_rewards(1 - x.mdp.r)),
    "rewards in place": lambda x: x.mdp.r.mul_(-2),
    "rewards assigned": lambda x: setattr(x.mdp, "r", x.mdp.r.flip(1)),
    "rho in place": lambda x: x.mdp.rho.copy_(torch.eye(6)[0]),
    "gamma assigned": lambda x: setattr(x.mdp, "gamma", 0.5),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "is_before_step, reference", [(True, None), (False, None), (True, "uniform")]
)
def test_errors_are_against_the_present_optimum(change, is_before_step, reference, tmp_path):
    stepper, gaps = optimizer(reference=reference), []
    with npg.Recorder(stepper, tmp_path, pictures=False) as recorder:
        for index in range(1, 9):
            if is_before_step and index == 4:
                CHANGES[change](stepper)
            step = stepper.step()
            if not is_before_step and index == 4:
                CHANGES[change](stepper)
            recorder.record(step)
            gaps.append(true_gap(stepper.mdp, stepper.policy().detach(), reference))
    run = recorder.run
    np.testing.assert_allclose(run.metrics["error/value"][1:], gaps, atol=1e-12)
    assert "VIOLATED" not in str(run)
    assert run.summary["claims"]["Lemma 1"]["verdict"] == "holds"
    assert run.summary["claims"]["Theorem 1"]["reason"] == "the model changed after step 3"
    assert run.summary["best"]["step"] >= 4
    assert np.isnan(run.metrics["bound/q"][4:]).all()


def test_a_run_whose_model_changed_resumes_on_the_last_one_only(tmp_path):
    def switch(stepper, step):
        if step == 2:
            stepper.mdp = OTHER

    whole = npg.train(optimizer(), 6, schedule=switch, **QUIET)
    npg.train(optimizer(), 4, tmp_path, schedule=switch, **QUIET)
    with pytest.raises(ValueError, match="or since its last checkpoint"):
        npg.train(optimizer(), 6, tmp_path, schedule=switch, **QUIET)
    resumed = optimizer()
    resumed.mdp = OTHER
    run = npg.train(resumed, 6, tmp_path, schedule=switch, **QUIET)
    np.testing.assert_array_equal(run.metrics["error/q"], whole.metrics["error/q"])


def test_the_target_follows_the_model_and_a_late_change_gets_no_diagnosis():
    def switch(stepper, step):
        stepper.mdp = OTHER if step == 3 else stepper.mdp

    run = npg.train(optimizer(), 4, schedule=switch, epsilon=1e-3, **QUIET)
    gap = npg.solve(OTHER, 0.0, tol=None).v - npg.evaluate(OTHER, run.log_pi, 0.0).v
    assert run.metrics["error/unregularized"][-1] == pytest.approx(gap.max().item())
    assert run.summary["ending"]["kind"] == "model changed"


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda mdp: mdp.P.copy_(mdp.P.flip(0)), "P was changed in place"),
        (lambda mdp: mdp.r.fill_(torch.nan), "must be finite"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_an_edit_that_cannot_be_followed_is_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        npg.train(optimizer(), 2, schedule=lambda x, step: edit(x.mdp), **QUIET)


class Contrary(npg.ClosedFormNPG):
    own_objective = "the least return"

    def update(self, evaluation, q, generator):
        return super().update(evaluation, -q, generator)

    def own_metrics(self, evaluation):
        evaluation.v.neg_()
        return {"loss": evaluation.value}


def test_a_rule_with_its_own_objective_logs_its_metrics_and_no_error(tmp_path):
    run = npg.train(optimizer(Contrary), 4, tmp_path, progress=False)
    np.testing.assert_array_equal(run.metrics["rule/loss"], -run.metrics["value"])
    assert [x for x in run.metrics if x.startswith(("error", "bound", "budget", "kl/to_opt"))] == []
    assert run.metrics["kl/step"][1] > 0
    assert "the rule maximises the least return" in str(run)
    assert not {"converged", "ending", "claims"} & run.summary.keys()
    comparison = npg.compare({"own": [run], "NPG": [npg.train(optimizer(), 4, **QUIET)]})
    assert comparison.tags == ("return/unregularized",)
    assert comparison.objective_ranking is None


def test_a_study_of_such_a_rule_does_the_same():
    def cost(v, rho):
        return {"loss": -(rho * v).sum(-1)}

    options = {"update": lambda q: -q, "metrics": cost, "own_objective": "the least return"}
    study = npg.study(MDP, 3, tau=0.1, **options, progress=False)
    np.testing.assert_allclose(study.metrics["rule/loss"], -study.metrics["value"])
    assert "error/value" not in study.metrics
    assert study.plot().axes[0].get_ylabel() == "loss"
    np.testing.assert_allclose(
        study.repeat(0).metrics["rule/loss"], study.metrics["rule/loss"][0, 0, 0]
    )


VANDALISM = {
    "q": lambda rule, evaluation, q: q.mul_(0.5),
    "log_pi": lambda rule, evaluation, q: evaluation.log_pi.mul_(50),
    "pi": lambda rule, evaluation, q: evaluation.pi.zero_(),
    "v": lambda rule, evaluation, q: evaluation.v.add_(1),
    "visitation": lambda rule, evaluation, q: evaluation.visitation.zero_(),
    "model": lambda rule, evaluation, q: evaluation.mdp.r.add_(1),
    "evaluate": lambda rule, evaluation, q: rule.evaluate().shaped.q.zero_(),
}


@pytest.mark.parametrize("what", VANDALISM)
@pytest.mark.parametrize(
    "options", [{}, {"reference": "uniform", "critic": npg.critics.Noisy(1e-3)}]
)
def test_what_a_rule_changes_in_place_does_not_reach_the_logs(what, options):
    class Clean(npg.ClosedFormNPG):
        def update(self, evaluation, q, generator):
            self.set_log_pi(evaluation.log_pi + 0.1 * q)

    class Vandal(Clean):
        def update(self, evaluation, q, generator):
            logits = evaluation.log_pi + 0.1 * q
            VANDALISM[what](self, evaluation, q)
            self.set_log_pi(logits)

    clean, vandal = (npg.train(optimizer(kind, **options), 3, **QUIET) for kind in (Clean, Vandal))
    np.testing.assert_equal(vandal.metrics, clean.metrics)
    assert "VIOLATED" not in str(vandal)


def test_nor_does_what_a_direction_or_a_critic_changes():
    class Halved(npg.NPG):
        def direction(self, F, target, damping):
            return super().direction(F, target.mul_(0.5), damping)

    def critic(evaluation, generator):
        return npg.critics.Estimate(evaluation.q.add_(1))

    plain = npg.train(npg.NPG(npg.TabularPolicy(MDP), MDP, 0.1, 0.25), 3, **QUIET)
    run = npg.train(optimizer(Halved, critic=critic), 3, **QUIET)
    np.testing.assert_allclose(run.metrics["error/q"], plain.metrics["error/q"], atol=1e-12)
    assert run.metrics["critic/delta"][1:] == pytest.approx(1)
    assert "VIOLATED" not in str(run)


@pytest.mark.parametrize(
    "update, message",
    [
        (lambda rule, q: rule.set_log_pi(q.softmax(1)), "holds probabilities"),
        (lambda rule, q: rule.set_log_pi(q.T), r"must have shape \[S, A\]"),
        (lambda rule, q: rule.set_log_pi(q) or q, "must return None or a Step, not a Tensor"),
        (lambda rule, q: rule.set_log_pi(q) or {"loss": 1}, "not a dict"),
    ],
)
def test_a_misuse_is_refused_with_its_cause_and_undone(update, message):
    kind = type("Mine", (npg.ClosedFormNPG,), {"update": lambda self, _, q, __: update(self, q)})
    rule = optimizer(kind)
    with pytest.raises(ValueError, match=message):
        rule.step()
    assert not rule.policy.theta.any()


def test_a_rule_for_rollouts_cannot_change_the_logged_kl_either():
    class Nudge(npg.rules.UpdateRule):
        def __init__(self, spoils=False, result=None):
            self.spoils, self.result = spoils, result

        @torch.no_grad()
        def update(self, experience, rng):
            experience.parameters[-1][0] += 0.1
            if self.spoils:
                experience.weights.mul_(7)
                experience.old_policy.z.add_(torch.arange(2))
            return self.result

    assert (
        small("CartPole-v1", rule=Nudge(True)).step().kl
        == small("CartPole-v1", rule=Nudge()).step().kl
    )
    with pytest.raises(ValueError, match="must return None or an Update, not a dict"):
        small("CartPole-v1", rule=Nudge(result={"loss": 1})).step()


def test_an_edit_of_the_optimizers_own_evaluation_is_refused():
    class Meddling(npg.NPG):
        def own_metrics(self, evaluation):
            return {"half": self.evaluate().q.mul_(0.5).sum()}

    def schedule(optimizer, step):
        optimizer.evaluate().q.mul_(0.5)

    mdp = npg.problems.garnet()
    for kind, options in ((Meddling, {}), (npg.NPG, {"schedule": schedule})):
        with pytest.raises(ValueError, match=r"q of optimizer.evaluate\(\) was changed in place"):
            npg.train(kind(npg.TabularPolicy(mdp), mdp, 0.1, 0.5), 3, progress=False, **options)


def test_runs_are_not_ranked_at_a_point_before_their_problem_changed():
    mdp = npg.problems.garnet()

    def run(first_tau, steps, **changes):
        def schedule(optimizer, step):
            for name, value in changes.items() if step == 8 else ():
                setattr(optimizer, name, value)

        optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, first_tau, 0.05)
        if "mdp" in changes:
            optimizer.mdp = mdp.with_rewards(mdp.r + 1)
        return [npg.train(optimizer, steps, schedule=schedule, progress=False)]

    plain = run(0.1, 5)
    assert npg.compare({"a": plain, "b": run(1.0, 12, tau=0.1)}).objective_ranking is None
    assert npg.compare({"a": plain, "b": run(0.1, 12, mdp=mdp)}).ranked_by is None
