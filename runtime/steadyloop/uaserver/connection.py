"""The clients' connections: their number, their deadlines, and the order of their requests."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Coroutine
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes

from steadyloop.uaserver import limits
from steadyloop.uaserver.channel import Channel, Request
from steadyloop.uaserver.services import Site, answer, request_id

log = logging.getLogger(__name__)

_WRITE, _CALL = request_id("Write"), request_id("Call")
_SLOW = {_WRITE, _CALL, request_id("HistoryRead")}


class Listener:
    def __init__(self, site: Site) -> None:
        self.site = site
        self._channels: list[Channel] = []  # oldest first
        self._tasks: set[asyncio.Task[None]] = set()
        self._turn = asyncio.Lock()

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._channels = [channel for channel in self._channels if not channel.ended]
        if len(self._channels) >= limits.CONNECTIONS:
            # There are more connections than sessions, so one can always make room.
            idle = next(channel for channel in self._channels if not self.site.sessions.timeout_on(channel))
            idle.end(StatusCodes.BadTcpServerTooBusy)
        self._channels.append(Channel(reader, writer, self.site.endpoints.policies()))
        self.start(_Connection(self, self._channels[-1]).serve())

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def take_turn(self) -> None:
        """One request a pass of the event loop, however many clients ask."""
        async with self._turn:
            await asyncio.sleep(0)

    async def close(self) -> None:
        for channel in self._channels:
            channel.end(StatusCodes.BadShutdown)
        self.site.sessions.close_all()
        self.site.monitors.close()
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class _Connection:
    def __init__(self, listener: Listener, channel: Channel) -> None:
        self._listener, self._channel = listener, channel
        self._sessions = listener.site.sessions
        self._lanes: defaultdict[ua.NodeId, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._slow_requests = 0

    async def serve(self) -> None:
        try:
            await self._converse()
        except (OSError, EOFError):  # a time-out too
            pass
        except Exception as error:
            log.debug("closed the connection from %s: %r", self._channel.peer_address, error)
            self._channel.end(getattr(error, "code", StatusCodes.BadSecurityChecksFailed))
        finally:
            self._channel.end()
            self._sessions.disconnected(self._channel)

    async def _converse(self) -> None:
        channel, deadline = self._channel, time.monotonic() + limits.TIME_TO_LOG_IN
        while not channel.ended:
            if timeout := self._sessions.timeout_on(channel):
                deadline = time.monotonic() + timeout
            else:  # also after a session that has been closed
                deadline = min(deadline, time.monotonic() + limits.TIME_TO_LOG_IN)
            async with asyncio.timeout(min(deadline, channel.keys_expire) - time.monotonic()):
                chunk = await channel.next_chunk()
            await self._listener.take_turn()
            if not channel.ended and (request := channel.take(chunk)):
                await self._admit(request)

    async def _admit(self, request: Request) -> None:
        if request.service not in _SLOW or not self._sessions.timeout_on(self._channel):
            await self._answer(request)
        elif self._slow_requests >= limits.SLOW_REQUESTS:
            request.refuse(StatusCodes.BadTooManyOperations)
        else:
            self._slow_requests += 1
            self._listener.start(self._answer_aside(request))

    async def _answer_aside(self, request: Request) -> None:
        """Reads go on meanwhile, or a client's watchdog would drop the connection in the middle of a retune."""
        try:
            if request.service == _CALL:
                async with self._lanes[_WRITE]:  # a retune comes after the drafts that were sent before it
                    pass
            async with self._lanes[request.service]:
                await self._listener.take_turn()
                if not self._channel.ended:
                    await self._answer(request)
        finally:
            self._slow_requests -= 1

    async def _answer(self, request: Request) -> None:
        try:
            await answer(self._listener.site, request)
        except (ServiceError, ua.UaStatusCodeError) as error:
            request.refuse(error.code)
        except Exception:
            log.exception("a request from %s failed", self._channel.peer_address)
            request.refuse(StatusCodes.BadInternalError)
