"""The running station's alarms: what operators do with them, and their steps in the audit trail.

A shelved alarm still comes and goes, but asks for no acknowledgement until its time is up.
"""

import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from steadyloop.alarms.alarm import MAX_SHELVING, STATES, Alarm, Shelf
from steadyloop.alarms.summary import AlarmSummary
from steadyloop.records.entries import Entry
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.requests import SCAN, Actor, Reason, Refusal, shown, within
from steadyloop.station.station import LoopState, Reloaded, Station
from steadyloop.terms.alarms import DEVICE
from steadyloop.terms.messages import Sample, Timing

log = logging.getLogger(__name__)

SHELVED, UNSHELVED, SWITCHED_OFF = "shelved", "unshelved", "switched off"  # in the audit trail, like the states
_UNJUDGED = 3.0  # s without a batch of samples, which the scan sends even when it is empty
_SET_BACK = 5.0  # s that the wall clock may lose before a shelf is stored again
_ONE_SHOT = "until it clears, or "  # starts the note of such a shelving
_WHILE = "while the device {} is its cause, "  # comes next in the note, if a device was shelved
_PROBLEMS = ("not_stored", "state_lost", "forced_manual", "unsound_gains")  # these follow `LoopState.problems`
_FLAGS = {word: pair for pair, word in STATES.items()}


