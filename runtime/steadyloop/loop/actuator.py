"""An output on a device: what the device holds, and what is about to be written."""

import math

from steadyloop.config.point import Output as OutputConfig
from steadyloop.control.ip import middle
from steadyloop.loop.output import Output
from steadyloop.loop.readback import ReadBack, Verdict
from steadyloop.loop.scale import Curve, Scale
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Cause, Kind, cause_at

_WILD = 0.5  # spans outside the range, past which a read-back is garbage and not a valve parked outside it
_NEAR = 1e-4  # of the span
_WATCH = 2.0  # s in which an output that something else has moved is read back in every scan
_GARBAGE = (
    "it reads back far outside its range, so it is left alone; check its type, order and scaling, or set it in manual"
)
_HELD = (Kind.HELD, "something else keeps changing it, or holds it; check the PLC, and what else writes there")
_FINDINGS = {
    Verdict.DOUBTED: (Kind.MOVED, "it reads back another value than was written, so it is read again"),
    Verdict.MOVED: (Kind.MOVED, "something else moved it; the loop goes on from there"),
    Verdict.HELD: _HELD,
    Verdict.UNRELEASED: _HELD,
}


class Actuator(Output):
    __slots__ = (
        "_answers", "_auxiliary", "_check", "_curve", "_elsewhere", "_garbage", "_scale", "_sent", "_write_failure",
        "errors", "pending", "waiting",
    )  # fmt: skip

    def __init__(self, label: str, point: OutputConfig, period: float, *, auxiliary: bool = False) -> None:
        super().__init__(label, point, period)
        self._auxiliary = auxiliary
        self._scale = Scale(point)
        self._curve = Curve(point.curve) if point.curve else None
        self._check = ReadBack(
            (self._scale.raw(self.low), self._scale.raw(self.high)),
            integer=bool(point.count or point.pulse),
            watched_reads=3 + math.ceil((_WATCH + (2 * point.pulse.cycle if point.pulse else 0)) / period),
        )
        #: The raw value to write in this scan, if any.
        self.pending: float | None = None
        #: A forced value that waits for a sign that the device is listening.
        self.waiting: float | None = None
        self.errors = 0
        self._sent = math.nan  # the demand behind the last write
        self._elsewhere: float | None = None  # where the device is, while that is not `value`
        self._write_failure: Cause | None = None
        self._answers = self._garbage = False

    @property
    def shown(self) -> float | None:
        if not self._answers or self._garbage:
            return None
        return self.value if self._elsewhere is None else self._elsewhere

    @property
    def wants_read_back(self) -> bool:
        return not self.ready or self._check.is_wanted

    def read_back(self, raw: float | Fault) -> None:
        forced = None
        if isinstance(raw, Fault):
            if raw.value is None:
                return self.lose(raw)
            forced, raw = raw.cause, raw.value
        position, wild = self._scale.value(raw), _WILD * (self.high - self.low)
        self._answers, self._garbage = True, raw != 0 and not self.low - wild <= position <= self.high + wild
        if self._garbage:
            self.ready, self.cause = False, self._cause(Kind.OUTPUT, _GARBAGE)
            return None
        found = self._curve.back(position) if self._curve else position
        if self.value is None or forced:
            self._check.start_from(raw)
            self._adopt(found, held=bool(forced))
            self.ready, self.cause = not forced, self._cause(Kind.HELD, forced) if forced else None
            return None
        verdict = self._check.judge(raw) if self.point.read_back or not self.ready else Verdict.OURS
        if verdict in (Verdict.MOVED, Verdict.HELD):
            self._adopt(found, held=verdict is Verdict.HELD)
        elif verdict is Verdict.UNRELEASED:
            self._elsewhere = found
        elif verdict is Verdict.OURS:
            self._confirm(found)
            if self._write_failure:
                self._check.start_from(raw)
                if abs(found - (self.shown or 0.0)) > _NEAR * self.point.span:  # `max_rate` must count from there
                    self._adopt(found, held=False)
                    self.foreign = False  # it may be one of our own writes, so an entry still stands
        self.ready = self._check.is_settled
        self.cause = self._write_failure or (self._cause(*_FINDINGS[verdict]) if verdict in _FINDINGS else None)
        return None

    def lose(self, fault: Fault) -> None:
        """The device cannot be asked what it holds."""
        self.errors += 1
        self.ready, self._garbage, self._answers = False, False, fault.answered
        self.cause = self._cause(Kind.OUTPUT, fault.cause, fault)

    def written(self, fault: Fault | None) -> None:
        """The outcome of writing `pending`."""
        self.pending = None
        if fault is not None:
            self.lose(fault)
            self.cause = self._write_failure = self._cause(Kind.OUTPUT, f"the write failed: {fault.cause}", fault)
            return
        self.value = self._sent
        if self.cause is self._write_failure and self.ready:
            self.cause = self._elsewhere = None
        self._write_failure = None

    def hold(self) -> None:
        self.waiting = None
        if self.cause or self._elsewhere is None:  # one that is parked outside its range is left alone
            super().hold()

    def force(self, value: float | None, *, unheard: bool = False) -> None:
        """A silent device is spared unless `unheard`: a write that it found on waking would be a bump."""
        if value is None:
            self.hold()
        elif self.value is not None and (self._answers or unheard):
            self._send(value, forced=True)
        else:
            self.waiting = None if self._garbage or self.value == value else value

    def stop(self, *, hold: bool) -> None:
        """The last write. With `hold`, only a bump test's step is taken back."""
        self.pending = None
        if (value := self.home if hold or self.safe is None else self.safe) is not None:
            self.force(value, unheard=True)

    def raw_for_waiting(self) -> float | None:
        if self.waiting is None:
            return None
        return self._check.note_write(self._raw(self.waiting, forced=True), forced=True)

    def written_beside_the_scan(self, value: float) -> None:
        self.value, self.waiting = value, None

    def accept_entry(self, value: float) -> bool:
        if self._garbage:  # the operator's value replaces it
            self.value, self.ready, self._garbage, self.cause = value, True, False, None
            self._check.start_from(self._scale.raw(self._position(value)))
            self._send(value)
        return self.ready or self._answers or not self.errors  # or else the loop is just starting

    def _adopt(self, found: float, *, held: bool) -> None:
        """Go on from a value that was not written."""
        value = middle(self.low, found, self.high)
        self.moved = self.foreign = self.value is not None
        self.value = value
        parked = abs(found - value) > max(self.point.count, 1e-5 * self.point.span)
        self._elsewhere = found if held or parked else None

    def _confirm(self, found: float) -> None:
        assert self.value is not None
        if self._write_failure and abs(found - self._sent) < abs(found - self.value):
            self.value = self._sent  # the write arrived, and only its reply was lost
        if self.low <= found <= self.high:
            self._elsewhere = None

    def _send(self, value: float, *, forced: bool = False) -> None:
        self._sent, self.waiting = value, None
        self.pending = self._check.note_write(self._raw(value, forced=forced), forced=forced)

    def _raw(self, value: float, *, forced: bool) -> float:
        return self._scale.raw(self._curve.forward(value) if self._curve else value)

    def _position(self, value: float) -> float:
        return self._curve.forward(value) if self._curve else value

    def _cause(self, kind: Kind, why: str, fault: Fault | None = None) -> Cause | None:
        """The loop goes on without an auxiliary, so that has a kind of its own."""
        silent = self.point.device if fault and not fault.answered else None
        if self._auxiliary:
            return None if kind is Kind.MOVED else cause_at(self.label, Kind.AUXILIARY, why, device=silent)
        return cause_at(self.label, kind, why, device=silent)
