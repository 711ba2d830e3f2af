"""The I/O for the points that one group of loops has on one device."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

from steadyloop.loop.channel import Channel
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.loop.terminal import UNATTENDED, Terminal
from steadyloop.scan.device import Call, Device, unanswered
from steadyloop.terms.driver import Fault

log = logging.getLogger(__name__)

_PROBE_INTERVAL = 0.2  # s
_QUICK_PROBES = 25  # the first ones come five times as often: one lost reply has used much of `fault_after`
_RETRY_TIME = 0.5  # s in which a slow loop reads again: a device may close a connection that has been idle
_SAFE_PATIENCE = 1.5  # s of trying at a stop: a driver may be resting after a fault


class Port:
    """In a scan, it makes one call at a time, and is that call's `Outcome`."""

    __slots__ = (
        "_actuators", "_call", "_device", "_losses", "_probe", "_read_all", "_read_inputs", "_read_outputs",
        "_retry_time", "_stopped", "_task", "_terminal", "_values", "_write", "patience", "tell",
    )  # fmt: skip

    _call: Call  # the latest
    #: Gets the port and the results, when a call that `begin_read` or `begin_write` made has ended.
    tell: Callable[["Port", Sequence[Any]], None]

    def __init__(
        self, device: Device, inputs: Sequence[Sensor | Switch], actuators: Sequence[Channel], period: float
    ) -> None:
        self._device = device
        self._terminal = Terminal(inputs, actuators, period)
        self._actuators = actuators
        reads, writes = [each.point.location for each in inputs], [each.point.location for each in actuators]
        self._read_all = device.reader(reads + writes)
        self._read_inputs = (device.reader(reads) if writes else self._read_all) if reads else None
        self._read_outputs = device.reader(writes) if reads and writes else None
        self._retry_time = min(period / 2, _RETRY_TIME) if period > UNATTENDED else 0.0
        self._write = device.writer(writes) if writes else None
        self.patience = device.patience(len(reads) + len(writes))
        self._losses = 0  # the device's count when the outputs were last read back
        self._probe: asyncio.Task[None] | None = None
        self._task: asyncio.Task[None] | None = None  # the latest call's, if it needed one
        self._values: Sequence[float | None] = ()  # of the latest write
        self._stopped = False

    def begin_read(self, now: float) -> bool:
        """False if there is nothing to wait for."""
        if self._probe:
            return False
        if self._terminal.wants_read_back(now) or self._losses != self._device.losses:
            return self._begin(self._read_all)
        return self._read_inputs is not None and self._begin(self._read_inputs)

    def end_read(self, results: Sequence[float | Fault], now: float) -> bool:
        """False if it reads again."""
        if self._call is self._read_all:
            if all(map(unanswered, results)) and time.monotonic() < now + self._retry_time:
                self._task = asyncio.create_task(self._await(self._read_all, after=self._retry_time / 5))
                return False
            self._losses = self._device.losses
        if self._take(results, now):
            self._probe = asyncio.create_task(self._wait_for_answer())
        return True

    def begin_write(self) -> bool:
        """Write what is pending, unless the device was lost since its outputs were read back. False if nothing is."""
        self._values = values = [actuator.pending for actuator in self._actuators]
        if self._write is None or values.count(None) == len(values):
            return False
        if self._losses == self._device.losses:
            return self._begin(self._write, values)
        for actuator in self._actuators:
            actuator.pending = None
        return False

    def end_write(self, faults: Sequence[Fault | None]) -> bool:
        """True if all went out."""
        if faults.count(None) < len(faults):
            faults = [fault if isinstance(fault, Fault | None) else self._no_fault(fault) for fault in faults]
        return self._terminal.written(self._values, faults, time.monotonic())

    def _begin(self, call: Call, *values: Any) -> bool:
        self._call = call
        if call.direct:
            call.direct.begin(self, *values)
        else:
            self._task = asyncio.create_task(self._await(call, *values))
        return True

    async def _await(self, call: Call, *values: Any, after: float = 0.0) -> None:
        if after:
            await asyncio.sleep(after)
        self.tell(self, await call(*values))

    def done(self) -> bool:
        return self._stopped

    def set_result(self, results: Sequence[Any]) -> None:
        self._device.count(results)
        self.tell(self, results)

    def set_exception(self, error: Exception) -> None:
        self.set_result([self._device.failed(error)] * self._call.points)

    def _take(self, results: Sequence[float | Fault], now: float) -> bool:
        try:
            return self._terminal.take(results, now)
        except Exception as error:  # a result that is no number
            return self._terminal.take([self._device.failed(error)] * len(results), now)

    async def _wait_for_answer(self) -> None:
        """Try a silent device beside the scan, so that its loops keep their period for their other devices."""
        signs = probes = 0
        while all(map(unanswered, results := await self._read_all())):
            self._take(results, time.monotonic())
            probes += 1
            await asyncio.sleep(_PROBE_INTERVAL / 5 if probes <= _QUICK_PROBES else _PROBE_INTERVAL)
            if self._read_outputs and any(actuator.waiting is not None for actuator in self._actuators):
                # Only the inputs may be silent. One answer could be the device waking; two, around a silence, are not.
                signs = 0 if any(map(unanswered, await self._read_outputs())) else signs + 1
                if signs >= 2:
                    await self._write_waiting()
        self._probe = None

    async def _write_waiting(self) -> None:
        assert self._write
        asked = [actuator.waiting for actuator in self._actuators]
        faults = await self._write([actuator.raw_for_waiting() for actuator in self._actuators])
        for actuator, value, fault in zip(self._actuators, asked, faults, strict=True):
            if value is not None and fault is None:
                actuator.written_beside_the_scan(value)

    def _no_fault(self, result: object) -> Fault:
        return self._device.failed(TypeError(f"a writer gave {result!r}, not None or a Fault"))

    def abandon(self) -> None:
        """Another port takes its points over."""
        if self._probe:
            self._probe.cancel()

    async def stop(self, *, hold: bool) -> None:
        """Make each output's last write."""
        self._stopped = True
        for task in filter(None, (self._probe, self._task)):
            if task.cancel():
                await asyncio.wait([task])
        give_up = time.monotonic() + _SAFE_PATIENCE
        while time.monotonic() < give_up:
            if await self._write_last(hold=hold):
                return
            await asyncio.sleep(_PROBE_INTERVAL)
        log.error("%s: safe could not be written, so outputs there stay where they are", self._device.name)

    async def release(self) -> bool:
        """One try at `safe`, for outputs that no loop has any more. One that was never read cannot be written."""
        silent = self._take(await self._read_all(), time.monotonic())
        return not silent and await self._write_last(hold=False)

    async def _write_last(self, *, hold: bool) -> bool:
        """One try. True if it went out."""
        again = [actuator.stop(hold=hold) for actuator in self._actuators]
        self._values = values = [actuator.pending for actuator in self._actuators]
        if self._write is None or values.count(None) == len(values):
            return True
        return self.end_write(await self._write(values)) and (not any(again) or await self._write_last(hold=hold))
