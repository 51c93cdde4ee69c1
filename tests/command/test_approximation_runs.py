"""Runs with function approximation: no crash, no false alarm, and an honest ending."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchnpg as npg
from torchnpg.optimizers import projection

LIMITED = "mdp=garnet policy=loglinear features=aggregation features.groups=2 tau=0.1 steps=30"


def fits_a_screen(run):
    lines = repr(run).splitlines()
    return len(lines) <= 30 and max(map(len, lines)) <= 100


def test_a_policy_that_all_but_reaches_minus_infinity_runs_on(cli):
    out = cli("mdp=cliffwalking", "policy=loglinear", "features=radial_basis", "steps=12").out
    run = npg.load_run("run")
    assert run.metrics["error/log_pi"].max() > 1e16 and "max_kl=0.02" in out
    assert "VIOLATED" not in out and fits_a_screen(run)


@pytest.mark.filterwarnings("ignore::torchnpg.TheoryWarning")
def test_one_that_would_overflow_stops_and_names_the_key(cli):
    error = cli("mdp=two_state", "tau=1", "eta=1e30", code=1).err
    assert "so it was not taken. Lower eta" in error


@pytest.mark.parametrize("case", ["mdp=linear features=coordinates", "mdp=garnet features=tiles"])
def test_rounding_is_no_part_in_the_null_space(cli, case):
    cli("policy=loglinear", "tau=1", *case.split(), "steps=40")
    report = npg.load_run("run").summary["derivation"]["least norm"]
    assert report["verdict"] == "holds" and "skipped" not in report


@pytest.mark.parametrize(
    "case",
    [
        "mdp=frozenlake max_kl=0.5 algo.solver=pinv tau=1e-3 steps=2",
        "mdp=chain policy=mlp features=random damping=0 algo.solver=cg steps=10",
    ],
)
def test_the_rounding_of_a_solver_that_works_on_f_itself_raises_no_alarm(cli, case):
    cli(*case.split())
    assert npg.load_run("run").summary["derivation"]["least norm"]["verdict"] == "holds"


def test_pinv_is_held_to_the_residual_that_it_reports(cli):
    case = "mdp=chain policy=mlp features=radial_basis algo.solver=pinv tau=1e-3 mdp.gamma=0.5"
    cli(*case.split(), "steps=1")
    assert npg.load_run("run").summary["derivation"]["solve"]["verdict"] == "holds"


def test_a_true_part_in_the_null_space_is_still_found_near_a_stationary_point():
    mdp = npg.problems.garnet()
    policy = npg.LogLinearPolicy(mdp, npg.features.per_action(mdp, npg.features.tiles(mdp)))
    optimizer = npg.NPG(policy, mdp, 1.0, 0.05)
    step = [optimizer.step() for _ in range(20)][-1]
    shifted = replace(step, cg=replace(step.cg, direction=step.cg.direction + 1e-11))
    assert npg.theory.certify(shifted).reports["least norm"].verdict == "violated"


def test_the_dual_solver_on_a_table_claims_no_exact_step(cli):
    out = cli("mdp=forest", "algo.solver=dual", "steps=8").out
    lemma = npg.load_run("run").summary["claims"]["Lemma 6"]
    assert lemma["verdict"] == "not applicable" and "the steps are inexact" in lemma["reason"]
    assert "VIOLATED" not in out and "algo.solver=auto" in out and "checkable at" in out


def test_a_local_optimum_is_told_with_a_command_that_works(cli):
    case = "mdp=cliffwalking policy=loglinear features=random damping=1e-9 max_kl=0.02"
    out, run = cli(*case.split(), to="my run").out, npg.load_run("my run")
    ending, best = run.summary["ending"], run.metrics["value"][-1] + run.metrics["error/value"][-1]
    assert ending["kind"] == "stationary" and run.metrics["error/value"][-1] > 9
    assert best - ending["better_value"] < 1e-6 and "richer features" not in out
    assert run.summary["budget"]["cause"] == "fit" and fits_a_screen(run)
    assert torch.equal(npg.load_policy("my run")(), run.log_pi)  # the search worked on a copy
    image = run.plot_budget().axes[1].images[0].get_array()
    assert image.shape == (4, 12)
    assert np.nansum(image) == pytest.approx(run.metrics["budget/transfer"][-1], rel=1e-6)

    cli(*shlex.split(re.search(r"torchnpg (init=.*)", out)[1]), "steps=1", to="next")
    assert npg.load_run("next").metrics["value"][0] == pytest.approx(ending["better_value"])
    Path("my run/better.pt").write_bytes(b"damaged")
    assert "undamaged better.pt" in cli("init=my run/better.pt", to="third", code=1).err


@pytest.mark.filterwarnings("ignore:V.rho. fell")
def test_a_local_optimum_is_told_in_python_with_a_line_that_works(tmp_path):
    mdp = npg.problems.garnet()
    features = npg.features.per_action(mdp, npg.features.random(mdp, 4))
    policy = npg.LogLinearPolicy(mdp, features)
    optimizer = npg.NPG(policy, mdp, 0.1, 0.5, critic=npg.critics.Linear(features))
    run = npg.train(optimizer, 40, tmp_path, pictures=False, progress=False)
    exec(re.search(r"policy\.load_state_dict.*", repr(run))[0], vars() | {"torch": torch})
    assert optimizer.evaluate().value.item() == pytest.approx(run.summary["ending"]["better_value"])


def test_finding_nothing_claims_nothing(cli, monkeypatch):
    out = " ".join(cli(*LIMITED.split()).out.split())
    ending = npg.load_run("run").summary["ending"]
    assert "better_value" not in ending and not Path("run/better.pt").exists()
    assert (
        "Nothing better was found" in out
        and "limit of the class" not in out
        and "within 10 s" in out
    )
    monkeypatch.setattr(projection, "SEARCH_SECONDS", 1e-9)
    assert "cut short" in " ".join(cli("resume=run", to=None).out.split())


def test_a_table_takes_features_for_its_linear_critic(cli):
    cli("mdp=garnet", "tau=0.1", "features=random", "critic=linear", "steps=40")
    summary = npg.load_run("run").summary
    assert (summary["ending"]["kind"], summary["budget"]["cause"]) == ("critic", "critic")
    assert abs(summary["budget"]["fit"]) < 1e-10 and npg.load_policy("run")().shape == (20, 4)


def test_the_default_network_tells_neighbouring_cells_apart(cli):
    """At torch's own scale this seed ends 5% of its first gap from the optimum."""
    cli("mdp=cliffwalking", "policy=mlp", "seed=9", "steps=60", "log.diagnostics=false")
    found, mdp = npg.load_run("run").metrics["value"], npg.from_gymnasium("CliffWalking", 0.95)
    best = (mdp.rho @ npg.solve(mdp, 0.01).v).item()
    assert best - found[-1] < 1e-8 * (best - found[0])
