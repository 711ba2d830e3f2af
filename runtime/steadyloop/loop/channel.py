"""One output point: what the device holds, and what is about to be written."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from steadyloop.config.point import OnOff, Point
from steadyloop.control.arithmetic import middle
from steadyloop.loop.drive import FORCE, Drive, Manner
from steadyloop.loop.readback import ReadBack, Verdict
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Cause, Kind, cause_at

_WILD = 0.5  # spans outside the range, past which a read-back is garbage and not a valve parked outside it
_NEAR = 1e-4  # of the span
_WATCH = 2.0  # s in which an output that something else has moved is read back in every scan
_GARBAGE = (
    "it reads back far outside its range, so it is left alone; check its type, order and scaling, or set it in manual"
)
_UNREADABLE = "it cannot be read, so nobody knows where it is; set it once in manual"
_HELD = (Kind.HELD, "something else keeps changing it, or holds it; check the PLC, and what else writes there")
_FINDINGS = {
    Verdict.DOUBTED: (Kind.MOVED, "it reads back another value than was written, so it is read again"),
    Verdict.MOVED: (Kind.MOVED, "something else moved it; the loop goes on from there"),
    Verdict.HELD: _HELD,
    Verdict.UNRELEASED: _HELD,
}


class Channel(Drive):
    """Its values are in the units of the point's range. An on/off point with no range is 0 or 1."""

    __slots__ = (
        "_answers", "_check", "_garbage", "_high", "_holds", "_label", "_low", "_reads_back", "_refresh", "_scale",
        "_sent", "_spared", "_unreadable", "_write_failure", "errors", "first", "on_stop", "pending", "point",
        "waiting",
    )  # fmt: skip
    active = False

    def __init__(
        self,
        label: str,
        point: Point | OnOff,
        period: float,
        *,
        ends: tuple[float, float] | None = None,
        reads_back: bool = True,
        refresh: float = 0.0,
        cycle: float = 0.0,
    ) -> None:
        """`ends` are those of its values, if they are not the range's. An on/off point may stand still for `cycle`."""
        super().__init__()
        self._label, self.point, self._reads_back = label, point, reads_back
        self._scale = scale = Scale(point)
        self._low, self._high = ends or scale.range
        self._check = ReadBack(
            (scale.raw(scale.range[0]), scale.raw(scale.range[1])),
            integer=scale.integer,
            watched_reads=3 + math.ceil((_WATCH + 2 * cycle) / period),
        )
        #: The raw value to write in this scan, if any.
        self.pending: float | None = None
        #: A forced value that waits for a sign that the device is listening.
        self.waiting: float | None = None
        #: Where it was left, for a point that cannot be read.
        self.first: float | None = None
        #: Asks its output for the last value.
        self.on_stop: Callable[[bool], bool] = lambda hold: False
        self.errors = 0
        self._sent = math.nan  # the value behind the last write
        self._holds: float | None = None  # the raw value that needs no writing
        self._refresh, self._spared = refresh / period - 1e-6, 0  # scans between two writes of that, and since the last
        self._write_failure: Cause | None = None
        self._answers = self._garbage = self._unreadable = False

    @property
    def forgets(self) -> bool:  # type: ignore[override]
        return self._unreadable

    @property
    def points(self) -> Sequence[Any]:
        return (self,)

    @property
    def arrived(self) -> bool:
        """Whether the device has what was last sent."""
        return self.value == self._sent and self.waiting is None and self._write_failure is None

    # From the loop

    def send(self, value: float, manner: Manner) -> None:
        """A silent device is spared a forced value: a write that it found on waking would be a bump."""
        if manner is not FORCE or (self._answers and (self.value is not None or self._unreadable)):
            self._write(value, forced=manner is FORCE)
        else:
            self.waiting = None if self._garbage or self.value == value else value

    def hold(self) -> None:
        """The same value is written again, which feeds a device's own watchdog. A parked output is left alone."""
        self.waiting = None
        if self.ready and self.value is not None and (self.cause or self.elsewhere is None):
            self._write(self.value)

    def park(self, value: float | None) -> bool:
        self.pending = None
        if value is not None and (self.value is not None or self._unreadable):
            self._write(value, forced=True)
        return False

    def accept_entry(self, value: float) -> bool:
        if self._garbage or (self._unreadable and self.value is None):  # the operator's value is all there is
            self.value, self.cause, self._garbage = value, None, False
            self.ready = self.known = self.moved = True
            self._check.start_from(self._scale.raw(value))
            self._write(value)
        return self.ready or (self._answers and self._write_failure is not None) or not self.errors

    # From the scan

    @property
    def wants_read_back(self) -> bool:
        return not self.ready or self._check.is_wanted

    def read_back(self, raw: float | Fault) -> None:
        forced = None
        if isinstance(raw, Fault):
            if raw.value is None:
                return self._go_on_unread() if raw.answered and not self._reads_back else self.lose(raw)
            forced, raw = raw.cause, raw.value
        found, (low, high) = self._scale.value(raw), self._scale.range
        wild = _WILD * (high - low)
        self._answers, self._garbage = True, raw != 0 and not low - wild <= found <= high + wild
        self.known, self._unreadable = not self._garbage, False
        if self._garbage:
            self.ready, self.cause = False, self._cause(Kind.OUTPUT, _GARBAGE)
        elif self.value is None or forced:
            self._check.start_from(raw)
            self._adopt(raw, held=bool(forced))
            self.ready, self.cause = not forced, self._cause(Kind.HELD, forced) if forced else None
        else:
            self._compare(raw, found)
        return None

    def lose(self, fault: Fault) -> None:
        """The device cannot be asked what it holds."""
        self.errors += 1
        self.ready = self._garbage = False
        self._holds = self._holds if self._reads_back else None
        self.known = self._answers = fault.answered
        self.cause = self._cause(Kind.OUTPUT, fault.cause, fault)

    def written(self, fault: Fault | None) -> None:
        """The outcome of writing `pending`."""
        self._holds, self.pending, self._spared = None if fault else self.pending, None, 0
        if fault is not None:
            self.lose(fault)
            self._check.note_failure()
            self.cause = self._write_failure = self._cause(Kind.OUTPUT, f"the write failed: {fault.cause}", fault)
            return
        self.value = self._sent
        if self.cause is self._write_failure and self.ready:
            self.cause = self.elsewhere = None
        self._write_failure = None

    def raw_for_waiting(self) -> float | None:
        return None if self.waiting is None else self._check.note_write(self._scale.raw(self.waiting), forced=True)

    def written_beside_the_scan(self, value: float) -> None:
        self.value = self._sent = value
        self.waiting, self._holds, self.moved = None, None, True

    def stop(self, *, hold: bool) -> bool:
        """Set `pending` for the last write. True if it must be asked again after that."""
        return self.on_stop(hold)

    def _compare(self, raw: float, found: float) -> None:
        assert self.value is not None
        verdict = self._check.judge(raw) if self._reads_back or not self.ready else Verdict.OURS
        if verdict in (Verdict.MOVED, Verdict.HELD):
            self._adopt(raw, held=verdict is Verdict.HELD)
        elif verdict is Verdict.UNRELEASED:
            self.elsewhere = found
        elif verdict is Verdict.OURS:
            if self._low <= found <= self._high:
                self.elsewhere = None
            if self._write_failure:
                self._find_after_failure(raw, found, self.value)
        self.ready = self._check.is_settled
        self.cause = self._write_failure or (self._cause(*_FINDINGS[verdict]) if verdict in _FINDINGS else None)

    def _find_after_failure(self, raw: float, found: float, value: float) -> None:
        if abs(found - self._sent) < abs(found - value):
            self.value = value = self._sent  # the write arrived, and only its reply was lost
        self._check.start_from(raw)
        if abs(found - (value if self.elsewhere is None else self.elsewhere)) > self._rounding(_NEAR):
            self._adopt(raw, held=False)  # `max_rate` must count from there
            self.foreign = False  # it may be one of our own writes, so an entry still stands

    def _go_on_unread(self) -> None:
        """The point was declared not to read back, and the device refuses to read it."""
        self.value = self.first if self.value is None else self.value
        self._answers = self._unreadable = True
        self.ready = self.known = self.value is not None
        self.cause = self._write_failure if self.ready else self._cause(Kind.OUTPUT, _UNREADABLE)

    def _adopt(self, raw: float, *, held: bool) -> None:
        """Go on from a value that was not written."""
        found, self._holds = self._scale.value(raw), raw
        value = middle(self._low, found, self._high)
        self.moved = self.foreign = self.value is not None
        self.value = value
        self.elsewhere = found if held or abs(found - value) > self._rounding(1e-5) else None

    def _rounding(self, share: float) -> float:
        return max(self._scale.count / 2, share * (self._high - self._low))

    def _write(self, value: float, *, forced: bool = False) -> None:
        self._sent, self.waiting = value, None
        self.pending = self._check.note_write(self._scale.raw(value), forced=forced)
        if self._refresh > 1:
            self._spared += 1
            if self.pending == self._holds and self._spared < self._refresh:
                self.pending, self.value = None, value

    def _cause(self, kind: Kind, why: str, fault: Fault | None = None) -> Cause:
        return cause_at(self._label, kind, why, device=self.point.device if fault and not fault.answered else None)


class Witness(Channel):
    """The output of a loop that only watches. It is read in every scan, and nothing can make it write."""

    __slots__ = ()

    @property
    def wants_read_back(self) -> bool:
        return True

    def send(self, value: float, manner: Manner) -> None:
        pass

    def _write(self, value: float, *, forced: bool = False) -> None:
        pass

    def _compare(self, raw: float, found: float) -> None:
        self.value, self.ready, self.cause = None, True, None
        self._adopt(raw, held=True)


#: Makes the channels of one output, from a label and a point.
Channels = Callable[..., Channel]
