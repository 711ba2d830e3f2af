"""`motor`: a valve that is moved by pulses on two contacts. Its position is worked out from their times."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.arithmetic import filter_share, middle
from steadyloop.loop.channel import Channels
from steadyloop.loop.drive import FORCE, MOVE, Drive, Manner
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.terms.signals import Cause, Kind, cause_at

_SLOWEST, _FASTEST = 0.7, 1.3  # the true speed, over the one that `travel_time` gives
# Shares of the travel.
_APART = 0.12  # a position signal that stays this far behind does not follow
_FAR = 0.05  # a move at rest that something else has made; the reach of a position signal; a move worth storing


class Motor(Drive):
    """Its value is the position to go to. At an end, it drives on until the valve must be there, which corrects it."""

    swing = math.inf

    def __init__(
        self,
        channel: Channels,
        label: str,
        point: OutputConfig,
        period: float,
        first: float | None,
        memory: Mapping[str, Any],
    ) -> None:
        motor = point.motor
        assert motor
        super().__init__()
        self._contacts = {1: channel(f"{label} raise", motor.raise_), -1: channel(f"{label} lower", motor.lower)}
        for contact in self._contacts.values():
            contact.first = 0.0
        self._signal = _Position(f"{label} position", motor.position, Kind.POSITION) if motor.position else None
        self.parts, self.forgets = [self._signal] if self._signal else [], not self._signal
        self._ends, self._span = point.range, point.span
        self._move, self._step = point.span * period / motor.travel_time, point.span * motor.least_move(period)
        self._least = round(self._step / self._move)  # scans
        self._calm = motor.travel_time / 5 / period  # scans, in which a position signal catches up
        self._shares = [filter_share(max(motor.travel_time / part, 2 * period), period) for part in (20, 5)]
        self._stored: float = memory.get("at", sum(point.range) / 2) if first is None else first
        self._position = middle(self._ends[0], self._stored, self._ends[1])
        self._reach = point.range  # the least and the most that the true position can be
        self._way, self._since = 0, math.inf  # in which it moves, and the scans for which it has
        self._forced = False

    @property
    def points(self) -> Sequence[Any]:
        return [*self._contacts.values(), *self.parts]

    def begin(self, missed: int) -> None:
        contacts, way = self._contacts.values(), self._way
        self._look()
        if self.value is None:
            if self.known:
                self._start()
            return
        # What was written has acted since the last scan, and what something else has written acts from now on.
        self._since += missed + 1
        self._advance(way * self._move * (missed + 1))
        pushed = self._signal is not None and self._heed(self._signal)
        if pushed or any(each.foreign or (each.cause and each.cause.kind is Kind.HELD) for each in contacts):
            self.moved = self.foreign = True
            self.settle()

    def send(self, value: float, manner: Manner) -> None:
        self.value, self._forced = value if self.value is not None else None, manner is FORCE
        self.hold()

    def hold(self) -> None:
        """It goes on to where it was sent. A contact comes on only while the other is known to be off."""
        way = self._wanted(self.value) if self.ready and self.value is not None and not self.cause else 0
        for side, contact in self._contacts.items():
            on = side == way and not self._contacts[-side].value
            contact.send(float(on), MOVE if contact.ready else FORCE)

    def finish(self, time: float) -> None:
        self._look()
        for contact in self._contacts.values():
            contact.moved = contact.foreign = False
        if not self._way and abs(self._position - self._stored) > _FAR * self._span:
            self._stored = self._position

    def settle(self) -> None:
        self.value, self._forced = None if self.value is None else self._position, False

    def park(self, value: float | None) -> bool:
        """The contact towards `safe` is left on, and the valve's own limit switch ends that move."""
        way = 1 if value == self._ends[1] else -1 if value == self._ends[0] else 0
        blocked = way != 0 and self._contacts[-way].value != 0
        for side, contact in self._contacts.items():
            contact.park(float(side == way and not blocked))
        if self.value is not None:
            self.value = self._stored = self._ends[way > 0] if way else self._position
        return blocked and self._contacts[-way].value is not None

    def memory(self) -> dict[str, Any]:
        return {"at": self._stored} if self.forgets else {}

    def _start(self) -> None:
        if self._signal and self._signal.value is not None:
            self._position = middle(self._ends[0], self._signal.value, self._ends[1])
        elif self._way:  # a contact was left on
            self._position = self._ends[self._way > 0]
        self.value = self._position

    def _wanted(self, target: float) -> int:
        way, gap = self._way, target - self._position
        if target in self._ends:
            side = 1 if target == self._ends[1] else -1
            gap = side * (self._span if self._forced else self._step * (self._reach[side < 0] != target))
        if self._since < self._least and not self._forced:
            return way
        if way:
            return way if way * gap > self._move / 2 else 0
        return 0 if abs(gap) < self._step * (1 - 1e-9) else 1 if gap > 0 else -1

    def _advance(self, move: float) -> None:
        low, high = self._ends
        less, more = sorted((_SLOWEST * move, _FASTEST * move))
        self._position = middle(low, self._position + move, high)
        self._reach = middle(low, self._reach[0] + less, high), middle(low, self._reach[1] + more, high)

    def _heed(self, signal: "_Position") -> bool:
        """The estimate has no noise and no lag, so it is only drawn to the signal. True if that moved by itself."""
        signal.behind = False
        if signal.value is None:
            return False
        (low, high), near, far = self._ends, _FAR * self._span, _APART * self._span
        found = middle(low, signal.value, high)
        apart = self._position - found
        pushed = not self._way and self._since > self._calm and abs(apart) > near
        signal.behind = abs(apart) >= far and not pushed
        self._position = found + (0.0 if pushed else middle(-far, apart * (1 - self._shares[abs(self._way)]), far))
        least, most = max(found - near, low), min(found + near, high)
        self._reach = middle(least, self._reach[0], most), middle(least, self._reach[1], most)
        return pushed

    def _look(self) -> None:
        up, down = self._contacts.values()
        self.ready, self.cause = up.ready and down.ready, up.cause or down.cause
        self.known = up.known and down.known and None not in (up.value, down.value)
        if (way := round((up.value or 0.0) - (down.value or 0.0))) != self._way:
            self._way, self._since = way, 0
        signal = self._signal
        self.elsewhere = signal.value if signal and signal.behind else self._position


class _Position(Sensor):
    """A position signal, which is also at fault while the valve does not follow the pulses."""

    behind = False

    def take(self, raw: Any) -> None:
        super().take(raw)
        if self.behind and not self.cause:
            self.cause: Cause | None = cause_at(self.label, Kind.POSITION, "the valve does not follow; check its motor")
