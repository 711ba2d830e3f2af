"""A live run from start to stop, for `run` and `demo`. This is the scan process's main program."""

import asyncio
import contextlib
import gc
import logging
import os
import tempfile
from collections.abc import Callable, Coroutine
from dataclasses import replace
from pathlib import Path
from typing import Any

from steadyloop.config.load import ConfigFile
from steadyloop.config.schema import Config
from steadyloop.loop.wiring import Starts
from steadyloop.process.awake import cores_awake
from steadyloop.process.child import Child
from steadyloop.process.log import logging_to_stderr
from steadyloop.process.notify import Notifier
from steadyloop.process.realtime import Scheduling
from steadyloop.scan.console import Console
from steadyloop.scan.scanner import Scanner
from steadyloop.scan.signals import on_stop_signals
from steadyloop.scan.supervisor import Supervisor
from steadyloop.settings.left import left_behind
from steadyloop.settings.settings import in_force, restore
from steadyloop.settings.store import Store, StoreError, sole_instance
from steadyloop.terms.messages import CannotStart, Changed, Folder, Ready

log = logging.getLogger(__name__)

Watcher = Callable[[Scanner, Ready], Coroutine[Any, Any, None]]


class StartFailed(Exception):
    def __init__(self, why: CannotStart) -> None:
        self.why = why


