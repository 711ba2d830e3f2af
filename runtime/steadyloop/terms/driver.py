"""The driver protocol: how the scan reads and writes a device."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True, slots=True)
class Fault:
    """Why a point was not read or written, in words for an operator.

    A cause says what to check. The scan logs it when it changes, so keep counters and clock times out of it.
    """

    cause: str
    #: Whether the device itself said so, as with an exception reply or a Bad status. Then it is known to be alive.
    answered: bool = False
    #: What a point holds while someone forces it. That is no measurement, but it shows where an output is.
    value: float | None = None


Reader = Callable[[], Awaitable[Sequence[float | Fault]]]
Writer = Callable[[Sequence[float | None]], Awaitable[Sequence[Fault | None]]]


class Driver(Protocol):
    """One device, in its own raw units: the scan does the scaling.

    Readers and writers are made once and called every period, possibly while another of the same device is waiting.
    They connect when they need to, never block the event loop, give up after the device's time-out, and answer trouble
    with a `Fault`. A lost connection must cost at least one `Fault`: that tells the scan to read its outputs back.
    A write that was given up on must never be sent later.
    """

    def reader(self, locations: Sequence[Any]) -> Reader:
        """A call that gives a fresh value or a fault for each location, in order."""

    def writer(self, locations: Sequence[Any]) -> Writer:
        """A call that takes a value for each location, or None to skip it, and gives a fault or None for each."""

    async def close(self) -> None:
        """Let go of the connection."""
