"""What the commands share: exit statuses, the standard streams, failing with a message, and loading the file."""

from __future__ import annotations

import errno
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TextIO

import typer

if TYPE_CHECKING:
    from steadyloop.config.load import ConfigFile

LIMITS_NOT_MET = 1
BAD_INPUT = 2
INTERNAL_ERROR = 70
TRY_AGAIN = 75  # the cause may pass, so systemd starts the program again
#: By what a failure comes from.
STATUS = {"limits": LIMITS_NOT_MET, "input": BAD_INPUT, "moment": TRY_AGAIN, "steadyloop": INTERNAL_ERROR}

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.", show_default=False)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
ReportOption = Annotated[
    Path | None, typer.Option("--report", metavar="F.html", help="Write a report that opens offline.")
]


def _positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < float("inf"):
        raise typer.BadParameter("it must be a positive number of seconds")
    return seconds


DurationOption = Annotated[
    float | None, typer.Option("--duration", metavar="S", callback=_positive, help="Stop after this many seconds.")
]


class _Outlet(io.FileIO):
    """Drops what is written once its reader has gone, as `head` does after its lines."""

    unread = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if not (isinstance(error, ConnectionError) or (sys.platform == "win32" and error.errno == errno.EINVAL)):
                raise
            self.unread = True
            return len(data)


def outliving_its_reader(stream: TextIO) -> TextIO:
    """A standard stream whose closed pipe ends no command: files are still written, and the exit status is true."""
    if not isinstance(stream, io.TextIOWrapper) or stream.isatty():
        return stream
    outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
    at_once = stream.line_buffering or stream.write_through
    return io.TextIOWrapper(outlet, stream.encoding, stream.errors, line_buffering=at_once)


def is_unread(stream: TextIO) -> bool:
    """Whether its reader has gone, so that work that is only for printing can stop."""
    outlet = getattr(stream.buffer, "raw", None)
    return isinstance(outlet, _Outlet) and outlet.unread


def fail(message: object, status: int = BAD_INPUT) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


def spelt(flag: str, reader: Callable[[str], float], text: str) -> float:
    """A flag's value, by one of the readers in `config/spelling.py`."""
    try:
        return reader(text)
    except ValueError as error:
        fail(f"--{flag} {error}")


def load(path: Path, **options: Any) -> ConfigFile:
    """The valid file, or every error in it and status 2. `options` are those of `load_config`."""
    from steadyloop.config.load import ConfigError, load_config

    try:
        return load_config(path, **options)
    except ConfigError as error:
        fail(error)
