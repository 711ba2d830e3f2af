"""Subscriptions. A value is sampled when it is about to be published, and also when a command has changed its loop."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.subscription_service import SubscriptionService
from asyncua.ua import StatusCodes

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.items import EventItem, ValueItem
from steadyloop.service.opcua.space import Space
from steadyloop.service.opcua.terms import status
from steadyloop.service.opcua.view import LoopView
from steadyloop.service.requests import Actor

Item = ValueItem | EventItem

_REST = 3  # times as long as it worked, at least, before a subscription publishes again


class Monitors:
    """Every session's subscriptions and items."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.ids = itertools.count(1)
        self.subscriptions: set[Subscription] = set()
        self.events: set[EventItem] = set()
        self._values: dict[LoopView | None, set[ValueItem]] = {view: set() for view in (None, *space.views.values())}

    def group(self, item: Item) -> set[Any]:
        return self.events if isinstance(item, EventItem) else self._values[item.view]

    def changed(self, view: LoopView) -> None:
        view.changed = time.time()
        for item in self._values[view]:
            item.sample()


class Subscription(InternalSubscription):
    """The library keeps the sequence numbers, keep-alives and lifetime. The items are ours."""

    def __init__(self, monitors: Monitors, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.items: dict[int, Item] = {}
        self._monitors = monitors

    def remove(self, item_id: int) -> int:
        item = self.items.pop(item_id, None)
        if item is None:
            return StatusCodes.BadMonitoredItemIdInvalid
        self._monitors.group(item).discard(item)
        return StatusCodes.Good

    def forget(self) -> None:
        self._monitors.subscriptions.discard(self)
        for item_id in list(self.items):
            self.remove(item_id)

    def restart(self) -> None:
        """Take up a new interval now, and not when the old one has passed."""
        if self._task:
            self._task.cancel()
        self._task = asyncio.create_task(self._subscription_loop())

    async def stop(self) -> None:
        self.forget()
        await super().stop()

    async def _subscription_loop(self) -> None:
        while not self._closing:
            start, work = time.monotonic(), time.thread_time()
            for item in self.items.values():
                if isinstance(item, ValueItem):
                    item.sample()
            await self.publish_results()
            left = start + self.data.RevisedPublishingInterval / 1000 - time.monotonic()
            await asyncio.sleep(max(left, _REST * (time.thread_time() - work)))

    def has_published_results(self) -> bool:
        news = self._publishing_enabled and any(item.queue for item in self.items.values())
        return news or super().has_published_results()

    def _pop_publish_result(self) -> ua.PublishResult:
        for item_id, item in self.items.items():
            if item.queue and self._publishing_enabled:
                waiting: Any = self._triggered_events if isinstance(item, EventItem) else self._triggered_datachanges
                waiting[item_id] = list(item.queue)
                item.queue.clear()
        return super()._pop_publish_result()


class Subscriptions(SubscriptionService):
    """Those of one session."""

    subscriptions: dict[int, Subscription]  # type: ignore[assignment]

    def __init__(self, monitors: Monitors, actor: Callable[[], Actor]) -> None:
        super().__init__(monitors.space.library)
        self._monitors = monitors
        self._actor = actor

    def find(self, subscription_id: object) -> Subscription:
        if not isinstance(subscription_id, int) or subscription_id not in self.subscriptions:
            raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)
        return self.subscriptions[subscription_id]

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, callback: Any, session_id: Any, request_callback: Any = None
    ) -> ua.CreateSubscriptionResult:
        everyones = self._monitors.subscriptions
        if len(self.subscriptions) >= limits.SUBSCRIPTIONS_PER_SESSION or len(everyones) >= limits.SUBSCRIPTIONS:
            raise ServiceError(StatusCodes.BadTooManySubscriptions)
        number: Any = next(self._monitors.ids)
        result = ua.CreateSubscriptionResult(number, *_revised(params))
        subscription = self.subscriptions[number] = Subscription(
            self._monitors,
            result,
            self.aspace,
            callback,
            session_id,
            request_callback,
            delete_callback=lambda: self.subscriptions.pop(number).forget(),
            no_acks_limit=limits.UNACKNOWLEDGED_MESSAGES,
            publishing_enabled=params.PublishingEnabled,
        )
        everyones.add(subscription)
        await subscription.start()
        return result

    def modify_subscription(self, params: ua.ModifySubscriptionParameters) -> ua.ModifySubscriptionResult:
        subscription, revised = self.find(params.SubscriptionId), _revised(params)
        subscription.data = ua.CreateSubscriptionResult(params.SubscriptionId, *revised)
        subscription.restart()
        return ua.ModifySubscriptionResult(*revised)

    async def create_monitored_items(self, params: ua.CreateMonitoredItemsParameters) -> list[Any]:
        subscription, results = self.find(params.SubscriptionId), []
        room = min(
            limits.MONITORED_ITEMS - _item_count(self._monitors.subscriptions),
            limits.MONITORED_ITEMS_PER_SESSION - _item_count(self.subscriptions.values()),
        )
        for request in limits.counted(params.ItemsToCreate, limits.NODES_PER_READ):
            try:
                if room <= 0:
                    raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
                item = self._new_item(request.ItemToMonitor)
                item.configure(request.RequestedParameters)
            except ServiceError as error:
                results.append(ua.MonitoredItemCreateResult(status(error.code)))
                continue
            room -= 1
            number: Any = next(self._monitors.ids)
            subscription.items[number] = item
            self._monitors.group(item).add(item)
            _set_mode(item, request.MonitoringMode)
            results.append(ua.MonitoredItemCreateResult(ua.StatusCode(), number, *_granted(subscription, item)))
        return results

    def _new_item(self, target: ua.ReadValueId) -> Item:
        if target.AttributeId != ua.AttributeIds.EventNotifier:
            return ValueItem(self._monitors.space, target, self._actor())
        own = sum(item.owner is self for item in self._monitors.events)
        if own >= limits.EVENT_ITEMS_PER_SESSION or len(self._monitors.events) >= limits.EVENT_ITEMS:
            raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
        return EventItem(self._monitors.space, target, self)

    def modify_monitored_items(self, params: ua.ModifyMonitoredItemsParameters) -> list[ua.MonitoredItemModifyResult]:
        subscription, results = self.find(params.SubscriptionId), []
        for request in limits.counted(params.ItemsToModify, limits.NODES_PER_READ):
            try:
                if (item := subscription.items.get(request.MonitoredItemId)) is None:
                    raise ServiceError(StatusCodes.BadMonitoredItemIdInvalid)
                item.configure(request.RequestedParameters)
                results.append(ua.MonitoredItemModifyResult(ua.StatusCode(), *_granted(subscription, item)))
            except ServiceError as error:
                results.append(ua.MonitoredItemModifyResult(status(error.code)))
        return results

    async def set_monitoring_mode(self, params: ua.SetMonitoringModeParameters) -> list[ua.StatusCode]:
        items = self.find(params.SubscriptionId).items
        numbers = limits.counted(params.MonitoredItemIds, limits.MONITORED_ITEMS_PER_SESSION)
        for number in items.keys() & numbers:
            _set_mode(items[number], params.MonitoringMode)
        return [status(StatusCodes.Good if n in items else StatusCodes.BadMonitoredItemIdInvalid) for n in numbers]

    def delete_monitored_items(self, params: ua.DeleteMonitoredItemsParameters) -> list[ua.StatusCode]:
        subscription = self.find(params.SubscriptionId)
        numbers = limits.counted(params.MonitoredItemIds, limits.MONITORED_ITEMS_PER_SESSION)
        return [status(subscription.remove(number)) for number in numbers]


def _item_count(subscriptions: Iterable[Subscription]) -> int:
    return sum(len(subscription.items) for subscription in subscriptions)


def _set_mode(item: Item, mode: ua.MonitoringMode) -> None:
    item.reporting = mode == ua.MonitoringMode.Reporting
    if isinstance(item, ValueItem):
        item.reported = None
        item.sample()


def _granted(subscription: Subscription, item: Item) -> tuple[Any, Any]:
    """The sampling interval and the queue size."""
    return subscription.data.RevisedPublishingInterval, item.queue.maxlen


def _revised(asked: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters) -> tuple[Any, Any, Any]:
    """The publishing interval, the lifetime count and the keep-alive count."""
    keep_alive = int(limits.clamped(asked.RequestedMaxKeepAliveCount, (1, 5000)))
    lifetime = int(limits.clamped(asked.RequestedLifetimeCount, (max(3 * keep_alive, 30), 15_000)))
    return limits.clamped(asked.RequestedPublishingInterval, limits.PUBLISHING_INTERVAL), lifetime, keep_alive
