"""One end of the socket pair between the two processes. Sending never waits."""

import asyncio
import pickle
import struct
from collections.abc import Callable
from typing import Any, cast

_LENGTH = struct.Struct("!I")
_BACKLOG = 2_000_000  # bytes; about five seconds of samples from 500 loops at 100 ms


class Link(asyncio.Protocol):
    """Pickled messages, each behind its length. Both ends are our own processes, so pickle is safe here."""

    def __init__(self, receive: Callable[[Any], None]) -> None:
        self._receive = receive
        self._buffer = bytearray()
        self._transport: asyncio.Transport | None = None
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()

    def data_received(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
            if len(buffer) < end:
                break
            message = pickle.loads(buffer[_LENGTH.size : end])
            del buffer[:end]
            self._receive(message)

    @property
    def congested(self) -> bool:
        """Whether the other end is so far behind that samples should be dropped."""
        return self._transport is None or self._transport.get_write_buffer_size() > _BACKLOG

    def send(self, message: object) -> None:
        self.send_pickled(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def send_pickled(self, body: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(_LENGTH.pack(len(body)) + body)

    def close(self) -> None:
        """Close once what was sent has gone out."""
        if self._transport:
            self._transport.close()

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()
