"""A user's rule may give an allowed action probability 0, and is measured all the same."""

import json
import math

import numpy as np
import pytest
import torch

import torchnpg as npg


def sparsemax(z):
    """Return the Euclidean projection of each row onto the simplex."""
    ranked = z.sort(1, descending=True).values
    thresholds = (ranked.cumsum(1) - 1) / torch.arange(1, z.shape[1] + 1)
    return (z - thresholds.amax(1, keepdim=True)).clamp(min=0)


class ProjectedGradient(npg.PolicyOptimizer):
    def update(self, evaluation, q, generator):
        gradient = evaluation.visitation[:, None] * q / (1 - self.mdp.gamma)
        self.set_log_pi(sparsemax(evaluation.pi + self.eta * gradient).log())


class TsallisMirrorDescent(npg.PolicyOptimizer):
    """Mirror descent with the Tsallis entropy of order 2. It says that it is comparable to NPG."""

    def update(self, evaluation, q, generator):
        self.set_log_pi(sparsemax(evaluation.pi + self.eta * q).log())

    def rule(self):
        return {"eta": self.eta, "delta": "effective"}


class FromTheCommand(ProjectedGradient):
    def __init__(self, policy, mdp, tau, eta):
        super().__init__(policy, mdp, tau=tau, lr=eta)


def make(kind, tau):
    mdp = npg.problems.garnet(4, 3)
    return kind(npg.TabularPolicy(mdp), mdp, tau=tau, lr=0.5)


@pytest.mark.parametrize("tau", [0, 0.01])
@pytest.mark.parametrize("kind", [ProjectedGradient, TsallisMirrorDescent])
def test_a_run_with_zeros_is_measured_and_resumed(kind, tau, tmp_path):
    options = {"progress": False, "pictures": False}
    pictures = kind is TsallisMirrorDescent and tau > 0
    optimizer = make(kind, tau)
    whole = npg.train(optimizer, 60, folder=tmp_path / "whole", progress=False, pictures=pictures)
    npg.train(make(kind, tau), 30, folder=tmp_path / "parts", **options)
    resumed = npg.train(make(kind, tau), 60, folder=tmp_path / "parts", **options)
    assert resumed.metrics.keys() == whole.metrics.keys()
    for tag in whole.metrics:
        np.testing.assert_array_equal(resumed.metrics[tag], whole.metrics[tag], tag)

    mdp, log_pi = optimizer.mdp, optimizer.policy().detach()
    assert log_pi.isinf().any()
    gap = mdp.rho @ npg.solve(mdp, tau).v - npg.evaluate(mdp, log_pi, tau).value
    assert whole.metrics["error/value"][-1] == pytest.approx(gap.item(), abs=1e-10)
    if tau:
        assert whole.metrics["error/log_pi"][-1] == whole.metrics["kl/to_optimal"][-1] == math.inf
    else:
        assert whole.summary["converged"] and whole.metrics["kl/to_optimal"][-1] == 0
    assert np.isinf(whole.metrics["kl/step"]).any() and np.isnan(whole.metrics["budget/eta"][-1])
    assert "probability 0" in whole.summary["later"]["error budget"]["reason"]
    for text in (json.dumps(whole.summary), repr(whole)):
        assert "violated" not in text.lower() and "nan" not in text.lower()


def test_the_command_resumes_and_loads_such_a_run(cli):
    rule = ["algo=pg", f"algo._target_={__name__}.FromTheCommand"]
    cli("mdp=two_state", *rule, "tau=0", "steps=3")
    assert "converged" in cli("resume=run", "steps=6", to=None).out
    assert npg.load_policy("run")().exp().tolist() == [[0, 1], [1, 0]]


def test_a_trace_that_is_said_to_be_exact_npg_refuses_zeros():
    mdp = npg.problems.bandit([1, 0])
    with pytest.raises(ValueError, match="no softmax policy"):
        npg.theory.Trace(mdp, [[[0, -math.inf]]], tau=0.1, eta=1)
    trace = npg.theory.Trace(mdp, [[[-math.inf, 0]], [[0, -math.inf]]], tau=0)
    assert trace["kl_to_optimal"].tolist() == [math.inf, 0] and trace["kl_step"][1] == math.inf
