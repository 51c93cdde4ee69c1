import os
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from oracles import rows

import torchnpg as npg

SWEEP = ["-m", "mdp=forest", "critic=noisy", "steps=5"]


def test_a_launcher_gives_the_serial_result(cli, executable):
    launcher, grid = "joblib", "tau=1,0.1"
    cli(*SWEEP, grid, "seed=0,1", "hydra.sweep.dir=serial", to=None)
    command = [
        executable,
        *SWEEP,
        grid,
        "seed=0,1",
        "log.pictures=false",
        "hydra.sweep.dir=parallel",
        f"hydra/launcher={launcher}",
    ]
    two_threads = os.environ | {"OMP_NUM_THREADS": "2"}  # what a job gets unless it is limited
    done = subprocess.run(command, capture_output=True, text=True, env=two_threads)
    assert done.returncode == 0, done.stderr
    jobs = sorted(path.parent.name for path in Path("serial").glob("*/metrics.csv"))
    assert len(jobs) == 2 * len(grid.split(",")) and "seed=1" in jobs[1] and "tau=0.1" in jobs[-1]
    for job in jobs:
        assert (
            Path("parallel", job, "metrics.csv").read_bytes()
            == Path("serial", job, "metrics.csv").read_bytes()
        )
        assert torch.load(Path("parallel", job, "checkpoint.pt"))["threads"] == 1


@pytest.mark.skipif(not Path("/proc").exists(), reason="finds the worker through /proc")
def test_a_requeued_job_resumes(cli, executable):
    """submitit's local cluster requeues on the signal that Slurm sends before it preempts."""
    settings = ["mdp=forest", "critic=noisy", "steps=400", "checkpoint_every=20"]
    cli(*settings, to="whole")
    launch = [
        "hydra/launcher=submitit_local",
        "hydra.sweep.dir=sweep",
        "hydra.sweep.subdir=job",
        "log.pictures=false",
    ]
    two_threads = os.environ | {"OMP_NUM_THREADS": "2"}
    process = subprocess.Popen([executable, "-m", *settings, *launch], env=two_threads)
    metrics = Path("sweep/job/metrics.csv")
    while not (metrics.exists() and metrics.read_bytes().count(b"\n") > 50):
        assert process.poll() is None
        time.sleep(0.005)
    (controller,) = (path.name for path in Path("sweep/.submitit").iterdir() if path.name.isdigit())
    worker = int(Path(f"/proc/{controller}/task/{controller}/children").read_text().split()[0])
    os.kill(worker, signal.SIGTERM)
    os.kill(worker, signal.SIGUSR2)
    assert process.wait(120) == 0
    assert len(list(Path("sweep/job").glob("events.*"))) == 2
    assert torch.load("sweep/job/checkpoint.pt")["threads"] == 1
    assert metrics.read_bytes() == Path("whole/metrics.csv").read_bytes()


def test_the_report_has_means_spreads_and_failures(cli):
    done = cli(*SWEEP, "tau=1,-1,0.1", "seed=0,1", "hydra.sweep.dir=sweep", to=None, code=1)
    assert done.out.splitlines()[-1] == "tensorboard --logdir sweep"
    out = cli("report=sweep", to=None).out
    assert "2 of 6 jobs failed" in out and len(re.findall("tau=-1: tau must be", out)) == 2
    table = rows(Path("sweep/report.csv"))
    assert [(row["settings"], row["seeds"]) for row in table] == [("tau=1", "2"), ("tau=0.1", "2")]
    a, b = (npg.load_run(path).metrics["value"][-1] for path in Path("sweep").glob("*tau=1"))
    assert float(table[0]["value mean"]) == pytest.approx((a + b) / 2, rel=1e-14)
    assert float(table[0]["value std"]) == pytest.approx(abs(a - b) / 2**0.5) != 0
    assert Path("sweep/report.png").exists() and not Path("outputs").exists()
    cli(f"resume={next(Path('sweep').glob('0_*'))}", "steps=6", to=None)
    cli("report=sweep", to=None)
    assert [row["settings"] for row in rows(Path("sweep/report.csv"))][:2] == [
        "tau=1 steps=6",
        "tau=1 steps=5",
    ]
