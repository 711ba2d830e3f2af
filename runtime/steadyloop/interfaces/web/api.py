"""The routes that scripts and monitoring rely on."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from urllib.parse import quote

from aiohttp import web

from steadyloop.interfaces.views import live_values
from steadyloop.interfaces.web.listener import STALL_TIME
from steadyloop.interfaces.web.sentences import sentence
from steadyloop.interfaces.web.sessions import Sessions
from steadyloop.interfaces.web.wire import Failure, query_number, read_object, reply
from steadyloop.records import Records
from steadyloop.records.entries import KINDS, Search
from steadyloop.station.commands import Commands
from steadyloop.station.requests import Refusal
from steadyloop.station.station import Station
from steadyloop.terms.commands import COMMANDS


class Api:
    def __init__(self, station: Station, commands: Commands, records: Records, sessions: Sessions) -> None:
        self._station = station
        self._commands = commands
        self._records = records
        self._sessions = sessions

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._alive),
            web.get("/metrics", self._metrics),
            web.get("/api/loops", self._loops),
            web.get("/api/alarms", self._alarms),
            web.get("/api/events", self._events),
            web.get("/api/events.csv", self._events_file, allow_head=False),
            web.get("/api/health", self._health),
            web.get("/api/history.csv", self._history, allow_head=False),
            web.get("/api/export", self._export, allow_head=False),
            *(web.post(f"/api/{command}", partial(self._command, command)) for command in COMMANDS),
        ]

    async def _command(self, command: str, request: web.Request) -> web.Response:
        actor = self._sessions.actor(request)
        # The loop is in the body, since a path cannot carry every name: browsers fold `..` away.
        body = await read_object(request, ("loop",), [*COMMANDS[command].arguments, "shown"])
        loop, seen = body.pop("loop"), body.pop("shown", {})
        if not isinstance(seen, dict):
            raise Failure(400, 'shown must be an object, such as {"setpoint": 55}')
        return reply({"message": await self._commands.run(actor, command, loop, body, seen) or "Done."})

    async def _alive(self, request: web.Request) -> web.Response:
        if self._station.scan_running:
            return web.Response(text="ok\n")
        return web.Response(text="the scan is not running\n", status=503)

    async def _metrics(self, request: web.Request) -> web.Response:
        if not await self._sessions.may_scrape(request):
            response = reply({"error": "log in first, or send a user's name and password over HTTPS"}, 401)
            response.headers["WWW-Authenticate"] = 'Basic realm="steadyloop", charset="UTF-8"'
            return response
        return web.Response(body=await self._records.metrics(), headers={"Content-Type": self._records.metrics_type})

    async def _loops(self, request: web.Request) -> web.Response:
        running = self._station.scan_running
        return reply({name: live_values(loop, running) for name, loop in self._station.loops.items()})

    async def _alarms(self, request: web.Request) -> web.Response:
        return reply(self._records.alarms.values())

    async def _events(self, request: web.Request) -> web.Response:
        entries = await self._records.audit.query(_search(request), int(query_number(request, "limit", 200)))
        loops = self._station.config.loops
        return reply([entry._asdict() | {"text": sentence(entry, loops.get(entry.loop))} for entry in entries])

    async def _health(self, request: web.Request) -> web.Response:
        return reply({name: self._records.health.of(name) for name in self._station.loops})

    async def _export(self, request: web.Request) -> web.Response:
        text, _ = await self._commands.file.export(self._sessions.actor(request))
        headers = {"Content-Disposition": "attachment; filename=plant.yaml"}
        return web.Response(text=text, content_type="application/yaml", headers=headers)

    async def _history(self, request: web.Request) -> web.StreamResponse:
        loops = request.query.getall("loop", [])
        end = query_number(request, "end", time.time())
        start = query_number(request, "start", end - 3600)
        name = "".join(c if c.isalnum() else "_" for c in loops[0][:60]) if len(loops) == 1 else "history"
        return await _download(request, "history", name, self._records.history.export(loops or None, start, end))

    async def _events_file(self, request: web.Request) -> web.StreamResponse:
        return await _download(request, "events", "events", self._records.audit.export(_search(request)))


def _search(request: web.Request) -> Search:
    query = request.query
    kinds = set(query.getall("kind", KINDS))
    if not kinds <= set(KINDS):
        raise Failure(400, f"kind must be one of {', '.join(KINDS)}")
    return Search(
        query.get("loop"),
        query_number(request, "start", -math.inf),
        query_number(request, "end", math.inf),
        kinds,
        who=query.get("who"),
        before=query_number(request, "before", math.inf),
        after=query_number(request, "after", 0) if "after" in query else None,
    )


async def _download(request: web.Request, kind: str, name: str, chunks: AsyncGenerator[str]) -> web.StreamResponse:
    attachment = f"attachment; filename={kind}.csv; filename*=UTF-8''{quote(name)}.csv"
    response = web.StreamResponse(headers={"Content-Disposition": attachment})
    response.content_type, response.charset = "text/csv", "utf-8"
    async with aclosing(chunks):
        first = await anext(chunks, "")  # a refusal comes here, while it can still have its status
        try:
            await response.prepare(request)
            await response.write(first.encode())
            async for chunk in chunks:
                await asyncio.wait_for(response.write(chunk.encode()), STALL_TIME)
        except (Refusal, OSError):
            if request.transport:
                request.transport.abort()  # so that a part is not taken for the whole
    return response
