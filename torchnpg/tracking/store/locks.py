"""Keeping a second run out of a folder."""

import errno
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """By the system's own lock, which dies with its process.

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
        yield


def _acquire(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