class Session:
    """`watcher` runs beside the scan, and `repeat` plays a simulated scenario again and again."""

    def __init__(
        self,
        file: ConfigFile,
        config: Config,
        *,
        simulated: bool,
        duration: float | None,
        watcher: Watcher | None,
        repeat: bool,
    ) -> None:
        self._file = replace(file, path=file.path.absolute())
        self._config = config
        self._simulated, self._duration, self._watcher, self._repeat = simulated, duration, watcher, repeat
        self._notifier = Notifier()
        self._plant = Child("steadyloop.simulation.live") if simulated else None
        self._from_plant: asyncio.Queue[Any] = asyncio.Queue()
        self._scanner: Scanner | None = None
        self._left: Config | None = None

    async def run(self, hold_folder: Callable[[], None]) -> None:
        main = asyncio.current_task()
        assert main
        stopping = False

        def stop(hold: bool = False) -> None:
            nonlocal stopping
            if stopping:
                return
            if self._scanner:
                self._scanner.stop(hold=hold)
            else:
                main.cancel()  # nothing has been written yet
            stopping = True

        on_stop_signals(stop)
        with contextlib.suppress(asyncio.CancelledError):
            async with contextlib.AsyncExitStack() as stack:
                if self._plant:
                    stack.push_async_callback(self._plant.end, 2)
                    await self._use_simulated_devices(self._plant)
                supervisor = Supervisor(self._file, self._config, simulated=self._simulated, on_ready=_log_addresses)
                console = Console(self._file.path, supervisor, stop)
                await stack.enter_async_context(console.listening(self._config.state_dir))
                keeping = asyncio.create_task(self._keep_folder(hold_folder, console, supervisor))
                stack.push_async_callback(_cancel, keeping)
                starts = await self._start(supervisor, stack)
                await self._scan(supervisor, starts, stack)

    async def _keep_folder(self, hold: Callable[[], None], console: Console, supervisor: Supervisor) -> None:
        """The lock and the socket go with a state folder that is deleted. The service writes the files again."""
        lost = None
        while await supervisor.folder_changed.wait():
            supervisor.folder_changed.clear()
            before, lost = lost, None
            try:
                await asyncio.to_thread(hold)
                await console.listen(self._config.state_dir)
            except StoreError as error:
                lost = f"process {os.getpid()} has lost its state folder, and still writes to the outputs: {error}"
                if lost != before:
                    log.error("%s", lost)
            supervisor.send(Folder(lost))

    async def _use_simulated_devices(self, plant: Child) -> None:
        link = await plant.start(self._from_plant.put_nowait)
        link.send((self._config, self._repeat))
        died = asyncio.create_task(link.closed.wait())
        answered = asyncio.create_task(self._from_plant.get())
        await asyncio.wait([died, answered], return_when=asyncio.FIRST_COMPLETED)
        died.cancel()
        answer = CannotStart([((), "the simulated plant did not start")]) if answered.cancel() else answered.result()
        if isinstance(answer, CannotStart):
            raise StartFailed(answer)
        self._config = self._config.model_copy(update={"devices": answer})
        for name, device in answer.items():
            log.info("%s is simulated at %s", name, device.describe())

    async def _start(self, supervisor: Supervisor, stack: contextlib.AsyncExitStack) -> Starts:
        """What each loop starts with. A restart from stored gains waits for nothing; any other, for the service."""
        store = Store(self._config.state_dir)
        records = store.load()
        settings = restore(self._config, records, damaged=bool(store.damage))
        self._config = in_force(self._config, settings)
        self._left = None if self._simulated else left_behind(self._file)
        stack.push_async_callback(_cancel, asyncio.create_task(supervisor.run()))
        if records and not any(each.needs_tuning for each in settings.values()):
            return {name: (each.operating, each.law) for name, each in settings.items()}
        verdict = await supervisor.verdict
        if isinstance(verdict, CannotStart):
            raise StartFailed(verdict)
        return verdict.starts

    async def _scan(self, supervisor: Supervisor, starts: Starts, stack: contextlib.AsyncExitStack) -> None:
        scanner = self._scanner = supervisor.scanner = Scanner(self._config, starts, supervisor.send)
        gc.freeze()  # a full collection of what start-up made would hold a scan up
        beside = [self._attend(Scheduling(self._config.realtime))]
        if self._plant and self._plant.link:
            self._plant.link.send("start")
            beside.append(self._play_setpoints(scanner, supervisor))
        if self._left:
            log.warning("%s: an output that the file no longer has is sent to safe", ", ".join(self._left.loops))
            beside.append(scanner.release(self._left))
        if self._watcher:
            beside.append(self._watcher(scanner, supervisor.verdict.result()))  # type: ignore[arg-type]
        for work in beside:
            stack.push_async_callback(_cancel, asyncio.create_task(work))
        if self._duration is not None:
            asyncio.get_running_loop().call_later(self._duration, scanner.stop)
        log.info("scanning %s", "1 loop" if len(starts) == 1 else f"{len(starts)} loops")
        self._notifier.send("READY=1")
        await scanner.run()
        self._notifier.send("STOPPING=1")
        log.info("stopped")

    async def _attend(self, scheduling: Scheduling) -> None:
        """Feed systemd's watchdog while the scan is alive, and watch its load."""
        assert self._scanner
        while True:
            await asyncio.sleep(0.25)
            if self._scanner.alive:
                self._notifier.send("WATCHDOG=1")
            scheduling.check_load()

    async def _play_setpoints(self, scanner: Scanner, supervisor: Supervisor) -> None:
        """The scenario's part that an operator would play."""
        while True:
            name, setpoint = await self._from_plant.get()
            if (loop := scanner.loops.get(name)) and loop.mode != "cascade":
                loop.set_setpoint(setpoint)
                supervisor.send(Changed(name, loop.operating))


def run_session(
    file: ConfigFile, *, simulated: bool, duration: float | None, watcher: Watcher | None = None, repeat: bool = False
) -> None:
    """Raises StartFailed or StoreError."""
    config = file.config
    with contextlib.ExitStack() as stack:
        stack.enter_context(logging_to_stderr())
        if simulated:
            scratch = tempfile.TemporaryDirectory(prefix="steadyloop-", ignore_cleanup_errors=True)
            config = config.model_copy(update={"state_dir": Path(stack.enter_context(scratch))})
        hold_folder = stack.enter_context(sole_instance(config.state_dir))
        stack.enter_context(cores_awake(config.realtime))
        session = Session(file, config, simulated=simulated, duration=duration, watcher=watcher, repeat=repeat)
        asyncio.run(session.run(hold_folder))


def _log_addresses(ready: Ready) -> None:
    for key, address in ready.addresses.items():
        log.info("%s: listening at %s", key, address)


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])
