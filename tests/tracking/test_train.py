import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from oracles import distance, logged, random_mdp
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from toys import small, toy

import torchnpg as npg
from torchnpg.tracking import Learner, Snapshot

QUIET = {"progress": False, "pictures": False}


def table(tau=0.1, eta=0.5, **options):
    mdp = npg.problems.garnet()
    return npg.NPG(npg.TabularPolicy(mdp), mdp, tau, eta, **options)


def network():
    mdp = random_mdp(0)
    policy = npg.mlp_policy(mdp, np.eye(6), width=4)
    return npg.NPG(policy, mdp, 0.1, 0.5, "auto", 0.02, critic=npg.critics.Noisy(0.01))


def same_files(one, other):
    return all(
        Path(one, name).read_bytes() == Path(other, name).read_bytes()
        for name in ("metrics.csv", "policy.csv", "summary.json")
    )


def test_train_gives_what_the_command_gives(cli, capsys):
    out = cli("mdp=garnet", "tau=0.1", "eta=0.5", "steps=8").out
    run = npg.train(table(), 8, "mine", pictures=False)
    assert same_files("mine", "run") and repr(run) in out and "8/8" in capsys.readouterr().err


def test_without_a_folder_nothing_is_left(cli):
    run = npg.train(table(), 3, progress=False)
    assert run.folder is None and len(run.metrics["value"]) == 4 and not list(Path().iterdir())
    assert isinstance(run.plot(), Figure) and isinstance(run.plot_policy(), Figure)


@pytest.mark.parametrize("make", [table, network])
@pytest.mark.parametrize("fresh", [True, False])
def test_a_second_call_resumes(tmp_path, make, fresh):
    npg.train(make(), 7, tmp_path / "whole", **QUIET)
    npg.train(first := make(), 3, tmp_path / "parts", **QUIET)
    npg.train(make() if fresh else first, 7, tmp_path / "parts", **QUIET)
    assert same_files(tmp_path / "parts", tmp_path / "whole")


def test_another_run_is_kept_out_of_the_folder(tmp_path):
    npg.train(table(), 3, tmp_path, **QUIET)
    before = (tmp_path / "checkpoint.pt").read_bytes()
    other = npg.problems.garnet(seed=1)
    for optimizer, steps, cause in [
        (table(tau=0.05), 5, "another tau"),
        (table(), 2, "already taken 3"),
        (npg.NPG(npg.TabularPolicy(other), other, 0.1, 0.5), 5, "has changed"),
    ]:
        with pytest.raises(ValueError, match=cause):
            npg.train(optimizer, steps, tmp_path, **QUIET)
    assert (tmp_path / "checkpoint.pt").read_bytes() == before


def test_off_the_main_thread(tmp_path):
    thread = threading.Thread(target=npg.train, args=(table(), 2, tmp_path))
    thread.start()
    thread.join()
    assert npg.load_run(tmp_path).summary["status"] == "finished"
    assert [step for step, _ in logged(tmp_path, "convergence")] == [2]


