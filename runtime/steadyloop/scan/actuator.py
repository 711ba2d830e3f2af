"""An output of a loop: what the plant has now, and what is about to be written."""

import math

from steadyloop.config.point import Output
from steadyloop.scan.driver import Fault
from steadyloop.scan.scale import Scale

# A read-back within this share of the span of what was written is the same value. After a fault it must match closely.
# In the routine check of a slow loop, a device may round what it was given.
_SAME_AFTER_FAULT = 1e-5
_SAME_IN_ROUTINE = 0.01
_WILD = 10  # spans outside the range, past which a read-back is garbage and not a valve parked outside it


def towards(value: float, target: float, most: float) -> float:
    """`target`, or as near to it as a move of `most` from `value` comes."""
    return value + most if target - value > most else value - most if value - target > most else target


class Actuator:
    def __init__(self, label: str, point: Output, period: float) -> None:
        self.point = point
        self.label = label
        self.low, self.high = point.range
        self.safe = None if point.safe == "hold" else float(point.safe)
        self._scale = Scale(point)
        self.max_move = float("inf") if point.max_rate is None else point.max_rate * period
        #: The output in force, unrounded so that moves smaller than a count add up. None before the first read-back.
        self.value: float | None = None
        #: Whether the device is known to hold `value`. If not, it is read back before it is written.
        self.ready = False
        #: Whether this scan's read-back found a value that is not ours, as the first one does.
        self.moved = False
        #: Whether the device holds something that cannot be an output, such as NaN.
        self.holds_garbage = False
        self.fault: str | None = f"{label}: not read back yet"
        self.errors = 0
        #: The raw value to write in this scan, if any.
        self.pending: float | None = None
        self._demand = 0.0
        self._write_fault: str | None = None
        self._answers = False

    @property
    def known(self) -> float | None:
        """What the plant has, if that is known: a write that the device refused has changed nothing."""
        return self.value if self.ready or (self._write_fault and self._answers) else None

    def read_back(self, raw: float | Fault) -> None:
        if isinstance(raw, Fault):
            self.lose(raw)
            return
        value, span = self._scale.value(raw), self.high - self.low
        self._answers = True
        self.holds_garbage = raw != 0 and not self.low - _WILD * span <= value <= self.high + _WILD * span
        if self.holds_garbage:
            self.ready = False
            self.fault = (
                f"{self.label}: it reads back far outside its range, so it is left alone; "
                "check its type, order and scaling, or set it in manual"
            )
            return
        value = min(max(value, self.low), self.high)
        same = max(self._scale.count, span * (_SAME_IN_ROUTINE if self.ready else _SAME_AFTER_FAULT))
        if self.value is None or abs(value - self.value) > same:
            self.value, self.moved = value, True
        self.ready, self.fault = True, self._write_fault

    def lose(self, fault: Fault) -> None:
        """The device cannot be asked what it holds."""
        self.errors += 1
        self.ready, self.holds_garbage, self._answers, self._write_fault = False, False, fault.answered, None
        self.fault = f"{self.label}: {fault.cause}"

    def overrule(self, value: float) -> None:
        """Go on from an operator's value, where the device holds garbage."""
        self.value, self.ready, self.holds_garbage, self.fault = value, True, False, None
        self.demand(value)

    def demand(self, wanted: float) -> None:
        """Write as near to `wanted` as range and rate allow, if the present value is known."""
        value = self.value
        if not self.ready or value is None:
            return
        if not math.isfinite(wanted):
            raise ArithmeticError("the output is not a finite number")
        wanted = towards(value, wanted, self.max_move)
        self._queue(self.low if wanted < self.low else self.high if wanted > self.high else wanted)

    def hold(self) -> None:
        """Write the same value again, which keeps a device's own watchdog fed."""
        if self.ready and self.value is not None:
            self._queue(self.value)

    def go_safe(self, *, stopping: bool = False) -> None:
        """Write `safe`, in one move whatever `max_rate`.

        A silent device is spared, as a write that it found on waking would be a bump just when control could resume.
        """
        if self.safe is None:
            if not stopping:
                self.hold()
        elif self.value is not None and (self.ready or self._answers or stopping):
            self._queue(self.safe)

    def written(self, fault: Fault | None) -> None:
        """The outcome of writing `pending`."""
        self.pending = None
        if fault is None:
            self.value, self._write_fault = self._demand, None
            if self.ready:
                self.fault = None
        else:
            self.lose(fault)
            self.fault = self._write_fault = f"{self.label}: the write failed: {fault.cause}"

    def _queue(self, value: float) -> None:
        self._demand = value
        self.pending = self._scale.raw(value)
