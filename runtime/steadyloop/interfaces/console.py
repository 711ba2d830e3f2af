"""The command line's requests: a thin face on the command layer. `scan/console.py` brings them."""

import asyncio
import json
import logging
import sys
import time
from contextlib import suppress

from steadyloop.alarms.alarm import alarm_values
from steadyloop.interfaces.views import Values, live_values
from steadyloop.records import Records
from steadyloop.settings.operating import ACTIONS, operated
from steadyloop.settings.settings import differences
from steadyloop.station.access import Access
from steadyloop.station.access.certificates import supplied_identities
from steadyloop.station.commands import Commands
from steadyloop.station.order import settable
from steadyloop.station.reload import FileRefused, unsure_of_safe
from steadyloop.station.requests import SCAN, Actor, Change, Reason, Refusal, shown
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.commands import COMMANDS
from steadyloop.terms.messages import Answer, Request

log = logging.getLogger(__name__)


class Console:
    def __init__(self, station: Station, commands: Commands, records: Records, access: Access) -> None:
        self._station = station
        self._commands = commands
        self._records = records
        self._access = access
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
                if not body["hold"]:
                    answer["notes"] += unsure_of_safe(self._station.loops.values())
            else:
                await commands[body["command"]](actor, body, answer)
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
        answer["notes"] += [*self._station.problems.values(), *self._records.problems]
        running = self._station.scan_running
        answer["loops"] = {name: self._values(loop, running) for name, loop in self._station.loops.items()}

    def _values(self, loop: LoopState, running: bool) -> Values:
        settings = loop.settings
        return live_values(loop, running) | {
            "units": {"pv": loop.config.pv.unit, "output": loop.config.output.unit},
            "gains": settable(loop)["gains"],
            "alarms": list(map(alarm_values, self._records.alarms.of(loop.name))),
            "differences": differences(loop.config, settings),
            "drafts": {key: value for key, value in settings.draft.items() if value != settings.applied[key]},
            "bump_test": "" if loop.bump_test.fit and settings.draft == settings.applied else loop.bump_test.message,
        }

    async def _reload(self, actor: Actor, body: Values, answer: Values) -> None:
        lines, warnings = await self._commands.file.reload(actor)
        assert self._station.file
        identities, unfit = await asyncio.to_thread(supplied_identities, self._station.file)
        for door, new in identities.items():
            if new.chain != self._access.identities.get(door, new).chain:
                lines.append(f"{door}: the new certificate needs a restart. `stop --hold` moves no valve.")
        answer["lines"] += lines or ["Nothing has changed."]
        answer["notes"] += [self._as_typed(warning, body) for warning in warnings + unfit]

    async def _export(self, actor: Actor, body: Values, answer: Values) -> None:
        answer["edited"] = await self._commands.file.is_edited()
        answer["text"], notes = await self._commands.file.export(actor, with_secrets=body["save"])
        answer["notes"] += notes

    async def _set(self, actor: Actor, body: Values, answer: Values) -> None:
        name, asked = body["loop"], body["commands"]
        for command in await self._judged(actor, name, asked):
            said = await self._commands.run(actor, command, name, asked[command])
            value = asked[command].get("value", asked[command].get("values"))
            done = "" if value is None else f"{command} {shown(value)}"
            answer["lines"].append(f"{name}: " + ". ".join(filter(None, (done, said))))

    async def _judged(self, actor: Actor, name: str, asked: dict[str, Values]) -> list[str]:
        """The commands in their order. If any value is wrong, the whole is refused before anything has changed."""
        commands = sorted(asked, key=list(COMMANDS).index)
        command = commands[0]
        try:
            loop = self._station.loop(name)
            if loop.mode == "manual" and "mode" in asked:  # it leaves manual only when the rest is in place
                commands.sort(key=lambda command: command == "mode")
                if asked["mode"]["value"] != "manual" and any(each.endswith("output") for each in asked):
                    raise Refusal(Reason.WRONG_STATE, "the output can be set in manual only")
            now = loop.settings.operating
            has_gains = bool(loop.settings.law or asked.keys() & {"gains", "retune", "apply"})
            for command in commands:
                if command in ACTIONS:
                    value = asked[command]["value"]
                    now = operated(loop.in_force, now, command, value, outer=loop.outer, has_gains=has_gains)
                elif command in ("gains", "restore_gains"):
                    gains = {key: value for key, value in asked[command].items() if key != "insist"}
                    plan = await self._commands.tuner.plan(loop, command, **gains)
                    plan.check(now.mode, insist="insist" in asked[command])
        except Refusal as refusal:
            new = shown(asked[command].get("value", asked[command]))
            self._station.record(Change(time.time(), actor, shown(name), command, new=new, refusal=str(refusal)))
            raise
        return commands


def _actor(user: int | None, sudo: object) -> Actor:
    """The account, which the system vouches for. The name behind `sudo` is only the client's word."""
    name = "local user" if user is None else f"user {user}"
    if user is not None and sys.platform != "win32":
        import pwd

        with suppress(KeyError):
            name = pwd.getpwuid(user).pw_name
    return Actor(f"{name} (sudo by {shown(sudo)})" if sudo and sudo != name else name, "engineer", "cli")