def test_training_on_a_table_needs_neither_hydra_nor_rollouts():
    code = (
        "import sys, torchnpg as npg; m = npg.problems.two_state();"
        "npg.train(npg.NPG(npg.TabularPolicy(m), m, 1, 0.1), 1);"
        "assert not {'hydra', 'omegaconf', 'gymnasium', 'torchnpg.sampling'} & set(sys.modules);"
        "npg.SampledNPG, npg.audit;"  # Even these import Gymnasium only when they are used.
        "assert 'torchnpg.sampling.agent' in sys.modules and 'gymnasium' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("own_loop", [False, True])
def test_ctrl_c_loses_nothing(tmp_path, own_loop):
    npg.train(network(), 6, tmp_path / "whole", **QUIET)
    optimizer, folder, handler = network(), tmp_path / "broken", signal.getsignal(signal.SIGINT)

    def interrupt(*_):
        if optimizer.param_groups[0]["steps"] == 2:
            signal.raise_signal(signal.SIGINT)

    optimizer.register_step_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        if own_loop:
            with npg.Recorder(optimizer, folder, pictures=False) as recorder:
                while True:
                    recorder.record(optimizer.step())
        npg.train(optimizer, 6, folder, **QUIET)
    assert npg.load_run(folder).step == (2 if own_loop else 3)
    assert "interrupted" in repr(npg.load_run(folder))
    assert signal.getsignal(signal.SIGINT) is handler
    npg.train(network(), 6, folder, **QUIET)
    assert same_files(folder, tmp_path / "whole")


def test_a_recorder_takes_extra_scalars_and_a_writer(tmp_path):
    optimizer = table()
    with SummaryWriter(tmp_path / "theirs") as writer:
        recorder = npg.Recorder(optimizer, tmp_path / "ours", writer=writer, pictures=False)
        with recorder:
            for t in range(3):
                recorder.record(optimizer.step(), {"mine/x": torch.tensor(t)} if t else None)
            for scalars, cause in [({"value": 1}, "own tags"), ({"mine/x": [1, 2]}, "one number")]:
                with pytest.raises(ValueError, match=cause):
                    recorder.record(None, scalars)
    np.testing.assert_array_equal(recorder.run.metrics["mine/x"], [np.nan, np.nan, 1, 2])
    for tag in ("mine/x", "value", "error/q"):
        assert logged(tmp_path / "theirs", tag) == logged(tmp_path / "ours", tag) != []


@pytest.mark.parametrize("key, name", [("lr", "eta"), ("tau", "tau")])
def test_bounds_stop_where_eta_or_tau_changes(tmp_path, key, name):
    optimizer = table()
    with npg.Recorder(optimizer, tmp_path, pictures=False) as recorder:
        for t in range(6):
            optimizer.param_groups[0][key] /= 2 if t == 3 else 1
            recorder.record(optimizer.step())
    run, change = recorder.run, f"{name} changed after step 3"
    assert np.isfinite(run.metrics["bound/q"]).tolist() == [False] + [True] * 3 + [False] * 3
    claims = run.summary["claims"]
    assert claims["Theorem 1"]["reason"] == change and change in repr(run)
    assert claims["Lemma 1"]["verdict"] == claims["Lemma 6"]["verdict"] == "holds"
    best = npg.solve(optimizer.mdp, optimizer.tau, tol=None)
    assert run.metrics["error/q"][-1] == pytest.approx(distance(best.q, run.q), abs=1e-12)


def test_an_update_of_the_users_own_is_measured(tmp_path):
    optimizer = table()
    adam = torch.optim.Adam(optimizer.policy.parameters(), 0.1, maximize=True)
    with npg.Recorder(optimizer, tmp_path, pictures=False) as recorder:
        for _ in range(3):
            adam.zero_grad()
            npg.evaluate(optimizer.mdp, optimizer.policy(), 0.1).value.backward()
            adam.step()
            recorder.record()
    assert (np.diff(recorder.run.metrics["error/value"]) < 0).all()
    assert "VIOLATED" not in repr(recorder.run)


class Counter(Learner):
    steps_taken = 0

    def step(self):
        self.steps_taken += 1

    def measure(self, index, step):
        return [{"step": index, "count": self.steps_taken}]

    def snapshot(self):
        return Snapshot({"count": torch.tensor(self.steps_taken)})

    def restore(self, snapshot):
        self.steps_taken = int(snapshot.policy["count"])


def test_the_loop_needs_only_a_learner(tmp_path):
    npg.train(Counter(), 2, tmp_path, progress=False)
    assert npg.train(Counter(), 4, tmp_path, **QUIET).metrics["count"].tolist() == [0, 1, 2, 3, 4]


class Remembering(nn.Linear):
    def __init__(self, memory):
        super().__init__(6, 3)
        self.memory = memory

    def get_extra_state(self):
        return self.memory

    def set_extra_state(self, state):
        self.memory = state


def test_a_checkpoint_that_is_written_can_be_read(tmp_path):
    def optimizer(memory):
        mdp = random_mdp(0)
        return npg.NPG(npg.NeuralPolicy(mdp, Remembering(memory), np.eye(6)), mdp, 0.1, 0.5, 0.01)

    npg.train(optimizer({"scale": np.float32(0.1)}), 1, tmp_path / "good", **QUIET)
    npg.train(resumed := optimizer(None), 2, tmp_path / "good", **QUIET)
    assert repr(resumed.policy.net.memory) == "{'scale': np.float32(0.1)}"
    with pytest.raises(ValueError, match=r"cannot hold.*_extra_state.*object"):
        npg.train(refused := optimizer(object()), 1, tmp_path / "bad", **QUIET)
    assert refused.param_groups[0]["steps"] == 0


def test_results_print_as_short_summaries():
    optimizer = table()
    mdp, step = optimizer.mdp, optimizer.step()
    checks = npg.theory.derivation(mdp, optimizer.policy, 0.1)
    for thing, word in [
        (mdp, "20"),
        (step, "converged"),
        (npg.solve(mdp, 0.1), "Solution"),
        (checks, "least norm: holds"),
        (npg.train(table(), 1, progress=False), "needs more steps"),
    ]:
        assert word in repr(thing) and "tensor" not in repr(thing) and len(repr(thing)) < 1500


def test_each_result_describes_itself_in_a_line():
    mdp = npg.problems.two_state()
    policy = npg.TabularPolicy(mdp)
    for result in (npg.evaluate(mdp, policy(), 0.1), npg.fisher(mdp, policy), small(toy())):
        assert re.fullmatch(r"\w+\(.{10,200}\)", repr(result))
