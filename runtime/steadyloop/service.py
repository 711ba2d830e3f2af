"""The service process. The scan process starts it, and sends it the configuration."""

import asyncio
import gc
import logging
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

from steadyloop.config.warnings import file_warnings
from steadyloop.interfaces.console import Console
from steadyloop.learning.command import Learner
from steadyloop.process.child import run_child
from steadyloop.process.link import Link
from steadyloop.records import Records, open_records
from steadyloop.settings import left
from steadyloop.settings.address import inodes
from steadyloop.settings.edits import stored_edits
from steadyloop.settings.places import find_records
from steadyloop.settings.store import Store
from steadyloop.station.access import Access
from steadyloop.station.changes import holding
from steadyloop.station.commands import Commands
from steadyloop.station.requests import SCAN, Change, Refusal
from steadyloop.station.startup import has_run_before, starting_settings, store_settings
from steadyloop.station.station import Station
from steadyloop.terms.messages import Alive, CannotStart, Hello, HoldFolder, Leaving, Ready, Request

log = logging.getLogger("steadyloop.service")

Face = Callable[[], AbstractAsyncContextManager[str]]

_ALIVE_INTERVAL = 0.5  # s
_NEW_RULES = "to start the servers with other rules for logins"
_LISTEN_AGAIN = 2.0  # s between tries at a port that is taken
_FOLDER_INTERVAL = 1.0  # s between looks at the state folder
_EXPIRY_INTERVAL = 5.0  # s between looks at the dates of the certificates


async def serve(link: Link, inbox: asyncio.Queue[Any]) -> None:
    file, config = await inbox.get()
    hello: Hello = await inbox.get()
    store = Store(config.state_dir)
    async with asyncio.TaskGroup() as tasks, AsyncExitStack() as stack:
        records: Records | None = None
        alive = tasks.create_task(_show_life(link, lambda: records is None or records.alarms.sounding))
        stack.callback(alive.cancel)
        settings = await asyncio.to_thread(starting_settings, config, store, hello)
        if isinstance(settings, CannotStart):
            link.send(settings)
            return
        station = Station(config, settings, simulated=hello.simulated, file=file)
        commands = Commands(station, store, link.send)
        found = find_records(config, store.records, config.loops)
        renamed = {name: each.former for name, each in found.items() if each.former and each.former != name}
        records = await stack.enter_async_context(open_records(station, commands.changes, renamed))
        stack.push_async_callback(commands.close)
        Learner(station, commands.changes, records.history.flush)
        access = Access(config, station.record)
        console, requests = Console(station, commands, records, access), asyncio.Queue[Request]()
        watching = _watch_folder(link, store, commands)
        for work in (_listen(inbox, commands, requests), watching, commands.changes.keep_stored()):
            stack.callback(tasks.create_task(work).cancel)
        # A client that is quick off the mark waits here until its loop is stored and scanned.
        async with holding(station.loops.values()):
            addresses = {}
            for key, face in _faces(station, commands, records, access).items():
                try:
                    addresses[key] = await stack.enter_async_context(face())
                except OSError as error:
                    if hello.running is None and not has_run_before(config, store):
                        link.send(CannotStart([((key,), str(error))]))
                        return
                    log.error("%s: %s. The loops go on, and it is tried again.", key, error)
                    station.problems[key] = f"The {key} server is down, and is tried again: {error}"
                    stack.callback(tasks.create_task(_keep_trying(station, key, face)).cancel)
            stack.callback(tasks.create_task(_watch_expiry(station, access)).cancel)
            # Only now, so that a first start that failed is still a first start the next time.
            stored, modes = stored_edits(config, store.records), {k: v["mode"] for k, v in store.records.items()}
            unstored = await asyncio.to_thread(store_settings, config, store, settings)
            for name, loop in station.loops.items():
                loop.unstored = unstored.get(name)
                if loop.mode != modes.get(name, loop.mode) and (hello.running or loop.settings.forced):
                    station.record(Change(time.time(), SCAN, name, "mode", modes[name], loop.mode))
                if loop.problems:
                    station.updated(loop)
            for name, (_, law) in (hello.running or {}).items():
                if settings[name].law not in (law, None):  # stored just before the last service died
                    with suppress(Refusal):
                        loop = station.loops[name]
                        await commands.changes.ask(loop, "set_design", (loop.in_force, settings[name].law))
            station.record(Change(time.time(), SCAN, "", "start", new=f"steadyloop {version('steadyloop')}"))
            stack.callback(_record_stop, station, console)
            stack.push_async_callback(commands.changes.catch_up)
            await commands.file.audit_start(stored, renamed)
            link.send(Ready({name: (each.operating, each.law) for name, each in settings.items()}, addresses))
        for warning in await asyncio.to_thread(file_warnings, file, config.loops):
            log.warning("%s", warning)
        gc.freeze()  # or each full collection walks the whole OPC UA address space
        await _answer_requests(station, console, requests, link)
        console.stop.new = f"of the service process, {_NEW_RULES}"


