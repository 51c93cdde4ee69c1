"""The command's YAML, shipped as `torchnpg.conf`. Hydra imports this before it reads any."""

from torchnpg.command.schema import register

register()
