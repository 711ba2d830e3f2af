"""The simulated plants in real time, behind the real protocols of the file's devices."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from steadyloop.config.device import DeviceConfig, Location, Signal
from steadyloop.config.point import OnOff
from steadyloop.config.scenario import Event
from steadyloop.config.schema import Config
from steadyloop.simulation.plant import NoPlant, Plant, Plants
from steadyloop.simulation.site import open_plants
from steadyloop.simulation.wire import Wire
from steadyloop.terms.driver import Fault

_TICK = 0.5  # s between steps of a plant that nobody asks
_CASCADE_TICK = 0.02  # s: a process sees an inner PV, or a motor valve, only at each step


class LivePlant:
    """Time stands at 0 until `start`."""

    def __init__(self, config: Config, *, repeat: bool = False) -> None:
        self._config, self._repeat = config, repeat
        self._plants: Plants = {}
        self._started: float | None = None
        #: Gets its result if an FMU fails.
        self.failure: asyncio.Future[NoPlant] = asyncio.get_running_loop().create_future()

    def start(self) -> None:
        self._started = time.monotonic()

    def apply(self, loop: str, event: Event) -> None:
        """Let a load or a fault happen now, outside the scenario."""
        if self._advance(plant := self._plants[loop]):
            plant.apply(plant.time, event)

    def _advance(self, plant: Plant) -> bool:
        """Bring it up to now. False after a failure, which silences every device."""
        try:
            if not self.failure.done():
                plant.advance(0.0 if self._started is None else time.monotonic() - self._started)
        except NoPlant as error:
            self.failure.set_result(error)
        return not self.failure.done()

    @asynccontextmanager
    async def serve(self, *, free_ports: bool) -> AsyncIterator[dict[str, DeviceConfig]]:
        """Gives, for each device, the configuration that reaches its stand-in. Raises NoPlant and OSError."""
        async with AsyncExitStack() as stack:
            self._plants = stack.enter_context(open_plants(self._config, live=True, repeat=self._repeat))
            signals = self._signals()
            by_driver: dict[type[DeviceConfig], dict[str, tuple[DeviceConfig, list[Signal]]]] = defaultdict(dict)
            for name, device in self._config.devices.items():
                by_driver[type(device)][name] = (device, signals[name])
            served: dict[str, DeviceConfig] = {}
            for driver, devices in by_driver.items():
                try:
                    served |= await stack.enter_async_context(driver.serve(devices, free_ports=free_ports))
                except NotImplementedError:
                    raise OSError(f"the driver of {', '.join(devices)} cannot simulate a device") from None
            stack.callback(asyncio.create_task(self._tick()).cancel)
            yield served

    def _signals(self) -> dict[str, list[Signal]]:
        """A point that is also another loop's PV or output stays that."""
        signals: dict[str, list[Signal]] = defaultdict(list)
        taken: set[Hashable] = set()
        points = [
            (self._plants[name], wire) for name in self._config.loops for wire in self._plants[name].wires.values()
        ]
        for plant, wire in sorted(points, key=lambda pair: _rank(pair[1])):
            if not (point := wire.point).device:
                continue
            place = (point.device, _place(point.location))
            if _rank(wire) < 2 or place not in taken:
                taken.add(place)
                write = partial(self._write, plant, wire) if point.written else None
                signals[point.device].append(
                    Signal(point.location, partial(self._read, plant, wire), write, wire.on_off)
                )
        for device, own in (*self._config.heartbeats.items(), *self._config.horns.items()):
            held, on_off = [0.0], isinstance(own, OnOff)
            signals[device].append(
                Signal(own.location, partial(held.__getitem__, 0), partial(held.__setitem__, 0), on_off)
            )
        return signals

    def _read(self, plant: Plant, wire: Wire) -> float | Fault | None:
        return wire.read() if self._advance(plant) and not wire.silent else None

    def _write(self, plant: Plant, wire: Wire, raw: float) -> None:
        if self._advance(plant) and not wire.silent:
            wire.register = raw
            if math.isfinite(raw):
                wire.write(raw)
                plant.drive(plant.time)

    async def _tick(self) -> None:
        cascade = any(not loop.output.is_point for loop in self._config.loops.values())
        while True:
            await asyncio.sleep(_CASCADE_TICK if cascade else _TICK)
            for plant in self._plants.values():
                self._advance(plant)
                plant.overflow()


def _rank(wire: Wire) -> int:
    return 0 if wire.point.written else 1 if wire.path == ("pv",) else 2


def _place(location: Location) -> Hashable:
    """Several on/off points may be bits of one cell."""
    return (*location.cells(), location if location.is_on_off() else None)
