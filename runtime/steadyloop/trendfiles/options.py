"""What the user says about a file, and the error that asks for more."""

from collections.abc import Callable
from dataclasses import dataclass

#: Told the share of the file that has been read.
Progress = Callable[[float], None]

NO_SETPOINT = "No setpoint was found, so it is taken as constant. If the file has one, give --setpoint."


class Unreadable(ValueError):
    """The file gives no record. The message names the cause, and the flag that settles it where one does."""


class NoLoopColumn(Unreadable):
    """A loop was asked for, and the file does not say whose its rows are."""


@dataclass(frozen=True)
class Options:
    """One field for each flag that says how to read a file; None leaves it to be found out."""

    time: str | None = None
    output: str | None = None
    pv: str | None = None
    period: float | None = None
    start: str | None = None
    end: str | None = None
    loop: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    setpoint: str | None = None
    good: str | None = None
    output_before: float | None = None
