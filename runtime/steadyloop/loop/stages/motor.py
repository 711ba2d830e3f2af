"""`motor`: a valve that is moved by pulses on two contacts. Its position is worked out from their times."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.arithmetic import middle
from steadyloop.loop.channel import Channels
from steadyloop.loop.drive import FORCE, MOVE, Drive, Manner
from steadyloop.loop.stages.position import Position
from steadyloop.terms.signals import Kind

_SLOWEST, _FASTEST = 0.7, 1.3  # the true speed, over the one that `travel_time` gives
_FAR = 0.05  # of the travel: the reach of a position signal, and a move that is worth storing


class Motor(Drive):
    """Its value is the position to go to. At an end, it drives on until the valve must be there, which corrects it."""

    swing = math.inf

    def __init__(
        self, channel: Channels, label: str, point: OutputConfig, period: float, memory: Mapping[str, Any]
    ) -> None:
        motor = point.motor
        assert motor
        super().__init__()
        self._contacts = {1: channel(f"{label} raise", motor.raise_), -1: channel(f"{label} lower", motor.lower)}
        for contact in self._contacts.values():
            contact.first = 0.0
        self._signal = motor.position and Position(f"{label} position", motor.position, motor.travel_time, period)
        self.parts = [self._signal] if self._signal else []
        self._was_there = "motor" in memory  # the store drops that when the contacts are another valve's
        self._ends, self._span, self._period = point.range, point.span, period
        self._move, self._step = point.span * period / motor.travel_time, point.span * motor.least_move(period)
        self._least = round(self._step / self._move)  # scans
        #: Where it was `at` between which `ends`, and the `way` in which it has moved `since` that time.
        #: `parked`: a stop left it so.
        self._memory: dict[str, Any] = {"at": sum(point.range) / 2, "way": 0, "since": 0.0, **memory.get("motor", {})}
        self._position = self._rescaled(self._memory["at"], self._memory.get("ends", self._ends))
        self._memory |= {"at": self._position, "ends": list(self._ends)}
        self._reach = point.range  # the least and the most that the true position can be
        self._way, self._since = 0, math.inf  # in which it moves, and the scans for which it has
        self._way_found: int | None = None  # at the start
        self._manner: Manner | None = None  # of the demand that it follows
        self._parked = self._lost = False

    @property
    def points(self) -> Sequence[Any]:
        return [*self._contacts.values(), *self.parts]

    def begin(self, missed: int) -> None:
        contacts, way, before = self._contacts.values(), self._way, self._position
        self._look()
        if self.value is None:
            self._way_found = self._way if self.known and self._way_found is None else self._way_found
            return
        # What was written has acted since the last scan, and what something else has written acts from now on.
        self._since += missed + 1
        self._advance(way * self._move * (missed + 1))
        if signal := self._signal:
            self._heed(signal, self._position - before)
        if self._lost or any(each.foreign or (each.cause and each.cause.kind is Kind.HELD) for each in contacts):
            self.moved, self.foreign, self._lost = True, True, False
            self.settle()

    def send(self, value: float, manner: Manner) -> None:
        if self.value is not None:
            self.value, self._manner = value, manner
        self.hold()

    def hold(self) -> None:
        """It goes on to where it was sent. A contact comes on only while the other is known to be off."""
        way = (
            self._wanted(self.value) if self._manner and self.ready and self.value is not None and not self.cause else 0
        )
        for side, contact in self._contacts.items():
            on = side == way and not self._contacts[-side].value
            contact.send(float(on), MOVE if contact.ready else FORCE)

    def finish(self, time: float) -> None:
        self._look()
        for contact in self._contacts.values():
            contact.moved = contact.foreign = False
        if self.value is None:
            if self._way_found is None:
                return
            self._start(self._way_found, time)
        # Control's many small pulses, and a signal's noise, are not worth a write to the disk each.
        exact = self._manner in (MOVE, FORCE) and not self._signal
        away = abs(self._position - self._memory["at"]) > (0.0 if exact else _FAR * self._span)
        way = self._way * (away or exact or self._way == self._memory["way"])
        if way != self._memory["way"] or (away and not self._way) or self._parked != ("parked" in self._memory):
            self._memory = {"at": self._position, "ends": list(self._ends), "way": way, "since": time}
            self._memory |= {"way": self._way, "parked": True} if self._parked else {}

    def take_over(self, previous: Drive) -> None:
        if isinstance(previous, Motor) and previous.value is not None and self._was_there:
            values = previous.value, previous._position, previous._memory["at"], *previous._reach
            self.value, self._position, at, least, most = (self._rescaled(each, previous._ends) for each in values)
            self._reach, self._way, self._manner = (least, most), previous._way, previous._manner
            self._memory = previous._memory | {"at": at, "ends": list(self._ends)}

    def settle(self) -> None:
        self.value, self._manner = None if self.value is None else self._position, None

    def park(self, value: float | None) -> bool:
        """The contact towards `safe` is left on, and the valve's own limit switch ends that move."""
        way = 1 if value == self._ends[1] else -1 if value == self._ends[0] else 0
        blocked = way != 0 and self._contacts[-way].value != 0
        for side, contact in self._contacts.items():
            contact.park(float(side == way and not blocked))
        if self.value is not None:
            self.value, self._parked = self._ends[way > 0] if way else self._position, True
        return blocked and self._contacts[-way].value is not None

    def memory(self) -> dict[str, Any]:
        return {"motor": self._memory}

    def _rescaled(self, value: float, ends: Sequence[float]) -> float:
        """An edit of the `range` leaves the valve at the same share of its travel."""
        low, high = self._ends
        if tuple(ends) != self._ends:
            value = low + self._span * (value - ends[0]) / (ends[1] - ends[0])
        return middle(low, value, high)

    def _start(self, found: int, time: float) -> None:
        """`found` is the way in which the contacts drove it."""
        kept, signal = self._memory, self._signal
        if signal and signal.value is not None:
            self._position = signal.corrected(self._position, 0.0)
        elif found == kept["way"]:
            self._advance(found * self._move * max(time - kept["since"], 0.0) / self._period)
        else:  # a crash has cut a move short, or left a pulse on. A PLC may have ended either, and nobody knows when
            left_on = found or kept["way"] * ("parked" in kept)
            self._position, self._lost = self._ends[left_on > 0] if left_on else self._position, "parked" not in kept
        self.value, self.elsewhere = self._position, self._position

    def _wanted(self, target: float) -> int:
        way, gap, forced = self._way, target - self._position, self._manner is FORCE
        if target in self._ends:
            side = 1 if target == self._ends[1] else -1
            gap = side * (self._span if forced else self._step * (self._reach[side < 0] != target))
        if self._since < self._least and not forced:
            return way
        if way:
            return way if way * gap > self._move / 2 else 0
        return 0 if abs(gap) < self._step * (1 - 1e-9) else 1 if gap > 0 else -1

    def _advance(self, move: float) -> None:
        low, high = self._ends
        less, more = sorted((_SLOWEST * move, _FASTEST * move))
        self._position = middle(low, self._position + move, high)
        self._reach = middle(low, self._reach[0] + less, high), middle(low, self._reach[1] + more, high)

    def _heed(self, signal: Position, move: float) -> None:
        self._position = signal.corrected(self._position, move)
        if signal.value is not None and not signal.astray:
            least, most = (
                middle(self._ends[0], signal.value + side * _FAR * self._span, self._ends[1]) for side in (-1, 1)
            )
            self._reach = middle(least, self._reach[0], most), middle(least, self._reach[1], most)

    def _look(self) -> None:
        up, down = self._contacts.values()
        self.ready, self.cause = up.ready and down.ready, up.cause or down.cause
        self.known = up.known and down.known and None not in (up.value, down.value)
        if (way := round((up.value or 0.0) - (down.value or 0.0))) != self._way:
            self._way, self._since = way, 0
        self.elsewhere = self._position
