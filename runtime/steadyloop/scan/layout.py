"""What the scan needs for one version of the file. After an edit, whatever was not touched is the same object."""

import asyncio
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

from steadyloop.config.point import Address
from steadyloop.config.schema import Config
from steadyloop.loop.actuator import Actuator
from steadyloop.loop.pipeline import Loop
from steadyloop.loop.wiring import Starts, build_loops
from steadyloop.scan.device import Device, open_devices
from steadyloop.scan.group import GroupKey, grouped, ports_for
from steadyloop.scan.heartbeat import Heartbeat, heartbeat_period
from steadyloop.scan.port import Port


class Layout:
    def __init__(
        self, config: Config, starts: Starts, tell: Callable[[object], None], old: "Layout | None" = None
    ) -> None:
        """Making one changes nothing in `old`, and touches no device."""
        self.config = config
        self._shared: dict[Hashable, Any] = old._shared if old else {}
        self.devices: dict[str, Device] = open_devices(config, self._shared, old.devices if old else None)
        self.loops: dict[str, Loop] = build_loops(config, starts, tell, old.loops if old else None)
        kept = {name for name, device in self.devices.items() if old and old.devices.get(name) is device}
        self.groups: dict[GroupKey, tuple[Sequence[Loop], Sequence[Port]]] = {}
        for key, loops in grouped(self.loops.values()).items():
            before = old.groups.get(key) if old and key[1] <= kept else None
            self.groups[key] = before if before and before[0] == loops else (loops, ports_for(loops, self.devices))
        self.heartbeats: dict[str, Heartbeat] = {}
        for name, point in config.heartbeats.items():
            settings = (self.devices[name], point, heartbeat_period(config, name))
            beating = old.heartbeats.get(name) if old else None
            self.heartbeats[name] = beating if beating and beating.settings == settings else Heartbeat(*settings)

    def take_over(self, old: "Layout") -> None:
        """While none of the loops that change is in a scan."""
        for name, loop in self.loops.items():
            if old.loops.get(name, loop) is not loop:
                loop.take_over(old.loops[name])
            if loop.cascade and loop.config.output.loop:
                loop.cascade.inner = self.loops[loop.config.output.loop]

    async def retire(self, new: "Layout") -> None:
        """Send to `safe` the outputs that no loop has any more, and close the devices that are gone."""
        taken = {place for actuator in new._actuators() for place in new._places(actuator.point)}
        left = [actuator for actuator in self._actuators() if taken.isdisjoint(self._places(actuator.point))]
        ports = [
            Port(device, (), actuators, period=1)
            for name, device in self.devices.items()
            if (actuators := [each for each in left if each.point.device == name])
        ]
        await asyncio.gather(*(port.stop(hold=False) for port in ports))
        await asyncio.gather(
            *(each.close() for name, each in self.devices.items() if new.devices.get(name) is not each)
        )

    def _actuators(self) -> Iterator[Actuator]:
        return (actuator for loop in self.loops.values() for actuator in loop.actuators)

    def _places(self, point: Address) -> list[Hashable]:
        """An output is the same one if its device has kept its name, or is the same equipment under another."""
        device = self.config.devices[point.device or ""]
        return [(name, cell) for name in (point.device, (device.identity(),)) for cell in point.location.cells()]
