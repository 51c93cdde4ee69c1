"""PPO against Stable-Baselines3's, and an update rule of a user's own."""

import copy
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracles import distance
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from torch import nn
from toys import everything, same, small, trained

import torchnpg as npg

QUIET = {"pictures": False, "progress": False, "episodes": 0}


class Minibatches(npg.rules.UpdateRule):
    """Momentum as it is usually written: keyed by the parameter, with torch's own generator."""

    def velocities(self, parameter):
        return self.state[parameter]

    def update(self, experience, rng):
        rows = torch.randperm(len(experience.actions))[:8].numpy()
        objective = experience.log_probs(rows) @ experience.advantages[rows]
        gradients = torch.autograd.grad(objective, experience.parameters)
        for parameter, gradient in zip(experience.parameters, gradients, strict=True):
            state = self.velocities(parameter)
            state["velocity"] = 0.9 * state.get("velocity", 0.0) + gradient
            parameter.data += 0.01 * state["velocity"]


class InAnAttribute(Minibatches):
    def velocities(self, parameter):
        return vars(self).setdefault("kept", {}).setdefault(parameter, {})


def test_a_rule_in_the_idiom_of_torch_resumes_exactly(tmp_path):
    npg.train(small("CartPole-v1", rule=Minibatches()), 2, tmp_path, **QUIET)
    npg.train(resumed := small("CartPole-v1", rule=Minibatches()), 4, tmp_path, **QUIET)
    random_state = torch.get_rng_state()
    unbroken = trained(small("CartPole-v1", rule=Minibatches()), 4)
    assert resumed.resumes_exactly and same(
        resumed.policy.state_dict(), unbroken.policy.state_dict()
    )
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_rule_that_keeps_state_elsewhere_does_not_claim_to_resume_exactly(tmp_path):
    run = npg.train(small("CartPole-v1", rule=InAnAttribute()), 2, tmp_path, **QUIET)
    assert not run.summary["resumes_exactly"] and "self.kept" in str(run)
    with pytest.warns(UserWarning, match="changes self.kept"):
        npg.train(small("CartPole-v1", rule=InAnAttribute()), 3, tmp_path, **QUIET)


class Recording(npg.rules.PPO):
    def update(self, experience, rng):
        self.experience = experience
        return super().update(experience, rng)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1"])
def test_the_loss_and_an_update_are_those_of_stable_baselines3(env, normalize, monkeypatch):
    options = {
        "n_steps": 64,
        "batch_size": 16,
        "n_epochs": 3,
        "vf_coef": 0.0,
        "learning_rate": 0.02,
    }
    with torch.random.fork_rng():
        model = PPO(
            "MlpPolicy",
            env,
            seed=0,
            normalize_advantage=normalize,
            clip_range=0.02,
            device="cpu",
            **options,
        )
    theirs = model.policy
    net = copy.deepcopy(nn.Sequential(*theirs.mlp_extractor.policy_net, theirs.action_net))
    rule = Recording(0.02, clip=0.02, epochs=3, minibatch_size=16, normalize_advantages=normalize)
    agent = small(
        env, net, tau=0.0, rule=rule, **({"log_std": -math.log(2)} if "Pend" in env else {})
    )

    # Both get the same minibatches, and then the same batch.
    orders = [np.random.default_rng(epoch).permutation(64) for epoch in range(3)]
    update, replay = npg.rules.PPO.update, iter(orders)
    shuffler = SimpleNamespace(permutation=lambda _: next(replay))
    monkeypatch.setattr(npg.rules.PPO, "update", lambda self, x, _: update(self, x, shuffler))
    step = agent.step()
    experience, buffer = rule.experience, model.rollout_buffer
    buffer.observations[:, 0], buffer.actions[:, 0] = experience.obs, experience.actions
    buffer.log_probs[:, 0], buffer.advantages[:, 0] = (
        experience.old_log_probs,
        experience.advantages,
    )
    buffer.full, replay = True, iter(orders)
    monkeypatch.setattr(np.random, "permutation", shuffler.permutation)
    model.set_logger(Logger(None, []))
    model.train()

    assert step.metrics["clip_fraction"] > 0.1
    for layer, other in zip(
        net, [*theirs.mlp_extractor.policy_net, theirs.action_net], strict=True
    ):
        for ours, right in zip(layer.parameters(), other.parameters(), strict=True):
            assert distance(ours.detach(), right.detach()) < 2e-4  # They have moved by 0.1.
    if "Pend" in env:
        assert distance(agent.policy.head.log_std.detach(), theirs.log_std.detach()) < 1e-5

    # Away from the old policy, where the clipping acts, the losses are equal too.
    model.n_epochs, model.batch_size, replay = 1, 64, iter(orders)
    model.train()
    their_loss = model.logger.name_to_value["train/policy_gradient_loss"]
    assert rule.loss(experience, np.arange(64)).item() == pytest.approx(their_loss, rel=1e-3)


