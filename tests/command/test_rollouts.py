"""Training from rollouts through the command. The learning curves are in `experiment=rollouts`."""

from pathlib import Path

import gymnasium
import hydra
import numpy as np
import pytest
import torch
from oracles import rows

import torchnpg as npg

SMALL = ["env.batch_size=64", "env.n_envs=4", "env.critic_updates=2", "log.episodes=2"]
DOCUMENTED = (Path(__file__).parents[2] / "docs/metrics.md").read_text(encoding="utf-8")


def without_times(folder):
    return [row | {"time/steps_per_second": ""} for row in rows(Path(folder, "metrics.csv"))]


@pytest.mark.parametrize(
    "env",
    [
        "env=cartpole",
        "env=acrobot env.max_episode_steps=20",
        "env=lunarlander",
        "env=gymnasium env.id=Blackjack-v1",
        "env=pendulum",
        "env=mujoco env.id=Hopper-v5",
        "env=lqr",
        "env=mdp mdp=frozenlake",
        "env=mdp mdp=taxi policy=mlp policy.width=4 env.max_episode_steps=20",
        "env=mdp mdp=linear policy=loglinear reference=uniform",
    ],
)
def test_every_environment_trains_and_resumes(cli, env):
    settings = [*env.split(), *SMALL]
    out = cli(*settings, "env_steps=190", to="whole").out
    assert "192 transitions in 3 steps" in out and "greedy" in out and "stochastic" in out
    cli(*(x for x in settings if "log.episodes" not in x), "env_steps=64", "log.episodes=0")
    cli("resume=run", "env_steps=190", to=None)
    run = npg.load_run("run")
    if run.summary["resumes_exactly"]:
        assert without_times("run") == without_times("whole")
    else:
        assert run.step == 3 and "may differ" in out
    assert (run.metrics["kl/step"][1:] <= run.config["max_kl"]).all()
    assert [tag for tag in run.metrics if f"`{tag}`" not in DOCUMENTED] == []
    assert ({"error/value", "kl/to_optimal", "audit/cosine"} <= set(run.metrics)) == (
        "mdp" in env or "lqr" in env
    )


def test_a_loaded_policy_plays_from_raw_observations(cli):
    cli("env=cartpole", "env_steps=8000", "log.episodes=5", pictures=True)
    policy, env = npg.load_policy("run"), gymnasium.make("CartPole-v1")
    observation, steps, over = env.reset(seed=0)[0], 0, False
    while not over:
        observation, _, *ends, _ = env.step(int(policy(observation[None]).argmax()))
        steps, over = steps + 1, any(ends)
    assert steps > 80  # a random policy lasts about 22
    assert Path("run/convergence.png").exists()
    cli("env=cartpole", "init=run", *SMALL, "steps=0", to="again")
    batch = np.random.default_rng(0).normal(size=(5, 4))
    assert torch.equal(npg.load_policy("again")(batch), policy(batch))
    cli("env=cartpole", "reference=run", *SMALL, "steps=1", to="held")
    assert npg.load_run("held").metrics["kl/to_reference"][1] > 0.01


def test_a_users_network_and_a_sweep(cli):
    net = ["policy=module", "policy.net._target_=torch.nn.Linear", "+policy.net._args_=[4,2]"]
    cli("-m", "env=cartpole", *net, *SMALL, "steps=2", "seed=0,1", "hydra.sweep.dir=s", to=None)
    assert "return" in cli("report=s", to=None).out
    assert npg.load_run(next(Path("s").glob("0*"))).summary["parameters"] == 10


class Spoiled(gymnasium.Wrapper):
    calls = 0

    def step(self, action):
        Spoiled.calls += 1
        observation, reward, *rest = super().step(action)
        return observation, np.nan if Spoiled.calls > 150 else reward, *rest


def test_errors_name_the_cause_and_keep_the_checkpoint(cli, monkeypatch):
    spec = gymnasium.envs.registration.EnvSpec(
        "Spoiled-v0", lambda: Spoiled(gymnasium.make("CartPole-v1"))
    )
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    err = cli("env=gymnasium", "env.id=Spoiled-v0", *SMALL, code=1).err
    assert "reward" in err and "nan" in err.lower()
    assert (
        npg.load_run("run").step == 2 and npg.load_policy("run")(np.zeros((1, 4))).isfinite().all()
    )


def test_an_exact_runs_keys_are_honoured(cli):
    given = ["mdp.gamma=0.5", "algo.max_kl=0.002", "algo.damping=0.3"]
    done = cli("env=cartpole", *SMALL, "steps=2", *given)
    own = ["env.gamma=0.5", "max_kl=0.002", "damping=0.3"]
    cli("env=cartpole", *SMALL, "steps=2", *own, to="own")
    assert without_times("run") == without_times("own") and "warning" not in done.err
    both = cli("env=cartpole", *SMALL, "steps=1", "mdp.gamma=0.5", "env.gamma=0.6", to="both")
    assert "mdp.gamma is ignored: env.gamma" in both.err


def test_minigrid_runs_from_the_command_alone(cli):
    wrappers = "env.wrappers=[minigrid.wrappers.ImgObsWrapper,{_target_:gymnasium.wrappers.TimeLimit,max_episode_steps:7}]"  # noqa: E501
    env = ["env=gymnasium", "env.id=minigrid:MiniGrid-Empty-5x5-v0", wrappers, "env.pixels=false"]
    cli(*env, *SMALL, "steps=1", "log.evaluate_every=1")
    cli("resume=run", "steps=2", to=None)
    run = npg.load_run("run")
    assert run.metrics["episode/length"][2] <= 7 and run.summary["best"]["step"] in (1, 2)
    assert npg.load_policy("run", best=True).act(np.zeros((7, 7, 3), np.uint8)) in range(7)


def test_a_composed_config_runs_as_the_command_does(cli):
    from hydra import compose, initialize_config_module

    overrides = ["env=cartpole", *SMALL, "steps=2", "mdp.gamma=0.5", "log.pictures=false"]
    with initialize_config_module("torchnpg.conf", version_base="1.3"):
        config = compose("config", overrides)
    assert npg.command.run(config, "composed").step == 2
    cli(*overrides[:-1])
    assert without_times("composed") == without_times("run")
    cli("resume=composed", "steps=3", to=None)


def test_a_composed_experiment_makes_its_folder_and_warns_of_an_unused_key(tmp_path):
    with hydra.initialize_config_module("torchnpg.conf", version_base=None):
        config = hydra.compose("config", ["experiment=polytope", "steps=2", "max_kl=0.1"])
    with pytest.warns(UserWarning, match="this experiment ignores max_kl$"):
        npg.command.run(config, tmp_path / "new" / "folder")
    assert (tmp_path / "new" / "folder" / "polytope.png").exists()


@pytest.mark.parametrize("family", ["beta", "squashed"])
def test_a_bounded_family_says_that_it_ignores_rescale(family):
    with pytest.warns(UserWarning, match="rescale=False is ignored"):
        npg.SampledNPG(None, "Pendulum-v1", family=family, rescale=False).close()
