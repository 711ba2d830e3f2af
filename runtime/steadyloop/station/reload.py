"""The file of a running station: taking up an edit of it, and writing the settings in force into it."""

import asyncio
import logging
import pickle
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from steadyloop.config.cascades import outer_loops
from steadyloop.config.checks import points
from steadyloop.config.decoding import read_text
from steadyloop.config.errors import Keys, Unreadable
from steadyloop.config.load import ConfigError, ConfigFile, load_config
from steadyloop.config.schema import Config
from steadyloop.config.warnings import file_warnings
from steadyloop.settings import left
from steadyloop.settings.design import designed
from steadyloop.settings.edits import Edit, Summary, edits, keep_summary, last_summary, summary
from steadyloop.settings.places import find_records, retired, wiring
from steadyloop.settings.settings import Settings, restore, to_record
from steadyloop.settings.store import Record, Store
from steadyloop.station.changes import Changes, holding
from steadyloop.station.requests import Actor, Change, Reason, Refusal, shown
from steadyloop.station.startup import vet
from steadyloop.station.station import LoopState, Station
from steadyloop.terms.messages import Blame, CannotStart, Switch, Switched
from steadyloop.terms.wording import gains_text

log = logging.getLogger(__name__)

#: The keys that are read only at a start.
NEED_A_RESTART = ("state_dir", "realtime", "opcua", "web", "history")
_NAMED_PARTS = ("loops", "devices", "heartbeats", "horns")
_AT_START = Actor("steadyloop", "engineer", "file")


class FileRefused(Refusal):
    """The message is what `check` would print."""

    def __init__(self, message: str, blame: Blame = "input") -> None:
        super().__init__(Reason.INFEASIBLE if blame == "limits" else Reason.OUT_OF_RANGE, message)
        self.blame = blame


