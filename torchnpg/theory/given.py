"""The former name of `Computed`."""

from torchnpg.theory.checks.candidate import Computed as Given

__all__ = ["Given"]
