"""Handing freed memory back to the system."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def _trim() -> None:
    # Only glibc has this function, and only its allocator needs it.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


@contextmanager
def trimmed() -> Iterator[None]:
    """Release the heap's free pages before and after work that has large temporaries.

    glibc keeps freed arrays of under 32 MB in its heap, where arrays of other sizes cannot always
    use the gaps. At a million states they would add 0.4 GB to a run's peak.
    """
    _trim()
    try:
        yield
    finally:
        _trim()
