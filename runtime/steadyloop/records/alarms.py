"""The list of alarms, with the states of ISA-18.2: an alarm stays listed until it has cleared and is acknowledged.

A shelved alarm still comes and goes, but asks for no acknowledgement until its time is up.
"""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

from steadyloop.alarms.conditions import Conditions
from steadyloop.records.entries import Entry
from steadyloop.station.changes import Changes
from steadyloop.station.requests import SCAN, Actor, Reason, Refusal, shown, within
from steadyloop.station.station import LoopState, Reloaded, Station
from steadyloop.terms.alarms import ALARMS, Priority
from steadyloop.terms.messages import Sample

log = logging.getLogger(__name__)

MAX_SHELVING = 7 * 86400.0  # s

_SHELVED, _UNSHELVED = "shelved", "unshelved"  # in the audit trail, like the states
_ONE_SHOT = "until it clears, or "  # starts the note of such a shelving
_PROBLEMS = ("not_stored", "state_lost")  # the alarms that follow `LoopState.problems`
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
    shelved_until: float | None = None  # wall clock
    one_shot: bool = False  # whether it also comes off the shelf when it clears

    @property
    def shelved(self) -> bool:
        return self.shelved_until is not None

    @property
    def priority(self) -> Priority:
        return ALARMS[self.name].priority

    @property
    def listed(self) -> bool:
        return self.active or not self.acknowledged or self.shelved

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
        self._listed: dict[str, dict[str, Alarm]] = {}
        self._conditions: dict[str, Conditions] = {}
        self._shelves: dict[tuple[str, str], float] = {}  # when each ends, by the monotonic clock
        self._take_reload(Reloaded(added=tuple(station.loops)))
        station.on_samples.append(self._take_samples)
        station.on_update.append(self._take_update)
        station.on_reload.append(self._take_reload)

    def of(self, loop: str) -> list[Alarm]:
        """The listed alarms: active ones first, and then by priority. Shelved ones come last."""
        return sorted(
            self._listed[loop].values(), key=lambda alarm: (alarm.shelved, not alarm.active, _RANKS[alarm.name])
        )

    def names(self, loop: str) -> list[str]:
        """The alarms that this loop can raise, now or after a retune."""
        return sorted(self._conditions[loop].names, key=_RANKS.__getitem__)

    def acknowledge(self, actor: Actor, loop: str, name: str | None = None) -> str:
        """Acknowledge one of a loop's alarms, or with None all of them."""
        with self._changes.attempt(actor, "operator", loop, "acknowledge", "all" if name is None else name) as change:
            self._station.loop(loop)
            if name is not None:
                self._alarm(loop, name)
            waiting = [alarm for alarm in self.of(loop) if not alarm.acknowledged and name in (None, alarm.name)]
            if not waiting:
                raise Refusal(Reason.WRONG_STATE, "there is nothing to acknowledge")
            change.new = ", ".join(alarm.name for alarm in waiting)
            for alarm in waiting:
                self._change(alarm, replace(alarm, acknowledged=True), change.time, actor)
            return f"Acknowledged: {change.new}."

    def shelve(self, actor: Actor, loop: str, name: object, duration: object, one_shot: bool = False) -> str:
        """Keep an alarm quiet for `duration` seconds, or with `one_shot` until it clears within them. 0 ends that."""
        with self._changes.attempt(actor, "operator", loop, "shelve", name) as change:
            self._station.loop(loop)
            alarm = self._alarm(loop, name)
            seconds = within("the duration", duration, (0, MAX_SHELVING), "s")
            change.new = f"{alarm.name} for {seconds:g} s" if seconds else f"{alarm.name} no longer"
            if seconds or alarm.shelved:
                self._shelve(alarm, change.time + seconds if seconds else None, actor, one_shot)
            return (
                f"{alarm.name} is shelved for {seconds:g} s." if seconds else f"{alarm.name} is not shelved any more."
            )

    def report(self, loop: str, name: str, message: str | None, when: float | None = None) -> None:
        """A condition has come, with its message, or has gone."""
        when = time.time() if when is None else when
        before = self._listed[loop].get(name, Alarm(loop, name))
        if message is not None and not before.active and name in self._conditions[loop].names:
            log.log(logging.INFO if before.shelved else logging.WARNING, "%s: alarm %s: %s", loop, name, message)
            alarm = replace(before, active=True, acknowledged=before.shelved, since=when, message=message)
            self._change(before, alarm, when, SCAN)
        elif message is None and before.active:
            log.info("%s: alarm %s has cleared", loop, name)
            self._change(before, replace(before, active=False), when, SCAN)
            if before.one_shot:
                self._shelve(self._listed[loop][name], None, SCAN)

    def restore(self, entries: Iterable[Entry]) -> None:
        """Take up the alarms of the last run, from the audit trail. The first scans clear those that have gone."""
        flags = {word: pair for pair, word in STATES.items()}
        alarms: dict[tuple[str, str], Alarm] = {}
        for entry in entries:
            if entry.loop not in self._listed or entry.what not in self._conditions[entry.loop].names:
                continue
            alarm = alarms.get((entry.loop, entry.what), Alarm(entry.loop, entry.what, since=entry.time))
            if entry.new in flags:
                active, acknowledged = flags[entry.new]
                since = entry.time if active and not (alarm.active and acknowledged) else alarm.since
                alarm = replace(alarm, active=active, acknowledged=acknowledged, since=since, message=entry.note)
            elif entry.new in (_SHELVED, _UNSHELVED):
                alarm = _with_shelf(alarm, _end_of_shelf(entry), entry.note.startswith(_ONE_SHOT))
            alarms[entry.loop, entry.what] = alarm
        for alarm in alarms.values():
            self._list(alarm)
            if alarm.active:
                self._conditions[alarm.loop].assume(alarm.name)
        for loop in self._station.loops.values():
            self._take_update(loop)

    def _alarm(self, loop: str, name: object) -> Alarm:
        if not isinstance(name, str) or name not in self._conditions[loop].names:
            raise Refusal(Reason.UNKNOWN, f"this loop has no alarm {shown(name)}")
        return self._listed[loop].get(name, Alarm(loop, name))

    def _take_samples(self, samples: list[Sample]) -> None:
        conditions = self._conditions
        for sample in samples:
            conditions[sample.loop].check(sample)
        for loop, name in [key for key, end in self._shelves.items() if time.monotonic() >= end]:
            self._shelve(self._listed[loop][name], None, SCAN)

    def _take_update(self, loop: LoopState) -> None:
        if loop.alarms != self._conditions[loop.name].alarms:
            self._take_reload(Reloaded(edited=(loop.name,)))
        self._conditions[loop.name].follow_settings()
        for name in _PROBLEMS:
            self.report(loop.name, name, loop.problems.get(name))

    def _take_reload(self, news: Reloaded) -> None:
        for name in (*news.added, *news.edited):
            self._conditions[name] = Conditions(self._station.loops[name], partial(self.report, name))
            self._listed.setdefault(name, {})
        for name in (*news.edited, *news.removed):
            for alarm in list(self._listed[name].values()):
                if name in news.removed or alarm.name not in self._conditions[name].names:
                    if alarm.shelved:
                        self._shelve(alarm, None, SCAN)
                    self._change(alarm, Alarm(name, alarm.name), time.time(), SCAN)
                elif alarm.active:
                    self._conditions[name].assume(alarm.name)
        for name in news.removed:
            del self._conditions[name], self._listed[name]

    def _shelve(self, alarm: Alarm, until: float | None, actor: Actor, one_shot: bool = False) -> None:
        note = "" if until is None else f"until {datetime.fromtimestamp(until, UTC).isoformat(timespec='milliseconds')}"
        note = _ONE_SHOT * one_shot + note
        new = _UNSHELVED if until is None else _SHELVED
        self._keep(Entry(time.time(), "alarm", alarm.loop, actor.name, actor.door, alarm.name, alarm.state, new, note))
        self._announce(_with_shelf(alarm, until, one_shot))

    def _change(self, before: Alarm, alarm: Alarm, when: float, actor: Actor) -> None:
        texts = (alarm.loop, actor.name, actor.door, alarm.name, before.state, alarm.state, alarm.message)
        self._keep(Entry(when, "alarm", *texts))
        self._announce(alarm)

    def _announce(self, alarm: Alarm) -> None:
        self._list(alarm)
        for listener in self.listeners:
            try:
                listener(alarm)
            except Exception:
                log.exception("%s: alarm %s could not be passed on", alarm.loop, alarm.name)

    def _list(self, alarm: Alarm) -> None:
        before = self._listed[alarm.loop].pop(alarm.name, None)
        if alarm.listed:
            self._listed[alarm.loop][alarm.name] = alarm
        if alarm.shelved_until is None:
            self._shelves.pop((alarm.loop, alarm.name), None)
        elif before is None or before.shelved_until != alarm.shelved_until:
            left = min(alarm.shelved_until - time.time(), MAX_SHELVING)  # a computer may start with its clock far back
            self._shelves[alarm.loop, alarm.name] = time.monotonic() + left


def _with_shelf(alarm: Alarm, until: float | None, one_shot: bool) -> Alarm:
    """An alarm that is active when it comes off the shelf asks for attention again."""
    return replace(alarm, shelved_until=until, one_shot=one_shot, acknowledged=until is not None or not alarm.active)


def _end_of_shelf(entry: Entry) -> float | None:
    try:
        return datetime.fromisoformat(entry.note.rpartition("until ")[2]).timestamp()
    except ValueError:
        return None
