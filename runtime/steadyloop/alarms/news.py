"""What people are told about alarms: once when a cause comes, and once when it has gone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from steadyloop.alarms.alarm import Alarm, device_alarm
from steadyloop.alarms.summary import AlarmSummary
from steadyloop.terms.alarms import DEVICE, PRIORITIES, Priority
from steadyloop.terms.wording import duration, listed

CHATTER = 3  # raises, each within QUIET of the last clear
QUIET = 600.0  # s
_MOST_LOOPS = 30  # that a message names

Key = tuple[str, str]  # a loop and its alarm's name, or a device and DEVICE


class Note(NamedTuple):
    priority: Priority
    headline: str
    text: str
    good: bool = False
    reached: str = ""  # those of a target's recipients who have it


@dataclass
class Told:
    """An alarm that people have heard of lately."""

    priority: Priority
    subject: str
    raises: int = 0
    standing: bool = False  # the last that they heard is that it is active
    cleared: float | None = 0.0  # when, or None while it is active


class News:
    """Times are those of a steady clock."""

    def __init__(self, summary: AlarmSummary) -> None:
        self.told: dict[Key, Told] = {}
        self._summary = summary
        self._raised: dict[Key, Alarm] = {}

    def hear(self, alarm: Alarm) -> None:
        """Take each step of an alarm, since one may come and go between two calls of `notes`."""
        if alarm.active and not alarm.acknowledged:
            self._raised[_key(alarm)] = device_alarm(alarm.device, [alarm]) if alarm.device else alarm

    def rename(self, renamed: Mapping[str, str]) -> None:
        """`renamed` goes from each new name to the old. A loop whose name was taken, and that got none, is gone."""
        names = {name: f"{name} (removed)" for name in renamed} | {then: name for name, then in renamed.items()}
        before, self.told = self.told, {}
        for (where, name), told in before.items():
            if name == DEVICE or where not in names:
                self.told[where, name] = told
            else:
                self.told[names[where], name] = replace(told, subject=f"{names[where]}: {name}")
        raised = [replace(alarm, loop=names.get(alarm.loop, alarm.loop)) for alarm in self._raised.values()]
        self._raised = {_key(alarm): alarm for alarm in raised}

    def notes(self, now: float) -> Iterator[Note]:
        """What is new since the last call."""
        alarms = {_key(alarm): alarm for alarm in self._summary.by_cause()}
        active = {key: alarm for key, alarm in alarms.items() if alarm.active}
        for key, alarm in (active | self._raised | active).items():
            if not alarms.get(key, alarm).shelved:
                yield from self._come(key, alarm)
        self._raised.clear()
        for key, told in list(self.told.items()):
            if key in alarms and alarms[key].shelved:
                del self.told[key]
            elif key not in active:
                yield from self._go(key, told, now)

    def _come(self, key: Key, alarm: Alarm) -> Iterator[Note]:
        subject = f"the device {alarm.device}" if alarm.device else f"{alarm.loop}: {alarm.name}"
        if alarm.device:
            more = len(alarm.loops) - _MOST_LOOPS
            subject += f" ({listed([*alarm.loops[:_MOST_LOOPS], *[f'{more} more'] * (more > 0)], 'and')})"
        told = self.told.setdefault(key, Told(alarm.priority, subject))
        worse = PRIORITIES.index(alarm.priority) < PRIORITIES.index(told.priority)
        told.raises += told.cleared is not None
        told.cleared = None
        if worse or not told.standing:
            told.standing, told.subject = True, subject
            told.priority = alarm.priority if worse else told.priority
            text = f"{told.priority.capitalize()} alarm on {subject}. {alarm.message.rstrip('.')}. {alarm.advice}"
            if told.raises >= CHATTER:
                text += f" It keeps coming and going, so you hear no more until it stays clear for {duration(QUIET)}."
            yield Note(told.priority, f"{key[0]}: {'no answer' if alarm.device else alarm.name}", text)

    def _go(self, key: Key, told: Told, now: float) -> Iterator[Note]:
        told.cleared = now if told.cleared is None else told.cleared
        over, chatters = now - told.cleared >= QUIET, told.raises >= CHATTER
        if told.standing and (over or not chatters):
            told.standing = False
            how = "cleared" if key[1] == DEVICE or key[1] in self._summary.names(key[0]) else "been switched off"
            times = f" It was raised {told.raises} times." * chatters
            yield Note(
                told.priority,
                f"{key[0]}: {key[1]} alarm has {how}",
                f"The alarm on {told.subject} has {how}.{times}",
                True,
            )
        if over:
            del self.told[key]


def _key(alarm: Alarm) -> Key:
    return (alarm.device, DEVICE) if alarm.device else (alarm.loop, alarm.name)
