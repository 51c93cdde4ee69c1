import gc
import pickle
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from hydra._internal.core_plugins import importlib_resources_config_source as packaged
from hypothesis import settings
from omegaconf import grammar_parser

from torchnpg import command

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' objects stay for good, so the collector need not go through them again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def parsed_once():
    """Hydra parses the packaged YAML, and each interpolation in it, anew for every command."""
    source, kept = packaged.ImportlibResourcesConfigSource, {}
    load = source.load_config

    def loaded(self, config_path):
        if (key := (self.path, self.provider, config_path)) not in kept:
            kept[key] = pickle.dumps(load(self, config_path))
        return pickle.loads(kept[key])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "load_config", loaded)
        for user in ("omegaconf.base", "omegaconf._utils"):
            patch.setattr(f"{user}.parse", cache(grammar_parser.parse))
        yield


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The command, in this process and in an empty folder. `to` names the run's folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    # Hydra composes the config twice, first only to read hydra.mode, which we leave unset.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)

    def run(*arguments, to="run", pictures=False, code=0):
        extra = [f"hydra.run.dir={to}"] if to else []
        extra += [] if pictures else ["log.pictures=false"]
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", ["torchnpg", *arguments, *extra])
        status, message = 0, ""
        try:
            command.main()
        except SystemExit as exit:
            status, message = (1, exit.code) if isinstance(exit.code, str) else (exit.code, "")
        out, err = capsys.readouterr()
        assert code in (status, None), err + message
        return Outcome(status, out, err + message)

    return run


@pytest.fixture(scope="session")
def executable():
    """The installed command."""
    return str(Path(sys.executable).with_name("torchnpg"))
