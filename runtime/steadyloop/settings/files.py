"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path


def write_whole(path: Path, data: bytes, mode: int = 0o666, *, like: Path | None = None) -> None:
    """It has `mode` from its first byte, and in the end the owner and the rights of `like`. Raises OSError."""
    new = Path(f"{path}.new")
    new.unlink(missing_ok=True)
    with open(new, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    take_the_place(new, path, like)


def take_the_place(new: Path, path: Path, like: Path | None) -> None:
    """With the owner and the rights of `like`. Raises OSError."""
    if like:
        shutil.copymode(like, new)
        if sys.platform != "win32":
            with suppress(PermissionError):
                os.chown(new, like.stat().st_uid, like.stat().st_gid)
    new.replace(path)
