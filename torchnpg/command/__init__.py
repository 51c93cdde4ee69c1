"""The `torchnpg` command: the only part that knows Hydra.

`run` is the command for a notebook. The other names are for experiments, which are given a
`Config` and build their objects from it.
"""

from typing import TYPE_CHECKING

from torchnpg._lazy import export

if TYPE_CHECKING:
    from torchnpg.command.build import Job as Job, build_job as build_job
    from torchnpg.command.cli import main as main
    from torchnpg.command.composed import run as run
    from torchnpg.command.config import Config as Config
    from torchnpg.command.instantiate import construct as construct
    from torchnpg.command.learners import build_mdp as build_mdp
    from torchnpg.command.stored import build_reference as build_reference

__all__ = export(
    __name__,
    {
        "torchnpg.command.build": ["Job", "build_job"],
        "torchnpg.command.cli": ["main"],
        "torchnpg.command.composed": ["run"],
        "torchnpg.command.config": ["Config"],
        "torchnpg.command.instantiate": ["construct"],
        "torchnpg.command.learners": ["build_mdp"],
        "torchnpg.command.stored": ["build_reference"],
    },
)
