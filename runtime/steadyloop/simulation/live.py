"""The simulated plants in real time, behind the real protocols of the file's devices.

Under `run --simulate` they are a process of their own: the servers would otherwise take the scan's time and memory.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Hashable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from steadyloop.config.device import DeviceConfig, Location, Signal
from steadyloop.config.point import OnOff
from steadyloop.config.scenario import Event, Scenario
from steadyloop.config.schema import Config
from steadyloop.process.child import run_child
from steadyloop.process.link import Link
from steadyloop.simulation.fmu import open_fmu
from steadyloop.simulation.plant import NoPlant, Plant, Plants, linear_plants, timeline
from steadyloop.simulation.wire import Wire
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import CannotStart

log = logging.getLogger(__name__)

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
        """Gives, for each device, the configuration that reaches its stand-in. Raises NoPlant."""
        async with AsyncExitStack() as stack:
            try:
                served = await self._open(stack, free_ports)
            except OSError as error:
                raise NoPlant(("devices",), str(error)) from None
            stack.callback(asyncio.create_task(self._tick()).cancel)
            yield served

    async def _open(self, stack: AsyncExitStack, free_ports: bool) -> dict[str, DeviceConfig]:
        config = self._config
        if config.fmu:
            self._plants = stack.enter_context(open_fmu(config, live=True, repeat=self._repeat))
        else:
            self._plants = linear_plants(config, self._repeat)
        signals, served = self._signals(), dict[str, DeviceConfig]()
        for driver in dict.fromkeys(type(each) for each in config.devices.values()):
            devices = {name: (each, signals[name]) for name, each in config.devices.items() if type(each) is driver}
            try:
                served |= await stack.enter_async_context(driver.serve(devices, free_ports=free_ports))
            except NotImplementedError:
                raise OSError(f"the driver of {', '.join(devices)} cannot simulate a device") from None
        return served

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


async def _attend(link: Link, inbox: asyncio.Queue[Any]) -> None:
    """Takes the configuration, answers with the devices that stand in for its own, and starts on the next message."""
    config, repeat = await inbox.get()
    try:
        plant = LivePlant(config, repeat=repeat)
        async with plant.serve(free_ports=True) as devices:
            link.send(devices)
            await inbox.get()
            plant.start()
            plant.failure.add_done_callback(lambda end: log.error("the simulated plant has stopped: %s", end.result()))
            operators = [_operate(link, name, loop.simulation, repeat) for name, loop in config.loops.items()]
            await asyncio.gather(*operators, asyncio.Future())  # until the link closes
    except NoPlant as error:
        link.send(CannotStart([(error.keys, str(error))]))


async def _operate(link: Link, name: str, scenario: Scenario, repeat: bool) -> None:
    """Tell the scan each setpoint of the scenario when it is due."""
    clock = asyncio.get_running_loop().time
    start, changes = clock(), tuple(event for event in scenario.events if event.setpoint is not None)
    for event in timeline(scenario.model_copy(update={"events": changes}), repeat):
        await asyncio.sleep(start + event.at - clock())
        if event.setpoint is not None:
            link.send((name, event.setpoint))


if __name__ == "__main__":
    run_child(_attend)
