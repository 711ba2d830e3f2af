"""One session with an OPC UA server, from connecting to its loss. All use of asyncua's client is here."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.ua.ua_binary import struct_from_binary

from steadyloop_drivers.network import Endpoint, reset
from steadyloop_drivers.opcua.config import OpcUaDevice
from steadyloop_drivers.opcua.security import Credentials

# It would log a traceback for each try at a dead server, and the scan names the cause once.
logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)

_HANDSHAKE = 10.0  # s for each step that needs RSA, at which a PLC is slow
_SESSION_TIMEOUT = 10.0  # s. Short, since a PLC has few sessions and keeps one that we lost for this long
_NAMESPACES = ua.ObjectIds.Server_NamespaceArray
_MOST_READ = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
_MOST_WRITTEN = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite
_BATCH = 1000  # nodes in a request, for a server that states no limit


def attribute(node: ua.NodeId, which: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=which)


class Session:
    """asyncua's own `connect` is not used: it looks names up on a shared executor, and starts tasks that reconnect."""

    def __init__(self, device: OpcUaDevice, credentials: Credentials | None) -> None:
        #: A new list whenever the server's has changed.
        self.namespaces: list[str] = []
        #: Whether the other end has answered as an OPC UA server.
        self.greeted = False
        self.lost = asyncio.Event()
        self._device = device
        self._client = client = Client(device.url, timeout=max(device.timeout, _HANDSHAKE))
        client.name = client.description = "steadyloop"
        client.application_uri = client.product_uri = "urn:steadyloop:driver"
        client.session_timeout = round(1000 * _SESSION_TIMEOUT)
        client.uaclient.pre_request_hook = None
        if credentials:
            credentials.secure(client)
        self._protocol: UASocketProtocol = client.uaclient._make_protocol()
        self._protocol.on_connection_lost = lambda _: self.lost.set()
        self._most_read = self._most_written = _BATCH

    async def open(self, endpoint: Endpoint) -> None:
        client, device = self._client, self._device
        async with asyncio.timeout(device.timeout):
            await endpoint.connect(lambda: self._protocol)
        async with asyncio.timeout(device.timeout):
            await client.send_hello()
        self.greeted = True
        await client.open_secure_channel()
        await client.create_session()
        await client.activate_session(device.username, device.password.get_secret_value() if device.password else None)
        limits = [await self._value(node) for node in (_MOST_READ, _MOST_WRITTEN)]
        self._most_read, self._most_written = (n if isinstance(n, int) and 0 < n < _BATCH else _BATCH for n in limits)
        await self.read_namespaces()

    async def keep_alive(self) -> None:
        """Until the connection is lost: keep the session of a slow loop in use, and renew the channel's keys."""
        client, loop = self._client, asyncio.get_running_loop()
        renewed = loop.time()
        while not self.lost.is_set():
            lifetime = client.secure_channel_timeout / 1000
            with suppress(TimeoutError):
                async with asyncio.timeout(max(min(client.session_timeout / 3000, lifetime / 4, 5.0), 0.1)):
                    await self.lost.wait()
                    return
            if loop.time() - renewed > lifetime / 2:
                await client.open_secure_channel(renew=True)
                client.uaclient.revolve_security_token()
                renewed = loop.time()
            with suppress(TimeoutError):  # the scan's own requests judge that
                await self.read_namespaces()

    async def read_namespaces(self) -> None:
        if (found := await self._value(_NAMESPACES)) != self.namespaces and isinstance(found, list):
            self.namespaces = found

    async def read(self, nodes: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        results = []
        for first in range(0, len(nodes), self._most_read):
            batch = list(nodes[first : first + self._most_read])
            parameters = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Neither, NodesToRead=batch)
            results += await self._call(ua.ReadRequest(Parameters=parameters), ua.ReadResponse, len(batch))
        return results

    async def write(self, values: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        results = []
        for first in range(0, len(values), self._most_written):
            batch = list(values[first : first + self._most_written])
            request = ua.WriteRequest(Parameters=ua.WriteParameters(NodesToWrite=batch))
            results += await self._call(request, ua.WriteResponse, len(batch))
        return results

    def abort(self) -> None:
        self.lost.set()
        if self._protocol.transport:
            reset(self._protocol.transport)

    async def close(self) -> None:
        """Give the session back, if the server answers at once."""
        try:
            if self._protocol.transport and self._client.uaclient.has_session:
                with suppress(Exception):
                    async with asyncio.timeout(min(self._device.timeout, 0.25)):
                        await self._client.uaclient.close_session(True)
                        await self._client.close_secure_channel()
        finally:
            self.abort()

    async def _value(self, node: int) -> object:
        (result,) = await self.read([attribute(ua.NodeId(ua.Int32(node)))])
        return result.Value.Value if result.Value else None

    async def _call(self, request: object, kind: type[Any], count: int) -> list[Any]:
        response = struct_from_binary(kind, await self._protocol.send_request(request, self._device.timeout))
        response.ResponseHeader.ServiceResult.check()
        if len(response.Results or ()) != count:
            raise ua.UaError("the reply has the wrong number of results")
        return list(response.Results)