def _record_stop(station: Station, console: Console) -> None:
    """A scan that is killed closes the link too, and this process may outlive it by a moment."""
    orderly = all(loop.state == "stopped" for loop in station.loops.values())
    if orderly and not console.stop.new:  # `safe` has gone out
        with suppress(OSError):
            left.forget(station.config)
    how = console.stop.new or ("" if orderly else "unplanned, with no last write")
    station.record(replace(console.stop, time=time.time(), new=how))


async def _answer_requests(station: Station, console: Console, requests: asyncio.Queue[Request], link: Link) -> None:
    """Until a reload brings the first user. The servers choose their encryption when they start."""
    had_users, outdated = bool(station.config.users), asyncio.Event()

    async def answer(request: Request) -> None:
        answer = await console.answer(request)
        config = station.config
        if bool(config.users) != had_users and (config.opcua or config.web):
            outdated.set()
            link.send(Leaving(_NEW_RULES))  # before the answer, so that the client's next command waits
        link.send(answer)

    async def take_requests() -> None:
        while True:
            tasks.create_task(answer(await requests.get()))

    async with asyncio.TaskGroup() as tasks:
        taking = tasks.create_task(take_requests())
        await outdated.wait()
        taking.cancel()


def _faces(station: Station, commands: Commands, records: Records, access: Access) -> dict[str, Face]:
    """The servers that the file turns on, by their key in it. One that is off is not even imported."""
    station.on_reload.append(lambda _: access.reload(station.config))
    parts = (station, commands, records, access)
    faces: dict[str, Face] = {}
    if station.config.opcua:
        from steadyloop.interfaces.opcua import serve_opcua

        faces["opcua"] = partial(serve_opcua, *parts)
    if station.config.web:
        from steadyloop.interfaces.web import serve_web

        faces["web"] = partial(serve_web, *parts)
    if station.config.modbus:
        from steadyloop.interfaces.modbus import serve_modbus

        faces["modbus"] = partial(serve_modbus, station, commands, records)
    return faces


async def _keep_trying(station: Station, key: str, face: Face) -> None:
    pause = _LISTEN_AGAIN
    while True:
        await asyncio.sleep(pause)
        pause = min(2 * pause, 60)
        with suppress(OSError):
            async with face() as address:
                log.info("%s: listening at %s", key, address)
                del station.problems[key]
                await asyncio.Future()


async def _watch_folder(link: Link, store: Store, commands: Commands) -> None:
    """What waits is stored only while the folder is known to be the scan's."""
    seen = None
    while True:
        before, seen = seen, await asyncio.to_thread(inodes, store.path.parent)
        if seen != before or store.barred:
            link.send(HoldFolder())
        else:
            commands.changes.take_folder(None)
        await asyncio.sleep(_FOLDER_INTERVAL)


async def _watch_expiry(station: Station, access: Access) -> None:
    while True:
        for door, identity in list(access.identities.items()):  # a thread may add one
            told = station.problems.pop(key := f"{door}.certificate", None)
            if warning := identity.expired:
                station.problems[key] = f"For the {door} server, {warning}"
                if not told:
                    log.warning("%s: %s", door, warning)
        await asyncio.sleep(_EXPIRY_INTERVAL)


async def _show_life(link: Link, sounding: Callable[[], bool]) -> None:
    while True:
        link.send(Alive(sounding()))
        await asyncio.sleep(_ALIVE_INTERVAL)


async def _listen(inbox: asyncio.Queue[Any], commands: Commands, requests: asyncio.Queue[Request]) -> None:
    while True:
        message = await inbox.get()
        (requests.put_nowait if isinstance(message, Request) else commands.receive)(message)


if __name__ == "__main__":
    run_child(serve)
