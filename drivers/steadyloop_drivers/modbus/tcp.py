"""A Modbus TCP connection."""

import asyncio
import struct
from time import monotonic

from steadyloop.terms.driver import Fault
from steadyloop_drivers.deadlines import Deadlines
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import TcpKeys
from steadyloop_drivers.modbus.link import Link, Request
from steadyloop_drivers.network import Endpoint, reset
from steadyloop_drivers.pace import Pace

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length of the rest, unit
_LONGEST = 260  # bytes in a frame
_MOST_MISSES = 10


class _Connection(asyncio.BufferedProtocol):
    """Reads into one small buffer: a plain protocol allocates 256 kB for each reply."""

    def __init__(self) -> None:
        self.link: TcpLink | None = None  # set while the connection is the link's own
        self.filled = 0
        self._buffer = memoryview(bytearray(2 * _LONGEST))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self.filled :] if self.filled else self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        buffer = self._buffer
        self.filled += nbytes
        while self.link and self.filled >= _HEADER.size:
            transaction, protocol, length, unit = _HEADER.unpack_from(buffer)
            end = _HEADER.size - 1 + length
            if protocol or length < 2 or end > _LONGEST:
                self.link.drop(self.link.garbled)
            elif end <= self.filled:
                reply = buffer[_HEADER.size : end].tobytes()
                self.filled = rest = self.filled - end
                if rest:
                    buffer[:rest] = buffer[end : end + rest]
                self.link.received(transaction, unit, reply, followed=rest > 0)
            else:
                return

    def connection_lost(self, exc: Exception | None) -> None:
        if self.link:
            self.link.drop(self.link.endpoint.unreachable())


class TcpLink(Link[TcpKeys]):
    """Connects when asked for something. A reply counts only if it bears its request's transaction number."""

    def __init__(self, host: str, port: int, deadlines: Deadlines) -> None:
        super().__init__()
        self.endpoint = Endpoint(host, port)
        self.garbled = Fault(f"garbled or short reply from {host} port {port}: check the network and `framing`")
        self._where = f"{host} port {port}"
        self._open: tuple[asyncio.Transport, _Connection] | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._deadlines = deadlines
        self._pace = Pace()
        self._transaction = 0  # the current request's. Its repeat has the next number
        self._may_repeat = self._repeated = False
        self._owed: int | None = None  # a repeat that was still unanswered when the first reply came
        self._misses = 0

    def received(self, transaction: int, unit: int, reply: bytes, *, followed: bool) -> None:
        self._misses = 0
        request = self._current
        if request is None:
            return
        if transaction == self._owed:  # the device answers in turn, so only now does it get to this request
            self._owed, self._may_repeat, request.allowed = None, False, monotonic() + request.unit.timeout
            self._deadlines.set(self._overdue, request.allowed)
            return
        if transaction != self._transaction and (transaction != self._transaction + 1 or pdu.exception(reply)):
            return  # a late reply, or a device that refuses the repeat as it still works on the first
        if followed and self._repeated:
            return  # if this reply was cut short, its last bytes are those of the other one
        # A device that is no gateway may answer as 0 or 255, whichever unit was asked.
        asked = request.unit.number
        if pdu.answers(request.message, reply) and (unit in (asked, 0, 255) or asked in (0, 255)):
            self._deadlines.pending.pop(self._overdue, None)
            self._owed = transaction + 1 if self._repeated and transaction == self._transaction else None
            now = monotonic()
            self._pace.answered(now - self._began)
            self._finish(request, reply, now)
        else:
            self.drop(self.garbled)

    def drop(self, cause: Fault) -> None:
        """End the connection, and fail all that rests on it."""
        if self._open:
            transport, connection = self._open
            self._open = connection.link = None
            reset(transport)
        self._deadlines.pending.pop(self._overdue, None)
        self._lose(cause)
        self._fail(cause)

    def _start(self, request: Request[TcpKeys]) -> None:
        if self._open is None:
            self._connecting = asyncio.create_task(self._connect(request))
            return
        self._transaction, self._repeated = (self._transaction + 2) & 0xFFFF, False
        self._send(request, self._transaction)
        now, timeout = monotonic(), request.unit.timeout
        early = self._pace.ask_again_after(timeout) if pdu.is_read(request.message) else None
        request.allowed, self._may_repeat = now + timeout, early is not None
        self._deadlines.set(self._overdue, now + (early or timeout))

    def _send(self, request: Request[TcpKeys], transaction: int) -> None:
        assert self._open
        message = request.message
        self._open[0].write(_HEADER.pack(transaction, 0, len(message) + 1, request.unit.number) + message)

    def _overdue(self) -> None:
        request = self._current
        if request is None or self._open is None:  # the link is closing
            return
        if not self._may_repeat:
            self._time_out(request)
            return
        self._may_repeat = False
        self._deadlines.set(self._overdue, request.allowed)
        if not self._open[1].filled:
            self._send(request, self._transaction + 1)
            self._repeated = True

    async def _connect(self, request: Request[TcpKeys]) -> None:
        try:
            async with asyncio.timeout(request.unit.timeout):
                transport, connection = await self.endpoint.connect(_Connection)
        except OSError:
            self.drop(self.endpoint.unreachable())
            return
        self._open, self._misses = (transport, connection), 0
        connection.link = self
        if transport.is_closing() or connection.filled:
            self.drop(self.garbled if connection.filled else self.endpoint.unreachable())
        elif request.outcome.done():
            self._skip()
        else:
            self._start(request)

    def _time_out(self, request: Request[TcpKeys]) -> None:
        unit = request.unit.number
        if self._open and self._open[1].filled:
            self.drop(self.garbled)
            return
        silent = Fault(f"no reply in time from unit {unit} at {self._where}: check the device, `unit` and `timeout`")
        self._misses += 1
        if self.outages[unit].fault:
            self._pace.latency = None
        others_live = any(outage.fault is None for other, outage in self.outages.items() if other != unit)
        # The connection may be half open, and a write may still wait in the kernel to be delivered.
        if others_live and pdu.is_read(request.message) and self._misses < _MOST_MISSES:
            self._fail(silent)
        else:
            self.drop(silent)

    async def _close(self) -> None:
        if self._connecting:
            self._connecting.cancel()
            await asyncio.wait([self._connecting])
        self.drop(self.last_loss)
        await asyncio.sleep(0)  # the transport closes its socket in the next round
