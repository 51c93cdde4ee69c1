from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from oracles import logged
from toys import everything, same, small, toy, trained

import torchnpg as npg
from torchnpg.fisher_matrix.matrix_free import MatrixFreeFisher
from torchnpg.optimizers.natural_step import NaturalStep
from torchnpg.sampling import advantages
from torchnpg.sampling.estimators import Sample


def after(owner, name, change):
    own = getattr(owner, name)
    return owner, name, lambda *arguments, **options: change(own(*arguments, **options))


def shuffled(weights):
    return weights * torch.linspace(0.9, 1.1, len(weights))


FAULTS = {
    "F": ("fisher", after(MatrixFreeFisher, "times_scores", lambda x: 1.01 * x)),
    "weights of F": ("fisher", after(Sample, "totals", shuffled)),
    "weights": (
        "fisher",
        after(advantages, "state_weights", lambda w: w * np.linspace(0, 2, len(w))),
    ),
    "gradient": ("gradient", after(Sample, "target", lambda y: 0.99 * y)),
    "solve": (
        "solve",
        after(NaturalStep, "solve", lambda x: replace(x, direction=1.05 * x.direction)),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_default_run_reports_a_planted_fault(fault, cli, monkeypatch, tmp_path):
    check, planted = FAULTS[fault]
    monkeypatch.setattr(*planted)
    outcome = cli("env=cartpole", "env_steps=1000", "log.episodes=0")
    assert f"VIOLATED   {check}: at step 1" in outcome.out
    assert npg.load_run(tmp_path / "run").summary["derivation"][check]["verdict"] == "violated"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_subset_of_a_large_batch_reports_a_planted_fault(fault, monkeypatch):
    check, planted = FAULTS[fault]
    monkeypatch.setattr(*planted)
    monkeypatch.setattr("torchnpg.sampling.checks._WORK", 0)
    agent = small("Pendulum-v1")
    agent.certify = True
    assert agent.step().certificate.reports[check].verdict == "violated"


MASKED = toy(
    action_space=spaces.MultiDiscrete([2, 3]),
    info=lambda self: {"action_mask": np.array([1, 1, 1, self.t % 2, 1], np.int8)},
)
AGENTS = {
    "discounted": lambda: small("CartPole-v1", weighting="discounted", centre=False),
    "box, a share": lambda: small("Pendulum-v1", fisher_share=0.3),
    "masked parts": lambda: small(MASKED, cg_iterations=None),
    "bits": lambda: small(toy(action_space=spaces.MultiBinary(3)), solver="dual"),
    "float32": lambda: small(
        "CartPole-v1", torch.nn.utils.skip_init(torch.nn.Linear, 4, 2).apply(zeroed)
    ),
    "model": lambda: small(npg.problems.gridworld(), damping=0.0, cg_iterations=4),
}


def zeroed(layer):
    for parameter in layer.parameters():
        parameter.data.zero_()


@pytest.mark.parametrize("work", [0, 1e7])
@pytest.mark.parametrize("name", AGENTS)
def test_correct_steps_hold_and_are_not_changed(name, work, monkeypatch):
    monkeypatch.setattr("torchnpg.sampling.checks._WORK", work)
    agent = AGENTS[name]()
    agent.certify = True
    for _ in range(4):
        reports = agent.step().certificate.reports
        assert len(reports) == 4 and all(report.holds for report in reports.values()), reports
    assert same(everything(agent), everything(trained(AGENTS[name](), 4)))


def test_the_certificate_is_logged_at_intervals_and_survives_resume(tmp_path):
    for steps in (3, 21):
        run = npg.train(small("CartPole-v1"), steps, tmp_path, pictures=False, episodes=0)
    for tag in ("fisher/residual", "gradient/autograd_gap"):
        assert [step for step, _ in logged(tmp_path, tag)] == [1, 20]
    assert run.summary["checked_steps"] == 2
    assert "verified at 2 steps: the advantages, the gradient, F and the solve" in str(run)
