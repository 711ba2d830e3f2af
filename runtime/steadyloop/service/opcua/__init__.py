"""The OPC UA server: a thin face on the command layer. No other part of the service knows asyncua."""

import asyncio
import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TypeVar

from steadyloop.service.access import Access
from steadyloop.service.commands import Commands
from steadyloop.service.opcua.alarms import Conditions
from steadyloop.service.opcua.connection import Listener
from steadyloop.service.opcua.frames import bound_the_decoder
from steadyloop.service.opcua.session import Session, Site
from steadyloop.service.opcua.space import Space
from steadyloop.service.opcua.standard import standard_server, usable_identity
from steadyloop.service.opcua.subscriptions import Monitors
from steadyloop.service.opcua.view import LoopView
from steadyloop.service.records import Records
from steadyloop.service.station import Station

T = TypeVar("T")


@contextlib.asynccontextmanager
async def serve_opcua(station: Station, commands: Commands, records: Records, access: Access) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and give it the URL. Raises an OSError that says why it cannot."""
    config = station.config.opcua
    assert config is not None
    logging.getLogger("asyncua.server").setLevel(logging.ERROR)  # it logs each request
    bound_the_decoder()
    host = f"[{config.host}]" if ":" in config.host else config.host
    async with contextlib.AsyncExitStack() as stack:
        with _explained(f"{host}:{config.port}"):
            sockets = await asyncio.start_server(
                lambda reader, writer: listener.accept(reader, writer), config.host, config.port, start_serving=False
            )
        stack.callback(sockets.close)
        url = f"opc.tcp://{host}:{sockets.sockets[0].getsockname()[1]}"
        identity = await asyncio.to_thread(usable_identity, config, access)
        server = await standard_server(url, identity, access)
        library = server.iserver

        views = {name: LoopView(loop, station, commands, records) for name, loop in station.loops.items()}
        monitors = Monitors(Space(library.aspace, views))
        site = Site(library, monitors.space, access, monitors, Conditions(records, monitors))
        library.create_session = lambda name, *_, **__: Session(site, name)  # type: ignore[method-assign]
        listener = Listener(site, server._policies)
        stack.enter_context(_listening(station.on_update, lambda loop: monitors.changed(views[loop.name])))
        stack.enter_context(_listening(records.alarms.listeners, site.conditions.announce))

        await library.start()
        try:
            with _explained(f"{host}:{config.port}"):
                await sockets.start_serving()
            yield url
        finally:
            sockets.close()
            await listener.close([library.time_task, *(view.retune_task for view in views.values())])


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
