"""The station's alarms as the standard's conditions: their events and their methods (part 9).

A condition's id is outside the address space, as the standard allows: with its forty nodes, each alarm would be half
as large as its loop, in every client that browses the server.
"""

import secrets
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import LocalizedText, ObjectIds, StatusCodes, Variant, VariantType

from steadyloop.alarms.alarm import MAX_SHELVING, Alarm
from steadyloop.interfaces.opcua.nodes import ALARM_PATHS
from steadyloop.interfaces.opcua.view import LoopView
from steadyloop.records import Records
from steadyloop.station.requests import Actor, Refusal
from steadyloop.uaserver import limits
from steadyloop.uaserver.changes import STATUS_OF, argument_count, plain
from steadyloop.uaserver.events import Event, server_event
from steadyloop.uaserver.items import EventItem
from steadyloop.uaserver.monitoring import Monitors
from steadyloop.uaserver.publishing import Publisher
from steadyloop.uaserver.terms import CONDITION, ours, standard, status, timestamp

_SEVERITY = {"high": 900, "medium": 600, "low": 300}
_ALARM_AT = {path: name for name, path in ALARM_PATHS.items()}
_ANY = object  # a wrong event id is an unknown one, and a comment may be null


@dataclass
class _Told:
    """The latest event of an alarm, which a refresh sends again as it was."""

    alarm: Alarm
    time: float
    serial: bytes = field(default_factory=lambda: secrets.token_bytes(8))
    comment: str = ""
    user: str = ""  # who made the comment


