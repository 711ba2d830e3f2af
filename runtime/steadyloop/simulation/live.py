"""The simulated plants in real time, behind the real protocols of the file's devices."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from steadyloop.config.device import DeviceConfig, Location, Signal
from steadyloop.config.point import Address, OnOff, Output
from steadyloop.config.scenario import Event
from steadyloop.config.schema import Config
from steadyloop.simulation.plant import Plant, build_plants
from steadyloop.terms.driver import Fault

_TICK = 0.5  # s between steps of a plant that nobody asks
_CASCADE_TICK = 0.02  # s: an outer process sees its inner PV only at each step


class LivePlant:
    """Time stands at 0 until `start`."""

    def __init__(self, config: Config, *, repeat: bool = False) -> None:
        self._config = config
        self._plants = build_plants(config, repeat=repeat)
        self._started: float | None = None

    def start(self) -> None:
        self._started = time.monotonic()

    def apply(self, loop: str, event: Event) -> None:
        """Let a load or a fault happen now, outside the scenario."""
        now = self._now()
        self._plants[loop].advance(now)
        self._plants[loop].apply(now, event)

    def _now(self) -> float:
        return 0.0 if self._started is None else time.monotonic() - self._started

    @asynccontextmanager
    async def serve(self, *, free_ports: bool) -> AsyncIterator[dict[str, DeviceConfig]]:
        """Gives, for each device, the configuration that reaches its stand-in. Raises OSError with a message."""
        signals = self._signals()
        by_driver: dict[type[DeviceConfig], dict[str, tuple[DeviceConfig, list[Signal]]]] = defaultdict(dict)
        for name, device in self._config.devices.items():
            by_driver[type(device)][name] = (device, signals[name])
        async with AsyncExitStack() as stack:
            served: dict[str, DeviceConfig] = {}
            for driver, devices in by_driver.items():
                try:
                    served |= await stack.enter_async_context(driver.serve(devices, free_ports=free_ports))
                except NotImplementedError:
                    raise OSError(f"the driver of {', '.join(devices)} cannot simulate a device") from None
            stack.callback(asyncio.create_task(self._tick()).cancel)
            yield served

    def _signals(self) -> dict[str, list[Signal]]:
        signals: dict[str, list[Signal]] = defaultdict(list)

        def add(
            point: Address, read: Callable[[], float | Fault | None], write: Callable[[float], None] | None
        ) -> None:
            if point.device:
                on_off = isinstance(point, OnOff) or (isinstance(point, Output) and point.pulse is not None)
                signals[point.device].append(Signal(point.location, read, write, on_off))

        for name, loop in self._config.loops.items():
            plant = self._plants[name]
            for index, output in enumerate(loop.outputs):
                read = partial(self._read, plant, partial(plant.registers.__getitem__, index))
                add(output, read, partial(self._write, plant, index))
            add(loop.pv, partial(self._read, plant, plant.inputs[id(loop.pv)]), None)
        # A signal that is also another loop's PV or output stays that.
        taken = {(device, _place(signal.location)) for device, those in signals.items() for signal in those}
        for name, loop in self._config.loops.items():
            plant = self._plants[name]
            for _, point in loop.points():
                if point.device and (point.device, _place(point.location)) not in taken:
                    taken.add((point.device, _place(point.location)))
                    add(point, partial(self._read, plant, plant.inputs[id(point)]), None)
        for point in self._config.heartbeats.values():
            count = [0.0]
            add(point, partial(count.__getitem__, 0), partial(count.__setitem__, 0))
        return signals

    def _read(self, plant: Plant, value: Callable[[], float | Fault]) -> float | Fault | None:
        plant.advance(self._now())
        return None if plant.silent else value()

    def _write(self, plant: Plant, index: int, raw: float) -> None:
        now = self._now()
        plant.advance(now)
        if not plant.silent:
            plant.write(now, index, raw)

    async def _tick(self) -> None:
        cascade = any(loop.output.loop for loop in self._config.loops.values())
        while True:
            await asyncio.sleep(_CASCADE_TICK if cascade else _TICK)
            now = self._now()
            for plant in self._plants.values():
                plant.advance(now)
                plant.overflow()


def _place(location: Location) -> Hashable:
    """Several on/off points may be bits of one cell."""
    return (*location.cells(), location if location.is_on_off() else None)
