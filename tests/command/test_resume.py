import errno
import multiprocessing
import os
import signal
import subprocess
import time
from functools import cache
from pathlib import Path

import pytest
import torch
from oracles import Payload, logged, rows

import torchnpg as npg
from torchnpg.tracking.store.folder import Folder

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
NEURAL = [
    "mdp=frozenlake",
    "policy=mlp",
    "policy.width=6",
    "critic=generative",
    "critic.samples=10",
    "steps=55",
]


def assert_same_run(folder, reference):
    for name in ("metrics.csv", "policy.csv", "summary.json"):
        assert (folder / name).read_bytes() == (reference / name).read_bytes()
    assert [step for step, _ in logged(folder, "value")] == list(
        range(len(rows(folder / "metrics.csv")))
    )


def start(executable, *arguments, until):
    """The real command, once `until()` is true."""
    process = subprocess.Popen(
        [executable, *arguments, "log.pictures=false"], stderr=subprocess.PIPE, text=True
    )
    wait(until, is_running=lambda: process.poll() is None)
    return process


def kill(cli, *arguments, until):
    """Run the command in a fork, which has its imports already, and kill it once `until()`."""
    process = multiprocessing.get_context("fork").Process(
        target=cli, args=arguments, kwargs={"to": None}
    )
    process.start()
    wait(until, process.is_alive)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL


def wait(until, is_running):
    deadline = time.monotonic() + 120
    while not until():
        assert is_running() and time.monotonic() < deadline
        time.sleep(0.01)


def has_rows():
    return Path("broken/metrics.csv").exists() and len(rows(Path("broken/metrics.csv"))) > 10


def has_saved(step):
    path = Path("broken/checkpoint.pt")
    saved_step = cache(lambda modified: torch.load(path)["step"])
    return lambda: saved_step(path.stat().st_mtime_ns) >= step


@posix
def test_kills_and_signals_change_nothing(cli, executable):
    cli(*NEURAL, to="whole")
    # This leaves rows in the logs that no checkpoint covers.
    kill(cli, *NEURAL, "hydra.run.dir=broken", "checkpoint_every=1000", until=has_rows)
    resume = "resume=broken", "checkpoint_every=3"
    for number, step in [(signal.SIGINT, 15), (signal.SIGKILL, 27), (signal.SIGTERM, 39)]:
        if number == signal.SIGKILL:
            kill(cli, *resume, until=has_saved(step))
            continue
        process = start(executable, *resume, until=has_saved(step))
        process.send_signal(number)
        err = process.communicate()[1]
        assert process.returncode == 128 + number and "Traceback" not in err
        assert f"Stopped after step {npg.load_run('broken').step}" in err
    cli("resume=broken", to=None)
    assert_same_run(Path("broken"), Path("whole"))
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    "settings",
    [
        "algo=soft_vi",
        "algo=spi mdp=garnet",
        "critic=monte_carlo critic.rollouts=2 mdp=forest",
        "mdp=taxi damping=0.01",
        "policy=loglinear mdp=linear algo.samples=50",
        "policy=mlp policy.width=4 mdp=frozenlake critic=generative",
        "algo=pg mdp=bandit",
    ],
)
def test_a_finished_run_can_be_extended(cli, settings):
    cli(*settings.split(), "steps=12", to="whole")
    cli(*settings.split(), "steps=5", to=None)
    (folder,) = Path("outputs").iterdir()  # its name has '=' and ','
    cli(f"resume={folder}", "steps=12", to=None)
    assert_same_run(folder, Path("whole"))


def test_a_crash_at_each_write_is_survived(cli, monkeypatch):
    settings = ["mdp=forest", "critic=noisy", "steps=4", "checkpoint_every=2"]
    cli(*settings, to="whole")
    sync, remaining = os.fsync, [0]

    def failing(descriptor):
        remaining[0] -= 1
        if remaining[0] == 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    for count in range(2, 18):  # the first write is of the config, and before it there is no run
        remaining[0] = count
        assert "No space left" in cli(*settings, to=f"run{count}", code=1).err
        cli(f"resume=run{count}", to=None)
        assert_same_run(Path(f"run{count}"), Path("whole"))


@posix
def test_a_write_that_is_cut_short_leaves_the_files_readable(cli, executable):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    settings = ["mdp=forest", "steps=100", "checkpoint_every=10"]
    command = [executable, *settings, "log.pictures=false", "hydra.run.dir=broken"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True, text=True)
    assert (
        done.returncode == 1 and "File too large" in done.stderr and "Traceback" not in done.stderr
    )
    assert len(npg.load_run("broken").metrics["value"]) > 10
    cli("resume=broken", to=None)
    cli(*settings, to="whole")
    assert_same_run(Path("broken"), Path("whole"))


def test_refusals_leave_the_run_as_it_was(cli):
    model = "state,action,next_state,probability,reward\na,x,a,1,1\na,y,a,1,0\n"
    Path("model.csv").write_text(model)
    cli("mdp=file", "mdp.path=model.csv", "mdp.gamma=0.5", "steps=3")
    checkpoint = Path("run/checkpoint.pt")
    saved = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}

    def refused(*arguments, to=None):
        return cli(*arguments, to=to, code=1).err

    assert "but not tau" in refused("resume=run", "tau=1")
    assert "already taken 3" in refused("resume=run", "steps=2")
    assert "holds a run with another" in refused(to="run")
    with Folder(Path("run")).locked():
        assert "another run is writing" in refused("resume=run")
    Path("model.csv").write_text(model.replace("1,0", "1,2"))
    assert "changed since this run began" in refused("resume=run")
    Path("model.csv").write_text(model)

    data = saved[checkpoint]
    at = data.index(npg.load_run("run").q.numpy().tobytes())
    for damaged in (b"", data[:500], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
        checkpoint.write_bytes(damaged)
        assert "checkpoint.pt is damaged" in refused("resume=run")
    torch.save({"format_version": 1, "step": Payload()}, checkpoint)
    assert "damaged" in refused("resume=run") and not Path("unpickled").exists()
    torch.save({"format_version": 99}, checkpoint)
    assert "upgrade" in refused("resume=run")
    checkpoint.unlink()
    assert "no checkpoint" in refused("resume=run")
    assert all(path.read_bytes() == data for path, data in saved.items() if path != checkpoint)
    assert "model.csv/run: Not a directory" in refused(to="model.csv/run")


def test_a_model_file_may_move(cli):
    npg.problems.forest().save("old.npz")
    cli("mdp=file", "mdp.path=old.npz", "steps=2")
    Path("old.npz").rename("new.npz")
    assert "old.npz" in cli("resume=run", "steps=3", to=None, code=1).err
    cli("resume=run", "mdp.path=new.npz", "steps=3", to=None)
    assert npg.load_run("run").step == 3