class Conditions:
    def __init__(self, records: Records, monitors: Monitors) -> None:
        self._alarms = records.alarms
        self._monitors = monitors
        self._space = monitors.space
        listed = (alarm for loop in self._space.station.loops for alarm in self._alarms.of(loop))
        self._told = {(alarm.loop, alarm.name): _Told(alarm, alarm.since or time.time()) for alarm in listed}

    def announce(self, alarm: Alarm) -> None:
        self._monitors.changed(alarm.loop)
        before = self._told.get((alarm.loop, alarm.name))
        if before and before.alarm.since == alarm.since:
            self._tell(_Told(alarm, time.time(), comment=before.comment, user=before.user))
        else:
            self._tell(_Told(alarm, alarm.since if alarm.active else time.time()))

    def _tell(self, told: _Told) -> None:
        key = told.alarm.loop, told.alarm.name
        self._told[key] = told
        if not told.alarm.listed:
            del self._told[key]
        if self._monitors.events:
            event = _event(told)
            for item in self._monitors.events:
                item.offer(event, told.alarm.loop)

    async def call(self, caller: Publisher, request: ua.CallMethodRequest) -> ua.CallMethodResult:
        """Any method of the standard's."""
        if request.MethodId not in _METHODS:
            return ua.CallMethodResult(status(StatusCodes.BadMethodInvalid))
        (method, kinds), given = _METHODS[request.MethodId], request.InputArguments or []
        if code := argument_count(len(given), len(kinds)):
            return ua.CallMethodResult(status(code))
        fits = list(map(_fits, given, kinds))
        if not all(fits):
            results = [status(StatusCodes.Good if fit else StatusCodes.BadTypeMismatch) for fit in fits]
            return ua.CallMethodResult(status(StatusCodes.BadInvalidArgument), results)
        arguments = [each.Value for each in given]
        try:
            if method is Conditions._refresh:
                await self._refresh(caller, *arguments)
            else:
                await method(self, caller.actor, *self._condition(request.ObjectId), *arguments)
        except ServiceError as error:
            return ua.CallMethodResult(status(error.code))
        except Refusal as refusal:
            return ua.CallMethodResult(status(STATUS_OF[refusal.reason]))
        return ua.CallMethodResult()

    def _condition(self, node_id: ua.NodeId) -> tuple[LoopView, str]:
        """The loop and the alarm's name."""
        if place := self._space.alarm_of(node_id):
            return place.view, _ALARM_AT[place.node.path]
        raise ServiceError(StatusCodes.BadNodeIdInvalid)

    async def _refresh(self, caller: Publisher, subscription_id: int, item_id: int | None = None) -> None:
        subscription = caller.find(subscription_id)
        chosen = subscription.items.values() if item_id is None else [subscription.item(item_id)]
        items = [item for item in chosen if isinstance(item, EventItem)]
        if not items:
            raise ServiceError(StatusCodes.BadNothingToDo if item_id is None else StatusCodes.BadMonitoredItemIdInvalid)

        def offer(event: Event, loop: str | None = None) -> None:
            for item in items:
                item.offer(event, loop)

        offer(server_event(ObjectIds.RefreshStartEventType))
        if keys := list(self._told):
            async for key in limits.paced(keys, len(keys)):
                if told := self._told.get(key):
                    offer(_event(told), told.alarm.loop)
        offer(server_event(ObjectIds.RefreshEndEventType))

    async def _acknowledge(self, actor: Actor, view: LoopView, name: str, event_id: object, comment: object) -> None:
        if actor.may("operator"):  # anyone else is refused below, and audited
            told = self._told.get((view.name, name))
            if told is None or told.alarm.acknowledged:
                raise ServiceError(StatusCodes.BadConditionBranchAlreadyAcked)
            self._note(actor, view, name, event_id, comment)
        await view.run(actor, "acknowledge", alarm=name)

    async def _comment(self, actor: Actor, view: LoopView, name: str, event_id: object, comment: object) -> None:
        told = self._note(actor, view, name, event_id, comment)
        self._tell(replace(told, time=time.time(), serial=secrets.token_bytes(8)))

    def _note(self, actor: Actor, view: LoopView, name: str, event_id: object, comment: object) -> _Told:
        """Keep a comment for the alarm's next events, and in the audit trail. An empty one leaves the last in place."""
        text = comment.Text if isinstance(comment, LocalizedText) else comment
        text = text[: limits.COMMENT_LENGTH] if isinstance(text, str) else ""
        told = self._told.get((view.name, name))
        # An operator means what was on the screen, and not a later raise of the same alarm.
        if not (told and isinstance(event_id, bytes) and event_id.startswith(_raise_id(told.alarm))):
            raise ServiceError(StatusCodes.BadEventIdUnknown)
        if text or not actor.may("operator"):
            with view.commands.changes.attempt(actor, "operator", view.name, "comment", name) as change:
                change.new = f"{name}: {' '.join(text.split())}"
        if text or not told.comment:
            told.comment, told.user = text, actor.name
        return told

    async def _shelve(self, actor: Actor, view: LoopView, name: str, milliseconds: float) -> None:
        if actor.may("operator") and not 0 < milliseconds <= MAX_SHELVING * 1000:
            raise ServiceError(StatusCodes.BadShelvingTimeOutOfRange)
        await view.run(actor, "shelve", alarm=name, duration=milliseconds / 1000)

    async def _shelve_once(self, actor: Actor, view: LoopView, name: str) -> None:
        if actor.may("operator") and any(alarm.one_shot and alarm.name == name for alarm in view.alarms):
            raise ServiceError(StatusCodes.BadConditionAlreadyShelved)
        await view.run(actor, "shelve", alarm=name, duration=MAX_SHELVING, one_shot=True)

    async def _unshelve(self, actor: Actor, view: LoopView, name: str) -> None:
        if actor.may("operator") and not any(alarm.shelved and alarm.name == name for alarm in view.alarms):
            raise ServiceError(StatusCodes.BadConditionNotShelved)
        await view.run(actor, "shelve", alarm=name, duration=0)

    async def _enable(self, *_: object) -> None:
        raise ServiceError(StatusCodes.BadConditionAlreadyEnabled)

    async def _disable(self, *_: object) -> None:
        """Unlike shelving, it would silence an alarm without end."""
        raise ServiceError(StatusCodes.BadNotSupported)


