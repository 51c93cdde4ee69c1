"""The command's entry point. It imports torch only once the config is known to be good."""

import gc
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from hydra.utils import get_original_cwd
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchnpg._errors import Stopped
from torchnpg.command.arguments import for_hydra
from torchnpg.command.config import OF_REPORTS
from torchnpg.command.own_rules import register_rules
from torchnpg.command.request import Request, absolute, plain
from torchnpg.command.schema import register

_EXPECTED = (
    ValueError,
    OSError,
    MemoryError,
    HydraException,
    OmegaConfBaseException,
)
_HINTS = {
    "gamma": "The discount is mdp.gamma, or with an env=... env.gamma.",
    "path": "A path needs mdp=file or features=file.",
}
# The new objects between two garbage collections. A config or a picture makes fewer than this.
_GC_THRESHOLD = 20_000
# Smoothing would bend the lines that are straight in log₁₀.
_LINK = "http://localhost:6006/?smoothing=0{}#timeseries&_smoothingWeight=0"
_FEW_CHARTS = "&tagFilter=overview.*(value%7Creturn%7Ckl_step%7Cgap)"


def main() -> None:
    """Run the command.

    Bad input ends in one short message, or in a traceback if HYDRA_FULL_ERROR=1.
    """
    if "--version" in sys.argv:
        print(f"torchnpg {version('torchnpg')}")
        return
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra pass errors on to us
    register()
    sys.argv[1:] = for_hydra(sys.argv[1:])
    try:
        register_rules(sys.argv[1:])
        hydra.main("pkg://torchnpg.conf", "config", version_base="1.3")(_job)()
    except Stopped as stop:
        print(stop.message, file=sys.stderr)
        sys.exit(128 + stop.number)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if wants_traceback or not _is_expected(error):
            raise
        sys.exit(f"error: {_message(error)}")
    finally:
        sweep = SweepFolder.path
        SweepFolder.path = None
        if sweep and Path(sweep).exists():
            print(f"For a table and a plot: torchnpg report={shlex.quote(sweep)}")
            _print_footer(Path(sweep), runs="*")


def _job(node: DictConfig) -> None:
    """Run one job with the config that Hydra composed, or print a sweep's report."""
    runtime = HydraConfig.get()
    in_sweep = runtime.mode == RunMode.MULTIRUN
    choices = {key: x for key, x in runtime.runtime.choices.items() if not key.startswith("hydra/")}
    folder = Path(runtime.runtime.output_dir)
    overrides = list(runtime.overrides.task)
    request = Request(plain(node), folder, overrides, choices, _threads(runtime), node)
    if not (in_sweep or request.config.resume):  # a sweep's job fails later, where it is recorded
        request.config.check()
    home = get_original_cwd()
    if home not in sys.path:  # for a _target_ in the user's own file
        sys.path.append(home)

    with _loading():
        from torchnpg.command import jobs, sweeps

    if request.config.report:
        other_keys = request.overridden - {"report"}
        ignored = sorted(key for key in other_keys if not key.startswith(("log.", *OF_REPORTS)))
        if ignored:
            print(f"warning: a report ignores {', '.join(ignored)}", file=sys.stderr)
        print(sweeps.report(absolute(request.config.report), request.config))
        return
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            folder, passed = jobs.run(request)
        except Exception as error:
            # Hydra goes on to a sweep's other jobs, and raises the first error at the end.
            if in_sweep and _is_expected(error):
                print(f"job {folder.name} failed: {_message(error)}", file=sys.stderr)
            raise
    if not in_sweep:
        _print_footer(folder.relative_to(home) if folder.is_relative_to(home) else folder)
    if not passed:
        raise ValueError("a check of this experiment failed; see its table")


@contextmanager
def _loading() -> Iterator[None]:
    """Keep the garbage collector away from the objects of the libraries that the block imports.

    They live as long as the process. The collector would go through them again and again while they
    load, and at the exit, which takes a quarter of a small run's time.
    """
    is_first = "torch" not in sys.modules and gc.isenabled()
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.set_threshold(_GC_THRESHOLD)
            gc.enable()


def _print_footer(folder: Path, runs: str = ".") -> None:
    """Print how to open TensorBoard. An experiment has no overview, so it shows all its charts."""
    has_overview = any(folder.glob(f"{runs}/checkpoint.pt"))
    print(f"To see the results, open {_LINK.format(_FEW_CHARTS if has_overview else '')} after:")
    activate = Path(sys.executable).with_name("activate")
    if not shutil.which("tensorboard") and activate.exists():
        print(f"source {shlex.quote(str(activate))}")
    print(f"tensorboard --logdir {shlex.quote(str(folder))}")


class SweepFolder(Callback):
    """Records the folder that a sweep writes to.

    Hydra has no hook for the end of a sweep in which a job failed.
    """

    path: str | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepFolder.path = config.hydra.sweep.dir


def _threads(runtime: Any) -> int | None:
    """Return the threads for each job of a parallel sweep, so that all fit on the cores."""
    launcher = runtime.launcher._target_ if runtime.mode == RunMode.MULTIRUN else ""
    if launcher.endswith("SlurmLauncher"):
        return runtime.launcher.cpus_per_task or 1
    return 1 if launcher.endswith(("JoblibLauncher", "LocalLauncher")) else None


def _is_expected(error: Exception) -> bool:
    """Return whether an error comes from bad input or a solver, and so needs no traceback."""
    if isinstance(error, _EXPECTED):  # These need no import of torch.
        return True
    from torchnpg.functional.errors import ConvergenceError

    return isinstance(error, ConvergenceError)


def _message(error: BaseException) -> str:
    """Return an error's message without Hydra's details, and with a hint for common mistakes."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = str(error).split("Config search path")[0].split("\n    full_key")[0].strip()
    if isinstance(error, HydraException) and isinstance(error.__cause__, OmegaConfBaseException):
        text = f"{text.splitlines()[0]} {_message(error.__cause__)}"
        key = str(error.__cause__.full_key)
        if hint := _HINTS.get(key.rpartition(".")[2]):
            text += f". {hint}"
        if key.partition(".")[0] == "env":
            text += ". A key under env needs an env=... that has it."
    return text or type(error).__name__
