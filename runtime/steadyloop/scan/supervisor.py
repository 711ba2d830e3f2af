"""Keeping the service process alive, without ever waiting for it."""

import asyncio
import itertools
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from steadyloop.config.load import ConfigFile
from steadyloop.config.schema import Config
from steadyloop.process.child import Child
from steadyloop.scan.scanner import Scanner
from steadyloop.terms.messages import (
    Alive,
    Answer,
    CannotStart,
    Command,
    Hello,
    HoldFolder,
    Leaving,
    Ready,
    Request,
    Switch,
    Switched,
    Timings,
)

log = logging.getLogger(__name__)

# Silence is counted in ticks of our own, so that time in which both processes were suspended does not count.
_TICK = 0.5  # s
_HUNG = 12  # ticks
_HUNG_AT_START = 240  # ticks: loading the OPC UA server holds the service up for long on a small computer
_FIRST_TRIES = 3
_LONGEST_PAUSE = 10.0  # s between starts that keep failing
_GOODBYE = 5.0  # s for the service to write out its history


class ServiceDown(Exception):
    pass


class Supervisor:
    def __init__(self, file: ConfigFile, config: Config, *, simulated: bool, on_ready: Callable[[Ready], None]) -> None:
        # A restarted service gets what was last started or reloaded, whatever the file says by then.
        self._config = pickle.dumps((file, config))
        self._simulated = simulated
        self._on_ready = on_ready
        self._child = Child("steadyloop.service")
        self._silence = 0
        self._ready = False
        self._leaving: Leaving | None = None
        self._answering = asyncio.Event()  # whether the service takes requests
        self._ids = itertools.count()
        self._answers: dict[int, asyncio.Future[bytes | None]] = {}
        self._switching: asyncio.Task[None] | None = None
        self.folder_changed = asyncio.Event()
        #: Set once the scan runs.
        self.scanner: Scanner | None = None
        #: The service's answer to a start that waits for it.
        self.verdict: asyncio.Future[Ready | CannotStart] = asyncio.get_running_loop().create_future()

    def send(self, message: object) -> None:
        link = self._child.link
        if link and not (link.congested and isinstance(message, list | Timings)):
            link.send(message)

    async def ask(self, user: int | None, body: dict[str, Any], patience: float) -> bytes:
        """The service's answer to the command line. Raises ServiceDown if it is not up within `patience` seconds."""
        try:
            await asyncio.wait_for(self._answering.wait(), patience)
        except TimeoutError:
            what = "its service process is not up" if self.scanner else "it is still starting"
            raise ServiceDown(f"steadyloop cannot answer yet, as {what}. Nothing was changed: try again.") from None
        request = Request(next(self._ids), user, body)
        self._answers[request.id] = asyncio.get_running_loop().create_future()
        self.send(request)
        try:
            answer = await self._answers[request.id]
        finally:
            self._answers.pop(request.id, None)
        if answer is None:
            raise ServiceDown("the service process stopped before it answered. `status` shows what is in force.")
        if self._leaving:  # a reload is done when the servers are back
            with suppress(TimeoutError):
                await asyncio.wait_for(self._answering.wait(), patience)
        return answer

    async def run(self) -> None:
        """Until cancelled."""
        failures = 0
        try:
            while True:
                cause = await self._attend()
                self._answering.clear()
                for number in list(self._answers):
                    self._take_answer(number, None)
                if self.scanner:
                    self.scanner.end_bump_tests("the service process stopped")
                await self._child.end(patience=0)
                if self._switching:
                    await self._switching
                failures = 0 if self._ready else failures + 1
                if self.scanner is None and failures >= _FIRST_TRIES and not self.verdict.done():
                    self.verdict.set_result(
                        CannotStart([((), f"the service process {cause}, {failures} times")], "steadyloop")
                    )
                if self._leaving:
                    log.info("the service process is started again, %s", self._leaving.why)
                else:
                    log.error("the service process %s, and is started again", cause)
                await asyncio.sleep(min(0.2 * 2 ** min(failures, 10), _LONGEST_PAUSE))
        finally:
            await self._child.end(_GOODBYE if self._ready else 0)

    async def _attend(self) -> str:
        """Start the service, and say how it ended."""
        self._ready, self._silence, self._leaving = False, 0, None
        try:
            link = await self._child.start(self._receive)
        except OSError as error:
            return f"could not be started ({error})"
        link.send_pickled(self._config)
        link.send(Hello(dict(self.scanner.state()) if self.scanner else None, self._simulated))
        while self._silence < (_HUNG if self._ready else _HUNG_AT_START):
            try:
                await asyncio.wait_for(link.closed.wait(), _TICK)
            except TimeoutError:
                self._silence += 1
            else:
                return "died"
        return "hung"

    def _receive(self, message: Any) -> None:
        self._silence = 0
        if isinstance(message, Command) and self.scanner:
            self.scanner.execute(message)
        elif isinstance(message, Switch) and self.scanner:
            self._switching = asyncio.create_task(self._switch(self.scanner, message))
        elif isinstance(message, Command | Switch):
            asyncio.get_running_loop().call_later(0.05, self._receive, message)  # the scan is about to start
        elif isinstance(message, Alive) and self.scanner:
            self.scanner.note_alarm(message.alarm)
        elif isinstance(message, HoldFolder):
            self.folder_changed.set()
        elif isinstance(message, Answer):
            self._take_answer(message.id, message.json)
        elif isinstance(message, Leaving):
            self._leaving = message
            self._answering.clear()
        elif isinstance(message, Ready):
            self._ready = True
            self._answering.set()
            self._on_ready(message)
        elif isinstance(message, CannotStart) and self.scanner:
            log.error("the service cannot start: %s", "; ".join(text for _, text in message.problems))
        if isinstance(message, Ready | CannotStart) and not self.verdict.done():
            self.verdict.set_result(message)

    def _take_answer(self, number: int, answer: bytes | None) -> None:
        if (waiting := self._answers.pop(number, None)) and not waiting.done():
            waiting.set_result(answer)

    async def _switch(self, scanner: Scanner, switch: Switch) -> None:
        parts = {
            key: {name: getattr(scanner.config, key)[name] if new is None else new for name, new in named.items()}
            for key, named in switch.parts.items()
        }
        try:
            await scanner.reload(scanner.config.model_copy(update=parts), switch.starts, switch.former)
        except Exception as error:
            log.exception("the edited file was not taken up")
            self.send(Switched(str(error) or repr(error), {}))
        else:
            self._config = switch.for_next_service
            self.send(Switched(None, {name: scanner.loops[name].operating for name in switch.starts}))
