"""Taking turns on a connection or a bus.

pymodbus's clients are not used: they take a late RTU reply for the next answer, do not check a reply's length, and let
a dead unit starve the others.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import ModbusDevice
from steadyloop_drivers.outage import CLOSED, STALE, STALE_AFTER, Outage

D = TypeVar("D", bound=ModbusDevice)

# Seconds between tries at a silent unit that takes time from others.
_FIRST_SHARED_REST = 0.04
_LONGEST_SHARED_REST = 0.75


@dataclass(slots=True)
class Request(Generic[D]):
    device: D
    message: bytes
    reply: asyncio.Future[bytes | Fault]
    allowed: float = 0.0  # the time by which the reply is due


class Link(ABC, Generic[D]):
    """One request at a time, in the order asked.

    A request that is cancelled while it waits is never sent. One that is on the wire keeps its turn to its end.
    """

    def __init__(self) -> None:
        #: Rises when the connection is lost, and tells each driver that it owes the scan a fault.
        self.losses = 0
        self.last_loss = CLOSED
        self.closed = False
        self._users = 0
        self._waiting: deque[Request[D]] = deque()
        self._current: Request[D] | None = None
        self._began = 0.0  # the turn of the current request
        self._outages: defaultdict[int, Outage] = defaultdict(Outage)

    def join(self, unit: int) -> None:
        self._users += 1
        self.forget_failures(unit)  # its settings may have been edited

    async def leave(self) -> None:
        """The last to leave closes the link for good."""
        self._users -= 1
        if not self._users:
            self.closed = True
            self._finish(CLOSED)
            await self._close()

    def ask(self, device: D, message: bytes) -> asyncio.Future[bytes | Fault]:
        """A reply that answers the message (it may be an exception reply), or why the unit gives none."""
        reply: asyncio.Future[bytes | Fault] = asyncio.Future()
        request = Request(device, message, reply)
        if (self.closed or self._outages[device.unit].fault) and self._turn_away(request):
            return reply
        if self._current is None:
            self._current, self._began = request, monotonic()
            self._start(request)
        else:
            self._waiting.append(request)
        return reply

    def fail(self, unit: int, symptom: Fault, took: float = 0.0) -> Fault:
        """Count a failure of this unit, which held the link for `took`, and give the cause to report."""
        outage = self._outages[unit]
        if len(self._outages) == 1:
            return outage.note(symptom, monotonic())
        least = max(2 * took if outage.fault else 0.0, _FIRST_SHARED_REST)
        return outage.note(symptom, monotonic(), least, _LONGEST_SHARED_REST)

    def forget_failures(self, unit: int) -> None:
        """Let the next request to this unit have a full try."""
        self._outages[unit].end()

    @abstractmethod
    def _start(self, request: Request[D]) -> None:
        """Set `allowed`, send the request, and call `_finish` later whatever happens."""

    @abstractmethod
    async def _close(self) -> None: ...

    def _finish(self, result: bytes | Fault) -> None:
        request, self._current = self._current, None
        if request is None:
            return
        if isinstance(result, bytes):
            if (code := pdu.exception(result)) in pdu.GATEWAY:
                result = pdu.fault(code)
            elif monotonic() > request.allowed + STALE_AFTER:
                result = STALE
        if isinstance(result, Fault):
            result = self.fail(request.device.unit, result, monotonic() - self._began)
        elif (outage := self._outages[request.device.unit]).fault:
            outage.end()
        if not request.reply.done():
            request.reply.set_result(result)
        if self._waiting:
            self._advance()

    def _skip(self) -> None:
        """End the turn of a request that was cancelled before it could be sent."""
        self._current = None
        self._advance()

    def _lose(self, cause: Fault) -> None:
        """The connection has gone. What waits was computed before that, so it is not sent on the next one."""
        self.losses += 1
        self.last_loss = cause
        while self._waiting:
            request = self._waiting.popleft()
            if not request.reply.done():
                request.reply.set_result(self._outages[request.device.unit].fault or cause)

    def _advance(self) -> None:
        while self._current is None and self._waiting:
            request = self._waiting.popleft()
            if not request.reply.done() and not self._turn_away(request):
                self._current, self._began = request, monotonic()
                self._start(request)

    def _turn_away(self, request: Request[D]) -> bool:
        outage = self._outages[request.device.unit]
        if self.closed:
            request.reply.set_result(CLOSED)
        elif outage.fault and monotonic() < outage.retry_at:
            request.reply.set_result(outage.fault)
        return request.reply.done()
