"""What steadyloop shows a PLC of itself: a heartbeat while the scan runs, and a point for the horn."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable

from steadyloop.config.point import Address, OnOff
from steadyloop.loop.loop import Loop
from steadyloop.scan.device import Device, unanswered
from steadyloop.scan.timer import Timer
from steadyloop.terms.signals import Cause, Kind, cause_at

log = logging.getLogger(__name__)

_GREATEST = 32767  # fits every type of register, and a float holds it exactly
_MISSED = 2  # writes in a row, for the alarm
_IGNORED = 3  # time-outs, each after an answer to another request
_REST = 30.0  # s
_CALM_FOR = 5.0  # s for which the service's word holds. It gives one twice a second


class Sign(ABC):
    """A point that is written again and again. People rely on it, so its failure is a cause in the device's loops."""

    def __init__(self, label: str, device: Device, point: Address, fastest: float, period: float) -> None:
        """`fastest` is the period of the device's fastest loop, but from 0.1 s to 1 s."""
        self.settings = (device, point, fastest)
        self._period = period
        self._name = f"{label} on {device.name}"
        self._write = device.writer([point.location])
        self._loops: list[Loop] = []
        self._cause: Cause | None = None

    @abstractmethod
    def _next_value(self) -> float: ...

    def watch_over(self, loops: Iterable[Loop]) -> None:
        self._show(None)
        name, loops = self.settings[0].name, list(loops)
        writers = [loop for loop in loops if any(each.point.device == name for each in loop.actuators)]
        readers = (loop for loop in loops if any(each.point.device == name for each in loop.inputs))
        self._loops = writers or list(readers) or loops[:1]
        self._show(self._cause)

    async def run(self, timer: Timer, start: float) -> None:
        (device, _, fastest), period = self.settings, self._period
        deadline = start + fastest / 2  # between two scans, where it holds up neither
        missed, ignored, worked, answers = 0, 0, False, device.answers
        while await timer.until(deadline):
            [fault] = await self._write([self._next_value()])
            missed, worked = missed + 1 if fault else 0, worked or not fault
            cause = None
            if fault and missed >= _MISSED:
                why, silent = f"it cannot be written: {fault.cause}", None if fault.answered else device.name
                cause = cause_at(self._name, Kind.HEARTBEAT, why, lasting=True, device=silent)
            if cause != self._cause:
                log.warning("%s", cause.text if cause else f"{self._name}: it is written again")
                self._cause = cause
                self._show(cause)
            # Each time-out costs the loops a scan, so a point that a working device has always ignored is tried only
            # rarely.
            ignored = ignored + (device.answers != answers) if unanswered(fault) and not worked else 0
            answers = device.answers
            if ignored >= _IGNORED:
                deadline += period * round(_REST / period)
            deadline += period * (1 + int(max(time.monotonic() - deadline, 0) / period))

    def _show(self, cause: Cause | None) -> None:
        for loop in self._loops:
            loop.notes.pop(self._name, None)
            loop.notes.update({self._name: cause} if cause else {})


class Heartbeat(Sign):
    def __init__(self, device: Device, point: Address, fastest: float) -> None:
        super().__init__("heartbeat", device, point, fastest, fastest)
        self._on_off, self._count = point.location.is_on_off(), 0

    def _next_value(self) -> float:
        self._count = 1 - self._count if self._on_off else self._count % _GREATEST + 1
        return self._count


class Horn:
    """It sounds unless the service has lately said that there is no need."""

    def __init__(self) -> None:
        self._calm_until = -math.inf

    def tell(self, alarm: bool) -> None:
        self._calm_until = -math.inf if alarm else time.monotonic() + _CALM_FOR

    @property
    def sounding(self) -> bool:
        return time.monotonic() > self._calm_until


class AlarmPoint(Sign):
    """It is written once a second, also when it has not changed: the device may have restarted."""

    def __init__(self, device: Device, point: OnOff, fastest: float, horn: Horn) -> None:
        super().__init__("alarm point", device, point, fastest, fastest * round(1 / fastest))
        self._horn, self._invert = horn, point.invert

    def _next_value(self) -> float:
        return float(self._horn.sounding != self._invert)

    async def run(self, timer: Timer, start: float) -> None:
        await super().run(timer, start)
        [fault] = await self._write([float(not self._invert)])  # nothing judges the alarms from here on
        if fault:
            log.error("%s: it could not be switched on at the stop: %s", self._name, fault.cause)
