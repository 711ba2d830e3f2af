"""An output of a loop: what the plant has now, and what is about to be written."""

import math

from steadyloop.config.point import Output
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault

# A read-back within this share of the span of what was written is the same value. After a fault it must match closely.
# In the routine check of a slow loop, a device may round what it was given.
_SAME_AFTER_FAULT = 1e-5
_SAME_IN_ROUTINE = 0.01
_COARSEST = 0.05  # the most that rounding to whole numbers is believed to change
_WILD = 0.5  # spans outside the range, past which a read-back is garbage and not a valve parked outside it
_CONTESTED = 3  # routine read-backs in a row that were not ours


def towards(value: float, target: float, most: float) -> float:
    """`target`, or as near to it as a move of `most` from `value` comes."""
    return value + most if target - value > most else value - most if value - target > most else target


class Actuator:
    def __init__(self, label: str, point: Output, period: float) -> None:
        self.point = point
        self.label = label
        self.low, self.high = point.range
        self.safe = None if point.safe == "hold" else float(point.safe)
        self.scale = Scale(point)
        self.max_move = float("inf") if point.max_rate is None else point.max_rate * period
        #: The output in force, unrounded so that moves smaller than a count add up. None before the first read-back.
        self.value: float | None = None
        #: Whether the device is known to hold `value`. If not, it is read back before it is written.
        self.ready = False
        #: Whether this scan's read-back changed `value`, and whether to something that we never wrote.
        self.moved = self.foreign = False
        #: Whether the device holds something that cannot be an output, such as NaN.
        self.holds_garbage = False
        #: Whether `safe` is due, and waits for a sign that the device is listening.
        self.wants_safe = False
        #: What `safe: hold` means at a stop, where that is not the present value.
        self.home: float | None = None
        self.fault: str | None = f"{label}: not read back yet"
        self.errors = 0
        #: The raw value to write in this scan, if any.
        self.pending: float | None = None
        self._demand = self._before = math.nan  # the last value sent, and the one in force before it
        self._outside: float | None = None  # where the device is, while that is outside the range
        self._write_fault: str | None = None
        # A driver may learn only from the device that it holds whole numbers, and round for it.
        half_count = abs(self.scale.value(0.5) - self.scale.value(0))
        self._rounding = half_count if half_count <= _COARSEST * (self.high - self.low) else 0.0
        self._answers = False
        self._overridden = 0

    @property
    def known(self) -> float | None:
        """What the plant has, if that is known: a write that the device refused has changed nothing."""
        if not (self.ready or (self._write_fault and self._answers)):
            return None
        return self.value if self._outside is None else self._outside

    def read_back(self, raw: float | Fault) -> None:
        if isinstance(raw, Fault):
            self.lose(raw)
            return
        found, span, routine = self.scale.value(raw), self.high - self.low, self.ready
        self._answers = True
        self.holds_garbage = raw != 0 and not self.low - _WILD * span <= found <= self.high + _WILD * span
        if self.holds_garbage:
            self.ready = False
            self.fault = (
                f"{self.label}: it reads back far outside its range, so it is left alone; "
                "check its type, order and scaling, or set it in manual"
            )
            return
        same = max(self.scale.count, span * (_SAME_IN_ROUTINE if routine else _SAME_AFTER_FAULT))

        def is_ours(value: float) -> bool:
            return abs(found - value) <= (max(same, self._rounding) if routine and raw % 1 == 0 else same)

        # A gateway's cache, or a PLC that mirrors its command, may be one write behind.
        if self.value is not None and (is_ours(self.value) or (routine and is_ours(self._before))):
            self._overridden, self._outside = 0, None
        elif not routine and is_ours(self._demand):  # the write arrived, and only its reply was lost
            self.value, self.moved = self._demand, True
        elif found != self._outside:
            self.foreign = self.value is not None
            self._overridden += routine
            self.value, self.moved = min(max(found, self.low), self.high), True
            self._outside = found if abs(found - self.value) > same else None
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
        """Write the same value again, which feeds a device's own watchdog. One outside the range is left alone."""
        self.wants_safe = False
        if self.ready and self.value is not None and self._outside is None:
            self._queue(self.value)

    def go_safe(self, *, stopping: bool = False) -> None:
        """Write `safe`, in one move whatever `max_rate`.

        A silent device is spared, as a write that it found on waking would be a bump just when control could resume.
        """
        safe = self.home if stopping and self.safe is None else self.safe
        if safe is None:
            if not stopping:
                self.hold()
        elif self.value is not None and (self.ready or self._answers or stopping):
            self._queue(safe)
        else:
            self.wants_safe = self.value != safe and not self.holds_garbage

    def made_safe(self) -> None:
        """`safe` was written beside the scan."""
        self.value, self.wants_safe = self.safe, False

    def written(self, fault: Fault | None) -> None:
        """The outcome of writing `pending`."""
        self.pending = None
        if fault is not None:
            self.lose(fault)
            self.fault = self._write_fault = f"{self.label}: the write failed: {fault.cause}"
            return
        if self.value is not None:
            self._before = self.value
        self.value, self._write_fault, self._outside = self._demand, None, None
        if self._overridden >= _CONTESTED:
            self.fault = f"{self.label}: something else keeps changing it; check what else writes there"
        elif self.ready:
            self.fault = None

    def _queue(self, value: float) -> None:
        self._demand, self.wants_safe = value, False
        self.pending = self.scale.raw(value)
