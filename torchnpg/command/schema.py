"""What Hydra must know before it can compose the packaged configs."""

import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from torchnpg.command.config import ROLLOUTS, Config


def register() -> None:
    ConfigStore.instance().store(name="schema", node=Config)
    ConfigStore.instance().store(name="rollouts_schema", node=ROLLOUTS, package="env")
    OmegaConf.register_new_resolver("torchnpg.for_npg", _for_npg, replace=True)
    OmegaConf.register_new_resolver("torchnpg.slug", _slug, replace=True)
    OmegaConf.register_new_resolver("torchnpg.if_new", _if_new, replace=True)
    OmegaConf.register_new_resolver("torchnpg.hydra_folder", _hydra_folder, replace=True)


def _for_npg(value: Any, otherwise: Any = None, *, _root_: DictConfig) -> Any:
    """Return a preset's value only if the algorithm is NPG, since no other would use it."""
    algorithm = _root_.get("algo")
    return value if isinstance(algorithm, DictConfig) and "max_kl" in list(algorithm) else otherwise


def _slug(text: str) -> str:
    """Return overrides as a suffix for a folder's name, short and in safe characters."""
    text = re.sub(r"[^\w=,.+-]+", "_", str(text).replace("'", ""))
    return f"_{text.encode()[:100].decode(errors='ignore')}" if text else ""


def _if_new(new: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """Return `new`, unless the command resumes or reports, which makes no folder of its own."""
    return otherwise if _root_.get("resume") or _root_.get("report") else new


def _hydra_folder(*, _root_: DictConfig) -> str | None:
    """Return the folder for Hydra's own copy of the config.

    It is None where that copy would replace an earlier one.
    """
    output = OmegaConf.select(_root_, "hydra.runtime.output_dir")
    taken = output and Path(output, "run.json").exists()
    return None if taken else _if_new(".hydra", None, _root_=_root_)