def _methods() -> Iterator[tuple[str, Callable[..., Any], tuple[Any, ...]]]:
    """Each with the types of its arguments."""
    yield "ConditionType_ConditionRefresh", Conditions._refresh, (int,)
    yield "ConditionType_ConditionRefresh2", Conditions._refresh, (int, int)
    yield "ConditionType_Enable", Conditions._enable, ()
    yield "ConditionType_Disable", Conditions._disable, ()
    yield "ConditionType_AddComment", Conditions._comment, (_ANY, _ANY)
    yield "AcknowledgeableConditionType_Acknowledge", Conditions._acknowledge, (_ANY, _ANY)
    for owner in ("ShelvedStateMachineType", "AlarmConditionType_ShelvingState"):  # clients use the ids of either
        yield f"{owner}_TimedShelve", Conditions._shelve, (int | float,)
        yield f"{owner}_Unshelve", Conditions._unshelve, ()
        yield f"{owner}_OneShotShelve", Conditions._shelve_once, ()


_METHODS = {standard(getattr(ObjectIds, name)): (method, kinds) for name, method, kinds in _methods()}


def _fits(argument: Variant, kind: Any) -> bool:
    return kind is _ANY or (isinstance(plain(argument), kind) and not isinstance(argument.Value, bool))


def _raise_id(alarm: Alarm) -> bytes:
    return struct.pack("<d", alarm.since)


def _two_states(name: str, value: bool, if_true: str, if_false: str) -> Event:
    return {name: Variant(LocalizedText(if_true if value else if_false)), f"{name}/Id": Variant(value)}


def _event(told: _Told) -> Event:
    alarm, when = told.alarm, Variant(timestamp(told.time))
    variable = f"{alarm.loop}.{ALARM_PATHS[alarm.name]}"
    shelf = "OneShotShelved" if alarm.one_shot else "TimedShelved" if alarm.shelved else "Unshelved"
    event = {
        "": Variant(ours(variable + CONDITION)),
        "EventId": Variant(_raise_id(alarm) + told.serial),
        "EventType": Variant(standard(ObjectIds.AlarmConditionType)),
        "SourceNode": Variant(ours(alarm.loop)),
        "SourceName": Variant(alarm.loop),
        "InputNode": Variant(ours(variable)),
        "Time": when,
        "ReceiveTime": when,
        "Message": Variant(LocalizedText(alarm.text)),
        "Severity": Variant(_SEVERITY[alarm.priority], VariantType.UInt16),
        "LastSeverity": Variant(0, VariantType.UInt16),  # as it is until a severity changes, which ours never do
        "ConditionName": Variant(alarm.name),
        "ConditionClassId": Variant(standard(ObjectIds.ProcessConditionClassType)),
        "ConditionClassName": Variant(LocalizedText("Process")),
        "BranchId": Variant(ua.NodeId()),
        "Retain": Variant(alarm.listed),
        "Quality": Variant(ua.StatusCode()),
        "Comment": Variant(LocalizedText(told.comment)),
        "ClientUserId": Variant(told.user),
        "SuppressedOrShelved": Variant(alarm.shelved),
        "MaxTimeShelved": Variant(MAX_SHELVING * 1000),
        "ShelvingState/CurrentState": Variant(LocalizedText(shelf)),
        "ShelvingState/CurrentState/Id": Variant(standard(getattr(ObjectIds, f"ShelvedStateMachineType_{shelf}"))),
        "ShelvingState/UnshelveTime": Variant(max((alarm.shelved_until or 0.0) - told.time, 0.0) * 1000),
        **_two_states("EnabledState", True, "Enabled", "Disabled"),
        **_two_states("ActiveState", alarm.active, "Active", "Inactive"),
        **_two_states("AckedState", alarm.acknowledged, "Acknowledged", "Unacknowledged"),
    }
    if alarm.active:
        event["ActiveState/TransitionTime"] = Variant(timestamp(alarm.since))
    return event
