"""One output in manual: the operator's value, and what happens when the output is found somewhere else.

It goes back, gently, only from where the loop itself has put it. From anywhere else, it stays and raises an alarm.
"""

from collections.abc import Mapping
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.control.arithmetic import middle, towards
from steadyloop.loop.output import Output
from steadyloop.terms.signals import Cause, Kind, cause_at

Reach = tuple[float, float]

# Shares of an output's span.
_GLIDE_PER_SECOND = 0.05
_GLIDE_PER_SCAN = 0.005
_SAME = 0.01  # a device may round what it is given


class Manual:
    __slots__ = ("_displaced", "_entered", "_glide", "_left", "_output", "_same", "_start", "value")

    def __init__(self, config: LoopConfig, output: Output, value: float | None, memory: Mapping[str, Any]) -> None:
        self._output, span = output, output.point.span
        self._same = max(_SAME * span, output.point.count)
        self._glide = span * min(_GLIDE_PER_SECOND * config.period, _GLIDE_PER_SCAN)
        if output.point.motor:  # it glides by itself, and slower would take many pulses
            self._glide = span
        elif rate := config.tuning and output.point is config.output and config.tuning.limits.output_rate:
            self._glide = min(self._glide, rate * config.period)
        self._left: Reach | None = None  # before this start, until the output has been found
        self.keep(value)
        if value is not None:  # with no word of where it was left, only `safe` can have been the loop's doing
            stopped_at = value if output.safe is None else output.safe
            self._left = memory.get("left", (stopped_at, stopped_at)) if output.channels else output.point.range

    @property
    def cause(self) -> Cause | None:
        """While the output has a fault of its own, that says more."""
        if not self._displaced or self._output.drive.cause:
            return None
        where = "where it was left" if self.value is None else f"at {self.value:g}, where the operator left it"
        why = f"it is not {where}; something else has moved it. Check the plant, and enter the output again"
        return cause_at(self._output.label, Kind.DISPLACED, why, lasting=True)

    def reach(self, *, stopped: bool) -> Reach | None:
        """Where the loop may have put the output, if it ends now."""
        position = self._output.position
        if self.value is None or self._left or position is None:
            return None if self.value is None else self._left
        if self._displaced:
            return self.value, self.value
        if stopped:  # a motor is still on its way
            there = position if self._output.shown is None else self._output.shown
            return min(position, there), max(position, there)
        if self._start is None or position == self.value:
            return self.value, self.value
        return min(self._start, self.value), max(self._start, self.value)

    def keep(self, value: float | None) -> None:
        """Stay at `value`, or with None wherever the output is."""
        self.value = value
        self._left = None
        self._start: float | None = None  # of a move that is under way
        self._entered = self._displaced = False

    def enter(self, value: float) -> None:
        """An operator's own entry goes out at once, as far as `max_rate` allows."""
        self.keep(value)
        self._entered, self._start = True, self._output.position

    def go_back(self, value: float) -> None:
        """Glide to `value` from wherever the output is."""
        low, high = self._output.point.range
        self.keep(middle(low, value, high))
        self._left = low, high

    def take_over(self, previous: "Manual") -> None:
        """Go on from the same output before an edit."""
        if self.value == previous.value:
            self._left, self._entered, self._displaced = (
                previous.reach(stopped=False),
                previous._entered,
                previous._displaced,
            )

    def demand(self) -> float | None:
        output, value = self._output, self.value
        if output.position is None:
            return None
        away = value is None or abs(output.position - value) > self._same
        if self._left:
            low, high = self._left
            self._displaced = away and not low - self._same <= output.position <= high + self._same
            self._left, self._start = None, output.position
        self._displaced = away and (self._displaced or (output.drive.foreign and bool(output.channels)))
        if value is None or self._displaced:
            return None
        if output.position == value:
            self._start = None
        return value if self._entered else towards(output.position, value, self._glide)
