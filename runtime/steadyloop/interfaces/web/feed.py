"""What only the page asks for. These routes ship with the page, and change with it."""

import secrets
import time
from importlib import import_module
from importlib.metadata import version

from aiohttp import web

from steadyloop.alarms.alarm import MAX_SHELVING, alarm_values
from steadyloop.control.law import Law
from steadyloop.interfaces.views import Values, live_values
from steadyloop.interfaces.web import details
from steadyloop.interfaces.web.sessions import Sessions
from steadyloop.interfaces.web.values import (
    bump_values,
    description,
    design_form,
    figures,
    gains,
    guard_bounds,
    levels,
    points,
)
from steadyloop.interfaces.web.wire import Failure, query_number, read_object, reply
from steadyloop.records import Records
from steadyloop.settings.differences import GAINS
from steadyloop.station.commands import Commands
from steadyloop.station.order import settable
from steadyloop.station.station import LoopState, Reloaded, Station
from steadyloop.terms.commands import read_arguments
from steadyloop.terms.keys import KEYS
from steadyloop.terms.signals import STATES

MAX_ALARMS_SHOWN = 200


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
            web.post("/page/preview", self._preview),
            web.post("/page/gains", self._typed_gains),
            web.post("/page/restore_gains", self._previous_gains),
        ]

    def _take_reload(self, news: Reloaded) -> None:
        self._run = secrets.token_hex(8)

    async def _plant(self, request: web.Request) -> web.Response:
        self._sessions.actor(request)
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
            "problems": self._records.problems,
            "role": actor.role,
            "user": actor.name if self._sessions.user(request) else None,
            "logins": self._sessions.offered,
            "listed": len(calling),
            "shelved": len(alarms) - len(calling),
            "unacknowledged": sum(not alarm.acknowledged for alarm in calling),
            "alarms": list(map(alarm_values, alarms[: MAX_ALARMS_SHOWN if view == "alarms" else 1])),
        }
        if view == "overview":
            its = filter(None, map(self._records.alarms.of, station.loops))
            live["worst"] = [alarm_values(alarms[0]) for alarms in its]
            live["loops"] = [live_values(loop, running) | {"levels": levels(loop)} for loop in station.loops.values()]
        elif view == "loop" and request.query.get("loop") in station.loops:
            live["loop"] = self._detail(station.loops[request.query["loop"]], running)
        return reply(live)

    def _detail(self, loop: LoopState, running: bool) -> Values:
        config, settings = loop.config, loop.settings
        return live_values(loop, running) | {
            "working_setpoint": loop.sample and loop.sample.setpoint,
            "saturated": bool(loop.sample and loop.sample.saturated),
            "alarms": list(map(alarm_values, self._records.alarms.of(loop.name))),
            "shown": settable(loop),
            "details": (running and loop.sample and loop.sample.details) or {},
            "gains": gains(settings.law),
            "previous_gains": gains(settings.previous_law),
            "levels": levels(loop),
            "guard": guard_bounds(settings.law),
            "applied": settings.applied,
            "draft": settings.draft,
            "units": {name: key.unit_in(config.pv.unit, config.output.unit) for name, key in KEYS.items()},
            "bump_test": bump_values(loop.bump_test),
            "health": self._records.health.of(loop.name),
            "differences": details.differences(loop),
            "settings": details.settings(loop),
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
        with self._commands.order(actor, "preview", (await read_object(request, ("loop",)))["loop"], {}) as order:
            plan = await tuner.plan(loop := order.loop, "retune")
        law, output = plan.before.law, loop.sample and loop.sample.output
        shown = {"design": plan.gains.applied, "kept": plan.kept}
        if plan.tuning is None:
            present, proposed = ({"gains": gains(each)} for each in (law, plan.gains.law))
            return reply(shown | {"present": present, "proposed": proposed, "warnings": plan.warnings})
        preview = await tuner.calculate(import_module, "steadyloop.interfaces.web.preview")  # slow, the first time
        comparison = await tuner.calculate(preview.compared, loop.config, plan.tuning, law, output)
        return reply(shown | comparison | {"warnings": [*comparison["warnings"], *plan.warnings]})

    async def _typed_gains(self, request: web.Request) -> web.Response:
        actor, body = self._sessions.actor(request), await read_object(request, ("loop",), GAINS)
        with self._commands.order(actor, "preview", body.pop("loop"), body) as order:
            typed: Values = read_arguments("gains", body)
            plan = await self._commands.tuner.plan(order.loop, "gains", **typed)
            plan.check(order.loop.mode, insist=True)
        return await self._beside_present(order.loop, await self._judged(order.loop, plan.gains.law))

    async def _previous_gains(self, request: web.Request) -> web.Response:
        actor, name = self._sessions.actor(request), (await read_object(request, ("loop",)))["loop"]
        with self._commands.order(actor, "preview", name, {}) as order:
            plan = await self._commands.tuner.plan(order.loop, "restore_gains")
        return await self._beside_present(order.loop, await self._judged(order.loop, plan.gains.law))

    async def _beside_present(self, loop: LoopState, proposed: Values) -> web.Response:
        law = loop.settings.law
        present = law and await self._judged(loop, law)
        return reply({"design": loop.settings.applied, "present": present, "proposed": proposed, "warnings": []})

    async def _judged(self, loop: LoopState, law: Law | None) -> Values:
        """What `law` does on the model in force. Only its gains, if there is nothing to judge it by."""
        tuning = await self._commands.tuner.assess(loop, loop.settings.applied, law) if law else None
        return figures(tuning) if tuning else {"gains": gains(law)}
