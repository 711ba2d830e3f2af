"""The command layer: what each message from the scan does, and what each command does to a loop.

`Commands.run` takes an `Actor`, a command of `terms/commands.py`, a loop's name and values as the client sent them. It
authorises, validates, stores, applies and audits, and raises `Refusal` if it changed nothing. A face only translates.
"""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from steadyloop.settings.design import MODEL_KEYS, designed, differing
from steadyloop.settings.operating import ACTIONS, manual_values, operated
from steadyloop.settings.settings import unguarded
from steadyloop.settings.store import Store
from steadyloop.station.bump import BumpTests
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.plans import Tuner, drafted, judge
from steadyloop.station.reload import StationFile
from steadyloop.station.station import Station
from steadyloop.terms.messages import BumpTestEnded, Changed, Command, Folder, Reply, Sample, Switch, Switched, Timings
from steadyloop.terms.refusal import Reason, Refusal, shown, shown_changes
from steadyloop.terms.wording import gains_text

_as_sample = partial(tuple.__new__, Sample)  # quicker than `Sample._make`, which is Python code


class Commands:
    def __init__(self, station: Station, store: Store, send: Callable[[Command | Switch], None]) -> None:
        self._station = station
        self.changes = Changes(station, store, send)
        self.run, self.order = self.changes.run, self.changes.order
        self.tuner = Tuner(station)
        self.bump_tests = BumpTests(station, self.changes, self.tuner)
        self.file = StationFile(station, self.changes, store, send)
        self._tasks: set[asyncio.Task[None]] = set()
        station.handlers |= {command: partial(self._set, command) for command in ACTIONS}
        station.handlers |= {command: partial(self._change, command) for command in ("apply", "gains", "restore_gains")}
        station.handlers.update(
            pump=self._pump, draft=self._draft, revert=self._revert, preview=self._preview, retune=self._retune
        )

    def receive(self, message: object) -> None:
        """Act on a message from the scan."""
        station = self._station
        match message:
            case list():
                station.take_samples(list(map(_as_sample, message)))
            case Timings(groups):
                station.take_timings(groups)
            case Folder(lost):
                self.changes.take_folder(lost)
            case Reply():
                self.changes.take_reply(message)
            case Switched():
                self.file.take_switched(message)
            case Changed(name, operating):
                self.changes.take_operating(name, operating)
                if name in station.loops:
                    self._start(self.changes.follow_scan(station.loops[name]))
            case BumpTestEnded(name, outcome) if name in station.loops:
                self._start(self.bump_tests.finish(station.loops[name], outcome))

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        """Let what is being stored reach the disk."""
        self.tuner.close()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _pump(self, order: Order, number: float, in_service: bool) -> str | None:
        async with order.holding() as loop:
            if number not in range(1, len(loop.config.output.pumps) + 1):
                raise Refusal(Reason.UNKNOWN, f"this loop has no pump {number:g}")
            order.change.new = f"{number:g} is {'in' if in_service else 'out of'} service"
            return await self.changes.commit(loop, loop.settings, ("set_pump", (int(number), in_service)), urgent=True)

    async def _set(self, command: str, order: Order, value: object) -> str | None:
        """Answers with a warning if the change could not be stored."""
        async with order.holding() as loop:
            before = loop.settings
            outputs = manual_values(loop.config, before.operating)
            live = dict(zip(outputs, (loop.sample.output, *loop.sample.auxiliary), strict=False)) if loop.sample else {}
            order.change.old = shown(live.get(command) if command in outputs else getattr(loop, command, None))
            now = replace(before.operating, setpoint=loop.setpoint)  # out of cascade, it stays where it was led
            operating = operated(loop.in_force, now, command, value, outer=loop.outer, has_gains=bool(before.law))
            takes_the_valve = command == "mode" or command in outputs
            # Whoever took the valve on a failing disk must also be able to give it back.
            urgent = takes_the_valve and (operating.mode == "manual" or bool(loop.unstored))
            settings = replace(before, operating=operating)
            if takes_the_valve:
                settings = replace(settings, lost=False, forced=None)
            if ACTIONS[command] == "set_auxiliary":
                value = command.removesuffix("_output"), value
            return await self.changes.commit(loop, settings, (ACTIONS[command], value), urgent=urgent)

    async def _draft(self, order: Order, values: Mapping[str, object]) -> None:
        async with order.holding() as loop:
            draft = drafted(loop, loop.settings.draft, values)
            if draft != loop.settings.draft:
                order.change.old, order.change.new = shown_changes(loop.settings.draft, draft)
            await self.changes.commit(loop, replace(loop.settings, draft=draft))

    async def _revert(self, order: Order) -> str:
        async with order.holding() as loop:
            order.change.old, order.change.new = shown_changes(loop.settings.draft, loop.settings.applied)
            await self.changes.commit(loop, replace(loop.settings, draft=loop.settings.applied))
        return "The drafts are back at the values in force."

    async def _preview(self, order: Order, values: Mapping[str, object] | None = None, **typed: float) -> str:
        plan = await self.tuner.plan(order.loop, "gains" if typed else "retune", values, **typed)
        order.change.old, order.change.new = gains_text(plan.before.law), gains_text(plan.gains.law)
        return plan.outcome

    async def _retune(self, order: Order, **arguments: Any) -> str:
        loop = order.loop
        try:
            loop.retune_result = f"Accepted: {await self._change('retune', order, **arguments)}"
        except Refusal as refusal:
            loop.retune_result = f"Refused: {refusal}"
            raise
        finally:
            self._station.updated(loop)
        return loop.retune_result

    async def _change(self, command: str, order: Order, insist: bool = False, **arguments: Any) -> str:
        config = order.loop.config
        plan = await self.tuner.plan(order.loop, command, **arguments)  # with no lock: no operator waits for a tuner
        gains = plan.gains._replace(insisted=True) if plan.unstable else plan.gains
        async with order.holding() as loop:
            before = loop.settings
            if loop.config is not config or before.gains != plan.before.gains:
                raise Refusal(Reason.WRONG_STATE, "someone has changed this loop meanwhile: try again")
            plan.check(loop.mode, insist=insist)
            judge(loop, gains, tuned=gains.problem is not None)  # the setpoint may have moved
            # The drafts follow, or the next retune would bring back what has just been left.
            moved = differing(gains.applied, before.applied)
            moved += MODEL_KEYS if any(key in MODEL_KEYS for key in moved) else ()
            settings = replace(before, draft=before.draft | {key: gains.applied[key] for key in moved})
            settings = settings.under(config, gains)
            if before.law and unguarded(before.law) != unguarded(settings.law):
                settings = replace(settings, previous=before.gains._replace(law=unguarded(before.law)))
            old, new = shown_changes(before.applied, gains.applied)
            order.change.old = "; ".join(filter(None, (gains_text(before.law), old)))
            order.change.new = "; ".join(filter(None, (gains_text(settings.law), new)))
            await self.changes.commit(loop, settings, ("set_design", (designed(config, gains.applied), settings.law)))
        if not plan.kept:
            return plan.outcome
        same = gains_text(gains.law) == gains_text(before.law)
        how = "are back at" if command == "restore_gains" else "stay at" if same else "are now"
        gains_now = f"The gains {how} {gains_text(gains.law)}." if gains.law else ""
        return " ".join(filter(None, (gains_now, new and f"Now in force: {new}.", *plan.warnings)))
