"""An update rule of a user's own, on a known model."""

import numpy as np
import pytest
import torch
from oracles import distance
from toys import trained

import torchnpg as npg

MDP = npg.problems.garnet(6, 3, 2)
QUIET = {"pictures": False, "progress": False}


class Momentum(npg.NPG):
    def direction(self, F, target, damping):
        state = self.state[self.policy.theta]
        natural = super().direction(F, target, damping).direction
        state["direction"] = 0.5 * state.get("direction", 0.0) + natural
        return state["direction"]


def momentum():
    return Momentum(npg.TabularPolicy(MDP), MDP, 0.1, 0.3)


def test_its_state_is_kept_and_resumed(tmp_path):
    policy, velocity = npg.TabularPolicy(MDP), 0.0
    for _ in range(5):
        velocity = 0.5 * velocity + npg.natural_gradient(MDP, policy, 0.1).direction
        policy.theta.data += 0.3 * velocity.view(6, 3)
    npg.train(momentum(), 2, tmp_path, **QUIET)
    npg.train(resumed := momentum(), 5, tmp_path, **QUIET)
    assert distance(resumed.policy.theta.detach(), policy.theta.detach()) < 1e-12


def test_it_is_compared_with_npg_and_not_called_violated():
    run = npg.train(momentum(), 8, **QUIET)
    plain = npg.train(npg.NPG(npg.TabularPolicy(MDP), MDP, 0.1, 0.3), 8, **QUIET)
    cosines, gaps = run.metrics["audit/cosine"], run.metrics["error/value"]
    assert "VIOLATED" not in str(run) and "median cosine" in str(run)
    assert cosines[1] == pytest.approx(1) and cosines[2:].min() < 0.99
    assert np.allclose(run.metrics["rate/value"][1:], gaps[1:] / gaps[:-1])
    assert np.allclose(run.metrics["bound/npg"][1:], plain.metrics["bound/q"][1:])


class ByAutograd(npg.PolicyOptimizer):
    calls = 0

    def update(self, evaluation, q, generator):
        self.calls += 1
        value = npg.evaluate(self.mdp, self.policy(), self.tau).value
        self.move(self.eta * torch.autograd.grad(value, self.policy.theta)[0])


def test_it_may_use_autograd():
    ours = trained(ByAutograd(npg.TabularPolicy(MDP), MDP, tau=0.1, lr=0.5), 3)
    right = trained(npg.PolicyGradient(npg.TabularPolicy(MDP), MDP, 0.1, 0.5), 3)
    assert (
        distance(ours.policy.theta.detach(), right.policy.theta.detach()) < 1e-12
        and ours.calls == 3
    )


def test_a_failed_step_puts_its_state_back():
    optimizer = trained(momentum(), 1)
    before = optimizer.state[optimizer.policy.theta]["direction"].clone()
    optimizer.param_groups[0]["lr"] = 1e300
    with pytest.raises(ValueError, match="not taken"):
        optimizer.step()
    assert torch.equal(optimizer.state[optimizer.policy.theta]["direction"], before)


def test_a_float32_policy_gets_its_float64_state_back():
    def optimizer():
        return Momentum(npg.TabularPolicy(MDP).float(), MDP, 0.1, 0.3)

    first, resumed = trained(optimizer(), 2), optimizer()
    resumed.load_state_dict(first.state_dict())
    assert torch.equal(*(x.state[x.policy.theta]["direction"] for x in (first, resumed)))


def test_a_tensor_that_is_kept_outside_its_state_is_named_on_resuming():
    class Forgetful(npg.NPG):
        def direction(self, F, target, damping):
            self.last = super().direction(F, target, damping).direction
            return self.last

    optimizer = trained(Forgetful(npg.TabularPolicy(MDP), MDP, 0.1, 0.3), 1)
    with pytest.warns(UserWarning, match=r"self\.last"):
        optimizer.load_state_dict(optimizer.state_dict())
