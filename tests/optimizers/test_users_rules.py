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


def test_a_rules_state_is_kept_and_resumed(tmp_path):
    policy, velocity = npg.TabularPolicy(MDP), 0.0
    for _ in range(5):
        velocity = 0.5 * velocity + npg.natural_gradient(MDP, policy, 0.1).direction
        policy.theta.data += 0.3 * velocity.view(6, 3)
    npg.train(momentum(), 2, tmp_path, **QUIET)
    npg.train(resumed := momentum(), 5, tmp_path, **QUIET)
    assert distance(resumed.policy.theta.detach(), policy.theta.detach()) < 1e-12


class Ascent(npg.PolicyOptimizer):
    def update(self, evaluation, q, generator):
        self.set_log_pi((evaluation.log_pi + self.eta * q).log_softmax(1))


def test_the_command_gives_eta_to_a_rule_with_no_constructor(cli):
    cli("algo=pg", f"algo._target_={__name__}.Ascent", "eta=3", "tau=0", "steps=1")
    assert npg.load_run("run").summary["eta"] == 3


def test_an_optimizer_kept_in_an_attribute_is_said_to_be_lost(tmp_path):
    class WithAdam(npg.PolicyOptimizer):
        def update(self, evaluation, q, generator):
            self.adam = getattr(self, "adam", None) or torch.optim.Adam(self.policy.parameters())
            self.policy.theta.grad = -q
            self.adam.step()

    npg.train(WithAdam(npg.TabularPolicy(MDP), MDP, tau=0.1), 2, tmp_path, **QUIET)
    with pytest.warns(UserWarning, match="changes self.adam"):
        npg.train(WithAdam(npg.TabularPolicy(MDP), MDP, tau=0.1), 3, tmp_path, **QUIET)
    assert trained(momentum(), 2).param_groups[0]["unsaved"] == []


def test_a_rules_own_hyperparameters_tell_its_runs_apart(tmp_path):
    def with_beta(beta):
        optimizer = momentum()
        optimizer.beta = beta
        return optimizer

    runs = [npg.train(with_beta(beta), 1, tmp_path / str(beta), **QUIET) for beta in (0, 1)]
    assert sorted(npg.compare(runs).groups) == ["rule.beta=0", "rule.beta=1"]
    with pytest.raises(ValueError, match=r"another rule\.beta"):
        npg.train(with_beta(1), 2, tmp_path / "0", **QUIET)


def test_a_rule_is_compared_with_npg_and_not_called_violated():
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


def test_a_rule_may_use_autograd():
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


@pytest.mark.parametrize("module", ["mine", "torchnpg.optimizers.mine"])
def test_a_rule_is_a_users_own_whatever_its_module_is_called(module):
    kind = type("Mine", (npg.NPG,), {"direction": Momentum.direction, "__module__": module})
    plain = type("Plain", (npg.NPG,), {"__module__": module})
    assert kind(npg.TabularPolicy(MDP), MDP, 0.1, 0.3).is_custom()
    assert not plain(npg.TabularPolicy(MDP), MDP, 0.1, 0.3).is_custom()


def test_a_rules_own_error_is_raised_after_one_call():
    calls = []

    class Failing(npg.PolicyOptimizer):
        def update(self, evaluation, q, generator):
            calls.append(1)
            self.policy.theta += q  # This needs autograd to be off.
            raise RuntimeError("element 0 of tensors does not require grad")

    optimizer = Failing(npg.TabularPolicy(MDP), MDP, tau=0.1)
    with pytest.raises(RuntimeError, match="element 0"):
        optimizer.step()
    assert len(calls) == 1
    assert not optimizer.policy.theta.any()


def test_a_target_of_the_rules_own_is_checked():
    class Clipped(npg.NPG):
        def direction(self, F, target, damping):
            return super().direction(F, target.clamp(-1, 1).numpy()[: self.rows], damping)

    optimizer = Clipped(npg.TabularPolicy(MDP), MDP, 0.1, 0.3)
    optimizer.rows = 6
    assert optimizer.step().cg.converged
    optimizer.rows = 5
    with pytest.raises(ValueError, match="must have shape"):
        optimizer.step()


def test_a_failed_step_restores_nested_state():
    class Failing(npg.NPG):
        def direction(self, F, target, damping):
            self.state["past"]["sums"][0] += 1
            self.state["past"]["seen"].add(1)
            raise KeyError("on purpose")

    mdp = npg.problems.two_state()
    optimizer = Failing(npg.TabularPolicy(mdp), mdp, 0.1, 0.1)
    optimizer.state["past"] = {"sums": [torch.zeros(())], "seen": set()}
    with pytest.raises(KeyError, match="on purpose"):
        optimizer.step()
    assert optimizer.state["past"] == {"sums": [0], "seen": set()}
