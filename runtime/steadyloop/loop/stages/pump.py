"""One of several pumps: its points, its hours, and whether it can be used."""

import math
from collections.abc import Mapping
from typing import Any

from steadyloop.config.output import Pump as PumpConfig
from steadyloop.loop.channel import Channel, Channels
from steadyloop.loop.drive import FORCE, MOVE
from steadyloop.loop.measure.inputs import Switch
from steadyloop.terms.signals import Cause, Kind, cause_at

_WRITE_OFF = 5.0  # s, or three periods if that is more, after which a pump that does not answer is replaced
_TELL = 60.0  # s for which it is reported that something else has switched it
_ROUNDED = 0.99  # of a speed: what a register may make of it
_CHURNS = "it is on, but too slow to give any flow; enter the output again, or stop it"


def place_of(config: PumpConfig) -> str:
    run = config.run
    return f"{run.device} {run.location.model_dump_json(exclude_defaults=True)}" if run.device else ""


class Pump:
    def __init__(
        self, channel: Channels, number: int, config: PumpConfig, period: float, opening: float, kept: Mapping[str, Any]
    ) -> None:
        """Under the speed `opening` it gives no flow. `kept` is its `memory` from before."""
        self._opening = _ROUNDED * opening
        self._label, self._place, self._patience = f"pump {number}", place_of(config), max(_WRITE_OFF, 3 * period)
        self.run = channel(self._label, config.run)
        self.speed = channel(f"{self._label} speed", config.speed) if config.speed else None
        self._fault = config.fault and Switch(f"{self._label} fault input", config.fault, Kind.PUMP, Kind.PUMP)
        self.channels = [self.run, *filter(None, [self.speed])]
        self.points = [*self.channels, *filter(None, [self._fault])]
        self.running: bool = kept.get("running", False)
        self.hours: float = kept.get("hours", 0.0)
        self.in_service: bool = kept.get("in_service", True)
        self._switched_at: float | None = kept.get("switched_at")  # by the wall clock
        self._found = self._timed = False
        #: Seconds since it last started or stopped.
        self.since = math.inf if self._switched_at is None else 0.0
        self._troubled = self._telling = 0.0  # s
        self._idle_speed = config.speed.range[0] if config.speed else 0.0
        for each, first in zip(self.channels, (float(self.running), self._idle_speed), strict=False):
            each.first = first
        #: Whether a cause of its own is worth telling. It is not while all pumps have the same.
        self.alone = True
        #: Those of its channels whose state is known in this scan.
        self.read: list[Channel] = []

    @property
    def tripped(self) -> bool:
        return bool(self._fault and self._fault.value)

    @property
    def trouble(self) -> Cause | None:
        return next((each.cause for each in self.channels if each.cause and each.cause.kind is not Kind.MOVED), None)

    @property
    def obeys(self) -> bool:
        return all(each.ready for each in self.channels) and not self.trouble

    @property
    def delivers(self) -> bool:
        """Whether it counts as running. One that must stop does only while it cannot be stopped."""
        lost = self._troubled >= self._patience and not self._held_on
        return self.running and not (self.tripped or lost) and (self.in_service or not self.obeys)

    @property
    def churns(self) -> bool:
        """It turns against its shut check valve, which heats it."""
        return bool(self.running and self.speed and (self.speed.value or 0.0) < self._opening)

    @property
    def usable(self) -> bool:
        return self.in_service and self.obeys and not self.tripped

    @property
    def cause(self) -> Cause | None:
        if self.tripped:
            return cause_at(self._label, Kind.PUMP, "it has tripped", lasting=True)
        if not (self.alone and self.in_service):
            return None
        if cause := self.trouble or (self._fault and self._fault.cause):
            return cause._replace(kind=Kind.PUMP)
        if self._telling <= 0:
            return cause_at(self._label, Kind.PUMP, _CHURNS) if self.churns else None
        why = f"something else has {'started' if self.running else 'stopped'} it; check its local switch and the PLC"
        return cause_at(self._label, Kind.PUMP, why, lasting=True)

    @property
    def _held_on(self) -> bool:
        return self.running and self.run.cause is not None and self.run.cause.kind is Kind.HELD

    def begin(self, passed: float) -> bool:
        """After the reads. True if something else has changed what it delivers."""
        self.read = [
            each for each in self.channels if each.ready or (each.cause and each.cause.kind is not Kind.OUTPUT)
        ]
        self.since, self._telling = self.since + passed, self._telling - passed
        self.hours += passed / 3600 * (self._found and self.running and not self.tripped)
        self._troubled = self._troubled + passed if self.trouble and self.alone else 0.0
        switched = self._note_switch() and self.run.foreign and not self.tripped
        self._telling = _TELL if switched else self._telling
        return switched or bool(self.delivers and self.speed and self.speed.foreign)

    def send(self, on: bool, speed: float, *, forced: bool) -> None:
        on = on and not self._held_on  # or else nobody would see it released
        for channel, value in zip(
            self.channels, (float(on), speed if on or self._held_on else self._idle_speed), strict=False
        ):
            if channel.ready:
                channel.send(value, MOVE)
            elif forced and not on:
                channel.send(value, FORCE)
            else:
                channel.hold()

    def park(self, on: bool | None, speed: float) -> None:
        for channel, value in zip(self.channels, (float(bool(on)), speed if on else self._idle_speed), strict=False):
            channel.park(None if on is None else value)

    def finish(self, time: float) -> bool:
        """After the writes. True if it has started or stopped since the last call."""
        self._note_switch()
        if not self._timed and self._switched_at is not None:
            self.since = max(time - self._switched_at, self.since)
        for each in self.channels:
            each.moved = each.foreign = False
        self._timed, switched = True, self._switched_at is None and self.since < math.inf
        self._switched_at = time if switched else self._switched_at
        return switched

    def memory(self) -> dict[str, Any]:
        kept = {"place": self._place, "running": self.running, "hours": self.hours, "in_service": self.in_service}
        return kept | {"switched_at": self._switched_at}

    def details(self) -> dict[str, Any]:
        """What cannot be read is None, though control goes on with its last value."""
        return {
            "running": self.running if self.run in self.read else None,
            "hours": round(self.hours, 3),
            "fault": None if self._fault and self._fault.cause else self.tripped,
            "in_service": self.in_service,
        }

    def _note_switch(self) -> bool:
        if self.run.value is None:
            return False
        running, known = self.run.value > 0.5, self._found or self._switched_at is not None
        switched, self.running, self._found = known and running != self.running, running, True
        if switched:
            self.since, self._switched_at = 0.0, None
        return switched
