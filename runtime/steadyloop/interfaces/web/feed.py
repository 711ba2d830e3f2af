"""What only the page asks for. These routes ship with the page, and change with it."""

import secrets
import time
from importlib import import_module
from importlib.metadata import version
from typing import cast

from aiohttp import web

from steadyloop.alarms.alarm import MAX_SHELVING, alarm_values
from steadyloop.interfaces.views import Values, live_values
from steadyloop.interfaces.web import wording
from steadyloop.interfaces.web.sessions import Sessions
from steadyloop.interfaces.web.values import description, design_form, draft_units, gains, levels, points
from steadyloop.interfaces.web.wire import Failure, query_number, read_object, reply
from steadyloop.records import Records
from steadyloop.settings.design import GAINS
from steadyloop.station.commands import Commands
from steadyloop.station.order import settable
from steadyloop.station.station import LoopState, Reloaded, Station
from steadyloop.terms.commands import read_arguments
from steadyloop.terms.signals import STATES

MAX_ALARMS_SHOWN = 200
_FROM = {"retune": "draft", "restore_gains": "previous"}  # what a command takes its new values from


class Feed:
    def __init__(self, station: Station, commands: Commands, records: Records, sessions: Sessions) -> None:
        self._station = station
        self._commands = commands
        self._records = records
        self._sessions = sessions
        self._run = secrets.token_hex(8)  # tells a page that the configuration may have changed
        self._version = version("steadyloop")
        station.on_reload.append(self._take_reload)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/page/plant", self._plant),
            web.get("/page/live", self._live),
            web.get("/page/trend", self._trend),
            web.get("/page/fit", self._fit),
            web.post("/page/plan/{command:retune|apply|gains|restore_gains}", self._plan),
        ]

    def _take_reload(self, news: Reloaded) -> None:
        self._run = secrets.token_hex(8)

    async def _plant(self, request: web.Request) -> web.Response:
        plant = {
            "run": self._run,
            "version": self._version,
            "loops": list(map(description, self._station.loops.values())),
            "history": self._records.history.enabled,
            "states": STATES,
            "longest_shelving": MAX_SHELVING,
        }
        return reply(plant | design_form())

    async def _live(self, request: web.Request) -> web.Response:
        """The header's values, and those of the one view that is open."""
        station, view = self._station, request.query.get("view")
        actor, running = self._sessions.actor(request), station.scan_running
        alarms = self._records.alarms.by_cause()
        calling = [alarm for alarm in alarms if not alarm.shelved]
        live: Values = {
            "run": self._run,
            "time": time.time(),
            "running": running,
            "simulated": station.simulated,
            "problems": [*station.problems.values(), *self._records.problems],
            "role": actor.role,
            "user": actor.name if self._sessions.user(request) else None,
            "logins": self._sessions.offered,
            "listed": len(calling),
            "shelved": len(alarms) - len(calling),
            "unacknowledged": sum(not alarm.acknowledged for alarm in calling),
            "alarms": list(map(alarm_values, alarms[: MAX_ALARMS_SHOWN if view == "alarms" else 1])),
        }
        if view == "loops":
            its = filter(None, map(self._records.alarms.of, station.loops))
            live["worst"] = [alarm_values(alarms[0]) for alarms in its]
            live["loops"] = [live_values(loop, running) | {"levels": levels(loop)} for loop in station.loops.values()]
        elif view == "loop" and request.query.get("loop") in station.loops:
            live["loop"] = self._detail(station.loops[request.query["loop"]], running)
        return reply(live)

    def _detail(self, loop: LoopState, running: bool) -> Values:
        settings, test = loop.settings, loop.bump_test
        guard = settings.law and settings.law.guard
        bounds = {"low": guard.low, "high": guard.high} if guard else {}
        return live_values(loop, running) | {
            "working_setpoint": loop.sample and loop.sample.setpoint,
            "saturated": bool(loop.sample and loop.sample.saturated),
            "alarms": list(map(alarm_values, self._records.alarms.of(loop.name))),
            "shown": settable(loop),
            "details": (running and loop.sample and loop.sample.details) or {},
            "gains": gains(settings.law),
            "levels": levels(loop),
            "guard": {side: bound for side, bound in bounds.items() if bound is not None},
            "applied": settings.applied,
            "draft": settings.draft,
            "units": draft_units(loop),
            "bump_test": {
                "running": test.running,
                "progress": test.progress,
                "message": test.message,
                "found": test.drafts,
                "warnings": test.fit.warnings if test.fit else (),
            },
            "health": self._records.health.of(loop.name),
            "differences": wording.differences(loop),
            "settings": wording.settings(loop),
        }

    async def _trend(self, request: web.Request) -> web.Response:
        name = self._station.loop(request.query.get("loop", "")).name
        end = query_number(request, "end", time.time())
        start = end - query_number(request, "span", 600)
        series = await self._records.history.trend(name, start, end)
        marks = await self._records.audit.marks(name, start, end)
        return reply({"series": series.as_json(), "marks": [mark._asdict() for mark in marks]})

    async def _fit(self, request: web.Request) -> web.Response:
        fit = self._station.loop(request.query.get("loop", "")).bump_test.fit
        if fit is None:
            raise Failure(404, "no bump test has given this loop a model")
        return reply({name: points(getattr(fit, name)) for name in ("time", "output", "measured", "fitted")})

    async def _plan(self, request: web.Request) -> web.Response:
        """All that a command would change, with the values that it rests on. The command then carries those."""
        actor, command, tuner = self._sessions.actor(request), request.match_info["command"], self._commands.tuner
        given = await read_object(request, ("loop",), ("values", *GAINS))
        with self._commands.order(actor, "preview", given.pop("loop"), given) as order:
            loop, arguments = order.loop, cast(Values, read_arguments(command, given))
            shown = {
                key: value for key, value in settable(loop).items() if key in ("gains", "applied", _FROM.get(command))
            }
            plan = await tuner.plan(loop, command, **arguments)
            if command != "retune":  # whose plan is also the preview
                plan.check(loop.mode, insist=True)
        law, design = plan.before.law, plan.gains.applied
        sides: Values = {
            "present": law and {"gains": gains(law)},
            "proposed": {"gains": gains(plan.gains.law)},
            "warnings": [],
        }
        if plan.tuning:
            preview = await tuner.calculate(import_module, "steadyloop.interfaces.web.preview")  # slow, the first time
            present, output = law and await tuner.assess(loop, design, law), loop.sample and loop.sample.output
            sides = await tuner.calculate(preview.compared, loop.config, plan.tuning, present, output)
        facts = {"design": design, "kept": plan.kept, "unstable": plan.unstable, "largest_load": plan.largest_load}
        asked = {"command": command, "given": given, "shown": shown, "units": draft_units(loop)}
        return reply(asked | facts | sides | {"warnings": [*sides["warnings"], *plan.warnings]})
