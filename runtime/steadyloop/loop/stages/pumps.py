"""`pumps`: a flow, given by as many pumps as it needs, at one speed.

A demand that no number of pumps gives is in a gap. They then start and stop as the PV reaches the ends of its band.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from steadyloop.config.output import Output as OutputConfig
from steadyloop.loop.channel import Channels
from steadyloop.loop.drive import CONTROL, FORCE, MOVE, Drive, Manner
from steadyloop.loop.stages.pump import Pump, place_of
from steadyloop.terms.signals import Kind, cause_at

# Shares of the full flow.
_OVERLAP = 0.02  # two numbers of pumps must have in common, or noise would switch between them
_SAME = 0.005
_MOST_AHEAD = 12.0  # h that a running pump may have more than one that could relieve it
_STORE_EVERY = 600.0  # s, and at each start and stop. A crash loses no more of the hours
_NONE_READY = cause_at("output", Kind.OUTPUT, "no pump is ready: each has a fault, or is out of service")


class Pumps(Drive):
    def __init__(
        self, channel: Channels, point: OutputConfig, period: float, band: float, memory: Mapping[str, Any]
    ) -> None:
        assert point.staging
        super().__init__()
        self._table, self._staging, self._period, self.swing = point.pump_table, point.staging, period, band
        self._span = point.span
        kept = _matched(memory.get("places", []), [place_of(pump) for pump in point.pumps])
        self.pumps = self.parts = [
            Pump(channel, number, pump, period, self._table.opening, kept[number - 1])
            for number, pump in enumerate(point.pumps, 1)
        ]
        self._count = 0  # that should run
        self._manner = MOVE  # of the last demand
        self._store()

    @property
    def points(self) -> Sequence[Any]:
        return [point for pump in self.pumps for point in pump.points]

    def begin(self, missed: int) -> None:
        passed = (missed + 1) * self._period
        self._unstored += passed
        moved = [pump.begin(passed) for pump in self.pumps]
        self._look()
        # In control, what something else has stopped is replaced. An operator's value is not forced back.
        if self.known and (self.value is None or (any(moved) and self._manner is not CONTROL)):
            self.moved = self.foreign = self.value is not None
            self.settle()

    def send(self, value: float, manner: Manner) -> None:
        value, self._manner = min(value, self.most), manner
        self._count = self._next_count(value) if manner is CONTROL else self._table.nearest(value, self._count)[0]
        chosen = self._chosen(self._count, at_once=manner is FORCE)
        self._run(self._relieved(chosen) if manner is CONTROL else chosen, value, forced=manner is FORCE)
        self.value = value if self.ready else self.value

    def hold(self) -> None:
        """A pump that trips is still replaced."""
        chosen = self._chosen(self._count, at_once=False) if self.known else []
        if self.value is not None and self.known and any(pump.running != (pump in chosen) for pump in self.pumps):
            self._run(chosen, self.value, forced=False)
            return
        for pump in self.pumps:
            for channel in pump.channels:
                channel.hold()

    def finish(self, time: float) -> None:
        switched = [pump.finish(time) for pump in self.pumps]
        self._look()
        if any(switched) or (self._unstored >= _STORE_EVERY and any(pump.running for pump in self.pumps)):
            self._store()

    def settle(self) -> None:
        if self.known:
            self._count, self.value = sum(pump.delivers for pump in self.pumps), self._flow()
            self._manner, self.elsewhere = MOVE, None

    def nearest(self, value: float) -> float:
        return self._table.nearest(value, self._count)[1]

    def park(self, value: float | None) -> bool:
        count, flow = self._table.nearest(min(value or 0.0, self.most), self._count)
        chosen = self._chosen(count, at_once=True)
        for pump in self.pumps:
            pump.park(None if value is None else pump in chosen, self._table.speed(len(chosen), flow))
        self.value = self.value if value is None else flow
        self._store()
        return False

    def set_in_service(self, number: int, in_service: bool) -> None:
        self.pumps[number - 1].in_service = in_service
        self._store()

    def memory(self) -> dict[str, Any]:
        return self._memory

    def details(self) -> dict[str, Any]:
        pumps = [pump.details() for pump in self.pumps]
        return {"pumps": pumps, "speed": self._speed(), "cycling": self.elsewhere is not None}

    def _next_count(self, value: float) -> int:
        count, control = min(self._count, self._table.most), self.control  # more may have been found running
        least, full = self._table.ends(count)
        if least <= value <= full:
            return count
        way = 1 if value > full else -1
        # Values are multiplied by `way`, so that the next number of pumps is above.
        here, there = way * (full if way > 0 else least), way * self._table.ends(count + way)[way < 0]
        if there > way * control.bounds[way > 0]:
            return count
        need = way * (math.inf * control.urge if control.urge else control.need(self.swing))
        reached = way * value >= there and (need >= 0 or bool(control.urge))
        return count + way if there <= here - _OVERLAP * self._span or need >= 1 or reached else count

    def _chosen(self, count: int, *, at_once: bool) -> list[Pump]:
        """The pumps to run now. Even `at_once`, none starts before it has rested."""
        running = [pump for pump in self.pumps if pump.delivers]
        if len(running) <= count:
            return running + self._rested()[: count - len(running)] if len(running) < count else running
        stopping = self._stoppable(running, at_once=at_once)[: len(running) - count]
        return [pump for pump in running if pump not in stopping]

    def _relieved(self, chosen: list[Pump]) -> list[Pump]:
        """A flow that never lets a pump stop would give one pump all the hours."""
        tired, fresh = self._stoppable(chosen, at_once=False), [pump for pump in self._rested() if pump not in chosen]
        if tired and fresh and tired[0].hours > fresh[0].hours + _MOST_AHEAD:
            return [fresh[0] if pump is tired[0] else pump for pump in chosen]
        return chosen

    def _rested(self) -> list[Pump]:
        """The fewest hours first."""
        rested = (
            pump for pump in self.pumps if not pump.running and pump.since >= self._staging.min_off and pump.usable
        )
        return sorted(rested, key=lambda pump: pump.hours)

    def _stoppable(self, pumps: list[Pump], *, at_once: bool) -> list[Pump]:
        """The most hours first. `at_once`, one that may not obey is told to stop too, if the others are too few."""
        free = (
            pump for pump in pumps if pump.running and (at_once or (pump.since >= self._staging.min_on and pump.obeys))
        )
        return sorted(free, key=lambda pump: (not pump.obeys, -pump.hours))

    def _run(self, chosen: list[Pump], flow: float, *, forced: bool) -> None:
        speed = self._table.speed(len(chosen), flow)
        for pump in self.pumps:
            pump.send(pump in chosen, speed, forced=forced)

    def _look(self) -> None:
        pumps = self.pumps
        troubles = [pump.trouble for pump in pumps]
        all_alike = all(troubles)
        for pump in pumps:
            pump.alone = not all_alike
        available = sum(pump.usable or pump.delivers for pump in pumps)
        self.known = not all_alike and all(pump.run.value is not None or pump.trouble for pump in pumps)
        self.ready = self.known and available > 0
        self.cause = troubles[0] if all_alike else _NONE_READY if self.known and not available else None
        self.most = self._table.ends(available)[1] if self.ready else math.inf
        flow = self._flow()
        self.elsewhere = flow if self.value is not None and abs(flow - self.value) > _SAME * self._span else None

    def _speed(self) -> float | None:
        seen = (pump for pump in self.pumps if pump.delivers and pump.read == pump.channels)
        speeds = [pump.speed.value or 0.0 for pump in seen if pump.speed]
        return sum(speeds) / len(speeds) if speeds else None

    def _flow(self) -> float:
        giving = (pump for pump in self.pumps if pump.delivers and not pump.churns)
        speeds = [pump.speed.value or 0.0 if pump.speed else 1.0 for pump in giving]
        return self._table.flow(len(speeds), sum(speeds) / len(speeds)) if speeds else 0.0

    def _store(self) -> None:
        self._memory, self._unstored = {"places": [pump.memory() for pump in self.pumps]}, 0.0


def _matched(kept: Sequence[Mapping[str, Any]], places: Sequence[str]) -> list[Mapping[str, Any]]:
    """What was kept goes to the pump at the same place, or else at the same address, or else with the same number."""
    free, found = dict(enumerate(kept)), dict[int, Mapping[str, Any]]()
    rules: list[Callable[[int, str], object]] = [
        lambda number, place: place or number,
        lambda number, place: place[place.rfind(" {") :] or number,  # its device has another name
        lambda number, _: number,
    ]
    for key in rules:
        for new, place in enumerate(places):
            old = next((old for old, each in free.items() if key(old, each["place"]) == key(new, place)), None)
            if new not in found and old is not None:
                found[new] = free.pop(old)
    return [found.get(number, {}) for number in range(len(places))]
