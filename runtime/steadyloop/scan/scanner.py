"""Every loop of a file, running against its devices."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

from steadyloop.config.schema import Config
from steadyloop.loop.loop import Loop, Refused
from steadyloop.loop.wiring import Starts
from steadyloop.process.collector import collect_if_due
from steadyloop.scan.group import Group, GroupKey
from steadyloop.scan.layout import Layout
from steadyloop.scan.signs import Sign
from steadyloop.scan.timer import Timer
from steadyloop.terms.messages import Command, Operating, Reply, Timings

log = logging.getLogger(__name__)

_REPORT_INTERVAL = 0.1  # s between batches of samples
_REPORTS_PER_TIMING = 10
_STAGGER = 0.1  # s over which the groups' first scans are spread, so that they do not wait for each other
_TURNS = 10  # the most instants that they are spread over: groups that wake together take less CPU time
_LATE_LOG_INTERVAL = 60.0  # s


class Scanner:
    """`send` gets every message for the service, and must not wait."""

    def __init__(self, config: Config, starts: Starts, send: Callable[[object], None]) -> None:
        self._send = send
        self._samples: list[tuple[Any, ...]] = []
        self._layout = Layout(config, starts, self._tell)
        self._groups: dict[GroupKey, Group] = {}
        self._signs: dict[Sign, asyncio.Task[None]] = {}
        self._tasks = asyncio.TaskGroup()
        self._timer = Timer()
        self._hold = False
        self._late_logged = (-_LATE_LOG_INTERVAL + time.monotonic(), 0)

    @property
    def config(self) -> Config:
        return self._layout.config

    @property
    def loops(self) -> dict[str, Loop]:
        return self._layout.loops

    @property
    def alive(self) -> bool:
        """Whether every group has scanned lately, or is still within the time that its devices may take."""
        return all(group.alive for group in self._groups.values())

    def state(self) -> Starts:
        return {name: (loop.operating, loop.regulator.law) for name, loop in self.loops.items()}

    async def run(self) -> None:
        """Scan until `stop`. However that ends, the outputs then go to `safe`."""
        self._timer.stalls()
        try:
            async with self._tasks:
                start = self._put_in_force(self._layout)
                self._tasks.create_task(self._report(start))
        finally:
            self._timer.close()
            self._flush()
            await asyncio.gather(*(device.close() for device in self._layout.devices.values()))

    def stop(self, *, hold: bool = False) -> None:
        """Let the scans that are under way finish, and start no more. With `hold`, the outputs stay where they are."""
        if not self._timer.closed:
            self._hold = hold
        self._timer.close()

    async def reload(self, config: Config, starts: Starts, former: Mapping[str, str]) -> None:
        """Take up an edited file, as `messages.Switch` gives it. If this raises, nothing has changed."""
        old = self._layout
        running = {name: old.loops[then] for name, then in former.items()}
        new = Layout(config, starts, self._tell, old, running)
        async with contextlib.AsyncExitStack() as held:
            for key, group in self._groups.items():
                if new.groups.get(key) is not old.groups[key]:
                    await held.enter_async_context(group.paused())
            if self._timer.closed or self._layout is not old:
                raise Refused("steadyloop is stopping, or has just reloaded")
            self._flush()
            new.take_over(running)
            self._put_in_force(new)
        self._tasks.create_task(old.retire(lambda: self._layout, self._timer))

    async def release(self, left: Config) -> None:
        """Treat the loops of `left`, which ran before this start, as if a reload had just removed them."""
        starts: Starts = {name: (Operating("manual", None), None) for name in left.loops}
        left = left.model_copy(update={"heartbeats": {}, "horns": {}})
        await Layout(left, starts, lambda _: None, self._layout).retire(lambda: self._layout, self._timer)

    def _put_in_force(self, layout: Layout) -> float:
        """Have every group and sign of `layout` run, and no other. Returns the time from which new ones do."""
        old, self._layout, start = self._layout, layout, time.monotonic()
        for key in self._groups.keys() - layout.groups.keys():
            self._groups.pop(key).assign((), ())
        for place, (key, members) in enumerate(layout.groups.items()):
            if key not in self._groups:
                offset = min(key[0], _STAGGER) * (place % _TURNS) / min(len(layout.groups), _TURNS)
                group = self._groups[key] = Group(key[0], self._timer, start + offset, self._samples)
                group.assign(*members)
                self._tasks.create_task(self._scan(group))
            elif members is not old.groups[key]:
                self._groups[key].assign(*members)
        self._timer.expect(sum(1 / period for period, _ in layout.groups))
        for sign in self._signs.keys() - layout.signs:
            self._signs.pop(sign).cancel()
            sign.watch_over(())
        for sign in layout.signs:
            sign.watch_over(layout.loops.values())
            if sign not in self._signs:
                self._signs[sign] = self._tasks.create_task(sign.run(self._timer, start))
        return start

    async def _scan(self, group: Group) -> None:
        try:
            await group.run()
        finally:
            await group.stop(self._samples, hold=self._hold)

    def execute(self, command: Command) -> None:
        loop, error = self.loops.get(command.loop), None
        if loop is None:
            return  # a reload has just removed it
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

    def note_alarm(self, alarm: bool) -> None:
        """The service's word on whether the devices' alarm points should be on."""
        self._layout.horn.tell(alarm)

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
        fastest = min(_REPORT_INTERVAL, *(group.period for group in self._groups.values()))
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
                self._send(Timings([group.timing() for group in self._groups.values()]))
                self._log_late()
            collect_if_due()
            count += 1

    def _log_late(self) -> None:
        when, logged = self._late_logged
        now, overruns = time.monotonic(), sum(group.unexplained for group in self._groups.values())
        if overruns > logged and now - when >= _LATE_LOG_INTERVAL:
            log.warning("%d scans were skipped, as a device or this computer was too slow", overruns - logged)
            self._late_logged = (now, overruns)
