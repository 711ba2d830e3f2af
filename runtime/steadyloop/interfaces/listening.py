"""What the servers share: following the station, and saying why a port cannot be had."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@contextlib.contextmanager
def following(listeners: list[Callable[[T], None]], listener: Callable[[T], None]) -> Iterator[None]:
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)


@contextlib.contextmanager
def explained(protocol: str, key: str, host: str, port: int) -> Iterator[None]:
    """`key` is the server's section in the file."""
    try:
        yield
    except (OSError, UnicodeError) as error:  # the second is for a name that cannot be a host's
        detail = getattr(error, "strerror", None) or error
        cause = {
            errno.EADDRINUSE: f"the port is in use. Stop the other program, or set {key}.port",
            errno.EACCES: f"this user may not use that port. Choose a {key}.port above 1023",
        }.get(getattr(error, "errno", 0), f"check that {key}.host is an address of this computer ({detail})")
        raise OSError(f"cannot listen for {protocol} on {address(host, port)}: {cause}") from None
