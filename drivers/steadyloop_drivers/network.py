"""TCP connections that neither block the scan nor deliver anything after they are given up."""

import asyncio
import ipaddress
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar, cast

from steadyloop.terms.driver import Fault
from steadyloop_drivers.worker import Worker

P = TypeVar("P", bound=asyncio.BaseProtocol)

LOOPBACK = "127.0.0.1"
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Endpoint:
    """A host and a port. Once the host's name has been found, a slow or dead name server costs no time."""

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._addresses: list[str] = []
        self._lookup: asyncio.Future[None] | None = None
        with suppress(ValueError):
            self._addresses = [str(ipaddress.ip_address(host))]
        self._is_name = not self._addresses
        self._failures = 0

    async def connect(self, protocol: Callable[[], P]) -> tuple[asyncio.Transport, P]:
        """Raises OSError. The caller sets the time-out."""
        if self._is_name and (self._lookup is None or self._lookup.done()):
            worker = Worker()
            self._lookup = worker.run(self._look_up)
            worker.stop()
        if self._lookup and not self._addresses:
            await asyncio.shield(self._lookup)  # a look-up that outlasts one time-out serves the next try
        if not (addresses := self._addresses):
            raise OSError(f"{self._host} was not found")
        for remaining in reversed(range(len(addresses))):
            address = addresses[self._failures % len(addresses)]
            self._failures += 1  # counted first, so that an address that hangs is not the next one tried
            try:
                connection = await asyncio.get_running_loop().create_connection(protocol, address, self._port)
                break
            except OSError:
                if not remaining:
                    raise
        self._failures -= 1
        return connection

    def connect_blocking(self, timeout: float) -> socket.socket:
        """For a thread of its own, which waits for the name server only after a failure. Raises OSError."""
        if self._is_name and (self._failures or not self._addresses):
            self._look_up()
        self._failures += 1
        for address in self._addresses:
            with suppress(OSError):
                connection = socket.create_connection((address, self._port), timeout)
                self._failures = 0
                return connection
        raise OSError(f"no connection to {self._host}")

    def unreachable(self) -> Fault:
        """Why there is no connection."""
        if not self._addresses:
            return Fault(f"the name {self._host} is not found: check `host` and the name server, or use an IP address")
        return Fault(
            f"no connection to {self._host} port {self._port}: check the device's power, the network, the address, "
            "and that the device has a connection to spare"
        )

    def _look_up(self) -> None:
        with suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            self._addresses = [str(entry[4][0]) for entry in sorted(found, key=lambda e: e[0] != socket.AF_INET)]


def drop_unsent_on_close(connection: socket.socket) -> None:
    """After a plain close, the kernel would still deliver an old write."""
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)


def reset(transport: asyncio.BaseTransport) -> None:
    """Drop a connection with all that is unsent."""
    if connection := transport.get_extra_info("socket"):
        drop_unsent_on_close(connection)
    cast(asyncio.WriteTransport, transport).abort()


def serving_ports(addresses: Mapping[str, tuple[str, int]], free_ports: bool) -> list[tuple[int, list[str]]]:
    """A port to listen on (0 for any), and its devices, for each host and port of the file.

    Of several hosts with the same port, only the first can keep it on loopback.
    """
    groups = defaultdict(list)
    for name, (host, port) in addresses.items():
        groups[LOOPBACK if host == "localhost" else host, port].append(name)
    servers: list[tuple[int, list[str]]] = []
    for (_, port), names in groups.items():
        servers.append((0 if free_ports or port in dict(servers) else port, names))
    return servers


def cannot_listen(name: str, port: int, error: OSError) -> OSError:
    """The error for a simulated device whose port is not to be had."""
    why = "ports below 1024 need privileges" if isinstance(error, PermissionError) else "another program may have it"
    return OSError(f"cannot serve device {name} on {LOOPBACK} port {port}: {why}. Give the device another port")
