"""A Modbus TCP connection."""

import asyncio
import struct
from time import monotonic

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import TcpDevice
from steadyloop_drivers.modbus.link import Link, Request
from steadyloop_drivers.network import Endpoint, reset
from steadyloop_drivers.pace import Pace

_HEADER = struct.Struct(">HHH")  # transaction, protocol, length of the rest
_HEADER_AND_UNIT = struct.Struct(">HHHB")
_LONGEST = 260  # bytes in a frame
_MOST_MISSES = 10


class _Connection(asyncio.BufferedProtocol):
    """Reads into one small buffer: a plain protocol allocates 256 kB for each reply."""

    def __init__(self) -> None:
        self.link: TcpLink | None = None  # set while the connection is the link's own
        self.buffer = memoryview(bytearray(2 * _LONGEST))
        self.filled = 0

    def get_buffer(self, sizehint: int) -> memoryview:
        return self.buffer[self.filled :]

    def buffer_updated(self, nbytes: int) -> None:
        self.filled += nbytes
        while self.link and self.filled >= _HEADER.size:
            transaction, protocol, length = _HEADER.unpack_from(self.buffer)
            end = _HEADER.size + length
            if protocol or length < 2 or end > _LONGEST:
                self.link.drop(self.link.garbled)
            elif end <= self.filled:
                unit, reply = self.buffer[6], bytes(self.buffer[7:end])
                self.filled -= end
                self.buffer[: self.filled] = self.buffer[end : end + self.filled]
                self.link.received(transaction, unit, reply, followed=self.filled > 0)
            else:
                return

    def connection_lost(self, exc: Exception | None) -> None:
        if self.link:
            self.link.drop(self.link.endpoint.unreachable())


class TcpLink(Link[TcpDevice]):
    """Connects when asked for something. A reply counts only if it bears its request's transaction number."""

    def __init__(self, host: str, port: int) -> None:
        super().__init__()
        self.endpoint = Endpoint(host, port)
        self.garbled = Fault(f"garbled or short reply from {host} port {port}: check the network and `framing`")
        self._where = f"{host} port {port}"
        self._open: tuple[asyncio.Transport, _Connection] | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._watch: asyncio.TimerHandle | None = None
        self._watched = 0.0  # when the timer fires
        self._look_at = 0.0  # when the current request is to be repeated or given up
        self._pace = Pace()
        self._transaction = 0  # the current request's. Its repeat has the next number
        self._repeated = False
        self._misses = 0

    def received(self, transaction: int, unit: int, reply: bytes, *, followed: bool) -> None:
        self._misses = 0
        request = self._current
        if request is None:
            return
        if transaction != self._transaction and (transaction != self._transaction + 1 or pdu.exception(reply)):
            return  # a late reply, or a device that refuses the repeat as it still works on the first
        if followed and self._repeated:
            return  # if this reply was cut short, its last bytes are those of the other one
        # A device that is no gateway may answer as 0 or 255, whichever unit was asked.
        asked = request.device.unit
        if pdu.answers(request.message, reply) and (unit in (asked, 0, 255) or asked in (0, 255)):
            self._pace.answered(monotonic() - self._began)
            self._finish(reply)
        else:
            self.drop(self.garbled)

    def drop(self, cause: Fault) -> None:
        """End the connection, and fail all that rests on it."""
        if self._open:
            transport, connection = self._open
            self._open = connection.link = None
            reset(transport)
        self._lose(cause)
        self._finish(cause)

    def _start(self, request: Request[TcpDevice]) -> None:
        if self._open is None:
            self._connecting = asyncio.create_task(self._connect(request))
            return
        self._transaction, self._repeated = (self._transaction + 2) & 0xFFFF, False
        self._send(request, self._transaction)
        now, timeout = monotonic(), request.device.timeout
        early = self._pace.ask_again_after(timeout) if pdu.is_read(request.message) else None
        request.allowed, self._look_at = now + timeout, now + (early or timeout)
        if self._watch is None or self._watched > self._look_at:
            self._watch_until(self._look_at)

    def _send(self, request: Request[TcpDevice], transaction: int) -> None:
        assert self._open
        message = request.message
        self._open[0].write(_HEADER_AND_UNIT.pack(transaction, 0, len(message) + 1, request.device.unit) + message)

    def _watch_until(self, when: float) -> None:
        """One timer outlasts many requests: setting and cancelling one for each would be a tenth of their cost."""
        if self._watch:
            self._watch.cancel()
        self._watch, self._watched = asyncio.get_running_loop().call_later(when - monotonic(), self._look), when

    def _look(self) -> None:
        self._watch, request = None, self._current
        if not (request and request.allowed):  # a request that waits for the connection has that one's time-out
            return
        if self._look_at > self._watched:
            self._watch_until(self._look_at)
        elif self._look_at < request.allowed:
            if self._open and not self._open[1].filled:
                self._send(request, self._transaction + 1)
                self._repeated = True
            self._look_at = request.allowed
            self._watch_until(request.allowed)
        else:
            self._time_out(request)

    async def _connect(self, request: Request[TcpDevice]) -> None:
        try:
            async with asyncio.timeout(request.device.timeout):
                transport, connection = await self.endpoint.connect(_Connection)
        except OSError:
            self.drop(self.endpoint.unreachable())
            return
        self._open, self._misses = (transport, connection), 0
        connection.link = self
        if transport.is_closing() or connection.filled:
            self.drop(self.garbled if connection.filled else self.endpoint.unreachable())
        elif request.reply.done():
            self._skip()
        else:
            self._start(request)

    def _time_out(self, request: Request[TcpDevice]) -> None:
        unit = request.device.unit
        if self._open and self._open[1].filled:
            self.drop(self.garbled)
            return
        silent = Fault(f"no reply in time from unit {unit} at {self._where}: check the device, `unit` and `timeout`")
        self._misses += 1
        if self._outages[unit].fault:
            self._pace.latency = None
        others_live = any(outage.fault is None for other, outage in self._outages.items() if other != unit)
        # The connection may be half open, and a write may still wait in the kernel to be delivered.
        if others_live and pdu.is_read(request.message) and self._misses < _MOST_MISSES:
            self._finish(silent)
        else:
            self.drop(silent)

    async def _close(self) -> None:
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        self.drop(self.last_loss)
        if self._watch:
            self._watch.cancel()
        await asyncio.sleep(0)  # the transport closes its socket in the next round
