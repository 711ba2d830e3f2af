"""Where a running instance listens for the command line: a socket in its state folder.

A link in the temporary folder leads there from the file's name too. That serves `run --simulate`, whose state is not
where the file says, and a file whose `state_dir` has been edited since the start.

Where the folder cannot be written, Linux has a spare address that needs no file.
"""

import hashlib
import os
import socket
import struct
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from steadyloop.settings.store import inode

SOCKET_NAME = "control.sock"


@contextmanager
def socket_path(folder: Path) -> Iterator[str]:
    """A socket's address holds about 100 bytes, so on Linux a long path is given through the open folder."""
    path = os.path.join(folder, SOCKET_NAME)
    if len(os.fsencode(path)) < 100 or sys.platform != "linux":
        yield path
        return
    handle = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{handle}/{SOCKET_NAME}"
    finally:
        os.close(handle)


def spare_address(folder: Path) -> str:
    """Any account can connect to it, or take it. So each end must check that it `trusts` the other."""
    status = folder.stat()
    return f"\0steadyloop-{status.st_dev}-{status.st_ino}"


def trusts(user: int | None, other: int | None, folder: Path) -> bool:
    return other in (0, user, folder.stat().st_uid)


def peer(connection: socket.socket) -> int | None:
    """The user id at the other end, as the system knows it."""
    if sys.platform == "linux":
        return int(struct.unpack("3I", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])
    return None


@contextmanager
def signpost(file: Path, folder: Path) -> Iterator[None]:
    """While the block runs, `signposted(file)` is `folder`."""
    link, target = None, folder.absolute()
    with suppress(OSError):
        link = _link(file)
        link.unlink(missing_ok=True)
        link.symlink_to(target)
    try:
        yield
    finally:
        with suppress(OSError):
            if link and link.readlink() == target:
                link.unlink()


def signposted(file: Path) -> Path | None:
    """Anyone can make a link in that folder, so only this account's own is believed."""
    try:
        link = _link(file)
        return link.readlink() if link.lstat().st_uid == os.geteuid() else None
    except OSError:
        return None


def _link(file: Path) -> Path:
    name = hashlib.sha256(os.fsencode(os.path.realpath(file))).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"steadyloop-{os.geteuid()}-{name}.link")


def inodes(folder: Path) -> object:
    """It changes when the state folder, or the socket in it, is deleted or replaced."""
    return inode(folder), inode(folder / SOCKET_NAME)
