"""What a loop moves: a point on a device, or an inner loop's setpoint. Its values are demands, in the plant's units."""

import math
from abc import ABC, abstractmethod

from steadyloop.config.point import Output as OutputConfig
from steadyloop.terms.signals import Cause


class Output(ABC):
    __slots__ = (
        "cause", "foreign", "high", "home", "label", "low", "max_move", "moved", "point", "ready", "safe", "value",
    )  # fmt: skip

    def __init__(self, label: str, point: OutputConfig, period: float) -> None:
        self.label, self.point = label, point
        self.low, self.high = point.range
        self.safe = None if point.safe == "hold" else float(point.safe)
        self.max_move = math.inf if point.max_rate is None else point.max_rate * period
        #: The output in force, unrounded so that moves smaller than a count add up. None before the first read-back.
        self.value: float | None = None
        #: Whether it is known to be at `value`, and may be written.
        self.ready = False
        #: Whether this scan's read-back changed `value`, and whether that was someone else's doing.
        self.moved = self.foreign = False
        #: Why its path is not open.
        self.cause: Cause | None = None
        #: What `safe: hold` means at a stop or a trip, where that is not the present value.
        self.home: float | None = None

    @property
    def shown(self) -> float | None:
        """What the plant has, if that is known."""
        return self.value

    def move(self, wanted: float) -> None:
        """Go as near to `wanted` as range and rate allow."""
        value = self.value
        if not self.ready or value is None:
            return
        if not -self.max_move <= wanted - value <= self.max_move:
            if math.isnan(wanted):
                raise ArithmeticError("the output is not a number")
            wanted = value + math.copysign(self.max_move, wanted - value)
        self._send(self.low if wanted < self.low else self.high if wanted > self.high else wanted)

    def control(self, wanted: float) -> None:
        """`move`, for the controller: an output may make less of its demands than of an operator's."""
        self.move(wanted)

    def hold(self) -> None:
        """Stay, and write the same value again, which feeds a device's own watchdog."""
        if self.ready and self.value is not None:
            self._send(self.value)

    def force(self, value: float | None) -> None:
        """Go to `value` in one move, whatever the rate. None holds."""
        if value is None:
            self.hold()
        elif self.ready:
            self._send(value)

    def settle(self) -> None:  # noqa: B027 - most outputs make all of each demand
        """Forget what the controller has asked for and the output has not done."""

    def accept_entry(self, value: float) -> bool:
        """Whether an operator can set it now."""
        return self.ready

    @abstractmethod
    def _send(self, value: float) -> None: ...
