"""Loops with the same period and the same devices, scanned together on absolute deadlines."""

import asyncio
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from steadyloop.loop.actuator import Actuator
from steadyloop.loop.pipeline import Loop
from steadyloop.loop.sensor import Sensor
from steadyloop.scan.device import Device
from steadyloop.scan.port import Port
from steadyloop.scan.timer import Timer
from steadyloop.terms.messages import LATENESS_BUCKETS, Timing
from steadyloop.terms.signals import OK


class Group:
    def __init__(self, loops: Sequence[Loop], devices: Mapping[str, Device]) -> None:
        self.period = loops[0].config.period
        self._loops = loops
        points: dict[str, tuple[list[Sensor], list[Actuator]]] = defaultdict(lambda: ([], []))
        for loop in loops:
            for sensor in loop.sensors:
                points[sensor.point.device or ""][0].append(sensor)
            for actuator in loop.actuators:
                if actuator.point.device:
                    points[actuator.point.device][1].append(actuator)
        self._ports = [Port(devices[name], *both, self.period) for name, both in points.items()]
        self._due = time.monotonic()
        self._patience = 2 * max(port.patience for port in self._ports)  # for a read and a write
        self._overruns = 0
        #: Missed scans that no fault accounts for. A time-out has its own line in the log.
        self.unexplained = 0
        self._lateness = [0] * (len(LATENESS_BUCKETS) + 1)
        self._lateness_sum = 0.0

    @property
    def alive(self) -> bool:
        return time.monotonic() < self._due + self._patience

    async def run(self, timer: Timer, start: float, samples: list[tuple[Any, ...]]) -> None:
        """Scan from `start` until the timer closes, adding to `samples`. However that ends, `safe` is written."""
        try:
            await self._scan(timer, start, samples)
        finally:
            await asyncio.gather(*(port.stop() for port in self._ports))

    async def _scan(self, timer: Timer, start: float, samples: list[tuple[Any, ...]]) -> None:
        period, loops, ports = self.period, self._loops, self._ports
        only = ports[0] if len(ports) == 1 else None
        index, last = 0, -1
        while await timer.exactly(start + index * period):
            now = time.monotonic()
            lateness = max(now - (start + index * period), 0.0)
            if lateness >= period:  # stand in for the nearest deadline, or the next scan could follow at once
                index += round(lateness / period)
            stalls = timer.stalls()
            wall = time.time()
            await (only.read() if only else asyncio.gather(*(port.read() for port in ports)))
            if timer.stalls() == stalls:  # or else the readings are from before a suspension
                missed, last = index - last - 1, index
                if missed:
                    self._count_missed(missed)
                for loop in loops:
                    loop.compute(now, missed)
                await (only.write() if only else asyncio.gather(*(port.write() for port in ports)))
                samples += [loop.finish(wall) for loop in loops]
                self._lateness[bisect_left(LATENESS_BUCKETS, lateness)] += 1
                self._lateness_sum += lateness
            # A deadline that is more than half a period gone is skipped, so that two scans never come in a burst.
            index = max(index + 1, int((time.monotonic() - start) / period + 0.5))
            self._due = start + index * period

    def _count_missed(self, scans: int) -> None:
        self._overruns += scans
        if any(loop.status == OK for loop in self._loops):
            self.unexplained += scans

    def timing(self) -> Timing:
        return Timing(
            loops=tuple(loop.name for loop in self._loops),
            scans=sum(self._lateness),
            overruns=self._overruns,
            lateness=tuple(self._lateness),
            lateness_sum=self._lateness_sum,
            io_errors=tuple(loop.io_errors for loop in self._loops),
        )


def build_groups(loops: Iterable[Loop], devices: Mapping[str, Device]) -> list[Group]:
    """A loop shares a group only with loops on the very same devices, so a dead device delays no other."""
    members: dict[object, list[Loop]] = defaultdict(list)
    for loop in loops:
        used = frozenset(each.point.device for each in loop.points if each.point.device)
        members[loop.config.period, used].append(loop)
    return [Group(group, devices) for group in members.values()]
