"""The two kinds of part that an output is made of. Stages shape a demand, and a drive takes it to the plant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from math import inf
from typing import Any, Protocol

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


class Control(Protocol):
    """What a drive may ask of its loop's regulator, in a scan in which that has a demand."""

    #: 1 or −1 while the guard or another loop insists that the output goes up or down.
    urge: int
    #: The least and the most that the output's `limits` and other loops allow.
    bounds: tuple[float, float]

    def need(self, band: float) -> float:
        """How far the PV is from its setpoint, in bands. It is positive where that calls for more output."""

    def headroom(self, side: int) -> float:
        """About how far the output could go up (1) or down (−1) before the PV is at its setpoint."""

    @property
    def jitter(self) -> float:
        """How far noise alone may move the demand."""


class Drive(ABC):
    """The end of the stages: a point on a device, a relay, pumps, a motor, or another loop."""

    __slots__ = ("cause", "control", "elsewhere", "foreign", "known", "moved", "ready", "value")

    #: Whether it needs `begin` and `finish`. A plain point does not, and a scan saves the calls.
    active = True
    #: Whether `value` cannot be read from the plant at a start, so that a stop must store it.
    forgets = False
    #: Where it is `elsewhere` by design: how far it lets a tank swing for that.
    swing = 0.0
    #: Whether `value` was not the controller's own doing in this scan, though it may be in the next.
    stands_in = False
    #: The most that it can give now.
    most = inf
    #: Its own parts that may have a cause, while the path stays open.
    parts: Sequence[Any] = ()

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
        #: Set before each `send` of an `active` primary output.
        self.control: Control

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

    def take_over(self, previous: "Drive") -> None:  # noqa: B027
        """After an edit of the output's keys, learn from the drive before what the plant cannot tell."""

    def settle(self) -> None:  # noqa: B027
        """Control has ended. Make `value` what keeps the plant as it is."""

    def nearest(self, value: float) -> float:
        """What it can really give for this value."""
        return value

    def park(self, value: float | None) -> bool:
        """Prepare the last writes. None leaves the plant as it is, where that is safe. True if more must follow."""
        return False

    def accept_entry(self, value: float) -> bool:
        """Whether an operator can set it now. Before the first scan, nothing speaks against that."""
        return self.ready or self.cause is None

    def memory(self) -> dict[str, Any]:
        """What it must know after a restart. It is stored at each change, so it must change seldom."""
        return {}

    def details(self) -> dict[str, Any]:
        """Its part of `Sample.details`."""
        return {}


class Absent(Drive):
    """In a loop that only measures."""

    def send(self, value: float, manner: Manner) -> None:
        pass

    def hold(self) -> None:
        pass
