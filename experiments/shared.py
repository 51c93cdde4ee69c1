"""The former home of `Results` and `uses`."""

from .options import uses
from .results import Results

__all__ = ["Results", "uses"]
