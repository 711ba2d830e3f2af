"""One alarm, in the states of ISA-18.2: it stays listed until it has cleared and is acknowledged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from steadyloop.terms.alarms import ALARMS, DEVICE, DEVICE_ADVICE, PRIORITIES, Priority

MAX_SHELVING = 7 * 86400.0  # s

#: By (active, acknowledged). The audit trail stores these words.
STATES = {
    (True, False): "raised",
    (True, True): "acknowledged",
    (False, False): "cleared, unacknowledged",
    (False, True): "normal",
}


class Shelf(NamedTuple):
    until: float  # wall clock
    end: float  # steady clock
    one_shot: bool  # whether it also ends when the alarm clears
    device: str | None  # with one, it holds only while that device is the alarm's cause


@dataclass(frozen=True)
class Alarm:
    loop: str
    name: str
    active: bool = False
    acknowledged: bool = True
    since: float = 0.0  # the sample's time, at the last raise
    message: str = ""  # what was wrong then
    shelf: Shelf | None = None
    count: int = 0  # how often it was raised while it has been listed
    device: str | None = None  # the device whose silence raised it
    members: tuple["Alarm", ...] = ()  # of a device's alarm: the loops' alarms that it stands for

    @property
    def shelved(self) -> bool:
        return self.shelf is not None and self.shelf.device in (None, self.device)

    @property
    def shelved_until(self) -> float | None:
        return self.shelf.until if self.shelf and self.shelved else None

    @property
    def one_shot(self) -> bool:
        return self.shelf is not None and self.shelved and self.shelf.one_shot

    @property
    def priority(self) -> Priority:
        return min((ALARMS[each.name].priority for each in self.members or [self]), key=PRIORITIES.index)

    @property
    def listed(self) -> bool:
        return self.active or not self.acknowledged or self.shelved

    @property
    def state(self) -> str:
        return STATES[self.active, self.acknowledged]

    @property
    def loops(self) -> list[str]:
        return list(dict.fromkeys(each.loop for each in self.members or [self]))

    @property
    def text(self) -> str:
        """The message, which must not pass for the present once the alarm has cleared."""
        return self.message if self.active or not self.message else f"Cleared. When it was raised: {self.message}"

    @property
    def advice(self) -> str:
        return (DEVICE_ADVICE if self.members else ALARMS[self.name].advice).replace("`", "") + "."

    def shelved_to(self, shelf: Shelf | None) -> "Alarm":
        """None takes it off the shelf. If it is active then, it asks for attention again."""
        if (meant := shelf or self.shelf) and meant.device not in (None, self.device):
            return replace(self, shelf=shelf)
        return replace(self, shelf=shelf, acknowledged=shelf is not None or not self.active)


def device_alarm(device: str, members: Sequence[Alarm]) -> Alarm:
    """The one alarm for all that a silent device has raised. It goes under the name of the first of their loops."""
    heard = [each for each in members if not each.shelved] or members
    active = [each for each in heard if each.active]
    first = min(active or heard, key=lambda each: each.since)
    return replace(
        first,
        name=DEVICE,
        acknowledged=all(each.acknowledged for each in members),
        message=f"The device {device} does not answer. {first.message}",
        members=tuple(members),
    )


def alarm_values(alarm: Alarm) -> dict[str, Any]:
    """As JSON."""
    return {
        "loop": alarm.loop,
        "alarm": alarm.name,
        "priority": alarm.priority,
        "active": alarm.active,
        "acknowledged": alarm.acknowledged,
        "shelved": alarm.shelved,
        "shelved_until": alarm.shelved_until,
        "since": alarm.since,
        "message": alarm.text,
        "advice": alarm.advice,
        "count": alarm.count,
        "device": alarm.device,
    } | ({"loops": alarm.loops} if alarm.members else {})
