"""What only the page asks for. These routes ship with the page, and change with it."""

import secrets
import time
from importlib import import_module
from importlib.metadata import version

from aiohttp import web

from steadyloop.service.commands import Commands
from steadyloop.service.records import Records
from steadyloop.service.station import LoopState, Station
from steadyloop.service.web.sessions import Sessions
from steadyloop.service.web.values import Values, alarm_values, description, gains, listed_alarms, live_values, points
from steadyloop.service.web.wire import Failure, query_number, read_object, reply

MAX_ALARMS_SHOWN = 200


class Feed:
    def __init__(self, station: Station, commands: Commands, records: Records, sessions: Sessions) -> None:
        self._station = station
        self._commands = commands
        self._records = records
        self._sessions = sessions
        self._run = secrets.token_hex(8)  # tells a page that the configuration may have changed
        self._version = version("steadyloop")

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/page/plant", self._plant),
            web.get("/page/live", self._live),
            web.get("/page/trend", self._trend),
            web.get("/page/fit", self._fit),
            web.post("/page/preview", self._preview),
        ]

    async def _plant(self, request: web.Request) -> web.Response:
        self._sessions.actor(request)
        loops = list(map(description, self._station.loops.values()))
        history = self._records.history.enabled
        return reply({"run": self._run, "version": self._version, "loops": loops, "history": history})

    async def _live(self, request: web.Request) -> web.Response:
        """The header's values, and those of the one view that is open."""
        station, view = self._station, request.query.get("view")
        actor, running = self._sessions.actor(request), station.scan_running
        alarms = listed_alarms(station, self._records)
        live: Values = {
            "run": self._run,
            "time": time.time(),
            "running": running,
            "simulated": station.simulated,
            "problems": self._records.problems,
            "role": actor.role,
            "user": actor.name if self._sessions.user(request) else None,
            "logins": self._sessions.offered,
            "listed": len(alarms),
            "unacknowledged": sum(not alarm.acknowledged for alarm in alarms),
            "alarms": list(map(alarm_values, alarms[: MAX_ALARMS_SHOWN if view == "alarms" else 1])),
        }
        if view == "overview":
            live["worst"] = [alarm_values(its[0]) for its in map(self._records.alarms.of, station.loops) if its]
            live["loops"] = [live_values(loop, running) for loop in station.loops.values()]
        elif view == "loop" and request.query.get("loop") in station.loops:
            live["loop"] = self._detail(station.loops[request.query["loop"]], running)
        return reply(live)

    def _detail(self, loop: LoopState, running: bool) -> Values:
        test = loop.bump_test
        return live_values(loop, running) | {
            "working_setpoint": loop.sample and loop.sample.setpoint,
            "saturated": bool(loop.sample and loop.sample.saturated),
            "alarms": list(map(alarm_values, self._records.alarms.of(loop.name))),
            "gains": gains(loop.settings.law),
            "applied": loop.settings.applied,
            "draft": loop.settings.draft,
            "bump_test": {
                "running": test.running,
                "progress": test.progress,
                "message": test.message,
                "fitted": test.fit is not None,
            },
        }

    async def _trend(self, request: web.Request) -> web.Response:
        self._sessions.actor(request)
        name = self._station.loop(request.query.get("loop", "")).name
        end = query_number(request, "end", time.time())
        start = end - query_number(request, "span", 600)
        series = await self._records.history.trend(name, start, end)
        marks = await self._records.audit.marks(name, start, end)
        return reply({"series": series.as_json(), "marks": [mark._asdict() for mark in marks]})

    async def _fit(self, request: web.Request) -> web.Response:
        self._sessions.actor(request)
        fit = self._station.loop(request.query.get("loop", "")).bump_test.fit
        if fit is None:
            raise Failure(404, "no bump test has given this loop a model")
        return reply({name: points(getattr(fit, name)) for name in ("time", "output", "measured", "fitted")})

    async def _preview(self, request: web.Request) -> web.Response:
        actor, tuner = self._sessions.actor(request), self._commands.tuner
        name = (await read_object(request, ("loop",)))["loop"]
        loop = self._station.loop(name)
        settings, output = loop.settings, loop.sample and loop.sample.output
        tuning = await tuner.preview(actor, name)
        preview = await tuner.calculate(import_module, "steadyloop.service.web.preview")  # slow, the first time
        comparison = await tuner.calculate(preview.compared, loop.config, tuning, settings.law, output)
        return reply({"design": settings.draft, **comparison})