class StationFile:
    def __init__(self, station: Station, changes: Changes, store: Store, send: Callable[[Switch], None]) -> None:
        self._station = station
        self._changes = changes
        self._store = store
        self._send = send
        self._one_at_a_time = asyncio.Lock()
        self.take_switched: Callable[[Switched], None] = lambda _: None  # set by the reload that waits for it
        changes.on_rewritten.append(self._keep_again)

    @property
    def _file(self) -> ConfigFile:
        if self._station.file is None:
            raise Refusal(Reason.UNAVAILABLE, "this station was not started from a file")
        return self._station.file

    async def is_edited(self) -> bool:
        try:
            return await asyncio.to_thread(read_text, self._file.path) != self._file.text
        except Unreadable:
            return True

    async def audit_start(self, stored: list[Edit], renamed: dict[str, str]) -> None:
        """Record how the file has changed since the last run. `stored` serves a folder with no summary."""
        now = await asyncio.to_thread(summary, self._file.config)
        last = await asyncio.to_thread(last_summary, self._station.config.state_dir)
        for edit in edits(last, now, renamed) if last else stored:
            self._audit(_AT_START, edit)
        await self._keep(now, last)

    async def export(self, actor: Actor, *, with_secrets: bool = False) -> tuple[str, list[str]]:
        """The file's text with the settings in force, and warnings."""
        with self._changes.attempt(actor, "engineer", "", "export"):
            file, warnings = self._file, []
            if await self.is_edited():
                try:
                    file = await self._load()
                except FileRefused:
                    if with_secrets:  # it is to be saved over that edit
                        raise
                    warnings.append("The file has been edited and has errors, so this is the file as it was loaded.")
            records = self._records()  # an edit that is not in force yet wins, as it will at the reload
            if self._station.simulated:  # a rehearsal must not hand the real valve to a loop
                records = {name: each | {"mode": each["file"]["mode"]} for name, each in records.items()}
                warnings.append("What was tuned on the simulated plant may not fit the real one. No mode is exported.")
            return await asyncio.to_thread(_exported, file, records, with_secrets), warnings

    async def reload(self, actor: Actor) -> tuple[list[str], list[str]]:
        """Take up the edited file, whole or not at all. Answers with what has changed, and with warnings."""
        station = self._station
        async with self._one_at_a_time:
            with self._changes.attempt(actor, "engineer", "", "reload"):
                file = await self._load()
                config = self._running_config(file)
                before = await asyncio.to_thread(summary, self._file.config)
                after = await asyncio.to_thread(summary, file.config)
                inner, devices = outer_loops(config), station.config.devices
                rewired = config.devices != devices
                touched = [
                    name
                    for name, loop in config.loops.items()
                    if (old := station.loops.get(name)) is None
                    or old.config is not loop
                    or (rewired and wiring(config, name) != wiring(station.config, name))
                    or (old.outer is None) == (name in inner)
                ]
                # First without the locks, so that no operator waits for the tuner.
                tuned, _ = await self._settings(file, config, touched, {}, lambda _: None)
                warnings: list[str] = []
                leaving = [loop for name, loop in station.loops.items() if name in touched or name not in config.loops]
                async with holding(leaving):
                    settings, former = await self._settings(file, config, touched, tuned, warnings.append)
                    was = _in_force(leaving)
                    warnings += unsure_of_safe(loop for loop in leaving if loop.name not in former.values())
                    await self._switch_to(file, config, settings, former)
                    lines = [self._audit(actor, edit) for edit in edits(before, after, former)]
                    loops = [station.loops[name] for name in touched]
                    for (name, what), now in _in_force(loops).items():
                        if (then := was.get((former.get(name, ""), what), now)) != now:
                            station.record(Change(time.time(), actor, name, what, then, now))
                            lines.append(f"{name}: {what}: {then} -> {now}")
                    await self._changes.store(loops, await asyncio.to_thread(retired, config, self._store.records))
                    warnings += {loop.problems["not_stored"] for loop in loops if loop.unstored}
                await self._keep(after, before)
                concerned = config.loops if rewired else touched
                return lines, warnings + await asyncio.to_thread(file_warnings, file, concerned)

    async def _load(self) -> ConfigFile:
        try:
            return await asyncio.to_thread(load_config, self._file.path, need_devices=True)
        except ConfigError as error:
            raise FileRefused(str(error)) from error

    def _running_config(self, file: ConfigFile) -> Config:
        """The new file as it is to run, in which whatever is unchanged is the very same object as before."""
        old, new, running = self._file.config, file.config, self._station.config
        fixed = [(key, *rest) for key in NEED_A_RESTART for rest in _changed_keys(getattr(old, key), getattr(new, key))]
        modbus = _changed_keys(old.modbus, new.modbus)  # its other keys are read at each request
        fixed += [("modbus", *keys) for keys in modbus if keys in ((), ("host",), ("port",))]
        problems = [f"{file.locate(*keys)}: a change here needs a restart" for keys in fixed]
        if old.users and not new.users:
            why = "with no user, whoever is on this computer is an engineer, so removing the last needs a restart"
            problems.append(f"{file.locate('users')}: {why}")
        if self._station.simulated:
            message = "the simulated plant cannot follow this change, so it needs a restart"
            problems += [f"{file.locate(*keys)}: {message}" for keys in _rewired(old, new)]
        if problems:
            raise FileRefused(
                "\n".join([*problems, "Nothing was reloaded. `stop --hold` restarts with no valve moved."])
            )
        parts: dict[str, Any] = {key: getattr(running, key) for key in NEED_A_RESTART}
        for key in _NAMED_PARTS:
            was, kept = getattr(old, key), getattr(running, key)
            parts[key] = {
                name: kept[name] if _same(was.get(name), now) else now for name, now in getattr(new, key).items()
            }
        return new.model_copy(update=parts)

    async def _settings(
        self,
        file: ConfigFile,
        config: Config,
        names: Iterable[str],
        tuned: dict[str, Settings],
        warn: Callable[[str], None],
    ) -> tuple[dict[str, Settings], dict[str, str]]:
        """As a restart would find them, and `Switch.former`. Laws are taken from `tuned` where they still fit."""
        records, loops = self._records(), self._station.loops
        found = find_records(config, records, names)
        settings = restore(config, records, lambda name, text: warn(f"{name}: {text}"), found=found)
        was = {name: found[name].former if name in found else name for name in config.loops}
        former = {name: then for name, then in was.items() if then in loops}
        for name, new in settings.items():
            if new.problem and not new.law and name in tuned and tuned[name].problem == new.problem:
                settings[name] = replace(new, law=tuned[name].law)
        refusal = await asyncio.to_thread(vet, config, settings) or CannotStart([], "limits")
        for name, new in settings.items():
            running = loops.get(former.get(name, ""))
            if new.doubt and not new.stopgap and running and not running.settings.doubt:
                refusal.problems.append((("loops", name), f"the gains in force do not fit this edit. {new.doubt}"))
        if refusal.problems:
            lines = [f"{file.locate(*keys)}: {text}" for keys, text in refusal.problems]
            raise FileRefused("\n".join(lines), refusal.blame)
        return settings, former

    def _records(self) -> dict[str, Record]:
        """The store's, as they would be if all that is in force were stored, and in the file's order."""
        records = {name: each for name, each in self._store.records.items() if name not in self._station.loops}
        for name, loop in self._station.loops.items():
            records[name] = to_record(self._station.config, name, self._changes.as_scanned(loop))
            if loop.mode == "cascade" and loop.setpoint is not None:
                records[name]["setpoint"] = loop.setpoint  # to stay at, if the edit takes it out of cascade
        return records

    async def _switch_to(
        self, file: ConfigFile, config: Config, settings: dict[str, Settings], former: dict[str, str]
    ) -> None:
        """The scan switches first, and the store last: after a crash between the two, the edit wins as at a start."""
        station, done = self._station, asyncio.get_running_loop().create_future()

        def switch(answer: Switched) -> None:  # at once, before the scan's next message
            if answer.error is None:
                for name, operating in answer.operating.items():
                    self._changes.take_operating(name, operating)
                    settings[name] = replace(settings[name], operating=operating)
                station.file = file
                station.reload(config, settings, former)
            done.set_result(answer.error)

        parts = {
            key: {
                name: None if part is getattr(station.config, key).get(name) else part
                for name, part in getattr(config, key).items()
            }
            for key in _NAMED_PARTS
        }
        parts["loops"] |= {name: designed(config.loops[name], each.applied) for name, each in settings.items()}
        whole = await asyncio.to_thread(pickle.dumps, (file, config), pickle.HIGHEST_PROTOCOL)
        self.take_switched = switch
        self._send(Switch(parts, {name: (each.operating, each.law) for name, each in settings.items()}, former, whole))
        if error := await done:
            raise Refusal(Reason.UNAVAILABLE, f"nothing was reloaded: {error}")

    def _audit(self, actor: Actor, edit: Edit) -> str:
        """Record an edit, and say it in a line."""
        self._station.record(Change(time.time(), actor, edit.loop, "edit", edit.old, edit.new))
        return f"{edit.loop}: {edit.line}" if edit.loop else edit.line

    async def _keep_again(self) -> None:
        if self._station.file:
            await self._keep(await asyncio.to_thread(summary, self._file.config), None)

    async def _keep(self, file: Summary, on_disk: Summary | None) -> None:
        try:
            if file != on_disk:
                await asyncio.to_thread(keep_summary, self._station.config.state_dir, file)
            if not self._station.simulated:
                await asyncio.to_thread(left.remember, self._file, edited=file != on_disk)
        except OSError as error:
            log.warning("the next start may not know which file ran last: %s", error)


