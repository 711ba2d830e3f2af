"""A Modbus RTU bus."""

import asyncio
from collections import defaultdict
from functools import partial

from steadyloop.scan.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import RtuDevice
from steadyloop_drivers.modbus.link import Link, Request
from steadyloop_drivers.modbus.location import REGISTERS
from steadyloop_drivers.modbus.serial_port import Job, PortError, SerialPort
from steadyloop_drivers.worker import Worker

_GLANCE = 0.03  # s: the least wait for a dead unit to begin its reply
_THOROUGH_EVERY = 8  # tries
_PORT_GRACE = 1.0  # s for the port to open, or its thread to be scheduled


class RtuLink(Link[RtuDevice]):
    """An RTU reply does not say which request it answers, so a late one would pass for the next.

    A unit that has missed a reply therefore gets only a probe: a read of a length that none of its real reads has.
    Units answer in order, so once the probe is answered, no reply that could be mistaken is still on its way.
    """

    def __init__(self, port: str) -> None:
        super().__init__()
        self._port = SerialPort(port)
        self._stuck = Fault(f"serial port {port} does not respond: check the adapter")
        self._worker = Worker()
        self._busy = False
        self._counts: defaultdict[int, set[int]] = defaultdict(set)
        self._missed: defaultdict[int, int] = defaultdict(int)  # unanswered tries in a row

    def ask(self, device: RtuDevice, message: bytes) -> asyncio.Future[bytes | Fault]:
        if pdu.is_read(message):
            self._counts[device.unit].add(pdu.head(message)[2])
        return super().ask(device, message)

    def _start(self, request: Request[RtuDevice]) -> None:
        device, loop = request.device, request.reply.get_loop()
        if self._busy:  # the thread still hangs in an earlier call
            self._timer = loop.call_later(0, self._finish, self._stuck)
            return
        message, patience = request.message, device.timeout
        if missed := self._missed[device.unit]:
            thorough = missed % _THOROUGH_EVERY == 0
            message = self._probe(request, same_length=thorough)
            if len(self._outages) > 1 and not thorough and not self._port.heard_strays:
                patience = min(patience, max(_GLANCE, 2 * self._port.slowest))  # the others are waiting
        job = Job(device, message, patience, request.reply.done)
        self._busy = True
        request.allowed = loop.time() + job.longest
        self._timer = loop.call_at(request.allowed + _PORT_GRACE, self._finish, self._stuck)
        self._worker.run(partial(self._port.exchange, job)).add_done_callback(partial(self._done, request, missed > 0))

    def _probe(self, request: Request[RtuDevice], *, same_length: bool) -> bytes:
        """Now and then it has the request's own length, for a device that ignores what it cannot answer."""
        function, address, count = pdu.head(request.message)
        if not pdu.is_read(request.message):
            function, count = pdu.READ["holding"], 1 if function == pdu.WRITE_ONE else count
        if not same_length:
            count = min(set(range(1, 126)) - self._counts[request.device.unit], default=count)
        return pdu.read(function, min(address, REGISTERS - count), count)

    def _done(self, request: Request[RtuDevice], probing: bool, done: asyncio.Future[bytes | Fault | None]) -> None:
        self._busy = False
        unit = request.device.unit
        result: bytes | Fault | None
        if error := done.exception():
            result = (
                Fault(str(error)) if isinstance(error, PortError) else Fault(f"the serial driver failed: {error!r}")
            )
            self._lose(result)
        elif (result := done.result()) is not None:
            self._missed[unit] = self._missed[unit] + 1 if isinstance(result, Fault) else 0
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
