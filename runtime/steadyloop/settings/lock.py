"""One running instance for each state folder."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from steadyloop.settings.store import StoreError, StoreUnavailable

_MAY_PASS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


@contextmanager
def sole_instance(folder: Path) -> Iterator[None]:
    """Hold the folder, or raise StoreError if another instance does. The system lets go when the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Locking the folder itself also works on a disk that is full or read-only. Windows cannot open a folder.
        windows = sys.platform == "win32"
        handle = os.open(folder / "lock", os.O_RDWR | os.O_CREAT) if windows else os.open(folder, os.O_RDONLY)
    except OSError as error:
        failure = StoreUnavailable if error.errno in _MAY_PASS else StoreError
        raise failure(f"cannot use {folder} as the state folder: {error.strerror}. Check state_dir.") from error
    try:
        try:
            _lock(handle)
        except OSError:
            raise StoreError(
                f"another steadyloop is already running on the state in {folder}. "
                "Stop it, or give this file a state_dir of its own."
            ) from None
        yield
    finally:
        os.close(handle)


def _lock(handle: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