class Alarms(AlarmSummary):
    def __init__(self, station: Station, changes: Changes, keep: Callable[[Entry], None]) -> None:
        super().__init__()
        #: Called with the new state of a loop's alarm at each raise, clear, acknowledgement and shelving.
        self.listeners: list[Callable[[Alarm], None]] = []
        self._station = station
        self._keep = keep
        self._judged = -math.inf  # when the last batch of samples was
        self._clock = time.time() - time.monotonic()  # which changes only when the wall clock is set
        self._timings: dict[str, Timing] = {}
        self._shelves: dict[tuple[str, str], Shelf] = {}
        for loop in station.loops.values():
            self._watch(loop)
        station.on_samples.append(self._take_samples)
        station.on_update.append(self._take_update)
        station.on_reload.append(self._take_reload)
        station.handlers |= {"acknowledge": self._acknowledge, "shelve": self._take_shelving}

    async def _acknowledge(self, order: Order, alarm: str | None = None) -> str:
        """One of a loop's alarms, or with None all of them. A device's alarms go together."""
        loop, change = order.loop.name, order.change
        meant = self.of(loop) if alarm is None else self._named(loop, alarm)
        waiting = [each for each in self._with_members(meant) if not each.acknowledged]
        if not waiting:
            if alarm and meant[0].device:  # a program may go through the loops one by one
                return "It was acknowledged with its device."
            raise Refusal(Reason.WRONG_STATE, "there is nothing to acknowledge")
        change.new = ", ".join(dict.fromkeys(f"{DEVICE} {a.device}" if a.device else a.name for a in waiting))
        for each in waiting:
            self._step(each, replace(each, acknowledged=True), change.time, change.actor)
        return f"Acknowledged: {change.new}."

    async def _take_shelving(self, order: Order, alarm: str, duration: float, one_shot: bool = False) -> str:
        meant, change = self._named(order.loop.name, alarm), order.change
        seconds = within("the duration", duration, (0, MAX_SHELVING), "s")
        change.new = f"{alarm} for {seconds:g} s" if seconds else f"{alarm} no longer"
        if seconds:
            shelf = Shelf(change.time + seconds, time.monotonic() + seconds, one_shot, None)
            for each in meant:
                self._shelve(each, shelf._replace(device=each.device) if alarm == DEVICE else shelf, change.actor)
        else:
            devices = {each.device for each in meant if alarm == DEVICE}
            keys = {(each.loop, each.name) for each in meant}
            for (loop, name), shelf in list(self._shelves.items()):
                if (loop, name) in keys or shelf.device in devices:
                    self._shelve(self._listed[loop][name], None, change.actor)
        return f"{alarm} is shelved for {seconds:g} s." if seconds else f"{alarm} is not shelved any more."

    @property
    def sounding(self) -> bool:
        """Whether any high alarm is active and not shelved, or alarms are not being judged."""
        if time.monotonic() - self._judged > _UNJUDGED:
            return True
        listed = (alarm for alarms in self._listed.values() for alarm in alarms.values())
        return any(alarm.active and not alarm.shelved and alarm.priority == "high" for alarm in listed)

    def report(
        self, loop: str, name: str, message: str | None, when: float | None = None, devices: Sequence[str] = ()
    ) -> None:
        super().report(loop, name, message, time.time() if when is None else when, devices)

    def restore(self, entries: Iterable[Entry], renamed: Mapping[str, str]) -> None:
        """Take up the alarms of the last run, from the audit trail. The first scans clear those that have gone.

        `renamed` has the name that a loop had then, where that was another.
        """
        alarms: dict[tuple[str, str], Alarm] = {}
        for entry in entries:
            key = entry.loop, entry.what
            alarms[key] = _after(alarms.get(key, Alarm(*key, since=entry.time)), entry)
        listed = [each for each in alarms.values() if each.listed or each.shelf]
        now_named = {then: name for name, then in renamed.items()}
        for alarm in listed:
            if alarm.loop in renamed or alarm.loop in now_named:
                self._write(alarm, SWITCHED_OFF, "", time.time(), SCAN)
            elif alarm.name in self.names(alarm.loop):
                self._list(alarm)
                if alarm.active:
                    self._conditions[alarm.loop].assume(alarm.name)
        for alarm in listed:
            if alarm.loop in now_named:
                self._carry(alarm, now_named[alarm.loop])
        for loop in self._station.loops.values():
            self._take_update(loop)

    def _named(self, loop: str, name: str) -> list[Alarm]:
        if name == DEVICE and (members := self._with_members([alarm for alarm in self.of(loop) if alarm.device])):
            return members
        if name not in self._conditions[loop].names:
            raise Refusal(Reason.UNKNOWN, f"this loop has no alarm {shown(name)}")
        return [self._listed[loop].get(name, Alarm(loop, name))]

    def _with_members(self, alarms: list[Alarm]) -> list[Alarm]:
        """These alarms, and all that are under the same devices."""
        own = [alarm for alarm in alarms if not alarm.device]
        devices = dict.fromkeys(alarm.device for alarm in alarms)
        return own + [each for device in devices for each in self._members(device)]

    def _take_samples(self, samples: list[Sample]) -> None:
        self.check(samples)
        loops, timings = self._station.loops, self._timings
        for sample in samples if self._unanswered else ():
            loops[sample.loop].sample = self.explained(sample)
        if samples and loops[samples[0].loop].timing is not timings.get(samples[0].loop):  # they come all at once
            for name, state in loops.items():
                if state.timing and state.timing is not timings.get(name):
                    timings[name] = state.timing
                    self._conditions[name].check_lateness(state.timing, samples[0].time)
        before, self._clock = self._clock, time.time() - time.monotonic()
        for (loop, name), shelf in list(self._shelves.items()):
            # Either clock ends it: the wall clock may have been wrong at the start, and been set since.
            if time.monotonic() >= shelf.end or time.time() >= shelf.until:
                self._shelve(self._listed[loop][name], None, SCAN)
            elif self._clock < before - _SET_BACK:  # the next start has only the wall clock to go by
                self._shelve(self._listed[loop][name], shelf, SCAN)
        self._judged = time.monotonic()

    def _take_update(self, loop: LoopState) -> None:
        self._watch(loop)
        for name in _PROBLEMS:
            self.report(loop.name, name, loop.problems.get(name))

    def _take_reload(self, news: Reloaded) -> None:
        carried = {name: self.of(then) for name, then in news.renamed.items()}
        for name in self._listed.keys() & {*news.removed, *news.renamed, *news.renamed.values()}:
            self.forget(name)
        for name in (*news.added, *news.edited):
            loop = self._station.loops[name]
            self._watch(loop)
            for alarm in carried.get(name, ()):
                self._carry(alarm, name)
            self._take_update(loop)

    def _carry(self, old: Alarm, loop: str) -> None:
        """An alarm goes on under its loop's new name. The audit trail says so, since the next start reads that."""
        if old.name in (conditions := self._conditions[loop]).names:
            alarm = replace(old, loop=loop)
            self._step(Alarm(loop, alarm.name), alarm, time.time(), _raiser(alarm))
            if alarm.shelf:
                self._shelve(alarm, alarm.shelf, SCAN)
            if alarm.active:
                conditions.assume(alarm.name)

    def _watch(self, loop: LoopState) -> None:
        self.watch(loop.name, loop.config, loop.settings.problem, loop.settings.law, loop.alarms)

    def _shelve(self, alarm: Alarm, shelf: Shelf | None, actor: Actor) -> None:
        if shelf is None:
            self._write(alarm, UNSHELVED, "", time.time(), actor)
        else:
            shelf = shelf._replace(until=min(shelf.until, time.time() + shelf.end - time.monotonic()))
            note = f"until {datetime.fromtimestamp(shelf.until, UTC).isoformat(timespec='milliseconds')}"
            note = (_WHILE.format(shelf.device) if shelf.device else "") + note
            self._write(alarm, SHELVED, _ONE_SHOT * shelf.one_shot + note, time.time(), actor)
        self._announce(alarm.shelved_to(shelf))

    def _list(self, alarm: Alarm) -> None:
        super()._list(alarm)
        self._shelves.pop((alarm.loop, alarm.name), None)
        if alarm.shelf:
            self._shelves[alarm.loop, alarm.name] = alarm.shelf

    def _switch_off(self, alarm: Alarm) -> None:
        self._write(alarm, SWITCHED_OFF, "", time.time(), SCAN)
        self._announce(Alarm(alarm.loop, alarm.name))

    def _change(self, before: Alarm, alarm: Alarm, when: float | None) -> None:
        assert when is not None
        if alarm.active:
            level = logging.INFO if alarm.shelved else logging.WARNING
            log.log(level, "%s: alarm %s: %s", alarm.loop, alarm.name, alarm.message)
        else:
            log.info("%s: alarm %s has cleared", alarm.loop, alarm.name)
        self._step(before, alarm, when, _raiser(alarm))
        if alarm.shelf and alarm.shelf.one_shot and not alarm.active:
            self._shelve(alarm, None, SCAN)

    def _step(self, before: Alarm, alarm: Alarm, when: float, actor: Actor) -> None:
        self._write(before, alarm.state, alarm.message, when, actor)
        self._announce(alarm)

    def _write(self, before: Alarm, new: str, note: str, when: float, actor: Actor) -> None:
        self._keep(Entry(when, "alarm", before.loop, actor.name, actor.door, before.name, before.state, new, note))

    def _announce(self, alarm: Alarm) -> None:
        self._list(alarm)
        for listener in self.listeners:
            try:
                listener(self._listed[alarm.loop].get(alarm.name, alarm))
            except Exception:
                log.exception("%s: alarm %s could not be passed on", alarm.loop, alarm.name)


