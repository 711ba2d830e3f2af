"""`check --connect`: read every point once, judge it as the scan would, and write nothing."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from steadyloop.config.point import Address, Input, OnOff, Point, Transmitter
from steadyloop.config.schema import Config
from steadyloop.loop.channel import Channel
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.loop.scale import Scale
from steadyloop.scan.device import Device, open_devices
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Kind

_MARGIN = 0.05  # of the span: a value this far outside its range may still be read the right way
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
        for keys, point in loop.points():
            if point.is_point:
                yield ".".join((name, *map(str, keys))).removesuffix(".output" if len(keys) > 1 else ""), point
    yield from (("heartbeat", point) for point in config.heartbeats.values())
    yield from (("alarm", point) for point in config.horns.values())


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
            if isinstance(point, Transmitter) and reading.value is not None:
                reading.value = point.conversion.forward(reading.value)
            reading.unit = point.unit
        elif isinstance(point, OnOff) and raw in (0, 1):
            reading.value, reading.unit = float(bool(raw) != point.invert), "(on)" if raw != point.invert else "(off)"
        if isinstance(point, Point | OnOff) and hints < _MOST_HINTS:
            reading.hint = await device.config.diagnose(device.driver, point.location, _plausible(point))
            hints += bool(reading.problem or reading.hint)
        readings.append(reading)
    return readings


def _problem(point: Address, raw: float | Fault) -> str | None:
    part: Sensor | Switch | Channel
    if isinstance(point, Point) and point.written:
        part = Channel("", point, period=1, reads_back=getattr(point, "read_back", True))
        part.read_back(raw)
    elif isinstance(point, Input | OnOff):
        part = Sensor("", point, Kind.PV) if isinstance(point, Input) else Switch("", point, Kind.PV, Kind.PV)
        part.take(raw)
    else:
        return raw.cause if isinstance(raw, Fault) else None
    return part.cause.text.removeprefix(": ") if part.cause else None


def _plausible(point: Point | OnOff) -> Callable[[float], bool]:
    if isinstance(point, OnOff):
        return lambda raw: raw in (0, 1)
    scale, (low, high) = Scale(point), point.reading_range
    margin = _MARGIN * (high - low)
    return lambda raw: low - margin <= scale.value(raw) <= high + margin
