"""A session's subscriptions, and the Publish requests that wait for their messages (part 4, 5.14.5)."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes

from steadyloop.uaserver import limits
from steadyloop.uaserver.channel import Request
from steadyloop.uaserver.subscriptions import Subscription
from steadyloop.uaserver.terms import status

_HEADERS = 128  # bytes of an answer, at most, beside its notifications and its lists of numbers


class Publisher:
    """It outlives its session for as long as one of its subscriptions waits to be transferred."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout  # s, of its session
        self.actor: Any = None  # until the session is activated
        self.heir: object = None  # a session with the same one may take its subscriptions over
        self.connected = True
        self.subscriptions: dict[int, Subscription] = {}
        self._waiting: deque[tuple[Request, list[ua.StatusCode]]] = deque()  # each with its acknowledgements' results
        self._farewells: deque[ua.PublishResult] = deque(maxlen=limits.SUBSCRIPTIONS_PER_SESSION)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def listening(self) -> bool:
        return bool(self._waiting)

    def find(self, number: object) -> Subscription:
        if not isinstance(number, int) or number not in self.subscriptions:
            raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)
        self.subscriptions[number].heard()
        return self.subscriptions[number]

    def release(self, subscription: Subscription, why: int | None = None) -> None:
        """With `why`, the client is told."""
        del self.subscriptions[subscription.id]
        if why is not None:
            self._farewells.append(subscription.last_message(why))
        self.serve()

    def publish(self, request: Request, acknowledgements: Sequence[ua.SubscriptionAcknowledgement]) -> None:
        if len(acknowledgements) > limits.SUBSCRIPTIONS_PER_SESSION * limits.UNACKNOWLEDGED_MESSAGES:
            raise ServiceError(StatusCodes.BadTooManyOperations)
        request.body = None
        self._waiting.append((request, [status(self._acknowledge(each)) for each in acknowledgements]))
        for subscription in self.subscriptions.values():
            subscription.heard()
        self.serve()
        if len(self._waiting) > limits.WAITING_PUBLISHES:
            self._waiting.popleft()[0].refuse(StatusCodes.BadTooManyPublishRequests)

    def _acknowledge(self, received: ua.SubscriptionAcknowledgement) -> int:
        if received.SubscriptionId not in self.subscriptions:
            return StatusCodes.BadSubscriptionIdInvalid
        known = self.subscriptions[received.SubscriptionId].unacknowledged.pop(received.SequenceNumber, None)
        return StatusCodes.Good if known else StatusCodes.BadSequenceNumberUnknown

    def serve(self) -> None:
        """Answer what can be answered: the highest priority first, and among equals in turn."""
        if self._timer:
            self._timer.cancel()
        while self._waiting and (self._farewells or self.subscriptions):
            request, results = self._waiting[0]
            ready = [each for each in self.subscriptions.values() if each.ready_since is not None]
            # A client may send nothing but Publish, and gopcua waits for exactly the keep-alive time.
            wait = request.received + limits.PUBLISH_WAIT * min(request.timeout, self.timeout) - time.monotonic()
            if self._farewells:
                result = self._farewells.popleft()
            elif ready and not request.expired:
                first = min(ready, key=lambda each: (-each.priority, each.ready_since))
                result = first.message(request.room - _HEADERS - 4 * (len(results) + len(first.unacknowledged)))
            elif wait <= 0:
                result = next(iter(self.subscriptions.values())).keep_alive()
            else:
                self._timer = asyncio.get_running_loop().call_later(wait, self.serve)
                return
            self._waiting.popleft()
            result.Results = results
            request.answer(ua.PublishResponse(Parameters=result))
        self.refuse_waiting(StatusCodes.BadNoSubscription)

    def refuse_waiting(self, code: int) -> None:
        while self._waiting:
            self._waiting.popleft()[0].refuse(code)
