"""One subscription: when it samples, when it has something to say, and its messages (part 4, 5.14.1)."""

import asyncio
import math
import struct
import time
from collections.abc import Callable
from typing import Any, Protocol

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import MonitoringMode, ObjectIds, StatusCodes

from steadyloop.uaserver import limits
from steadyloop.uaserver.items import EventItem, Item, ValueItem
from steadyloop.uaserver.model import Actor
from steadyloop.uaserver.terms import standard, status

_REST = 3  # times as long as it worked, at least, before a subscription works again
_EARLY, _LATE = 1e-6, 0.05  # s by which a moment may be missed, and still count as kept
_COUNT = struct.Struct("<i")
_VALUES = standard(ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
_EVENTS = standard(ObjectIds.EventNotificationList_Encoding_DefaultBinary)


class Outlet(Protocol):
    """Where a subscription's messages go: the Publish requests of its session."""

    actor: Actor
    timeout: float  # s

    @property
    def listening(self) -> bool: ...
    def serve(self) -> None: ...


class Subscription:
    def __init__(self, number: int, outlet: Outlet, expire: Callable[["Subscription"], None]) -> None:
        self.id: Any = number
        self.outlet = outlet
        self.items: dict[int, Item] = {}
        self.news: dict[Item, None] = {}
        self.enabled = True
        self.ready_since: float | None = None  # from when it has had a message to send
        self.unacknowledged: dict[Any, ua.NotificationMessage] = {}
        self._expire = expire
        self._sequence: Any = 1  # the number of the next message
        self._silent_cycles = math.inf  # so that the first cycle sends a message
        self._unheard_cycles = 0
        self._timer: asyncio.TimerHandle | None = None
        self._next_sampling = math.inf  # monotonic clock, for the items that keep a pace of their own

    def actor(self) -> Actor:
        return self.outlet.actor

    def configure(self, asked: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters) -> tuple[Any, ...]:
        """Gives the publishing interval, the lifetime count and the keep-alive count that now hold."""
        self.interval = limits.clamped(asked.RequestedPublishingInterval, limits.INTERVAL)
        in_timeout = limits.PUBLISH_WAIT * self.outlet.timeout * 1000 / self.interval
        self._keep_alive = int(limits.clamped(min(asked.RequestedMaxKeepAliveCount, in_timeout), (1, 5000)))
        self._lifetime = int(limits.clamped(asked.RequestedLifetimeCount, (max(3 * self._keep_alive, 30), 15_000)))
        self._most = asked.MaxNotificationsPerPublish or math.inf
        self.priority = asked.Priority
        self._next_cycle = time.monotonic() + self.interval / 1000
        self.plan()
        return self.interval, self._lifetime, self._keep_alive

    def item(self, number: object) -> Item:
        if not isinstance(number, int) or number not in self.items:
            raise ServiceError(StatusCodes.BadMonitoredItemIdInvalid)
        return self.items[number]

    def resend(self) -> None:
        """Have each value in the next message, whether it has changed or not."""
        for item in self.items.values():
            if isinstance(item, ValueItem) and item.mode == MonitoringMode.Reporting and not item.queue:
                item.sample(always=True)

    def heard(self) -> None:
        """The client has shown that it still wants this subscription."""
        self._unheard_cycles = 0

    def plan(self) -> None:
        """Take up new intervals now, and not when the old ones have passed."""
        self._next_sampling = min(self._next_sampling, time.monotonic() + limits.INTERVAL[0] / 1000)
        self._sleep(0.0)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _sleep(self, rest: float) -> None:
        self.stop()
        planned = min(self._next_cycle, self._next_sampling)
        self._timer = asyncio.get_running_loop().call_later(max(planned - time.monotonic(), rest), self._wake, planned)

    def _wake(self, planned: float) -> None:
        now, start = max(planned, time.monotonic() - _LATE), time.thread_time()
        cycle = now >= self._next_cycle - _EARLY
        self._sample(now, cycle)
        if cycle:
            self._next_cycle = now + self.interval / 1000
            self._silent_cycles += 1
            self._unheard_cycles = 0 if self.outlet.listening else self._unheard_cycles + 1
            if self._unheard_cycles >= self._lifetime:
                self._expire(self)
                return
            if self.ready_since is None and (self._has_news or self._silent_cycles >= self._keep_alive):
                self.ready_since = time.monotonic()
            self.outlet.serve()
        self._sleep(_REST * (time.thread_time() - start))

    def _sample(self, now: float, cycle: bool) -> None:
        paced, soonest = now >= self._next_sampling - _EARLY, math.inf
        for item in self.items.values():
            if isinstance(item, EventItem) or item.mode == MonitoringMode.Disabled:
                continue
            if item.follows_publishing:
                if cycle:
                    item.sample()
            elif paced:
                if now >= item.due - _EARLY:
                    item.due = now + item.interval / 1000
                    item.sample()
                soonest = min(soonest, item.due)
        if paced:
            self._next_sampling = max(soonest, now + limits.INTERVAL[0] / 1000)

    @property
    def _has_news(self) -> bool:
        return self.enabled and bool(self.news)

    def message(self, room: float) -> ua.PublishResult:
        """The next one, with about `room` bytes of notifications at most. With no news it is a keep-alive."""
        if not self._has_news:
            self.ready_since = None
            return self.keep_alive()
        message = ua.NotificationMessage(self._sequence)
        message.NotificationData = self._notifications(min(room, limits.MESSAGE_SIZE))
        self._keep(message)
        self._silent_cycles = 0
        self.ready_since = time.monotonic() if self.news else None
        return ua.PublishResult(self.id, list(self.unacknowledged), bool(self.news), message)

    def keep_alive(self) -> ua.PublishResult:
        self._silent_cycles = 0
        return ua.PublishResult(self.id, list(self.unacknowledged), False, ua.NotificationMessage(self._sequence))

    def last_message(self, code: int) -> ua.PublishResult:
        """It tells a session why this subscription is no longer its own."""
        change: Any = ua.StatusChangeNotification(status(code))
        return ua.PublishResult(
            self.id, NotificationMessage=ua.NotificationMessage(self._sequence, NotificationData=[change])
        )

    def _notifications(self, room: float) -> list[Any]:
        """Encoded one by one, which tells their size."""
        values: list[bytes] = []
        events: list[bytes] = []
        full = False
        for item in list(self.news):
            while item.queue and not full:
                data, count = item.first_encoded(), len(values) + len(events)
                full = count >= self._most or (count > 0 and len(data) > room)
                if not full:
                    (values if isinstance(item, ValueItem) else events).append(data)
                    room -= len(data)
                    item.drop_first()
            item.show()
            if full:
                break
        lists = (_VALUES, values, _COUNT.pack(0)), (_EVENTS, events, b"")  # values end with their empty diagnostics
        return [
            ua.ExtensionObject(kind, ua.ByteString(b"".join([_COUNT.pack(len(each)), *each, end])))
            for kind, each, end in lists
            if each
        ]

    def _keep(self, message: ua.NotificationMessage) -> None:
        kept = self.unacknowledged
        kept[self._sequence] = message
        self._sequence = self._sequence % 0xFFFFFFFF + 1
        size = sum(map(_size, kept.values()))
        while len(kept) > limits.UNACKNOWLEDGED_MESSAGES or size > limits.UNACKNOWLEDGED_SIZE:
            size -= _size(kept.pop(next(iter(kept))))


def _size(message: ua.NotificationMessage) -> int:
    return sum(len(data.Body or b"") for data in message.NotificationData)
