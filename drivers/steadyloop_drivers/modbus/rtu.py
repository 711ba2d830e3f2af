"""A Modbus RTU bus."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import RtuDevice
from steadyloop_drivers.modbus.link import Link, Request
from steadyloop_drivers.modbus.location import REGISTERS
from steadyloop_drivers.modbus.serial_port import Job, SerialPort
from steadyloop_drivers.worker import Worker

_GLANCE = 0.03  # s: the least wait for a dead unit to begin its reply
_THOROUGH_EVERY = 8  # tries
_PORT_GRACE = 1.0  # s for the port to open, or its thread to be scheduled


@dataclass
class _Unit:
    counts: set[int] = field(default_factory=set)  # the lengths of its real reads
    latency: float | None = None  # the longest that it has lately taken to begin a reply, in s
    missed: int = 0  # unanswered tries in a row
    first_missed: bytes = b""
    strays: int = 0  # the port's count at its last try
    ambiguous: bool = False  # whether the reply to an old probe could pass for a real one


class RtuLink(Link[RtuDevice]):
    """An RTU reply does not say which request it answers, so a late one would pass for the next.

    A unit that has missed a reply therefore gets only a probe: a read of a length that none of its real reads has.
    Units answer in order, so once a probe is answered, only replies to other probes can still be on their way. If those
    could be mistaken, as exception replies can, the line must also fall silent for a whole time-out.
    """

    def __init__(self, port: str) -> None:
        super().__init__()
        self._port = SerialPort(port)
        self._stuck = Fault(f"serial port {port} does not respond: check the adapter")
        self._worker = Worker()
        self._busy = False
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)

    def ask(self, device: RtuDevice, message: bytes) -> asyncio.Future[bytes | Fault]:
        if pdu.is_read(message):
            self._units[device.unit].counts.add(int.from_bytes(message[3:5]))
        return super().ask(device, message)

    def _start(self, request: Request[RtuDevice]) -> None:
        device, loop = request.device, request.reply.get_loop()
        if self._busy:  # the thread still hangs in an earlier call
            self._timer = loop.call_later(0, self._finish, self._stuck)
            return
        unit = self._units[device.unit]
        job = Job(device, request.message, request.reply.done, patience=device.timeout)
        if unit.missed:
            self._make_probe(job, unit)
        elif unit.ambiguous:
            job.silence = device.timeout
        unit.strays = self._port.strays
        self._busy = True
        request.allowed = loop.time() + job.longest
        self._timer = loop.call_at(request.allowed + _PORT_GRACE, self._finish, self._stuck)
        self._worker.run(partial(self._port.exchange, job)).add_done_callback(partial(self._done, request, job))

    def _make_probe(self, job: Job, unit: _Unit) -> None:
        if unit.missed % _THOROUGH_EVERY == 0:
            # A device may ignore a read that it cannot answer, so now and then ask for just what is wanted.
            job.message, unit.ambiguous = pdu.read(*_as_read(job.message)), True
            return
        function, address, count = _as_read(unit.first_missed)
        count = min(set(range(1, 126)) - unit.counts, default=count)
        job.message = pdu.read(function, min(address, REGISTERS - count), count)
        if len(self._units) > 1 and unit.strays == self._port.strays:  # others wait, and it shows no sign of life
            latency = unit.latency or max(other.latency or 0.0 for other in self._units.values())
            job.patience = min(job.patience, max(_GLANCE, 2 * latency))

    def _done(self, request: Request[RtuDevice], job: Job, done: asyncio.Future[bytes | Fault | None]) -> None:
        self._busy = False
        unit = self._units[request.device.unit]
        probing = unit.missed > 0
        result: bytes | Fault | None
        if error := done.exception():
            result = Fault(str(error))
            self._lose(result)
            if not probing:  # the request may have gone out
                unit.first_missed, unit.missed = job.message, 1
        elif isinstance(result := done.result(), Fault):
            unit.first_missed = unit.first_missed if probing else job.message
            unit.missed += 1
        elif result:
            unit.missed = 0
            unit.ambiguous = probing and (unit.ambiguous or pdu.exception(result) != 0)
            unit.latency = max(job.latency, 0.99 * (unit.latency or 0.0))
        if request is not self._current:
            return
        if result is None:
            self._skip()
        elif probing and isinstance(result, bytes):
            self._stop_timer()
            self._start(request)
        else:
            self._finish(result)

    async def _close(self) -> None:
        self._port.closing = True
        closed = self._worker.run(self._port.close)
        self._worker.stop()
        await asyncio.wait([closed], timeout=_PORT_GRACE)
        self._port.closing = not closed.done()


def _as_read(message: bytes) -> tuple[int, int, int]:
    """The function, address and count that read a request's registers."""
    read = pdu.as_read(message)
    return read[0], int.from_bytes(read[1:3]), int.from_bytes(read[3:5])
