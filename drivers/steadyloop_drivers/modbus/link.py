"""Taking turns on a connection or a bus.

pymodbus's clients are not used: they take a late RTU reply for the next answer, do not check a reply's length, and let
a dead unit starve the others.
"""

import asyncio
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Generator
from time import monotonic
from typing import Any, Generic, TypeVar

from steadyloop.terms.direct import Outcome
from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.config import ModbusKeys
from steadyloop_drivers.outage import CLOSED, STALE, STALE_AFTER, Outage

D = TypeVar("D", bound=ModbusKeys)
T = TypeVar("T")

#: It yields each message to send, and gets the reply or why there is none. What it returns is the call's result.
Dialogue = Generator[bytes, bytes | Fault, T]

# Seconds between tries at a silent unit that takes time from others.
_FIRST_SHARED_REST = 0.04
_LONGEST_SHARED_REST = 0.75


class Unit(Generic[D]):
    """A device's place on a link."""

    __slots__ = ("closed", "device", "link", "losses", "number", "outage", "timeout")

    def __init__(self, link: "Link[D]", device: D) -> None:
        self.link, self.device, self.number, self.timeout = link, device, device.unit, device.timeout
        self.outage = link.outages[device.unit]
        #: The link's count at this unit's last fault. Each lost connection must cost it at least one.
        self.losses = link.losses
        self.closed = False


class Request(Generic[D]):
    """A dialogue with a unit, and the message that it has got to."""

    __slots__ = ("_dialogue", "allowed", "message", "outcome", "unit")

    message: bytes

    def __init__(self, unit: Unit[D], dialogue: Dialogue[Any], outcome: Outcome) -> None:
        self.unit, self._dialogue, self.outcome = unit, dialogue, outcome
        self.allowed = 0.0  # the time by which the reply is due

    def go_on(self, reply: Any = None) -> None:
        """Hand the reply over, and send the next message or set the outcome. With no reply, begin."""
        try:
            self.message = self._dialogue.send(reply)
        except StopIteration as end:
            if reply:
                self.outcome.set_result(end.value)
            else:
                self._soon(self.outcome.set_result, end.value)
        except Exception as error:
            self._soon(self.outcome.set_exception, error)
        else:
            self.unit.link.submit(self)

    def fail(self, fault: Fault) -> None:
        """The dialogue learns of it in the event loop's next round, when the link has put itself in order."""
        self._soon(self._failed, fault)

    def _failed(self, fault: Fault) -> None:
        self.unit.losses = self.unit.link.losses
        self.go_on(fault)

    def _soon(self, call: Callable[[T], None], argument: T) -> None:
        asyncio.get_running_loop().call_soon(lambda: None if self.outcome.done() else call(argument))


def _once(message: bytes) -> Dialogue[bytes | Fault]:
    return (yield message)


class Link(ABC, Generic[D]):
    """One request at a time, in the order asked.

    A request that is cancelled while it waits is never sent. One that is on the wire keeps its turn to its end.
    """

    def __init__(self) -> None:
        #: Rises when the connection is lost.
        self.losses = 0
        self.last_loss = CLOSED
        self.closed = False
        self._users = 0
        self._waiting: deque[Request[D]] = deque()
        self._current: Request[D] | None = None
        self._began = 0.0  # the turn of the current request
        self.outages: defaultdict[int, Outage] = defaultdict(Outage)

    def join(self, device: D) -> Unit[D]:
        self._users += 1
        self.forget_failures(device.unit)  # its settings may have been edited
        return Unit(self, device)

    async def leave(self, unit: Unit[D]) -> None:
        """The last to leave closes the link for good."""
        if unit.closed:
            return
        unit.closed = True
        self._users -= 1
        if not self._users:
            self.closed = True
            self._fail(CLOSED)
            await self._close()

    async def ask(self, device: D, message: bytes) -> bytes | Fault:
        """A reply that answers the message (it may be an exception reply), or why the unit gives none."""
        reply: asyncio.Future[bytes | Fault] = asyncio.get_running_loop().create_future()
        Request(Unit(self, device), _once(message), reply).go_on()
        return await reply

    def submit(self, request: Request[D]) -> None:
        unit = request.unit
        if unit.losses != self.losses and not unit.closed:
            request.fail(self._note(unit, self.last_loss))
        elif (unit.outage.fault or unit.closed or self.closed) and (fault := self._obstacle(unit)):
            request.fail(fault)
        elif self._current is None:
            self._current, self._began = request, monotonic()
            self._start(request)
        else:
            self._waiting.append(request)

    def forget_failures(self, unit: int) -> None:
        """Let the next request to this unit have a full try."""
        self.outages[unit].end()

    @abstractmethod
    def _start(self, request: Request[D]) -> None:
        """Set `allowed`, send the request, and call `_finish` or `_fail` later whatever happens."""

    @abstractmethod
    async def _close(self) -> None: ...

    def _finish(self, request: Request[D], reply: bytes, now: float) -> None:
        """End the current request's turn with its reply. Call this last: the scan goes on from inside it."""
        if reply[0] & pdu.REFUSED and reply[1] in pdu.GATEWAY:
            self._fail(pdu.fault(reply[1]))
        elif now > request.allowed + STALE_AFTER:
            self._fail(STALE)
        else:
            self._current = None
            if request.unit.outage.fault:
                request.unit.outage.end()
            if self._waiting:
                self._advance()
            if not request.outcome.done():
                request.go_on(reply)

    def _fail(self, symptom: Fault) -> None:
        """End the current request's turn, if there is one, with no reply."""
        if request := self._current:
            request.fail(self._note(request.unit, symptom, monotonic() - self._began))
            self._skip()

    def _note(self, unit: Unit[D], symptom: Fault, took: float = 0.0) -> Fault:
        """Count a failure of this unit, which held the link for `took`, and give the cause to report."""
        if len(self.outages) == 1:
            return unit.outage.note(symptom, monotonic())
        least = max(2 * took if unit.outage.fault else 0.0, _FIRST_SHARED_REST)
        return unit.outage.note(symptom, monotonic(), least, _LONGEST_SHARED_REST)

    def _skip(self) -> None:
        """End the current request's turn, and tell it nothing."""
        self._current = None
        self._advance()

    def _lose(self, cause: Fault) -> None:
        """The connection has gone. What waits was computed before that, so it is not sent on the next one."""
        self.losses += 1
        self.last_loss = cause
        while self._waiting:
            request = self._waiting.popleft()
            request.fail(request.unit.outage.fault or cause)

    def _advance(self) -> None:
        while self._current is None and self._waiting:
            request = self._waiting.popleft()
            if not request.outcome.done():
                self.submit(request)

    def _obstacle(self, unit: Unit[D]) -> Fault | None:
        if self.closed or unit.closed:
            return CLOSED
        return unit.outage.fault if monotonic() < unit.outage.retry_at else None
