"""The command at γ = 1, with a finite horizon, and on a tree of tokens."""

from pathlib import Path

import pytest
from oracles import rows

import torchnpg as npg


def test_an_undiscounted_run_is_checked_and_logs_no_bound_that_needs_a_discount(cli):
    done = cli("mdp=gambler", "mdp.goal=8", "tau=0.1", "steps=45")
    run = npg.load_run("run")
    assert run.summary["converged"] and "VIOLATED" not in done.out and "gamma = 1," in done.out
    assert "need gamma < 1" in " ".join(done.out.split())
    assert run.summary["later"]["error budget"]["verdict"] == "holds"
    assert not [tag for tag in run.metrics if tag.startswith("bound/")]
    assert "reference=uniform" in cli("mdp=frozenlake", "mdp.gamma=1", to="lake", code=1).err


def test_soft_policy_iteration_ends_at_the_horizon(cli):
    cli("mdp=two_state", "mdp.gamma=1", "mdp.horizon=4", "algo=spi", "tau=1", "steps=4")
    summary = npg.load_run("run").summary
    assert summary["states"] == 9 and summary["later"]["finite horizon"]["verdict"] == "holds"
    assert "mdp.horizon must be" in cli("mdp.horizon=0", to="bad", code=1).err


def test_a_discount_close_to_one_shows_its_accuracy(cli):
    out = cli("mdp=gambler", "mdp.goal=8", "mdp.gamma=0.999999999999", "algo=spi", "steps=9").out
    assert "gamma = 0.999999999999," in out and "but only to within" in out


def test_a_token_run_shows_its_completions_and_resumes(cli):
    small = ["mdp=tokens", "mdp.n_tokens=3", "mdp.length=2", "policy.width=4", "policy.depth=1"]
    cli(*small, "steps=2")
    out = cli("resume=run", "steps=4", to=None).out
    policy, mdp = npg.load_policy("run"), npg.problems.random_tokens(3, 2)
    assert isinstance(policy, npg.LanguageModelPolicy)
    (likeliest,) = mdp.likeliest(policy(), 1)
    shown = npg.load_run("run").summary["completions"][0]
    optimal = mdp.probability(npg.solve(mdp, 0.1).log_pi, likeliest.prompt, likeliest.tokens)
    assert (shown["probability"], shown["optimal"]) == pytest.approx(
        (likeliest.probability, optimal)
    )
    assert shown["text"] in out and rows(Path("run/policy.csv"))[0]["state"] == "3 |"
    assert npg.read_policy(mdp, "run/policy.csv").allclose(policy())
