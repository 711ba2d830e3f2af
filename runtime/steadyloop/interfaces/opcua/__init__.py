"""The station over OPC UA: a thin face that puts the loops, the users and the command layer into `uaserver`."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator

from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from steadyloop.config.servers import OpcUaConfig
from steadyloop.interfaces.listening import address, explained, following
from steadyloop.interfaces.opcua.alarms import Conditions
from steadyloop.interfaces.opcua.nodes import MODE_NAMES, MODE_TYPE, NODES
from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.records import Records
from steadyloop.station.access import Access
from steadyloop.station.commands import Commands
from steadyloop.station.requests import Actor, Reason, Refusal
from steadyloop.station.station import Reloaded, Station
from steadyloop.terms.signals import MODES
from steadyloop.uaserver.endpoints import Endpoints
from steadyloop.uaserver.server import Server
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.standard import StandardNodes
from steadyloop.uaserver.terms import NAMESPACE

log = logging.getLogger(__name__)


class _Logins:
    def __init__(self, access: Access) -> None:
        self._access = access

    @property
    def has_users(self) -> bool:
        return self._access.has_users

    def anonymous(self) -> Actor | None:
        return self._access.anonymous("opcua")

    async def login(self, name: object, password: object, address: str) -> Actor:
        try:
            return await self._access.login("opcua", name, password, address)
        except Refusal as refusal:
            denied = refusal.reason is Reason.DENIED
            raise ServiceError(StatusCodes.BadUserAccessDenied if denied else StatusCodes.BadServerTooBusy) from None

    def user(self, name: str) -> tuple[Actor, object] | None:
        user = self._access.users.get(name)
        return user and (Actor(name, user[0], "opcua"), user[1])


def _endpoints(access: Access, config: OpcUaConfig) -> Endpoints:
    """Blocks, and raises an OSError that says what is wrong with the certificate."""
    try:
        identity = access.identity("opcua")
    except OSError as error:
        if access.has_users or config.certificate:
            raise
        log.warning("OPC UA is offered without encryption only: %s", error)  # a full disk must not stop the loops
        return Endpoints(_Logins(access), f"{NAMESPACE}:server", [], None)
    assert isinstance(identity.key, RSAPrivateKey)
    # The server's URI is the certificate's: clients compare the two, and it outlives a change of host name.
    return Endpoints(_Logins(access), identity.uris[0], identity.chain, identity.key)


@contextlib.asynccontextmanager
async def serve_opcua(station: Station, commands: Commands, records: Records, access: Access) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and give it the URL. Raises an OSError that says why it cannot."""
    config, views = station.config.opcua, dict[str, LoopView]()
    assert config is not None

    def changed(loop: str) -> None:
        if loop in views:
            views[loop].changed = time.time()
        server.monitors.changed(loop)

    def follow_reload(news: Reloaded) -> None:
        nonlocal views
        space.subjects = views = {
            name: views.get(name) or LoopView(loop, station, commands, records, server.start)
            for name, loop in station.loops.items()
        }
        server.sessions.follow_users()
        for name in (*news.added, *news.edited, *news.removed):
            changed(name)

    with explained("OPC UA", "opcua", config.host, config.port):
        sockets = await asyncio.start_server(
            lambda reader, writer: server.accept(reader, writer), config.host, config.port, start_serving=False
        )
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(sockets.close)
        endpoints = await asyncio.to_thread(_endpoints, access, config)
        space = Space(await asyncio.to_thread(StandardNodes, endpoints.application_uri, "Loops"), NODES)
        space.standard.add_enumeration(MODE_TYPE, MODE_NAMES, "Mode", MODES)
        server = Server(endpoints, space)
        follow_reload(Reloaded())
        conditions = Conditions(records, commands, server.monitors)
        stack.enter_context(following(station.on_update, lambda loop: changed(loop.name)))
        stack.enter_context(following(station.on_reload, follow_reload))
        stack.enter_context(following(records.alarms.listeners, lambda alarm: changed(alarm.loop)))
        stack.enter_context(following(records.alarms.listeners, conditions.announce))
        stack.push_async_callback(server.close)
        stack.callback(sockets.close)  # first, so that no client comes in while the others are sent away
        with explained("OPC UA", "opcua", config.host, config.port):
            await sockets.start_serving()
        yield f"opc.tcp://{address(config.host, sockets.sockets[0].getsockname()[1])}"