def unsure_of_safe(ending: Iterable[LoopState]) -> list[str]:
    """A warning for each of these loops whose last write may not get through."""
    return [
        f"{loop.name}: check that its output has gone to safe, as it had a fault: {loop.sample.status}"
        for loop in ending
        if loop.sample
        and loop.state in ("hold", "safe", "follow")
        and not (loop.config.output.loop or loop.config.output.overrides)
    ]


def _in_force(loops: Iterable[LoopState]) -> dict[tuple[str, str], str]:
    """What an edit can change without naming it, by the loop's name and its own."""
    values: dict[tuple[str, str], str] = {}
    for loop in loops:
        values |= {(loop.name, "gains"): gains_text(loop.settings.law), (loop.name, "mode"): loop.mode}
        if loop.mode != "cascade":
            values[loop.name, "setpoint"] = shown(loop.setpoint)
    return values


def _exported(file: ConfigFile, records: dict[str, Record], with_secrets: bool) -> str:
    from steadyloop.settings.export import exported  # ruamel.yaml is loaded only for this
    from steadyloop.settings.rewrite import CannotRewrite

    try:
        return exported(file, records, with_secrets=with_secrets)
    except CannotRewrite as error:
        raise Refusal(Reason.UNAVAILABLE, f"cannot export: {error}") from error


def _same(old: Any, new: Any) -> bool:
    """A PV's filter that is spelt out as 0 is not the same as none, which lets the tuner choose."""
    return bool(old == new) and (not hasattr(new, "pv") or old.pv.model_fields_set == new.pv.model_fields_set)


def _changed_keys(old: Any, new: Any) -> list[tuple[str, ...]]:
    """By value, so a default that is spelt out is no change."""
    if isinstance(old, BaseModel) and type(old) is type(new):
        return [(key, *rest) for key in vars(old) for rest in _changed_keys(getattr(old, key), getattr(new, key))]
    return [] if old == new else [()]


def _rewired(old: Config, new: Config) -> list[Keys]:
    """The keys that a simulated plant is built from, where they differ."""

    def wiring(config: Config) -> dict[Keys, object]:
        scale = ("device", "location", "range", "raw")
        wires: dict[Keys, object] = {("devices", name): device for name, device in config.devices.items()}
        wires |= {keys: [getattr(point, key, None) for key in scale] for keys, point, _ in points.of(config)}
        wires["fmu",] = getattr(config, "fmu", None)
        return wires | {("loops", name, "simulation"): loop.simulation for name, loop in config.loops.items()}

    before = wiring(old)
    return [keys for keys, wire in wiring(new).items() if before.get(keys) != wire]
