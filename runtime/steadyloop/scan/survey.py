"""`check --connect`: read every point once, judge it as the scan would, and write nothing."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass

from steadyloop.config.point import Address, Input, Output, Point
from steadyloop.config.schema import Config
from steadyloop.loop.actuator import Actuator
from steadyloop.loop.scale import Scale
from steadyloop.loop.sensor import MARGIN, Sensor
from steadyloop.scan.device import Device, open_devices
from steadyloop.terms.driver import Fault

_MOST_HINTS = 20  # on one device: each costs several more requests


@dataclass
class Reading:
    name: str
    device: str
    raw: float | None = None
    value: float | None = None
    unit: str = ""
    problem: str | None = None
    hint: str | None = None


async def survey(config: Config) -> list[Reading]:
    devices, points = open_devices(config), list(_points(config))
    try:
        on_each = [[(key, point) for key, point in points if point.device == name] for name in devices]
        lists = await asyncio.gather(*map(_read, devices.values(), on_each))
    finally:
        await asyncio.gather(*(device.close() for device in devices.values()))
    return [reading for readings in lists for reading in readings]


def _points(config: Config) -> Iterator[tuple[str, Address]]:
    for name, loop in config.loops.items():
        yield f"{name}.pv", loop.pv
        yield f"{name}.output", loop.output
        yield from ((f"{name}.auxiliary.{side}", auxiliary.output) for side, auxiliary in loop.auxiliaries.items())
        if loop.feedforward:
            yield f"{name}.feedforward", loop.feedforward
    yield from (("heartbeat", point) for point in config.heartbeats.values())


async def _read(device: Device, points: list[tuple[str, Address]]) -> list[Reading]:
    if not points:
        return []
    readings, hints = [], 0
    results = await device.reader([point.location for _, point in points])()
    for (name, point), raw in zip(points, results, strict=True):
        reading = Reading(name, device.name, problem=_problem(point, raw))
        if not isinstance(raw, Fault):
            reading.raw = raw
        if isinstance(point, Point):
            reading.value = None if reading.raw is None else Scale(point).value(reading.raw)
            reading.unit = point.unit
            if hints < _MOST_HINTS:
                reading.hint = await _hint(device, point)
                hints += bool(reading.problem or reading.hint)
        readings.append(reading)
    return readings


def _problem(point: Address, raw: float | Fault) -> str | None:
    if isinstance(point, Input):
        sensor = Sensor("", point)
        sensor.take(raw)
        return sensor.fault and sensor.fault.removeprefix(": ")
    if isinstance(point, Output):
        actuator = Actuator("", point, period=1)
        actuator.read_back(raw)
        return actuator.fault and actuator.fault.removeprefix(": ")
    return raw.cause if isinstance(raw, Fault) else None


async def _hint(device: Device, point: Point) -> str | None:
    scale, (low, high) = Scale(point), point.range
    margin = MARGIN * (high - low)
    return await device.config.diagnose(
        device.driver, point.location, lambda raw: low - margin <= scale.value(raw) <= high + margin
    )
