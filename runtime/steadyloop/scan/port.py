"""The I/O for the points that one group of loops has on one device."""

import asyncio
import logging
import time
from collections.abc import Sequence

from steadyloop.loop.actuator import Actuator
from steadyloop.loop.inputs import Sensor, Switch
from steadyloop.loop.terminal import UNATTENDED, Terminal
from steadyloop.scan.device import Device, unanswered
from steadyloop.terms.driver import Fault

log = logging.getLogger(__name__)

_PROBE_INTERVAL = 0.2  # s
_QUICK_PROBES = 25  # the first ones come five times as often: one lost reply has used much of `fault_after`
_RETRY_TIME = 0.5  # s in which a slow loop reads again: a device may close a connection that has been idle
_SAFE_PATIENCE = 1.5  # s of trying at a stop: a driver may be resting after a fault


class Port:
    def __init__(
        self, device: Device, inputs: Sequence[Sensor | Switch], actuators: Sequence[Actuator], period: float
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

    async def read(self, now: float) -> None:
        if self._probe:
            return
        if self._terminal.wants_read_back(now) or self._losses != self._device.losses:
            results = await self._read_patiently()
            self._losses = self._device.losses
        elif self._read_inputs:
            results = await self._read_inputs()
        else:
            return
        if self._take(results, now):
            self._probe = asyncio.create_task(self._wait_for_answer())

    async def _read_patiently(self) -> Sequence[float | Fault]:
        give_up = time.monotonic() + self._retry_time
        while all(map(unanswered, results := await self._read_all())) and time.monotonic() < give_up:
            await asyncio.sleep(self._retry_time / 5)
        return results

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

    async def write(self, *, stopping: bool = False) -> bool:
        """Write what is pending, unless the device was lost since its outputs were read back. True if it went out."""
        values = [actuator.pending for actuator in self._actuators]
        if self._write is None or values.count(None) == len(values):
            return True
        if self._losses != self._device.losses and not stopping:
            for actuator in self._actuators:
                actuator.pending = None
            return False
        faults = await self._write(values)
        if faults.count(None) < len(faults):
            faults = [fault if isinstance(fault, Fault | None) else self._no_fault(fault) for fault in faults]
        return self._terminal.written(values, faults, time.monotonic())

    def _no_fault(self, result: object) -> Fault:
        return self._device.failed(TypeError(f"a writer gave {result!r}, not None or a Fault"))

    def abandon(self) -> None:
        """Another port takes its points over."""
        if self._probe:
            self._probe.cancel()

    async def stop(self, *, hold: bool) -> None:
        """Make each output's last write."""
        if self._probe:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        give_up = time.monotonic() + _SAFE_PATIENCE
        while time.monotonic() < give_up:
            if await self.write_last(hold=hold):
                return
            await asyncio.sleep(_PROBE_INTERVAL)
        log.error("%s: safe could not be written, so outputs there stay where they are", self._device.name)

    async def write_last(self, *, hold: bool) -> bool:
        """One try. True if it went out."""
        for actuator in self._actuators:
            actuator.stop(hold=hold)
        return await self.write(stopping=True)
