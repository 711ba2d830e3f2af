"""Loops with the same period and the same devices, scanned together on absolute deadlines."""

import asyncio
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import AsyncIterator, Generator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from steadyloop.loop.channel import Channel
from steadyloop.loop.loop import Loop
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.scan.device import Device
from steadyloop.scan.port import Port
from steadyloop.scan.status_log import StatusLog
from steadyloop.scan.timer import Timer
from steadyloop.terms.alarms import ALARM_OF
from steadyloop.terms.messages import LATENESS_BUCKETS, Timing

GroupKey = tuple[float, frozenset[str]]

_GLANCE = 0.001  # s between looks at whether a scan, or a pause, is over


def grouped(loops: Iterable[Loop]) -> dict[GroupKey, list[Loop]]:
    """A loop shares a group only with loops on the very same devices, so a dead device delays no other."""
    members: dict[GroupKey, list[Loop]] = defaultdict(list)
    for loop in loops:
        points = [*(each.point for each in loop.inputs), *(each.point for each in loop.actuators)]
        members[loop.config.period, frozenset(point.device or "" for point in points)].append(loop)
    return dict(members)


def ports_for(loops: Sequence[Loop], devices: Mapping[str, Device]) -> list[Port]:
    points: dict[str, tuple[list[Sensor | Switch], list[Channel]]] = defaultdict(lambda: ([], []))
    for loop in loops:
        for each in loop.inputs:
            points[each.point.device or ""][0].append(each)
        for actuator in loop.actuators:
            points[actuator.point.device or ""][1].append(actuator)
    return [Port(devices[name], *both, loops[0].config.period) for name, both in points.items()]


class Group:
    """Its scans are a generator, which the timer and the replies move on. A task would cost more than the scan."""

    def __init__(self, period: float, timer: Timer, start: float, samples: list[tuple[Any, ...]]) -> None:
        self.period = period
        self._scans = self._scan(timer, start, samples)
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._scanning = False
        self._pauses = 0
        self.loops: Sequence[Loop] = ()
        self._ports: Sequence[Port] = ()
        self._logs: dict[str, StatusLog] = {}
        self._unsettled: set[str] = set()  # the loops whose logs are busy
        self._due = time.monotonic()
        self._overruns = 0
        #: Missed scans that no fault accounts for. A time-out has its own line in the log.
        self.unexplained = 0
        self._lateness = [0] * (len(LATENESS_BUCKETS) + 1)
        self._lateness_sum = 0.0

    def assign(self, loops: Sequence[Loop], ports: Sequence[Port]) -> None:
        for port in self._ports:
            port.abandon()
        for port in ports:
            port.tell = self._resume
        self.loops, self._ports = loops, ports
        self._logs = {loop.name: self._logs.get(loop.name) or StatusLog() for loop in loops}
        self._unsettled.intersection_update(self._logs)

    @property
    def alive(self) -> bool:
        patience = max((port.patience for port in self._ports), default=0.0)
        return time.monotonic() < self._due + 2 * patience  # for a read and a write

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """No scan is under way in this block, so it may `assign` other loops."""
        self._pauses += 1
        try:
            while self._scanning:
                await asyncio.sleep(_GLANCE)
            yield
        finally:
            self._pauses -= 1

    async def run(self) -> None:
        """Scan until the timer closes or no loop is left."""
        try:
            next(self._scans)
            await self._ended
        finally:
            self._scans.close()
            self._scanning = False

    def _resume(self, *news: Any) -> None:
        try:
            self._scans.send(news)
        except StopIteration:
            if not self._ended.done():
                self._ended.set_result(None)
        except Exception as error:
            if not self._ended.done():
                self._ended.set_exception(error)

    def _scan(self, timer: Timer, start: float, samples: list[tuple[Any, ...]]) -> Generator[None, Any, None]:
        """At each `yield` it waits for the timer, or for a port and its results."""
        period, index, last, resume = self.period, 0, -1, self._resume
        while True:
            timer.at(start + index * period, resume, exactly=True)
            yield
            while self._pauses and not timer.closed:
                timer.at(time.monotonic() + _GLANCE, resume)
                yield
            now, loops, ports = time.monotonic(), self.loops, self._ports
            if timer.closed or not loops:
                return
            lateness = max(now - (start + index * period), 0.0)
            if lateness >= period:  # stand in for the nearest deadline, or the next scan could follow at once
                index += round(lateness / period)
            self._scanning, stalls, wall, awaited = True, timer.stalls(), time.time(), 0
            for port in ports:
                awaited += port.begin_read(now)
            while awaited:
                port, results = yield
                awaited -= port.end_read(results, now)
            if timer.stalls() == stalls:  # or else the readings are from before a suspension
                missed, last = index - last - 1, index
                if missed:
                    self._count_missed(missed)
                for loop in loops:
                    loop.compute(now, missed)
                for port in ports:
                    awaited += port.begin_write()
                for _ in range(awaited):
                    port, results = yield
                    port.end_write(results)
                for loop in loops:
                    samples.append(loop.finish(wall))
                    if loop.causes or (self._unsettled and loop.name in self._unsettled):
                        self._log(loop, now)
                self._lateness[bisect_left(LATENESS_BUCKETS, lateness)] += 1
                self._lateness_sum += lateness
            # A deadline that is more than half a period gone is skipped, so that two scans never come in a burst.
            index = max(index + 1, int((time.monotonic() - start) / period + 0.5))
            self._scanning, self._due = False, start + index * period

    async def stop(self, samples: list[tuple[Any, ...]], *, hold: bool) -> None:
        """Make the last writes: `safe`, or with `hold` only what must not be left as it is."""
        await asyncio.gather(*(port.stop(hold=hold) for port in self._ports))
        for loop in self.loops:
            loop.stop()
            samples.append(loop.finish(time.time()))

    def _log(self, loop: Loop, now: float) -> None:
        log = self._logs[loop.name]
        log.note(loop, now)
        (self._unsettled.add if log.busy else self._unsettled.discard)(loop.name)

    def _count_missed(self, scans: int) -> None:
        self._overruns += scans
        if not all(any(cause.kind in ALARM_OF for cause in loop.causes) for loop in self.loops):
            self.unexplained += scans

    def timing(self) -> Timing:
        return Timing(
            loops=tuple(loop.name for loop in self.loops),
            scans=sum(self._lateness),
            overruns=self._overruns,
            lateness=tuple(self._lateness),
            lateness_sum=self._lateness_sum,
            io_errors=tuple(loop.io_errors for loop in self.loops),
        )
