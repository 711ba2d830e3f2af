"""One client's connection: its deadlines, the login, and the order of requests.

This overrides internals of asyncua's protocol and processor. Each override has a test with a client that needs it.
"""

import asyncio
import logging
import struct
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua import ObjectIds, StatusCodes, ua_binary

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.frames import Channel, error_chunk, next_chunk
from steadyloop.service.opcua.session import Session, Site
from steadyloop.service.opcua.terms import standard, status

log = logging.getLogger(__name__)

_CREATE = standard(ObjectIds.CreateSessionRequest_Encoding_DefaultBinary)
_ACTIVATE = standard(ObjectIds.ActivateSessionRequest_Encoding_DefaultBinary)
_WRITE = standard(ObjectIds.WriteRequest_Encoding_DefaultBinary)
_CALL = standard(ObjectIds.CallRequest_Encoding_DefaultBinary)
_SLOW = {_WRITE, _CALL, standard(ObjectIds.HistoryReadRequest_Encoding_DefaultBinary)}
_FORBIDDEN = {
    standard(getattr(ObjectIds, f"{name}Request_Encoding_DefaultBinary"))
    for name in ("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences", "RegisterServer", "RegisterServer2")
}
_SMALLEST_BUFFER = 8192  # bytes, by the standard


@dataclass
class Listener:
    """What the connections share."""

    site: Site
    policies: list[Any]
    connections: "list[Connection]" = field(default_factory=list)  # oldest first
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(self, reader, writer)
        if len(self.connections) >= limits.CONNECTIONS:
            # There are more connections than sessions, so one can always make room.
            next(other for other in self.connections if not other.logged_in).end(StatusCodes.BadTcpServerTooBusy)
        self.connections.append(connection)
        self.start(connection.serve())

    async def close(self, other_tasks: Iterable[asyncio.Task[None] | None]) -> None:
        for connection in list(self.connections):
            connection.end(StatusCodes.BadShutdown)
        tasks = [*self.tasks, *filter(None, other_tasks)]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class Connection(UaProcessor):
    """It has at most one session, which ends with it: no other connection can take a session over."""

    session: Session | None
    process: Callable[..., Coroutine[Any, Any, bool]]
    _process_message: Callable[..., Coroutine[Any, Any, bool]]

    def __init__(self, listener: Listener, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        sizes = TransportLimits(limits.CHUNK_SIZE, limits.CHUNK_SIZE, limits.CHUNKS, limits.REQUEST_SIZE)
        super().__init__(listener.site.library, writer.transport, sizes)
        self._connection: Channel = Channel(SecurityPolicyNone(), self._limits)
        self._connection.set_policy_factories(listener.policies)
        self._listener = listener
        self._reader, self._writer = reader, writer
        self._lanes: defaultdict[ua.NodeId, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._slow_requests = 0

    @property
    def logged_in(self) -> bool:
        return self.session is not None and self.session.is_activated()

    def end(self, code: int | None = None) -> None:
        if self in self._listener.connections:
            self._listener.connections.remove(self)
            if code is not None and not self._transport.is_closing():
                self._transport.write(error_chunk(code))
            self._transport.abort()  # close() would wait for a client that does not read

    async def serve(self) -> None:
        try:
            await self._converse()
        except (OSError, EOFError):  # a time-out too
            pass
        except Exception as error:
            log.debug("closed the connection from %s: %r", self.name, error)
            self.end(getattr(error, "code", StatusCodes.BadSecurityChecksFailed))
        finally:
            self.end()
            if self.session:
                await self.session.close_session()

    async def _converse(self) -> None:
        deadline = time.monotonic() + limits.TIME_TO_LOG_IN
        expected: tuple[bytes, ...] = (ua.MessageType.Hello,)
        while True:
            if self.session and self.logged_in:
                deadline = time.monotonic() + (self.session.session_timeout or 0)
            async with asyncio.timeout(deadline - time.monotonic()):
                header, body = await next_chunk(self._reader, expected)
            async with self._listener.turn:  # one request a pass of the event loop, however many clients ask
                await asyncio.sleep(0)
            if self._transport.is_closing() or not await self.process(header, body):
                return
            if self._limits.max_send_buffer < _SMALLEST_BUFFER:
                raise ServiceError(StatusCodes.BadTcpNotEnoughResources)
            expected = (ua.MessageType.SecureOpen,)
            if self._connection.is_open():
                expected += (ua.MessageType.SecureMessage, ua.MessageType.SecureClose)

    def send_response(self, *arguments: Any, **options: Any) -> None:
        if self._transport.get_write_buffer_size() > limits.UNSENT_SIZE:
            self.end()
        if not self._transport.is_closing():
            super().send_response(*arguments, **options)  # type: ignore[no-untyped-call]

    async def process_message(self, sequence: ua.SequenceHeader, body: Buffer) -> bool:
        service = ua_binary.nodeid_from_binary(body)
        header = ua_binary.struct_from_binary(ua.RequestHeader, body)
        if self._connection.cut_short:
            self._fault(header, sequence, StatusCodes.BadRequestTooLarge)
        elif service not in _SLOW or not self.logged_in:
            return await self._answer(service, header, sequence, body)
        elif self._slow_requests >= limits.SLOW_REQUESTS:
            self._fault(header, sequence, StatusCodes.BadTooManyOperations)
        else:
            self._slow_requests += 1
            self._listener.start(self._answer_aside(service, header, sequence, body))
        return True

    async def _answer_aside(self, service: ua.NodeId, *request: Any) -> None:
        """Reads go on meanwhile, or a client's watchdog would drop the connection in the middle of a retune."""
        try:
            if service == _CALL:
                async with self._lanes[_WRITE]:  # a retune comes after the drafts that were sent before it
                    pass
            async with self._lanes[service]:
                async with self._listener.turn:
                    await asyncio.sleep(0)
                if not self._transport.is_closing():
                    await self._answer(service, *request)
        finally:
            self._slow_requests -= 1

    async def _answer(self, service: ua.NodeId, header: ua.RequestHeader, sequence: Any, body: Buffer) -> bool:
        try:
            await self._admit(service, body)
            return await self._process_message(service, header, sequence, body)
        except (ServiceError, ua.UaStatusCodeError) as error:
            self._fault(header, sequence, error.code)
        except (ua.UaError, ValueError, struct.error, RecursionError) as error:
            log.debug("a request from %s makes no sense: %r", self.name, error)
            self._fault(header, sequence, StatusCodes.BadDecodingError)
        except Exception as error:
            log.error("a request from %s failed: %r", self.name, error)
            self.end(StatusCodes.BadInternalError)
        return True

    async def _admit(self, service: ua.NodeId, body: Buffer) -> None:
        if service in _FORBIDDEN:
            raise ServiceError(StatusCodes.BadUserAccessDenied)
        if service == _CREATE:
            # Refused this early so that no password is sent. A plain channel stays open for finding the endpoints.
            encrypted = self._connection.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
            if self._listener.site.access.has_users and not encrypted:
                raise ServiceError(StatusCodes.BadSecurityModeInsufficient)
            if self.logged_in:
                raise ServiceError(StatusCodes.BadTooManySessions)
        elif service == _ACTIVATE and self.session:
            parameters = ua_binary.struct_from_binary(ua.ActivateSessionParameters, body.copy())
            await self.session.identify(parameters.UserIdentityToken, self.name[0])

    def _fault(self, header: ua.RequestHeader, sequence: ua.SequenceHeader, code: int) -> None:
        response = ua.ServiceFault()
        response.ResponseHeader.ServiceResult = status(code)
        self.send_response(header.RequestHandle, sequence, response)

    async def _session_watchdog_loop(self) -> None:
        """The deadline in `_converse` does this, and frees the connection too."""
