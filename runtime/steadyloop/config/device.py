"""What a driver adds to the file: the keys of its devices, and the keys that locate a point on one."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from steadyloop.config.values import PositiveSeconds, Section
from steadyloop.terms.driver import Driver, Fault


class Location(Section):
    """The keys of a point that say where it is on its device."""

    def cells(self) -> Sequence[Hashable]:
        """The storage that the point takes up. Two outputs may not share any."""
        return (self,)

    def raw_limits(self) -> tuple[float, float] | None:
        """The least and the greatest raw value that fits, or None if any does."""
        return None

    def is_integer(self) -> bool:
        """Whether raw values are whole counts."""
        return False

    def is_on_off(self) -> bool | None:
        """Whether the point is one bit, which reads and is written as 0 or 1. None if only the device knows."""
        return None

    def as_number(self) -> "Location":
        """The same place where the file needs a number, for a driver that would otherwise read a bit as 0 or 1."""
        return self

    def why_read_only(self) -> str | None:
        """Why the point cannot be an output, and what would be right; None if it can."""
        return None


@dataclass(frozen=True)
class Signal:
    """A point of a simulated plant, in raw units. A server calls it when a request comes.

    `read` gives a `Fault` for a failed point, to be served as the protocol's own error, and None while the device is to
    stay silent.
    """

    location: Any
    read: Callable[[], float | Fault | None]
    write: Callable[[float], None] | None = None
    on_off: bool = False  # whether the file uses it as an on/off point


class DeviceConfig(Section):
    """The keys of one device. A `steadyloop.drivers` entry point names a subclass.

    Importing a subclass must be quick, so import the protocol's library inside `open`.
    """

    #: The keys that locate a point on this kind of device.
    location: ClassVar[type[Location]]

    driver: str
    """The driver's name."""
    timeout: PositiveSeconds = 0.5
    """How long to wait for a reply."""

    @abstractmethod
    def open(self, shared: dict[Hashable, Any]) -> Driver:
        """A driver, not yet connected. All devices of a run get the same `shared`, to keep a common bus in."""

    def identity(self) -> Hashable:
        """Equal for two entries of the file that are the same piece of equipment."""
        return id(self)

    async def diagnose(self, driver: Driver, location: Any, plausible: Callable[[float], bool]) -> str | None:
        """For `check --connect`: what to try for a point that failed or looks wrong. May read, and never writes."""
        return None

    @classmethod
    def serve(
        cls, devices: Mapping[str, tuple[Self, Sequence[Signal]]], *, free_ports: bool
    ) -> AbstractAsyncContextManager[Mapping[str, Self]]:
        """Serve these simulated devices on loopback, and give for each a configuration that reaches it.

        Without `free_ports`, use the ports of the file. Raises OSError with a message for the user.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Where the device is, for messages."""
        return self.driver
