"""The `torchnpg` command: the only part that knows Hydra.

The names here are for experiments, which are given a `Config` and build their objects from it.
"""

from typing import TYPE_CHECKING

from torchnpg._lazy import export

if TYPE_CHECKING:
    from torchnpg.command.build import Job, build_job
    from torchnpg.command.cli import main
    from torchnpg.command.config import Config
    from torchnpg.command.instantiate import construct
    from torchnpg.command.learners import build_mdp
    from torchnpg.command.stored import build_reference

__all__ = ["Config", "Job", "build_job", "build_mdp", "build_reference", "construct", "main"]

export(
    __name__,
    {
        "build": "Job build_job",
        "learners": "build_mdp",
        "stored": "build_reference",
        "cli": "main",
        "config": "Config",
        "instantiate": "construct",
    },
)
