"""The two kinds of part that an output is made of. Stages shape a demand, and a drive takes it to the plant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from steadyloop.terms.signals import Cause


class Manner(Enum):
    """How a demand goes out."""

    CONTROL = auto()  # through every stage
    MOVE = auto()  # an operator's or a test's: exactly, but no faster than `max_rate`
    FORCE = auto()  # `safe` or the track value: at once


CONTROL, MOVE, FORCE = Manner


class Stage(ABC):
    __slots__ = ()

    #: Whether the values after it are in another scale, which nobody is shown.
    converts = False

    @abstractmethod
    def forward(self, demand: float, manner: Manner) -> float:
        """What the next stage is asked for."""

    @abstractmethod
    def back(self, applied: float, afresh: bool) -> float:
        """From what the next stage has, what this one has. With `afresh`, no earlier demand is still due."""


class Drive(ABC):
    """The end of the stages: a point on a device, a relay's pulses, or another loop."""

    __slots__ = ("cause", "elsewhere", "foreign", "known", "moved", "ready", "value")

    #: Whether it needs `begin` and `finish`. A plain point does not, and a scan saves the calls.
    active = True
    #: Whether `value` cannot be read from the plant at a start, so that a stop must store it.
    forgets = False

    def __init__(self) -> None:
        #: The value in force, unrounded so that moves smaller than a count add up. None until it is known.
        self.value: float | None = None
        #: Where the plant is, while that is not `value`.
        self.elsewhere: float | None = None
        #: Whether those two can be shown, and whether a demand can go out.
        self.known = self.ready = False
        #: Whether `value` has changed with no demand since the last scan, and whether that was someone else's doing.
        self.moved = self.foreign = False
        #: Why its path is not open.
        self.cause: Cause | None = None

    @property
    def points(self) -> Sequence[Any]:
        """The `Channel`s that it writes, and the inputs that it reads."""
        return ()

    def begin(self, missed: int) -> None:  # noqa: B027
        """After a scan's reads. `missed` counts the scans skipped since the last."""

    @abstractmethod
    def send(self, value: float, manner: Manner) -> None:
        """It is `ready`, unless the value is forced."""

    @abstractmethod
    def hold(self) -> None:
        """Stay where it is."""

    def finish(self, time: float) -> None:  # noqa: B027
        """After a scan's writes. `time` is the wall clock's."""

    def park(self, value: float | None) -> None:  # noqa: B027
        """Prepare the last writes. None leaves the plant as it is, where that is safe."""

    def accept_entry(self, value: float) -> bool:
        """Whether an operator can set it now."""
        return self.ready

    def memory(self) -> dict[str, Any]:
        """What it must know after a restart. It is stored at each change, so it must change seldom."""
        return {}

    def details(self) -> dict[str, Any]:
        """Its part of `Sample.details`."""
        return {}