def _raiser(alarm: Alarm) -> Actor:
    return replace(SCAN, name=alarm.device, door=DEVICE) if alarm.device else SCAN


def _after(alarm: Alarm, entry: Entry) -> Alarm:
    """The alarm after this step of the audit trail."""
    if entry.new in (SHELVED, UNSHELVED):
        return alarm.shelved_to(_shelf(entry))
    if entry.new not in _FLAGS:
        return Alarm(alarm.loop, alarm.name)
    active, acknowledged = _FLAGS[entry.new]
    if entry.door in (SCAN.door, DEVICE):  # it was raised, has cleared, or has a new name
        alarm = replace(alarm, device=entry.who if entry.door == DEVICE else None)
        alarm = replace(alarm, since=entry.time, count=1) if active else alarm
    return replace(alarm, active=active, acknowledged=acknowledged, message=entry.note)


def _shelf(entry: Entry) -> Shelf | None:
    try:
        until = datetime.fromisoformat(entry.note.rpartition("until ")[2]).timestamp()
    except ValueError:
        return None
    left = until - max(entry.time, time.time())  # a computer may start with its clock far back
    device = re.search(_WHILE.format("(.*)"), entry.note)
    return Shelf(until, time.monotonic() + left, entry.note.startswith(_ONE_SHOT), device[1] if device else None)
