"""Every loop of a file, running against its devices."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

from steadyloop.config.schema import Config
from steadyloop.loop.pipeline import Refused
from steadyloop.loop.wiring import Starts, build_loops
from steadyloop.process.collector import collect_if_due
from steadyloop.scan.device import open_devices
from steadyloop.scan.group import build_groups
from steadyloop.scan.heartbeat import beat, heartbeat_period
from steadyloop.scan.timer import Timer
from steadyloop.terms.messages import Command, Reply, Timings

log = logging.getLogger(__name__)

_REPORT_INTERVAL = 0.1  # s between batches of samples
_REPORTS_PER_TIMING = 10
_STAGGER = 0.1  # s over which the groups' first scans are spread, so that they do not wait for each other
_TURNS = 10  # the most instants that they are spread over: groups that wake together take less CPU time
_LATE_LOG_INTERVAL = 60.0  # s


class Scanner:
    """`send` gets every message for the service, and must not wait."""

    def __init__(self, config: Config, starts: Starts, send: Callable[[object], None]) -> None:
        self.config = config
        self._send = send
        self._samples: list[tuple[Any, ...]] = []
        self.loops = build_loops(config, starts, self._tell)
        self._devices = open_devices(config)
        self._groups = build_groups(self.loops.values(), self._devices)
        self._timer = Timer(sum(1 / group.period for group in self._groups))
        self._late_logged = (-_LATE_LOG_INTERVAL + time.monotonic(), 0)

    @property
    def alive(self) -> bool:
        """Whether every group has scanned lately, or is still within the time that its devices may take."""
        return all(group.alive for group in self._groups)

    def state(self) -> Starts:
        return {name: (loop.operating, loop.regulator.law) for name, loop in self.loops.items()}

    async def run(self) -> None:
        """Scan until `stop`. However that ends, the outputs then go to `safe`."""
        timer, start = self._timer, time.monotonic()
        timer.stalls()
        try:
            async with asyncio.TaskGroup() as tasks:
                for place, group in enumerate(self._groups):
                    offset = min(group.period, _STAGGER) * (place % _TURNS) / min(len(self._groups), _TURNS)
                    tasks.create_task(group.run(timer, start + offset, self._samples))
                for name, point in self.config.heartbeats.items():
                    tasks.create_task(
                        beat(self._devices[name], point, heartbeat_period(self.config, name), timer, start)
                    )
                tasks.create_task(self._report(start))
        finally:
            timer.close()
            self._flush()
            await asyncio.gather(*(device.close() for device in self._devices.values()))

    def stop(self) -> None:
        """Let the scans that are under way finish, and start no more."""
        self._timer.close()

    def execute(self, command: Command) -> None:
        loop, error = self.loops[command.loop], None
        try:
            if time.monotonic() > command.expires:
                raise Refused("the scan was held up, and the command came too late")
            getattr(loop, command.action)(command.value)
        except Refused as refusal:
            error = str(refusal)
        except Exception as failure:
            log.exception("%s: %s failed", loop.name, command.action)
            error = f"the scan could not do that: {failure!r}"
        self._tell(Reply(command.id, loop.name, error, loop.operating))

    def end_bump_tests(self, reason: str) -> None:
        for loop in self.loops.values():
            with contextlib.suppress(Refused):
                loop.stop_bump_test(reason)

    def _tell(self, message: object) -> None:
        self._flush()  # samples and news stay in order
        self._send(message)

    def _flush(self) -> None:
        self._send(self._samples.copy())
        self._samples.clear()

    async def _report(self, start: float) -> None:
        """Send samples in batches. An empty batch still shows that the scan is alive."""
        # Half a period off the fastest loop's deadlines, where encoding and collecting delay no scan.
        fastest = min(_REPORT_INTERVAL, *(group.period for group in self._groups))
        interval = fastest * round(_REPORT_INTERVAL / fastest)
        start += fastest / 2
        count, alive = 0, True
        while await self._timer.until(start + interval * (int((time.monotonic() - start) / interval + 0.01) + 1)):
            self._timer.stalls()
            if count % _REPORTS_PER_TIMING == 0:
                alive = self.alive
            if alive:
                self._flush()
            else:  # silence makes the service show every value as stale
                self._samples.clear()
            if count % _REPORTS_PER_TIMING == 0:
                self._send(Timings([group.timing() for group in self._groups]))
                self._log_late()
            collect_if_due()
            count += 1

    def _log_late(self) -> None:
        when, logged = self._late_logged
        now, overruns = time.monotonic(), sum(group.unexplained for group in self._groups)
        if overruns > logged and now - when >= _LATE_LOG_INTERVAL:
            log.warning("%d scans were skipped, as a device or this computer was too slow", overruns - logged)
            self._late_logged = (now, overruns)
