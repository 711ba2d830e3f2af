"""The listening sockets: a bound on connections, and HTTPS beside plain HTTP on one port."""

import asyncio
import errno
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

from steadyloop.interfaces.listening import explained

MAX_CONNECTIONS = 256
MAX_PER_ADDRESS = 64
HANDSHAKE_TIME = 10.0  # s for the first byte, and again for TLS
STALL_TIME = 30.0  # s for which a client may leave an answer unread

_TLS_HANDSHAKE = b"\x16"  # the first byte from a TLS client, and of no HTTP method
_BUSY = b"HTTP/1.1 503 Too Many Connections\r\nRetry-After: 5\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Listener:
    """Binds at once, and raises OSError with a plain message if it cannot."""

    def __init__(self, host: str, port: int) -> None:
        self._sockets: list[socket.socket] = []
        self._peers: dict[socket.socket, str] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self.port = port
        try:
            with explained("HTTP", "web", host, port):
                self._bind(host)
        except OSError:
            self.close()
            raise

    def _bind(self, host: str) -> None:
        found = socket.getaddrinfo(host, self.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        addresses = list(dict.fromkeys((family, address) for family, _, _, _, address in found))
        for index, (family, address) in enumerate(addresses, 1):
            try:
                listening = socket.create_server(
                    (address[0], self.port, *address[2:]), family=family, dualstack_ipv6=host == "::"
                )
            except OSError as error:
                # `localhost` names an IPv6 address even on a computer that has none.
                if error.errno == errno.EADDRINUSE or (index == len(addresses) and not self._sockets):
                    raise
            else:
                listening.setblocking(False)
                if hasattr(socket, "TCP_USER_TIMEOUT"):  # Linux, where connections inherit it
                    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(1000 * STALL_TIME))
                self._sockets.append(listening)
                self.port = listening.getsockname()[1]

    def close(self) -> None:
        for listening in self._sockets:
            listening.close()

    @asynccontextmanager
    async def serving(self, http: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None) -> AsyncIterator[None]:
        for listening in self._sockets:
            self._start(self._accept(listening, http, tls))
        try:
            yield
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _accept(
        self, listening: socket.socket, http: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
    ) -> None:
        while True:
            try:
                connection, (peer, *_) = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:  # out of file descriptors, or the client has gone already
                await asyncio.sleep(0.1)
                continue
            self._peers = {each: address for each, address in self._peers.items() if each.fileno() != -1}
            if len(self._peers) < MAX_CONNECTIONS and list(self._peers.values()).count(peer) < MAX_PER_ADDRESS:
                self._peers[connection] = peer
                self._start(_hand_over(connection, http, tls))
            else:
                with connection, suppress(OSError):
                    connection.send(_BUSY)
            await asyncio.sleep(0)  # sock_accept does not yield while clients are queued


async def _hand_over(
    connection: socket.socket, http: Callable[[], asyncio.Protocol], tls: ssl.SSLContext | None
) -> None:
    try:
        if tls and await asyncio.wait_for(_first_byte(connection), HANDSHAKE_TIME) != _TLS_HANDSHAKE:
            tls = None
    except BaseException as error:
        connection.close()
        if isinstance(error, OSError):
            return
        raise
    with suppress(OSError):  # such as a browser that does not trust the certificate yet
        await asyncio.get_running_loop().connect_accepted_socket(
            http, connection, ssl=tls, ssl_handshake_timeout=HANDSHAKE_TIME if tls else None
        )


async def _first_byte(connection: socket.socket) -> bytes:
    # Polled, since the event loop on Windows cannot wait for a socket without reading from it.
    pause = 0.001
    while True:
        with suppress(BlockingIOError):
            return connection.recv(1, socket.MSG_PEEK)
        await asyncio.sleep(pause)
        pause = min(2 * pause, 0.25)
