"""Keeping the service process alive, without ever waiting for it."""

import asyncio
import logging
import pickle
from collections.abc import Callable
from typing import Any

from steadyloop.config.schema import Config
from steadyloop.process.child import Child
from steadyloop.scan.scanner import Scanner
from steadyloop.terms.messages import CannotStart, Command, Hello, Ready, Timings

log = logging.getLogger(__name__)

# Silence is counted in ticks of our own, so that time in which both processes were suspended does not count.
_TICK = 0.5  # s
_HUNG = 12  # ticks
_HUNG_AT_START = 240  # ticks: loading the OPC UA server holds the service up for long on a small computer
_FIRST_TRIES = 3
_LONGEST_PAUSE = 10.0  # s between starts that keep failing
_GOODBYE = 5.0  # s for the service to write out its history


class Supervisor:
    def __init__(self, config: Config, *, simulated: bool, on_ready: Callable[[Ready], None]) -> None:
        self._config = pickle.dumps(config)  # once: a restarted service gets this, whatever the file says by then
        self._simulated = simulated
        self._on_ready = on_ready
        self._child = Child("steadyloop.service")
        self._silence = 0
        self._ready = False
        #: Set once the scan runs.
        self.scanner: Scanner | None = None
        #: The service's answer to a start that waits for it.
        self.verdict: asyncio.Future[Ready | CannotStart] = asyncio.get_running_loop().create_future()

    def send(self, message: object) -> None:
        link = self._child.link
        if link and not (link.congested and isinstance(message, list | Timings)):
            link.send(message)

    async def run(self) -> None:
        """Until cancelled."""
        failures = 0
        try:
            while True:
                cause = await self._attend()
                if self.scanner:
                    self.scanner.end_bump_tests("the service process stopped")
                await self._child.end(patience=0)
                failures = 0 if self._ready else failures + 1
                if self.scanner is None and failures >= _FIRST_TRIES and not self.verdict.done():
                    self.verdict.set_result(
                        CannotStart([((), f"the service process {cause}, {failures} times")], "steadyloop")
                    )
                log.error("the service process %s, and is started again", cause)
                await asyncio.sleep(min(0.2 * 2 ** min(failures, 10), _LONGEST_PAUSE))
        finally:
            await self._child.end(_GOODBYE if self._ready else 0)

    async def _attend(self) -> str:
        """Start the service, and say how it ended."""
        self._ready, self._silence = False, 0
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
        elif isinstance(message, Command):
            asyncio.get_running_loop().call_later(0.05, self._receive, message)  # the scan is about to start
        elif isinstance(message, Ready):
            self._ready = True
            self._on_ready(message)
        elif isinstance(message, CannotStart) and self.scanner:
            log.error("the service cannot start: %s", "; ".join(text for _, text in message.problems))
        if isinstance(message, Ready | CannotStart) and not self.verdict.done():
            self.verdict.set_result(message)
