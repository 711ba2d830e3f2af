"""What the scan needs for one version of the file. After an edit, whatever was not touched is the same object."""

import asyncio
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from steadyloop.config.point import Address, OnOff
from steadyloop.config.schema import Config
from steadyloop.loop.channel import Channel
from steadyloop.loop.loop import Loop
from steadyloop.loop.wiring import Starts, build_loops, join
from steadyloop.scan.device import Device, open_devices
from steadyloop.scan.group import GroupKey, grouped, ports_for
from steadyloop.scan.port import Port
from steadyloop.scan.signs import AlarmPoint, Heartbeat, Horn, Sign
from steadyloop.scan.timer import Timer

_SAFE_RETRY = 1.0  # s between tries to write a removed loop's `safe`
_SAFE_OWED = 600.0  # s of trying. Much later, the valve or the address may be another's


class Layout:
    def __init__(
        self,
        config: Config,
        starts: Starts,
        tell: Callable[[object], None],
        old: "Layout | None" = None,
        running: Mapping[str, Loop] | None = None,
    ) -> None:
        """Making one changes nothing in `old`, and touches no device. `running` has its loops, by their new names."""
        self.config = config
        self._shared: dict[Hashable, Any] = old._shared if old else {}
        self.devices: dict[str, Device] = open_devices(config, self._shared, old.devices if old else None)
        self.loops: dict[str, Loop] = build_loops(config, starts, tell, running)
        kept = {name for name, device in self.devices.items() if old and old.devices.get(name) is device}
        self.groups: dict[GroupKey, tuple[Sequence[Loop], Sequence[Port]]] = {}
        for key, loops in grouped(self.loops.values()).items():
            before = old.groups.get(key) if old and key[1] <= kept else None
            self.groups[key] = before if before and before[0] == loops else (loops, ports_for(loops, self.devices))
        self.horn: Horn = old.horn if old else Horn()
        signs = [
            *(Heartbeat(self.devices[name], at, self._fastest(name)) for name, at in config.heartbeats.items()),
            *(AlarmPoint(self.devices[name], at, self._fastest(name), self.horn) for name, at in config.horns.items()),
        ]
        shown = {(type(sign), sign.settings[0]): sign for sign in (old.signs if old else ())}
        self.signs: list[Sign] = []
        for sign in signs:
            same = shown.get((type(sign), sign.settings[0]))
            self.signs.append(same if same and same.settings == sign.settings else sign)

    def _fastest(self, device: str) -> float:
        return max(min([*(period for period, devices in self.groups if device in devices), 1.0]), 0.1)

    def take_over(self, running: Mapping[str, Loop]) -> None:
        """While none of the loops that change is in a scan."""
        for name, before in running.items():
            if self.loops[name] is not before:
                self.loops[name].take_over(before)
        join(self.loops)

    async def retire(self, in_force: Callable[[], "Layout"], timer: Timer) -> None:
        """Send to `safe` the outputs that are not in use any more, and close the devices that are gone."""
        new = in_force()
        left = self._left_by(new, [*self._actuators(), *map(_silenced, self.config.horns.values())])

        async def release(name: str, device: Device) -> None:
            actuators, give_up = [each for each in left if each.point.device == name], time.monotonic() + _SAFE_OWED
            while actuators and not await Port(device, (), actuators, period=1).release():
                again = await timer.until(time.monotonic() + _SAFE_RETRY) and time.monotonic() < give_up
                if in_force() is not new:
                    actuators = self._left_by(in_force(), actuators)
                if actuators and not again:
                    await Port(device, (), actuators, period=1).stop(hold=False)  # which logs a failure
                    break
            if new.devices.get(name) is not device:
                await device.close()

        await asyncio.gather(*(release(name, device) for name, device in self.devices.items()))

    def _left_by(self, new: "Layout", actuators: Iterable[Channel]) -> list[Channel]:
        signs = [*new.config.heartbeats.values(), *new.config.horns.values()]
        points = [*(actuator.point for actuator in new._actuators()), *signs]
        taken = {place for point in points for place in new._places(point)}
        return [actuator for actuator in actuators if taken.isdisjoint(self._places(actuator.point))]

    def _actuators(self) -> Iterator[Channel]:
        return (actuator for loop in self.loops.values() for actuator in loop.actuators)

    def _places(self, point: Address) -> list[Hashable]:
        """An output is the same one if its device has kept its name, or is the same equipment under another."""
        device = self.config.devices[point.device or ""]
        return [(name, cell) for name in (point.device, (device.identity(),)) for cell in point.location.cells()]


def _silenced(horn: OnOff) -> Channel:
    """An alarm point as an output whose `safe` is off. Left on, it would sound for ever."""
    channel = Channel("alarm point", horn, period=1, reads_back=False)
    channel.on_stop = lambda hold: channel.park(0.0)
    return channel
