"""The points that one group of loops has on one device, read and written together."""

import asyncio
import logging
import time
from collections.abc import Sequence

from steadyloop.loop.actuator import Actuator
from steadyloop.loop.sensor import Sensor
from steadyloop.scan.device import Device, unanswered
from steadyloop.terms.driver import Fault

log = logging.getLogger(__name__)

# Outputs left alone for this long are read back before the next write: the device may have restarted unseen.
_UNATTENDED = 0.45  # s
_PROBE_INTERVAL = 0.2  # s
_RETRY_TIME = 0.5  # s in which a slow loop reads again: a device may close a connection that has been idle
_SAFE_PATIENCE = 1.5  # s of trying at a stop: a driver may be resting after a fault


class Port:
    def __init__(self, device: Device, sensors: Sequence[Sensor], actuators: Sequence[Actuator], period: float) -> None:
        self._device = device
        self._sensors = sensors
        self._actuators = actuators
        inputs = [sensor.point.location for sensor in sensors]
        outputs = [actuator.point.location for actuator in actuators]
        self._read_all = device.reader(inputs + outputs)
        self._read_inputs = device.reader(inputs) if inputs and outputs else self._read_all
        self._read_outputs = device.reader(outputs) if inputs and outputs else None
        self._retry_time = min(period / 2, _RETRY_TIME) if period > _UNATTENDED else 0.0
        self._write = device.writer(outputs) if outputs else None
        self.patience = device.patience(len(inputs) + len(outputs))
        self._attended = float("-inf")
        self._in_doubt = True  # whether a fault calls for a read-back
        self._losses = 0  # the device's count when the outputs were last read back
        self._probe: asyncio.Task[None] | None = None

    async def read(self) -> None:
        if self._probe:
            return
        if self._in_doubt or self._losses != self._device.losses or time.monotonic() - self._attended > _UNATTENDED:
            results = await self._read_patiently()
            self._losses = self._device.losses
        elif self._sensors:
            results = await self._read_inputs()
        else:
            return
        if self._take(results):
            self._probe = asyncio.create_task(self._wait_for_answer())

    async def _read_patiently(self) -> Sequence[float | Fault]:
        give_up = time.monotonic() + self._retry_time
        while all(map(unanswered, results := await self._read_all())) and time.monotonic() < give_up:
            await asyncio.sleep(self._retry_time / 5)
        return results

    def _take(self, results: Sequence[float | Fault]) -> bool:
        """Hand out the results. True if the device gave no answer at all."""
        read_back = results[len(self._sensors) :]
        try:
            for sensor, raw in zip(self._sensors, results, strict=False):
                sensor.take(raw)
            for actuator, raw in zip(self._actuators, read_back, strict=False):
                actuator.read_back(raw)
        except Exception as error:  # a result that is no number
            return self._take([self._device.failed(error)] * len(results))
        self._in_doubt = bool(read_back) and not all(actuator.ready for actuator in self._actuators)
        if Fault not in map(type, results):
            return False
        lost = [raw for raw in results if isinstance(raw, Fault) and not raw.answered]
        if lost:
            self._in_doubt = True
            for actuator in () if read_back else self._actuators:
                actuator.lose(lost[0])
        return len(lost) == len(results)

    async def _wait_for_answer(self) -> None:
        """Try a silent device beside the scan, so that its loops keep their period for their other devices."""
        signs = 0
        while all(map(unanswered, results := await self._read_all())):
            self._take(results)
            await asyncio.sleep(_PROBE_INTERVAL)
            if self._read_outputs and any(actuator.wants_safe for actuator in self._actuators):
                # Only the inputs may be silent. One answer could be the device waking; two, around a silence, are not.
                signs = 0 if any(map(unanswered, await self._read_outputs())) else signs + 1
                if signs >= 2:
                    await self._write_safe()
        self._probe = None

    async def _write_safe(self) -> None:
        assert self._write
        values = [a.scale.raw(a.safe) if a.wants_safe and a.safe is not None else None for a in self._actuators]
        for actuator, value, fault in zip(self._actuators, values, await self._write(values), strict=True):
            if value is not None and fault is None:
                actuator.made_safe()

    async def write(self) -> None:
        """Write what is pending, unless the device was lost since its outputs were read back."""
        if self._losses == self._device.losses:
            await self._write_pending()
        else:
            for actuator in self._actuators:
                actuator.pending = None

    async def _write_pending(self) -> bool:
        """True if all of it went out."""
        actuators = self._actuators
        values = [actuator.pending for actuator in actuators]
        if self._write is None or values.count(None) == len(values):
            return True
        faults = await self._write(values)
        self._attended = time.monotonic()
        good = True
        for actuator, value, fault in zip(actuators, values, faults, strict=True):
            if value is not None:
                if fault is not None and not isinstance(fault, Fault):
                    fault = self._device.failed(TypeError(f"a writer gave {fault!r}, not None or a Fault"))
                actuator.written(fault)
                if fault is not None:
                    good, self._in_doubt = False, True
        return good

    async def stop(self) -> None:
        """Write `safe` to the outputs that have one."""
        if self._probe:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        give_up = time.monotonic() + _SAFE_PATIENCE
        while time.monotonic() < give_up:
            for actuator in self._actuators:
                actuator.pending = None
                actuator.go_safe(stopping=True)
            if await self._write_pending():
                return
            await asyncio.sleep(_PROBE_INTERVAL)
        log.error("%s: safe could not be written, so outputs there stay where they are", self._device.name)
