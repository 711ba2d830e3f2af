"""Every session's subscriptions and monitored items: making, moving and deleting them, within the server's bounds."""

import itertools
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import MonitoringMode, StatusCodes, Variant, VariantType

from steadyloop.uaserver import limits
from steadyloop.uaserver.items import EventItem, Item, ValueItem
from steadyloop.uaserver.publishing import Publisher
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.subscriptions import Subscription


def checked_mode(mode: MonitoringMode) -> MonitoringMode:
    if not MonitoringMode.Disabled <= mode <= MonitoringMode.Reporting:
        raise ServiceError(StatusCodes.BadMonitoringModeInvalid)
    return mode


class Monitors:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.events: set[EventItem] = set()
        # From a random start, so that an id from before a restart is not that of another client's subscription.
        self._ids = itertools.count(1 + secrets.randbelow(1 << 30))
        self._publishers: dict[int, Publisher] = {}  # of each subscription, the oldest first
        self._values: defaultdict[str | None, set[ValueItem]] = defaultdict(set)  # by subject
        self._item_count = 0
        space.standard.offer("Server_GetMonitoredItems", self._list_items, VariantType.UInt32)
        space.standard.offer("Server_ResendData", self._resend, VariantType.UInt32)

    def changed(self, subject: str) -> None:
        for item in self._values.get(subject, ()):
            if item.prompt:
                item.sample()

    def subscribe(self, publisher: Publisher) -> Subscription:
        """It runs once it is configured."""
        own = len(publisher.subscriptions) < limits.SUBSCRIPTIONS_PER_SESSION
        if not (own and self._make_room(lambda: len(self._publishers) < limits.SUBSCRIPTIONS)):
            raise ServiceError(StatusCodes.BadTooManySubscriptions)
        subscription = Subscription(self._new_id(), publisher, lambda idle: self.delete(idle, StatusCodes.BadTimeout))
        self._give(subscription, publisher)
        return subscription

    def delete(self, subscription: Subscription, why: int | None = None) -> None:
        subscription.stop()
        for number in list(subscription.items):
            self.remove_item(subscription, number)
        self._publishers.pop(subscription.id).release(subscription, why)

    def transfer(self, number: int, to: Publisher, send_values: bool) -> Subscription:
        old = self._publishers.get(number)
        # To anyone else it does not exist, and that is also the one answer on which every client makes a new one.
        if old is None or not (old is to or (to.heir is not None and to.heir == old.heir)):
            raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)
        subscription = old.find(number)
        if old is not to:  # the standard would refuse a session its own, but asyncua asks for them after a cut
            if len(to.subscriptions) >= limits.SUBSCRIPTIONS_PER_SESSION:
                raise ServiceError(StatusCodes.BadTooManySubscriptions)
            events = self._event_items([subscription, *to.subscriptions.values()])
            if len(subscription.items) > self._room_in(to) or events > limits.EVENT_ITEMS_PER_SESSION:
                raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
            old.release(subscription, StatusCodes.GoodSubscriptionTransferred)
            self._give(subscription, to)
        if send_values:
            subscription.resend()
        return subscription

    def close(self) -> None:
        for subscription in self._subscriptions(self._publishers):
            self.delete(subscription)

    def add_item(
        self, subscription: Subscription, asked: ua.MonitoredItemCreateRequest, timestamps: ua.TimestampsToReturn
    ) -> ua.MonitoredItemCreateResult:
        publisher, mode = self._publishers[subscription.id], checked_mode(asked.MonitoringMode)
        of_events = asked.ItemToMonitor.AttributeId == ua.AttributeIds.EventNotifier
        item = (EventItem if of_events else ValueItem)(subscription, self.space, asked.ItemToMonitor)
        granted = item.configure(asked.RequestedParameters, timestamps)
        if not self._has_room(publisher, of_events):
            raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
        number = self._new_id()
        subscription.items[number] = item
        self._group(item).add(item)
        self._item_count += 1
        item.set_mode(mode)
        return ua.MonitoredItemCreateResult(ua.StatusCode(), number, *granted)

    def remove_item(self, subscription: Subscription, number: int) -> None:
        item = subscription.item(number)
        item.set_mode(MonitoringMode.Disabled)
        del subscription.items[number]
        self._group(item).remove(item)
        self._item_count -= 1

    async def _list_items(self, caller: Publisher, _: ua.NodeId, number: int) -> list[Variant]:
        items = self._own(caller, number).items
        handles = list(items), [item.handle for item in items.values()]
        return [Variant(each, VariantType.UInt32) for each in handles]

    async def _resend(self, caller: Publisher, _: ua.NodeId, number: int) -> None:
        self._own(caller, number).resend()

    def _own(self, caller: Publisher, number: int) -> Subscription:
        if self._publishers.get(number, caller) is not caller:
            raise ServiceError(StatusCodes.BadUserAccessDenied)  # part 5, 9.1 and 9.2
        return caller.find(number)

    def _room_in(self, publisher: Publisher) -> int:
        """How many more items this session may have."""
        return limits.MONITORED_ITEMS_PER_SESSION - sum(len(each.items) for each in publisher.subscriptions.values())

    def _event_items(self, subscriptions: Collection[Subscription]) -> int:
        return sum(item.owner in subscriptions for item in self.events)

    def _has_room(self, publisher: Publisher, of_events: bool) -> bool:
        if of_events and not (
            self._event_items(publisher.subscriptions.values()) < limits.EVENT_ITEMS_PER_SESSION
            and self._make_room(lambda: len(self.events) < limits.EVENT_ITEMS)
        ):
            return False
        return self._room_in(publisher) > 0 and self._make_room(lambda: self._item_count < limits.MONITORED_ITEMS)

    def _make_room(self, enough: Callable[[], bool]) -> bool:
        """Clients that are connected come before those that may come back."""
        if not enough():
            for subscription in self._subscriptions(n for n, each in self._publishers.items() if not each.connected):
                self.delete(subscription, StatusCodes.BadTimeout)
                if enough():
                    break
        return enough()

    def _subscriptions(self, numbers: Iterable[int]) -> list[Subscription]:
        return [self._publishers[number].subscriptions[number] for number in numbers]

    def _give(self, subscription: Subscription, publisher: Publisher) -> None:
        subscription.outlet = self._publishers[subscription.id] = publisher
        publisher.subscriptions[subscription.id] = subscription

    def _group(self, item: Item) -> set[Any]:
        return self.events if isinstance(item, EventItem) else self._values[item.subject]

    def _new_id(self) -> Any:
        return next(self._ids) % 0xFFFFFFFF + 1
