"""Each way in which a run can end is told apart, with its remedy."""

import numpy as np
import pytest
import torch

import torchnpg as npg


def stop_reason():
    return npg.load_run("run").summary["ending"]["kind"]


def test_nearly_there_and_then_there(cli):
    assert "nearly there" in cli("mdp=garnet", "tau=0.1", "steps=12").out
    cli("resume=run", "steps=30", to=None)
    assert stop_reason() == "converged"


def test_the_default_damping_solves_a_problem_with_a_network(cli):
    cli("mdp=frozenlake8x8", "policy=mlp")
    gaps = npg.load_run("run").metrics["error/value"]
    assert gaps[-1] < 1e-8 * gaps[0]


def test_a_given_damping_stays_fixed(cli):
    cli("mdp=forest", "policy=mlp", "damping=1e-4", "steps=4")
    assert npg.load_run("run").metrics["step/damping"][1:].tolist() == [1e-4] * 4


def test_rare_states(cli):
    out, run = cli("mdp=cliffwalking", "policy=mlp").out, npg.load_run("run")
    mdp = npg.from_gymnasium("CliffWalking", run.summary["gamma"])
    errors = (npg.solve(mdp, 0.01).v - npg.evaluate(mdp, run.log_pi, 0.01).v) * mdp.reachable
    assert stop_reason() == "rare states" and "mdp.rho=uniform" in out
    assert f"state {mdp.state_names[errors.argmax()]}," in " ".join(out.split())


def test_collapsed(cli):
    done, run = cli("policy=loglinear", "features=radial_basis", "steps=24"), npg.load_run("run")
    values = run.metrics["value"]
    first_fall = np.flatnonzero(np.diff(values) < 0)[0] + 1
    assert stop_reason() == "collapsed" and "max_kl=0.02" in done.out
    assert f"fell at step {first_fall}," in done.err
    assert run.summary["best"] == {"step": values.argmax(), "value": values.max()}


@pytest.mark.parametrize("steps, kind", [(4, "needs more steps"), (60, "stationary")])
def test_a_poor_class_is_told_from_too_few_steps(cli, steps, kind):
    features = ["features=aggregation", "features.groups=2"]
    out = cli(
        "mdp=garnet", "policy=loglinear", *features, "tau=0.1", "eta=0.2", f"steps={steps}"
    ).out
    assert stop_reason() == kind and ("has settled" in out) == (kind == "stationary")


def test_a_bound_beyond_the_range_of_the_values_has_a_caveat(cli):
    out = cli("mdp=frozenlake", "policy=mlp", "steps=3").out
    (line,) = (line for line in out.splitlines() if "Theorem 2:" in line)
    assert line.split()[:2] == ["held,", "but"] and "range" in line


def test_the_remedy_for_a_collapse_works_and_raises_no_false_alarm(cli):
    out = cli("policy=loglinear", "features=radial_basis", "max_kl=0.02", "steps=40").out
    assert npg.load_run("run").metrics["error/value"][-1] < 0.004 and "VIOLATED" not in out


def test_a_healthy_run_takes_six_lines(cli):
    out = cli("mdp=frozenlake").out
    run = npg.load_run("run")
    claims = run.summary["claims"] | run.summary["later"]
    held = [name for name, claim in claims.items() if claim["verdict"] == "holds"]
    assert len(repr(run).splitlines()) == 6
    assert f"all {len(held)} claims" in out
    assert "tagFilter=overview" in out
    assert run.summary["local_rate"]["since"] < 15


def test_a_rate_is_not_called_local_far_from_the_optimum(cli):
    cli("mdp=frozenlake", "tau=0.01", "eta=0.1", "steps=30")
    assert npg.load_run("run").summary["local_rate"]["since"] is None


def test_a_collapse_at_the_first_step_is_blamed_on_the_step_size(cli):
    out = cli(
        "mdp=garnet", "policy=loglinear", "features=random", "tau=0", "eta=1e3", "steps=6"
    ).out
    summary = npg.load_run("run").summary
    assert (summary["ending"]["cause"], summary["budget"]["cause"]) == ("step size", "curvature")
    assert "features" not in out


def test_a_step_into_an_endless_episode_is_blamed_on_the_step_size(cli):
    case = "mdp=cliffwalking mdp.gamma=1 policy=mlp features=radial_basis algo=pg"
    error = cli(*case.split(), code=1).err
    assert "lower eta" in error
    assert "gamma < 1" not in error


def ending_of(steps=20, logits=None, schedule=None, **options):
    mdp = npg.problems.garnet()
    policy = npg.TabularPolicy(
        mdp, None if logits is None else logits * torch.eye(4)[mdp.r.argmin(1)]
    )
    optimizer = npg.NPG(policy, mdp, 0.01, 0.1, **options)
    return npg.train(optimizer, steps, schedule=schedule, progress=False).summary["ending"]


def test_a_stalled_run_is_advised_only_by_what_it_shows():
    assert ending_of(max_kl=1e-9)["next"] == "Raise max_kl"
    assert ending_of(logits=200.0)["next"] == "More steps may help"


def test_gaps_are_not_compared_across_a_change_of_tau():
    def schedule(optimizer, step):
        optimizer.tau = 0.01 if step < 18 else 0.5

    assert "last changed at step 19" in ending_of(schedule=schedule)["text"]
