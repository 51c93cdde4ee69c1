"""Every key, set in each kind of run, changes that run or is answered by name."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest
import torch
import yaml
from oracles import rows

import torchnpg as npg
from torchnpg._inputs.nested import flatten
from torchnpg.command import Config
from torchnpg.command.config import ROLLOUTS
from torchnpg.tracking.recorder import Recorder

CONF = Path(__file__).parents[2] / "conf"
SMALL = "env.batch_size=32 env.n_envs=4 env.critic_updates=2 log.episodes=1 env.max_episode_steps=9"
KINDS = {"exact": "mdp=forest steps=2", "rollouts": f"env=pendulum env_steps=64 {SMALL}"}
OTHER = {
    "mdp": "garnet",
    "mdp.gamma": 0.5,
    "policy": "mlp",
    "features": "random",
    "algo": "spi",
    "algo.damping": 0.3,
    "algo.max_kl": 1e-4,
    "algo.form": "matrix_free",
    "algo.samples": 50,
    "algo.cg_tol": 0.9,
    "algo.cg_iterations": 1,
    "algo.solver": "dual",
    "critic": "noisy",
    "tau": 0.3,
    "epsilon": 0.1,
    "eta": 1e-6,
    "damping": 0.3,
    "max_kl": 1e-4,
    "reference": "uniform",
    "anneal.tau": 1e-4,
    "anneal.steps": 1,
    "anneal.scale_eta": False,
    "anneal.eta": 1e-6,
    "anneal.eta_shape": "linear",
    "steps": 1,
    "env_steps": 32,
    "seed": 1,
    "device": "nowhere",
    "threads": 3,
    "checkpoint_every": 1,
    "log.diagnostics": False,
    "log.pictures": True,
    "log.spectrum_every": 2,
    "log.progress": False,
    "log.episodes": 2,
    "log.evaluate_every": 1,
    "log.info": "[x]",
    "compare.tags": "value",
    "compare.x": "seconds",
    "compare.statistic": "iqm",
    "compare.at": "end",
    "compare.names": "[a]",
    "plot.tags": "value",
    "plot.against": "eta",
    "plot.width": 6,
    "plot.xscale": "log",
    "plot.yscale": "log",
    "env.seed_bits": 8,
    "env.pool_weights": False,
    "env.max_kl_decay": 0.5,
    "env.decay_transitions": 10,
    "env.variance_floor": 1.0,
    "env.ignore_zeros": True,
    "env.family": "beta",
    "env.infinite_bound": 1.0,
    "env.initial_gain": "[[1]]",
    "env.critic_prefits": 1,
    "env.gamma": 0.5,
    "env.n_envs": 2,
    "env.batch_size": 16,
    "env.max_episode_steps": 5,
    "env.stagger": False,
    "env.gae_lambda": 0.5,
    "env.weighting": "discounted",
    "env.centre": False,
    "env.cg_iterations": 1,
    "env.fisher_share": 0.5,
    "env.precision": "float64",
    "env.hidden": "[3]",
    "env.normalize": False,
    "env.pixels": False,
    "env.convolutions": False,
    "env.inputs": "flat",
    "env.output": "probabilities",
    "env.rescale": False,
    "env.log_std": 0.5,
    "env.critic_hidden": "[3]",
    "env.critic_activation": "relu",
    "env.critic_lr": 0.1,
    "env.critic_updates": 5,
    "env.critic_batch": 4,
    "env.critic": "{_target_:torch.nn.Linear,in_features:3,out_features:1}",
    "env.wrappers": "[gymnasium.wrappers.TimeAwareObservation]",
}
# What a run must have for the key to show: something random, or a network in float32.
WITH = {
    "env.ignore_zeros": {"env": "gymnasium", "env.id": "BipedalWalker-v3"},
    "env.precision": {"policy": "module", "+policy.net": OTHER["env.critic"]},
}
CHOOSE_THE_JOB = {"env", "experiment", "init", "resume", "report"}
TESTED_APART = {
    "env.learn_constants"
}  # by the stored run with a constant action, in test_pinned.py


def test_no_key_is_forgotten():
    keys = {*flatten(asdict(Config())), *(f"env.{key}" for key in ROLLOUTS), "mdp.gamma"}
    keys |= {f"algo.{key}" for key in yaml.safe_load((CONF / "algo/npg.yaml").read_bytes())}
    assert {key for key in keys if not key.endswith("_target_")} == {
        *OTHER,
        *CHOOSE_THE_JOB,
        *TESTED_APART,
    }


@pytest.mark.parametrize("kind", KINDS)
def test_each_key_acts_or_is_named(kind, cli, monkeypatch):
    saves, save = [], Recorder.save
    monkeypatch.setattr(
        Recorder, "save", lambda x: saves.append(torch.get_num_threads()) or save(x)
    )

    def outcome(name, **changes):
        given = dict(x.split("=") for x in KINDS[kind].split()) | {"log.pictures": False} | changes
        saves.clear()
        done = cli(*(f"{key}={x}" for key, x in given.items()), to=name, pictures=True, code=None)
        told = [line for line in done.err.replace("\r", "\n").split("\n") if "step/s" not in line]
        if done.code:
            return None, " ".join(told)
        table = [row | {"time/steps_per_second": ""} for row in rows(Path(name, "metrics.csv"))]
        summary, files = npg.load_run(name).summary, {x.suffix for x in Path(name).iterdir()}
        acts = table, summary.get("evaluation"), summary.get("fisher_form"), ".png" in files
        return (*acts, [*saves], "%" in done.err), " ".join(told)

    plain, told = outcome("plain")
    assert plain == outcome("again")[0] and "warning" not in told
    silent = []
    for key in (key for key in OTHER if kind == "rollouts" or not key.startswith("env.")):
        has = WITH.get(key, {})
        found, told = outcome(key, **has, **{key: OTHER[key]})
        if (
            found in (outcome(f"no_{key}", **has)[0] if has else plain, None)
            and key.rpartition(".")[2] not in told
        ):
            silent.append((key, told))
    assert silent == []


def test_an_exact_run_says_that_env_keys_need_an_env(cli):
    assert "needs an env=" in cli("env.gamma=0.5", code=1).err


PENDULUM = "env=pendulum steps=1 env.batch_size=32 log.episodes=0"
LQR = "env=lqr steps=1 env.batch_size=32 log.episodes=0"


@pytest.mark.parametrize(
    "arguments, words",
    [
        (f"{PENDULUM} env.kwargs=5", "env.kwargs in the command) must be a dict"),
        (f"{PENDULUM} policy=mlp policy.depth=abc", "policy.depth must be"),
        (f"{PENDULUM} policy=mlp policy.depth=-1", "policy.depth must be"),
        (f"{PENDULUM} env.wrappers=[builtins.str]", "wrappers must return an environment"),
        (f"{PENDULUM} +env.critic={{_target_:builtins.dict}}", "env.critic must build"),
        (f"{PENDULUM} env.critic_lr=1e30", "Lower critic_lr"),
        (f"{PENDULUM} env.n_envs=100000000", "n_envs must be at most"),
        (f"{PENDULUM} env.n_envs=20000", "at most 10,000 single environments"),
        (f"{LQR} env.log_std=-400", "log_std must be in"),
        (f"{LQR} env.gamma=1", "gamma must be below 1"),
    ],
)
def test_bad_input_names_its_key_and_cause(cli, arguments, words):
    assert words in cli(*arguments.split(), code=1).err


@pytest.mark.parametrize(
    "arguments, words",
    [
        (f"{LQR} env.gamma=0.5 env.problem.gamma=0.8", "env.problem.gamma is ignored"),
        (f"{LQR} +env.id=CartPole-v1", "env.id is ignored"),
        (f"{LQR} env.output=probabilities", "output is ignored"),
        (f"{LQR} env.problem.A=[[2,0.2],[0,1]]", "env.initial_gain"),
        (f"{PENDULUM} env.family=beta env.log_std=0", "log_std is ignored"),
        ("steps=1 seed=12345678901234567890123", "seed is ignored"),
        ("steps=1 algo=ppo algo.minibatch_size=8", "algo.minibatch_size is ignored"),
    ],
)
def test_a_key_that_does_nothing_gets_a_warning(cli, arguments, words):
    assert words in cli(*arguments.split()).err


def test_a_record_with_no_log_section_is_called_damaged(cli):
    cli("steps=1")
    record = json.loads(Path("run/run.json").read_text())
    del record["config"]["log"]
    Path("run/run.json").write_text(json.dumps(record))
    assert "run.json is damaged: the config has no `log`" in cli("resume=run", to=None, code=1).err
