"""The command line's requests: a thin face on the command layer. `scan/console.py` brings them."""

import asyncio
import json
import logging
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from steadyloop.interfaces.views import Values, alarm_values, differences, live_values
from steadyloop.records import Records
from steadyloop.settings.differences import GAINS
from steadyloop.station.commands import Commands
from steadyloop.station.gains import valid_gains
from steadyloop.station.operate import valid_mode, valid_output, valid_ratio, valid_setpoint
from steadyloop.station.reload import FileRefused, unsure_of_safe
from steadyloop.station.requests import SCAN, Actor, Change, Refusal, shown
from steadyloop.station.retune import with_margins
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.messages import Answer, Request

log = logging.getLogger(__name__)

Step = Callable[[], Awaitable[str | None] | str]


class Console:
    def __init__(self, station: Station, commands: Commands, records: Records) -> None:
        self._station = station
        self._commands = commands
        self._records = records
        #: The audit trail's entry for the stop that is to come.
        self.stop = Change(0.0, SCAN, "", "stop")

    async def answer(self, request: Request) -> Answer:
        body = request.body
        answer: Values = {"lines": [], "notes": ["This is a simulation (--simulate)."] * self._station.simulated}
        commands = {"status": self._status, "set": self._set, "reload": self._reload, "export": self._export}
        try:
            actor = await asyncio.to_thread(_actor, request.user, body.get("sudo"))
            if body["command"] == "stop":
                self.stop = Change(0.0, actor, "", "stop", new="hold" if body["hold"] else "")
                if body["hold"]:
                    await self._commands.changes.store_shares()
                else:
                    answer["notes"] += unsure_of_safe(self._station.loops.values())
            elif body["command"] in commands:
                await commands[body["command"]](actor, body, answer)
            else:
                answer["error"] = "the steadyloop that is running is too old for this command: restart it"
        except FileRefused as refusal:
            answer |= {"error": self._as_typed(str(refusal), body), "blame": refusal.blame}
        except Refusal as refusal:
            answer["error"] = f"{shown(body['loop'])}: {refusal}" if "loop" in body else str(refusal)
        except Exception as error:
            log.exception("a command from the command line failed")
            answer |= {"error": f"steadyloop failed: {error!r}. Its log has more.", "blame": "steadyloop"}
        return Answer(request.id, json.dumps(answer).encode())

    def _as_typed(self, text: str, body: Values) -> str:
        """With the file's name as the client gave it."""
        assert self._station.file
        return text.replace(f"{self._station.file.path}:", f"{body['typed']}:")

    async def _status(self, actor: Actor, body: Values, answer: Values) -> None:
        if await self._commands.file.is_edited():
            answer["notes"].append("The file has been edited since it was loaded. `steadyloop reload` takes it up.")
        answer["notes"] += self._records.problems
        running = self._station.scan_running
        answer["loops"] = {name: self._values(loop, running) for name, loop in self._station.loops.items()}

    def _values(self, loop: LoopState, running: bool) -> Values:
        settings = loop.settings
        return live_values(loop, running) | {
            "units": {"pv": loop.config.pv.unit, "output": loop.config.output.unit},
            "gains": settings.law and {key: getattr(settings.law, key) for key in GAINS},
            "alarms": list(map(alarm_values, self._records.alarms.of(loop.name))),
            "differences": differences(loop),
            "drafts": {key: value for key, value in settings.draft.items() if value != settings.applied[key]},
            "bump_test": "" if loop.bump_test.fit and settings.draft == settings.applied else loop.bump_test.message,
        }

    async def _reload(self, actor: Actor, body: Values, answer: Values) -> None:
        lines, warnings = await self._commands.file.reload(actor)
        answer["lines"] += lines or ["Nothing has changed."]
        answer["notes"] += [self._as_typed(warning, body) for warning in warnings]

    async def _export(self, actor: Actor, body: Values, answer: Values) -> None:
        answer["edited"] = await self._commands.file.is_edited()
        answer["text"], notes = await self._commands.file.export(actor, with_secrets=body["save"])
        answer["notes"] += notes

    async def _set(self, actor: Actor, body: Values, answer: Values) -> None:
        name, changes = body["loop"], body["changes"]
        loop = self._judged(actor, name, changes)
        for what, step in self._steps(actor, loop, changes):
            result = step()
            said = result if isinstance(result, str) else await result
            done = f"{what} {shown(changes[what])}" if what in ("mode", "setpoint", "output", "ratio", "draft") else ""
            answer["lines"].append(f"{name}: " + ". ".join(filter(None, (done, said))))

    def _judged(self, actor: Actor, name: str, changes: Values) -> LoopState:
        """Refuse the whole if any value is wrong, before anything has changed."""
        what = next(iter(changes))
        try:
            if name not in self._station.loops:
                self._station.loop(name)
            loop, gains = self._station.loops[name], [changes.get(key) for key in GAINS]
            typed, mode = gains != [None] * 3, loop.mode
            if (what := "mode") in changes:
                mode = valid_mode(
                    loop, changes[what], has_gains=bool(loop.settings.law or typed or "retune" in changes)
                )
            if (what := "setpoint") in changes:
                valid_setpoint(loop, changes[what], mode if mode != "cascade" or loop.mode != "manual" else "manual")
            if (what := "output") in changes:
                valid_output(loop, changes[what], mode)
            if (what := "ratio") in changes:
                valid_ratio(loop, changes[what])
            if typed and (what := "gains"):
                valid_gains(loop, "manual" if "preview" in changes or loop.mode == "manual" else mode, *gains)
        except Refusal as refusal:
            new = shown(changes.get(what, changes))
            self._station.record(Change(time.time(), actor, shown(name), what, new=new, refusal=str(refusal)))
            raise
        return loop

    def _steps(self, actor: Actor, loop: LoopState, changes: Values) -> list[tuple[str, Step]]:
        """In the order in which they are made: a loop leaves manual only when the rest is in place."""
        commands, alarms, who = self._commands, self._records.alarms, (actor, loop.name)
        gains = {key: changes[key] for key in GAINS if key in changes}
        steps: dict[str, Step] = {
            "mode": partial(commands.operate.set_mode, *who, changes.get("mode")),
            "output": partial(commands.operate.set_output, *who, changes.get("output")),
            "setpoint": partial(commands.operate.set_setpoint, *who, changes.get("setpoint")),
            "ratio": partial(commands.operate.set_ratio, *who, changes.get("ratio")),
            "revert": partial(commands.tuner.revert, *who),
            "draft": partial(commands.tuner.set_drafts, *who, changes.get("draft", {})),
            "preview": partial(self._preview, *who, gains),
            "retune": partial(commands.tuner.retune, *who),
            "gains": partial(commands.gains.set, *who, **gains),
            "previous_gains": partial(commands.gains.restore, *who),
            "acknowledge": partial(alarms.acknowledge, *who),
            "shelve": lambda: alarms.shelve(*who, *changes["shelve"]),
            "bump_test": lambda: commands.bump_tests.start(*who, *changes["bump_test"]),
        }
        steps = {"stop_bump_test": partial(commands.bump_tests.stop, *who)} | steps
        if loop.mode == "manual" and changes.get("mode") != "manual":
            steps["mode"] = steps.pop("mode")
        asked = {*changes, "gains"} if gains and "preview" not in changes else changes.keys()
        return [(what, step) for what, step in steps.items() if what in asked]

    async def _preview(self, actor: Actor, name: str, gains: dict[str, Any]) -> str:
        commands = self._commands
        tuning = await (commands.gains.preview(actor, name, **gains) if gains else commands.tuner.preview(actor, name))
        return with_margins(tuning)


def _actor(user: int | None, sudo: object) -> Actor:
    """The account, which the system vouches for. The name behind `sudo` is only the client's word."""
    name = "local user" if user is None else f"user {user}"
    if user is not None and sys.platform != "win32":
        import pwd

        with suppress(KeyError):
            name = pwd.getpwuid(user).pw_name
    return Actor(f"{name} (sudo by {shown(sudo)})" if sudo and sudo != name else name, "engineer", "cli")