def test_ppo_reaches_the_soft_optimum_of_a_bandit_with_a_reference():
    mdp, reference = (
        npg.problems.bandit([1.0, 0.5, 0.0]),
        torch.tensor([[0.1, 0.3, 0.6]]).double().log(),
    )
    optimum = (reference + mdp.r / 0.5).softmax(1)
    options = {"tau": 0.5, "reference": reference}
    exact = trained(npg.PPO(npg.TabularPolicy(mdp), mdp, eta=0.01, **options), 60)
    sampled = small(mdp, rule=npg.rules.PPO(0.01, minibatch_size=256), batch_size=512, **options)
    assert distance(exact.policy().detach().exp(), optimum) < 2e-3
    assert distance(trained(sampled, 12).log_pi().exp(), optimum) < 0.03


def test_exact_ppo_is_adam_on_the_clipped_objective_and_logs_its_cosine(tmp_path):
    mdp = npg.problems.garnet(5, 3, 2)
    policy, twin = npg.TabularPolicy(mdp), npg.TabularPolicy(mdp)
    old = npg.evaluate(mdp, policy().detach(), 0.1)
    natural, F = npg.natural_gradient(mdp, policy, 0.1).direction, npg.fisher(mdp, policy)
    adam = torch.optim.Adam(twin.parameters(), 0.05)
    for _ in range(10):
        pi, advantages = twin().exp(), old.q - 0.1 * old.log_pi - old.v[:, None]
        limited = torch.where(
            advantages > 0, pi.clamp(max=1.2 * old.pi), pi.clamp(min=0.8 * old.pi)
        )
        objective = limited * advantages - 0.1 * pi * (pi / old.pi).log()
        adam.zero_grad()
        (-old.visitation @ objective.sum(1)).backward()
        adam.step()
    run = npg.train(npg.PPO(policy, mdp, 0.1, 0.05), 1, tmp_path, pictures=False, progress=False)
    assert distance(policy.theta.detach(), twin.theta.detach()) < 1e-7
    u = policy.theta.detach().flatten()
    cosine = u @ (F @ natural) / ((u @ (F @ u)) * (natural @ (F @ natural))).sqrt()
    assert run.metrics["audit/cosine"][1] == pytest.approx(cosine.item()) and cosine < 0.99
    resumed = npg.PPO(npg.TabularPolicy(mdp), mdp, 0.1, 0.05)
    npg.train(resumed, 3, tmp_path, pictures=False, progress=False)
    unbroken = trained(npg.PPO(npg.TabularPolicy(mdp), mdp, 0.1, 0.05), 3)
    assert torch.equal(resumed.policy.theta, unbroken.policy.theta)


def test_ppo_goes_on_when_a_layer_is_unfrozen():
    agent = small("CartPole-v1", rule=npg.rules.PPO(epochs=1))
    agent.policy.net[0].requires_grad_(False)
    trained(agent, 1).policy.net.requires_grad_(True)
    with pytest.warns(UserWarning, match="start anew"):
        assert agent.step().kl > 0


class Momentum(npg.rules.UpdateRule):
    def __init__(self, lr=0.01):
        self.lr = lr

    def update(self, experience, rng):
        objective = experience.weights @ (experience.log_probs() * experience.advantages)
        gradients = torch.autograd.grad(objective, experience.parameters)
        previous = self.state.get("velocity", [0.0] * len(gradients))
        self.state["velocity"] = [0.9 * v + g for v, g in zip(previous, gradients, strict=True)]
        with torch.no_grad():
            for parameter, velocity in zip(
                experience.parameters, self.state["velocity"], strict=True
            ):
                parameter += self.lr * velocity
        return npg.rules.Update(metrics={"speed": velocity.norm().item()})


def test_a_users_rule_is_logged_checkpointed_and_resumed(tmp_path):
    npg.train(small("CartPole-v1", rule=Momentum()), 2, tmp_path, **QUIET)
    run = npg.train(agent := small("CartPole-v1", rule=Momentum()), 4, tmp_path, **QUIET)
    assert same(everything(agent), everything(trained(small("CartPole-v1", rule=Momentum()), 4)))
    assert run.metrics["rule/speed"][4] > 0 and run.metrics["kl/step"][4] > 0
    with pytest.raises(ValueError, match=r"another rule\.lr"):
        npg.train(small("CartPole-v1", rule=Momentum(0.5)), 5, tmp_path, **QUIET)
    with pytest.warns(UserWarning, match="max_kl is ignored"):
        small("CartPole-v1", rule=Momentum(), max_kl=0.5)


@pytest.mark.parametrize("algo", ["algo=ppo", f"algo=pg algo._target_={__name__}.Momentum"])
def test_the_command_takes_another_rule_without_a_warning(cli, algo):
    done = cli("env=mdp", "mdp=forest", *algo.split(), "eta=0.002", "steps=2", "env.batch_size=64")
    run = npg.load_run("run")
    assert "warning" not in done.err and not np.isnan(run.metrics["audit/cosine"][1:]).any()
    assert "cg/residual" not in run.metrics and npg.load_policy("run").act(0) in (0, 1)
    cli("resume=run", "steps=3", to=None)
