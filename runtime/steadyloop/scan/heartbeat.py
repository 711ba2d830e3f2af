"""A counter on a device, so that the PLC can tell when the scan has stopped."""

import logging
import time
from collections.abc import Iterable

from steadyloop.config.point import Address
from steadyloop.config.schema import Config
from steadyloop.loop.loop import Loop
from steadyloop.scan.device import Device, unanswered
from steadyloop.scan.timer import Timer
from steadyloop.terms.signals import Cause, Kind, cause_at

log = logging.getLogger(__name__)

_GREATEST = 32767  # fits every type of register, and a float holds it exactly
_MISSED = 2  # beats in a row, for the alarm
_IGNORED = 3  # time-outs, each after an answer to another request
_REST = 30.0  # s


def heartbeat_period(config: Config, device: str) -> float:
    """The period of the device's fastest loop, but from 0.1 s to 1 s."""
    periods = [
        loop.period for loop in config.loops.values() if device in {point.device for point in (loop.pv, *loop.outputs)}
    ]
    return max(min([*periods, 1.0]), 0.1)


class Heartbeat:
    """The PLC may take its outputs back when the beat stops, so its failure is a cause in the device's loops."""

    def __init__(self, device: Device, point: Address, period: float) -> None:
        self.settings = (device, point, period)
        self._name = f"heartbeat on {device.name}"
        self._write = device.writer([point.location])
        self._loops: list[Loop] = []
        self._cause: Cause | None = None

    def watch_over(self, loops: Iterable[Loop]) -> None:
        self._show(None)
        name, loops = self.settings[0].name, list(loops)
        writers = [loop for loop in loops if any(each.point.device == name for each in loop.actuators)]
        self._loops = writers or [loop for loop in loops if any(each.point.device == name for each in loop.inputs)]
        self._show(self._cause)

    async def run(self, timer: Timer, start: float) -> None:
        device, point, period = self.settings
        greatest = 2 if point.location.is_on_off() else _GREATEST
        deadline = start + period / 2  # between two scans, where it holds up neither
        count, missed, ignored, worked, answers = 0, 0, 0, False, device.answers
        while await timer.until(deadline):
            count = count % greatest + 1
            [fault] = await self._write([count % 2 if greatest == 2 else count])
            missed, worked = missed + 1 if fault else 0, worked or not fault
            why = f"it cannot be written: {fault.cause}" if fault and missed >= _MISSED else None
            cause = cause_at(self._name, Kind.HEARTBEAT, why, lasting=True) if why else None
            if cause != self._cause:
                log.warning("%s", cause.text if cause else f"{self._name}: it is written again")
                self._cause = cause
                self._show(cause)
            # Each time-out costs the loops a scan, so a heartbeat that a working device has always ignored is tried
            # only rarely.
            ignored = ignored + (device.answers != answers) if unanswered(fault) and not worked else 0
            answers = device.answers
            if ignored >= _IGNORED:
                deadline += period * round(_REST / period)
            deadline += period * (1 + int(max(time.monotonic() - deadline, 0) / period))

    def _show(self, cause: Cause | None) -> None:
        for loop in self._loops:
            loop.notes.pop(self._name, None)
            loop.notes.update({self._name: cause} if cause else {})
