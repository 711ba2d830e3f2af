"""A Modbus RTU bus, as the event loop sees it: each request goes to the bus's own thread."""

import asyncio
import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus.bus import Bus, Job
from steadyloop_drivers.modbus.line import BusKeys, Line
from steadyloop_drivers.modbus.link import Link, Request
from steadyloop_drivers.pace import Pace
from steadyloop_drivers.worker import Worker

_GLANCE = 0.03  # s: the least wait for a dead unit to begin its reply
_THOROUGH_EVERY = 8  # tries
_LINE_GRACE = 1.0  # s for the line to open, or its thread to be scheduled


@dataclass
class _Unit:
    pace: Pace = field(default_factory=Pace)  # until a reply begins
    missed: int = 0  # unanswered tries in a row
    strays: int = 0  # the bus's count at its last try


class RtuLink(Link[BusKeys]):
    def __init__(self, line: Line) -> None:
        super().__init__()
        self._bus = Bus(line)
        self._stuck = Fault(f"{line.name} does not respond: check the adapter or the serial server")
        self._worker = Worker()
        self._busy = False
        self._timer: asyncio.TimerHandle | None = None
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)

    def forget_failures(self, unit: int) -> None:
        super().forget_failures(unit)
        self._units[unit].missed = 0

    def _start(self, request: Request[BusKeys]) -> None:
        device, loop = request.unit.device, asyncio.get_running_loop()
        if self._busy:  # the thread still hangs in an earlier call
            self._timer = loop.call_later(0, self._fail, self._stuck)
            return
        job = Job(
            device, request.message, request.outcome.done, self._patience(device), time.monotonic() + device.timeout
        )
        unit = self._units[device.unit]
        job.ask_again_after = unit.pace.ask_again_after(device.timeout) if unit.missed < 2 else None
        self._busy = True
        self._watch(job)
        self._worker.run(partial(self._bus.ask, job)).add_done_callback(partial(self._done, request, job))

    def _patience(self, device: BusKeys) -> float:
        """A unit that shows no sign of life mostly gets a short wait, if others wait for the bus."""
        unit = self._units[device.unit]
        heard_since, unit.strays = unit.strays != self._bus.strays, self._bus.strays
        if unit.missed % _THOROUGH_EVERY == 0 or len(self._units) == 1 or heard_since:
            return device.timeout
        latency = unit.pace.latency or max(other.pace.latency or 0.0 for other in self._units.values())
        return min(device.timeout, max(_GLANCE, 2 * latency))

    def _watch(self, job: Job) -> None:
        if (left := job.due + _LINE_GRACE - time.monotonic()) > 0:
            self._timer = asyncio.get_running_loop().call_later(left, self._watch, job)
        else:
            self._fail(self._stuck)

    def _done(self, request: Request[BusKeys], job: Job, done: asyncio.Future[bytes | Fault | None]) -> None:
        self._busy = False
        unit = self._units[request.unit.number]
        result: bytes | Fault | None
        if error := done.exception():
            result = Fault(str(error))
            self._lose(result)
        elif isinstance(result := done.result(), Fault):
            unit.missed += 1
        elif result:
            unit.missed = 0
            unit.pace.answered(job.latency)
        if request is not self._current:
            return
        if self._timer:
            self._timer.cancel()
        request.allowed = job.due
        if result is None:
            self._skip()
        elif isinstance(result, Fault):
            self._fail(result)
        else:
            self._finish(request, result, time.monotonic())

    async def _close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._bus.closing = True
        closed = self._worker.run(self._bus.line.close)
        self._worker.stop()
        await asyncio.wait([closed], timeout=_LINE_GRACE)
