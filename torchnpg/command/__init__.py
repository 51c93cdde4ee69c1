"""The `torchnpg` command: the only part that knows Hydra.

`run` is the command for a notebook. The other names are for experiments, which are given a
`Config` and build their objects from it.
"""

from typing import TYPE_CHECKING

from torchnpg._lazy import export

if TYPE_CHECKING:
    from torchnpg.command.build import Job, build_job
    from torchnpg.command.cli import main
    from torchnpg.command.composed import run
    from torchnpg.command.config import Config
    from torchnpg.command.instantiate import construct
    from torchnpg.command.learners import build_mdp
    from torchnpg.command.stored import build_reference

__all__ = ["Config", "Job", "build_job", "build_mdp", "build_reference", "construct", "main", "run"]

export(
    __name__,
    {
        "build": "Job build_job",
        "learners": "build_mdp",
        "stored": "build_reference",
        "cli": "main",
        "composed": "run",
        "config": "Config",
        "instantiate": "construct",
    },
)
