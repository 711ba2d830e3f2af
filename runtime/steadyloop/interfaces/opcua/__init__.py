"""The OPC UA server: a thin face on the command layer. No other part of the service knows asyncua."""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

from steadyloop.interfaces.opcua.alarms import Conditions
from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.records import Records
from steadyloop.station.access import Access
from steadyloop.station.commands import Commands
from steadyloop.station.station import Reloaded, Station
from steadyloop.uaserver.connection import Listener
from steadyloop.uaserver.endpoints import Endpoints
from steadyloop.uaserver.library import prepare_decoder
from steadyloop.uaserver.monitoring import Monitors
from steadyloop.uaserver.services import Site
from steadyloop.uaserver.session import Sessions
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.standard import StandardNodes

T = TypeVar("T")


@contextlib.asynccontextmanager
async def serve_opcua(station: Station, commands: Commands, records: Records, access: Access) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and give it the URL. Raises an OSError that says why it cannot."""
    config = station.config.opcua
    assert config is not None
    prepare_decoder()
    host = f"[{config.host}]" if ":" in config.host else config.host
    async with contextlib.AsyncExitStack() as stack:
        with _explained(f"{host}:{config.port}"):
            sockets = await asyncio.start_server(
                lambda reader, writer: listener.accept(reader, writer), config.host, config.port, start_serving=False
            )
        stack.callback(sockets.close)
        url = f"opc.tcp://{host}:{sockets.sockets[0].getsockname()[1]}"
        endpoints = await asyncio.to_thread(Endpoints, config, access)
        nodes = await asyncio.to_thread(StandardNodes, endpoints.application_uri)

        space = Space(nodes, station, lambda loop: LoopView(loop, station, commands, records))
        monitors = Monitors(space)
        site = Site(space, endpoints, Sessions(access, endpoints, monitors), monitors, Conditions(records, monitors))
        listener = Listener(site)
        stack.enter_context(_listening(station.on_update, lambda loop: monitors.changed(loop.name)))
        stack.enter_context(_listening(station.on_reload, lambda news: _follow_reload(site, news)))
        stack.enter_context(_listening(records.alarms.listeners, site.conditions.announce))
        try:
            with _explained(f"{host}:{config.port}"):
                await sockets.start_serving()
            yield url
        finally:
            sockets.close()
            await listener.close()


def _follow_reload(site: Site, news: Reloaded) -> None:
    site.sessions.follow_users()
    for name in news.removed:
        site.space.forget(name)
    for name in (*news.added, *news.edited, *news.removed):
        site.monitors.changed(name)


@contextlib.contextmanager
def _listening(listeners: list[Callable[[T], None]], listener: Callable[[T], None]) -> Iterator[None]:
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)


@contextlib.contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = {
            errno.EADDRINUSE: "the port is in use. Stop the other program, or set opcua.port",
            errno.EACCES: "this user may not use that port",
        }.get(error.errno or 0, f"check that opcua.host is an address of this computer ({error.strerror or error})")
        raise OSError(f"cannot listen for OPC UA on {address}: {cause}") from None
