"""Faults planted in the running code, which a run and `experiment=verify` must both report."""

import math
import re
import sys
from functools import partial

import pytest
import torch

import torchnpg as npg
from torchnpg.tracking.measure import exact_learner as exact
from torchnpg.tracking.show import plots


def in_the_core(patch, name, replacement):
    """Replace a function of the core wherever it has been imported."""
    right = getattr(npg.functional, name)
    for module in [x for key, x in sys.modules.items() if key.startswith("torchnpg.")]:
        if vars(module).get(name) is right:
            patch(module, name, partial(replacement, right))


def wrong_fisher(patch):
    def seven(right, scores, weights):
        return 7 * torch.eye(scores.shape[-1]).double().expand_as(right(scores, weights))

    in_the_core(patch, "fisher_matrix", seven)


def wrong_visitation(patch):
    def uniform(right, solver, rho, gamma):
        is_visited = right(solver, rho, gamma=gamma) > 0
        return is_visited.double() / is_visited.sum()

    in_the_core(patch, "visitation", uniform)


def scores_without_pi(patch):
    def indicator(right, pi):
        return torch.eye(pi.shape[-1]).double().expand_as(right(pi))

    in_the_core(patch, "tabular_scores", indicator)


def gradient_without_entropy(patch):
    in_the_core(patch, "advantage", lambda right, q, log_pi, tau: right(q, log_pi, tau=0.0))


def null_space_part(patch):
    def shifted(right, *arguments, **options):
        solution = right(*arguments, **options)
        return solution._replace(direction=solution.direction + 1e-3)

    in_the_core(patch, "conjugate_gradient", shifted)


FAULTS = {
    wrong_fisher: "fisher",
    wrong_visitation: "fisher",
    scores_without_pi: "fisher",
    gradient_without_entropy: "gradient",
    null_space_part: "least norm",
}


@pytest.mark.filterwarnings("ignore::torchnpg.ConvergenceWarning")  # from a solve with a wrong F
@pytest.mark.parametrize("plant", FAULTS)
def test_a_planted_fault_is_reported(cli, monkeypatch, plant):
    plant(monkeypatch.setattr)
    monkeypatch.setattr(plots, "png", lambda *_, **__: bytes(24))  # drawing takes seconds
    check, done = FAULTS[plant], cli("steps=3")
    assert f"VIOLATED   {check}: at step" in done.out and "fails a check" in done.err
    assert npg.load_run("run").summary["derivation"][check]["verdict"] == "violated"
    done = cli("experiment=verify", "steps=3", to="verify", code=1)
    assert re.search(rf"^{check} +violated", done.out, re.M), done.err


@pytest.mark.parametrize("plant", [None, wrong_fisher, wrong_visitation])
def test_a_large_run_is_checked_at_intervals(cli, monkeypatch, plant):
    monkeypatch.setattr(exact, "_CHEAP_CHECK", 0)  # so that any model counts as large
    if plant:
        plant(monkeypatch.setattr)
    cli("steps=12")
    summary = npg.load_run("run").summary
    assert summary["checked_steps"] == 2  # the first and the tenth
    assert summary["derivation"]["fisher"]["verdict"] == ("violated" if plant else "holds")


@pytest.mark.parametrize(
    "settings",
    ["", "damping=0.1", "algo.samples=300", "critic=noisy", "algo.cg_iterations=1", "policy=mlp"],
)
def test_a_sound_step_is_held_to_the_system_that_it_claims(cli, settings):
    cli("mdp=garnet", "tau=0.1", *settings.split(), "steps=3")
    run = npg.load_run("run")
    assert run.summary["checked_steps"] == 3
    for check in ("gradient", "fisher", "solve"):
        assert run.summary["derivation"][check]["verdict"] == "holds"
    assert run.metrics["gradient/autograd_gap"][1:].max() < 1e-10
    assert run.metrics["fisher/residual"][1:].max() < (math.inf if "cg_" in settings else 1e-8)


@pytest.mark.parametrize("solver", ["cg", "pinv"])
def test_the_literal_solvers_say_when_they_leave_the_closed_form(cli, solver):
    settings = ["mdp=garnet", f"algo.solver={solver}", "steps=5"]
    assert "left the closed form" not in cli(*settings, "tau=1", to="mild").out
    assert npg.load_run("mild").summary["largest_closed_form_gap"] < 1e-12
    out = cli(*settings, "tau=0.001").out
    assert "left the closed form" in out and "algo.solver=auto" in out
