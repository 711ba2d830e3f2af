"""The list of alarms, with the states of ISA-18.2: an alarm stays listed until it has cleared and is acknowledged."""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from steadyloop.service.changes import Changes
from steadyloop.service.records.conditions import Conditions
from steadyloop.service.records.entries import Entry
from steadyloop.service.requests import SCAN, Actor, Reason, Refusal, shown
from steadyloop.service.station import LoopState, Station
from steadyloop.terms.alarms import ALARMS, Priority
from steadyloop.terms.messages import Sample

log = logging.getLogger(__name__)

_RANKS = {name: rank for rank, name in enumerate(ALARMS)}
#: By (active, acknowledged). The audit trail stores these words.
STATES = {
    (True, False): "raised",
    (True, True): "acknowledged",
    (False, False): "cleared, unacknowledged",
    (False, True): "normal",
}


@dataclass(frozen=True)
class Alarm:
    loop: str
    name: str
    active: bool = False
    acknowledged: bool = True
    since: float = 0.0  # wall clock, at the last raise
    message: str = ""

    @property
    def priority(self) -> Priority:
        return ALARMS[self.name].priority

    @property
    def listed(self) -> bool:
        return self.active or not self.acknowledged

    @property
    def state(self) -> str:
        return STATES[self.active, self.acknowledged]


class Alarms:
    def __init__(self, station: Station, changes: Changes, keep: Callable[[Entry], None]) -> None:
        #: Called with the new state at each raise, clear and acknowledgement.
        self.listeners: list[Callable[[Alarm], None]] = []
        self._station = station
        self._changes = changes
        self._keep = keep
        self._listed: dict[str, dict[str, Alarm]] = {name: {} for name in station.loops}
        self._conditions = {name: Conditions(loop, partial(self._report, name)) for name, loop in station.loops.items()}
        station.on_samples.append(self._take_samples)
        station.on_update.append(self._take_update)

    def of(self, loop: str) -> list[Alarm]:
        """The listed alarms: active ones first, and then by priority."""
        return sorted(self._listed[loop].values(), key=lambda alarm: (not alarm.active, _RANKS[alarm.name]))

    def names(self, loop: str) -> list[str]:
        """The alarms that this loop can raise, now or after a retune."""
        return sorted(self._conditions[loop].names, key=_RANKS.__getitem__)

    def acknowledge(self, actor: Actor, loop: str, name: str | None = None) -> str:
        """Acknowledge one of a loop's alarms, or with None all of them."""
        with self._changes.attempt(actor, "operator", loop, "acknowledge", "all" if name is None else name) as change:
            self._station.loop(loop)
            if name is not None and name not in self.names(loop):
                raise Refusal(Reason.UNKNOWN, f"this loop has no alarm {shown(name)}")
            waiting = [alarm for alarm in self.of(loop) if not alarm.acknowledged and name in (None, alarm.name)]
            if not waiting:
                raise Refusal(Reason.WRONG_STATE, "there is nothing to acknowledge")
            change.new = ", ".join(alarm.name for alarm in waiting)
            for alarm in waiting:
                self._change(alarm, replace(alarm, acknowledged=True), change.time, actor)
            return f"Acknowledged: {change.new}."

    def restore(self, entries: Iterable[Entry]) -> None:
        """Take up the alarms of the last run, from the audit trail. The first scans clear those that have gone."""
        flags = {word: pair for pair, word in STATES.items()}
        alarms: dict[tuple[str, str], Alarm] = {}
        for entry in entries:
            if entry.loop in self._listed and entry.what in self.names(entry.loop) and entry.new in flags:
                before = alarms.get((entry.loop, entry.what))
                since = before.since if before and entry.new != STATES[True, False] else entry.time
                alarms[entry.loop, entry.what] = Alarm(entry.loop, entry.what, *flags[entry.new], since, entry.note)
        for alarm in alarms.values():
            if alarm.listed:
                self._listed[alarm.loop][alarm.name] = alarm
            if alarm.active:
                self._conditions[alarm.loop].assume(alarm.name)

    def _take_samples(self, samples: list[Sample]) -> None:
        conditions = self._conditions
        for sample in samples:
            conditions[sample.loop].check(sample)

    def _take_update(self, loop: LoopState) -> None:
        self._conditions[loop.name].follow_settings()

    def _report(self, loop: str, name: str, message: str | None, when: float | None) -> None:
        """A condition has come, with its message, or has gone."""
        when = time.time() if when is None else when
        before = self._listed[loop].get(name, Alarm(loop, name))
        if message is not None and not before.active:
            log.warning("%s: alarm %s: %s", loop, name, message)
            self._change(before, Alarm(loop, name, True, False, when, message), when, SCAN)
        elif message is None and before.active:
            log.info("%s: alarm %s has cleared", loop, name)
            self._change(before, replace(before, active=False), when, SCAN)

    def _change(self, before: Alarm, alarm: Alarm, when: float, actor: Actor) -> None:
        self._listed[alarm.loop][alarm.name] = alarm
        if not alarm.listed:
            del self._listed[alarm.loop][alarm.name]
        texts = (alarm.loop, actor.name, actor.door, alarm.name, before.state, alarm.state, alarm.message)
        self._keep(Entry(when, "alarm", *texts))
        for listener in self.listeners:
            try:
                listener(alarm)
            except Exception:
                log.exception("%s: alarm %s could not be passed on", alarm.loop, alarm.name)
