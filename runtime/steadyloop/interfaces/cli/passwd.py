"""steadyloop passwd"""

import sys
from getpass import getpass

from steadyloop.interfaces.cli.common import fail


def passwd() -> None:
    """Print a password's hash, for `users` in the configuration.

    On a terminal it asks twice. Otherwise the password is the one line on standard input.
    """
    from steadyloop.station.access.passwords import hash_password

    try:
        print(hash_password(_typed() if sys.stdin.isatty() else _piped()))
    except ValueError as error:
        fail(error)


def _typed() -> str:
    password = getpass("Password: ")
    if getpass("Again: ") != password:
        raise ValueError("the two passwords differ")
    return password


def _piped() -> str:
    data = sys.stdin.buffer.read(4096)
    try:
        # Windows PowerShell writes files in UTF-16.
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("the password on standard input is not UTF-8") from None
    password, *more = text.replace("\r\n", "\n").rstrip("\r\n").split("\n")
    if any(line != password for line in more):  # a script may repeat it, as it would for the system's passwd
        raise ValueError("standard input has several lines: give only the password")
    return password
