"""Keeping a second run out of a folder."""

import errno
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)
_HELD: set[int] = set()  # descriptors


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder by the operating system's own lock, which ends with its process.

    A marker file is never used in its place: a job that is killed and requeued on another host
    could not tell that the marker is stale.
    """
    with (folder / ".lock").open("ab") as file:
        try:
            _acquire(file.fileno())
        except (BlockingIOError, PermissionError):
            raise ValueError(f"another run is writing to {folder}") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warnings.warn(
                f"the file system of {folder} has no locks, so nothing stops a second run from "
                "writing there",
                stacklevel=1,
            )
        descriptor = file.fileno()
        _HELD.add(descriptor)
        try:
            yield
        finally:
            _HELD.discard(descriptor)


def _release_in_child() -> None:
    """Release the locks in a forked worker, which would otherwise hold them until it ends."""
    while _HELD:
        nothing = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nothing, _HELD.pop())
        os.close(nothing)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_release_in_child)


def _acquire(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
