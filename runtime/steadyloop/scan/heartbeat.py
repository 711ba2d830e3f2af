"""A counter on a device, so that the PLC can tell when the scan has stopped."""

import logging
import time

from steadyloop.config.point import Address
from steadyloop.config.schema import Config
from steadyloop.scan.device import Device, unanswered
from steadyloop.scan.timer import Timer

log = logging.getLogger(__name__)

_GREATEST = 32767  # fits every type of register, and a float holds it exactly
_IGNORED = 3  # time-outs, each after an answer to another request
_REST = 30.0  # s


def heartbeat_period(config: Config, device: str) -> float:
    """The period of the device's fastest loop, but from 0.1 s to 1 s."""
    periods = [
        loop.period for loop in config.loops.values() if device in {point.device for point in (loop.pv, *loop.outputs)}
    ]
    return max(min([*periods, 1.0]), 0.1)


async def beat(device: Device, point: Address, period: float, timer: Timer, start: float) -> None:
    write = device.writer([point.location])
    deadline = start + period / 2  # between two scans, where it holds up neither
    count, cause, ignored, answers = 0, None, 0, device.answers
    while await timer.until(deadline):
        count = count % _GREATEST + 1
        [fault] = await write([count])
        if fault and fault.cause != cause:
            log.warning("%s: the heartbeat cannot be written: %s", device.name, fault.cause)
        cause = fault.cause if fault else None
        # Each time-out costs the loops a scan, so a heartbeat that a working device ignores is tried only rarely.
        ignored = ignored + (device.answers != answers) if unanswered(fault) else 0
        answers = device.answers
        if ignored >= _IGNORED:
            deadline += period * round(_REST / period)
        deadline += period * (1 + int(max(time.monotonic() - deadline, 0) / period))
