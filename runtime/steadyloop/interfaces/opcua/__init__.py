"""The station over OPC UA: a thin face that puts the loops and the command layer into `uaserver`."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from steadyloop.interfaces.listening import address, explained, following
from steadyloop.interfaces.opcua.alarms import Conditions
from steadyloop.interfaces.opcua.logins import StationLogins
from steadyloop.interfaces.opcua.nodes import MODE_NAMES, MODE_TYPE, NODES
from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.records import Records
from steadyloop.station.access import Access
from steadyloop.station.commands import Commands
from steadyloop.station.station import Reloaded, Station
from steadyloop.terms.signals import MODES
from steadyloop.uaserver.connection import Listener
from steadyloop.uaserver.library import prepare_decoder
from steadyloop.uaserver.monitoring import Monitors
from steadyloop.uaserver.services import Site
from steadyloop.uaserver.session import Sessions
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.standard import StandardNodes


@contextlib.asynccontextmanager
async def serve_opcua(station: Station, commands: Commands, records: Records, access: Access) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and give it the URL. Raises an OSError that says why it cannot."""
    config, views = station.config.opcua, dict[str, LoopView]()
    assert config is not None

    def changed(loop: str) -> None:
        if loop in views:
            views[loop].changed = time.time()
        monitors.changed(loop)

    def follow_reload(news: Reloaded) -> None:
        nonlocal views
        space.subjects = views = {
            name: views.get(name) or LoopView(loop, station, commands, records, listener.start)
            for name, loop in station.loops.items()
        }
        sessions.follow_users()
        for name in (*news.added, *news.edited, *news.removed):
            changed(name)

    prepare_decoder()
    async with contextlib.AsyncExitStack() as stack:
        with explained("OPC UA", "opcua", config.host, config.port):
            sockets = await asyncio.start_server(
                lambda reader, writer: listener.accept(reader, writer), config.host, config.port, start_serving=False
            )
        stack.callback(sockets.close)
        logins = StationLogins(station, access)
        endpoints = await asyncio.to_thread(logins.endpoints, config)
        space = Space(await asyncio.to_thread(StandardNodes, endpoints.application_uri, "Loops"), NODES)
        space.standard.add_enumeration(MODE_TYPE, MODE_NAMES, "Mode", MODES)
        monitors = Monitors(space)
        sessions = Sessions(logins, endpoints, monitors)
        listener = Listener(Site(space, endpoints, sessions, monitors))
        follow_reload(Reloaded())
        stack.enter_context(following(station.on_update, lambda loop: changed(loop.name)))
        stack.enter_context(following(station.on_reload, follow_reload))
        stack.enter_context(following(records.alarms.listeners, lambda alarm: changed(alarm.loop)))
        stack.enter_context(following(records.alarms.listeners, Conditions(records, commands, monitors).announce))
        try:
            with explained("OPC UA", "opcua", config.host, config.port):
                await sockets.start_serving()
            yield f"opc.tcp://{address(config.host, sockets.sockets[0].getsockname()[1])}"
        finally:
            sockets.close()
            await listener.close()
