"""A device as the scan sees it: whatever its driver does, a call ends, and gives one result for each point."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Hashable, Mapping, Sequence
from typing import Any

from steadyloop.config.device import DeviceConfig
from steadyloop.config.schema import Config
from steadyloop.terms.direct import Direct
from steadyloop.terms.driver import Fault

log = logging.getLogger(__name__)

_LONGEST_QUEUE = 30.0  # s


def unanswered(result: object) -> bool:
    return isinstance(result, Fault) and not result.answered


class Device:
    def __init__(self, name: str, config: DeviceConfig, shared: dict[Hashable, Any], queueing: float) -> None:
        """`queueing` is how long a call may wait for other devices on the same bus."""
        self._queueing = queueing
        self.name = name
        self.config = config
        self.driver = config.open(shared)
        #: Counts the calls that the device did not answer. Its outputs may have changed after each.
        self.losses = 0
        self.answers = 0
        self._last_error = ""

    def reader(self, locations: Sequence[Any]) -> "Call":
        return Call(self, self.driver.reader(locations), len(locations))

    def writer(self, locations: Sequence[Any]) -> "Call":
        return Call(self, self.driver.writer(locations), len(locations))

    def patience(self, points: int) -> float:
        """Seconds for one call: far more than a working driver needs, even with a request a point on a slow bus."""
        return 2 + 4 * self.config.timeout + self._queueing + 0.05 * points

    def count(self, results: Sequence[Any]) -> None:
        """Note whether a call was answered."""
        if Fault in map(type, results) and any(map(unanswered, results)):
            self.losses += 1
        else:
            self.answers += 1

    def failed(self, error: BaseException) -> Fault:
        """The fault for a driver that broke its protocol."""
        cause = f"the driver of {self.name} failed with {type(error).__name__}"
        if cause != self._last_error:
            self._last_error = cause
            log.error("%s", cause, exc_info=error)
        return Fault(cause)

    async def close(self) -> None:
        try:
            await asyncio.wait_for(self.driver.close(), 2)
        except Exception as error:
            self.failed(error)


class Call:
    """A reader or a writer of a device's driver."""

    __slots__ = ("_call", "_device", "direct", "points")

    def __init__(self, device: Device, call: Callable[..., Awaitable[Sequence[Any]]], points: int) -> None:
        self._device, self._call, self.points = device, call, points
        self.direct = call if isinstance(call, Direct) else None

    async def __call__(self, *values: Any) -> Sequence[Any]:
        device = self._device
        try:
            async with asyncio.timeout(device.patience(self.points)):
                results = await self._call(*values)
            if len(results) != self.points:
                raise ValueError(f"{len(results)} results for {self.points} points")
        except TimeoutError:
            results = [Fault(f"the driver of {device.name} does not answer")] * self.points
        except (Exception, asyncio.CancelledError) as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            results = [device.failed(error)] * self.points  # also where the driver awaited something that was cancelled
        device.count(results)
        return results


def open_devices(
    config: Config, shared: dict[Hashable, Any] | None = None, already_open: Mapping[str, Device] | None = None
) -> dict[str, Device]:
    """A device that is already open with the same keys keeps its connection."""
    shared = {} if shared is None else shared
    kept = {name: device for name, device in (already_open or {}).items() if device.config == config.devices.get(name)}
    queueing = min(sum(device.timeout for device in config.devices.values()), _LONGEST_QUEUE)
    return {name: kept.get(name) or Device(name, device, shared, queueing) for name, device in config.devices.items()}
