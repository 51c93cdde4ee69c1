"""What one job was asked to do, as plain values."""

from dataclasses import asdict, dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_original_cwd
from omegaconf import DictConfig, OmegaConf

from torchnpg._inputs.nested import flatten
from torchnpg.command.config import Config, key_of

DEFAULT_CHOICES = {"mdp": "gridworld", "policy": "tabular", "algo": "npg", "critic": "exact"}


@dataclass(frozen=True)
class Request:
    """A config with where it came from.

    Attributes:
        choices: the option of each config group.
        threads: the launcher's share of the cores, if it has to be limited.
        node: the config before its interpolations were resolved.
    """

    config: Config
    folder: Path
    overrides: list[str]
    choices: dict[str, Any]
    threads: int | None
    node: DictConfig
    resumed: bool = False

    @property
    def overridden(self) -> set[str]:
        return set(map(key_of, self.overrides))

    @property
    def given(self) -> set[str]:
        """The keys that were overridden, or that a config file of the user's has changed."""
        return self.overridden | set(changes(self.config))


def changes(config: Config) -> dict[str, Any]:
    """Return what differs from the default config. A group with another `_target_` is one entry."""
    values = asdict(config)
    default = asdict(Config())
    for group, option in DEFAULT_CHOICES.items():
        text = files("torchnpg.conf").joinpath(group, f"{option}.yaml").read_text("utf-8")
        default[group] = yaml.safe_load(text)
    # The default algo takes these two from the top level, by interpolation.
    default["algo"] |= {key: values[key] for key in ("damping", "max_kl")}
    changed = {}
    for key, node in values.items():
        if isinstance(node, dict) and node.get("_target_") != (default[key] or {}).get("_target_"):
            changed[key] = node.get("_target_")
        else:
            defaults, actual = (flatten({key: x}) for x in (default[key], node))
            changed |= {name: x for name, x in actual.items() if x != defaults.get(name)}
    return changed


def plain(node: DictConfig) -> Config:
    """Return Hydra's config as a `Config`, with interpolations resolved and paths made absolute."""
    values: Any = OmegaConf.to_container(node, resolve=True)
    missing = [key for key, value in flatten(values).items() if value == "???"]
    if missing:
        raise ValueError("give " + " and ".join(f"{key}=..." for key in missing))
    if not isinstance(values.get("log"), dict):
        raise ValueError(
            "the config has no `log` section. It cannot be removed, and a config of your own "
            "starts with `defaults: [config, _self_]`"
        )
    for group in values.values():
        if isinstance(group, dict) and isinstance(group.get("path"), str | int | float):
            group["path"] = str(absolute(str(group["path"])))
    for key in ("init", "reference"):
        if values.get(key) and (key, values[key]) != ("reference", "uniform"):
            values[key] = str(absolute(values[key]))
    if type(values.get("damping")) is int:
        values["damping"] = float(values["damping"])
    return Config.from_dict(values)


def absolute(path: str) -> Path:
    """Return the path relative to the folder in which the command was started, made absolute."""
    home = get_original_cwd() if HydraConfig.initialized() else Path.cwd()
    return Path(home, Path(path).expanduser())
