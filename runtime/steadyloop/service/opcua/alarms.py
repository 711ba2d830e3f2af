"""The station's alarms as the standard's conditions: their events, Acknowledge and ConditionRefresh."""

import secrets
import struct
from datetime import UTC, datetime

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import LocalizedText, ObjectIds, StatusCodes, Variant, VariantType

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.changes import STATUS_OF, argument_count, plain
from steadyloop.service.opcua.items import Event, EventItem
from steadyloop.service.opcua.nodes import ALARM_PATHS
from steadyloop.service.opcua.subscriptions import Monitors, Subscriptions
from steadyloop.service.opcua.terms import ours, standard
from steadyloop.service.records import Records
from steadyloop.service.records.alarms import Alarm
from steadyloop.service.requests import Actor, Refusal

_SEVERITY = {"high": 900, "medium": 600, "low": 300}
_ALARM_AT = {path: name for name, path in ALARM_PATHS.items()}
_ARGUMENTS = {
    standard(ObjectIds.AcknowledgeableConditionType_Acknowledge): 2,
    standard(ObjectIds.ConditionType_ConditionRefresh): 1,
    standard(ObjectIds.ConditionType_ConditionRefresh2): 2,
}


class Conditions:
    def __init__(self, records: Records, monitors: Monitors) -> None:
        self._alarms = records.alarms
        self._monitors = monitors

    def announce(self, alarm: Alarm) -> None:
        self._monitors.changed(self._monitors.space.views[alarm.loop])
        if self._monitors.events:
            event = _condition(alarm)
            for item in self._monitors.events:
                item.offer(event, alarm.loop)

    async def call(self, actor: Actor, subscriptions: Subscriptions, request: ua.CallMethodRequest) -> int:
        """Any method of the standard's. The result is a status code."""
        if request.MethodId not in _ARGUMENTS:
            return StatusCodes.BadMethodInvalid
        arguments = request.InputArguments or []
        if code := argument_count(len(arguments), _ARGUMENTS[request.MethodId]):
            return code
        if request.MethodId == standard(ObjectIds.AcknowledgeableConditionType_Acknowledge):
            return self._acknowledge(actor, request.ObjectId, arguments[0].Value)
        try:
            items = subscriptions.find(plain(arguments[0])).items
        except ServiceError as error:
            return int(error.code)
        chosen = [item for number, item in items.items() if len(arguments) == 1 or number == arguments[1].Value]
        if len(arguments) == 2 and not chosen:
            return StatusCodes.BadMonitoredItemIdInvalid
        for item in chosen:
            if isinstance(item, EventItem):
                await self._refresh(item)
        return StatusCodes.Good

    def _acknowledge(self, actor: Actor, condition: ua.NodeId, event_id: object) -> int:
        place = self._monitors.space.find(condition)
        if place is None or place.node.path not in _ALARM_AT:
            return StatusCodes.BadNodeIdInvalid
        loop, name = place.view.name, _ALARM_AT[place.node.path]
        if actor.may("operator"):  # anyone else is refused below, and audited
            alarm = next((alarm for alarm in self._alarms.of(loop) if alarm.name == name), None)
            if alarm is None or alarm.acknowledged:
                return StatusCodes.BadConditionBranchAlreadyAcked
            # An operator acknowledges what was on the screen, and not a later raise of the same alarm.
            if not (isinstance(event_id, bytes) and event_id.startswith(_raise_id(alarm))):
                return StatusCodes.BadEventIdUnknown
        try:
            self._alarms.acknowledge(actor, loop, name)
        except Refusal as refusal:
            return STATUS_OF[refusal.reason]
        return StatusCodes.Good

    async def _refresh(self, item: EventItem) -> None:
        item.offer(_event(ObjectIds.RefreshStartEventType), None)
        loops = list(self._monitors.space.views)
        async for loop in limits.paced(loops, len(loops)):
            for alarm in self._alarms.of(loop):
                item.offer(_condition(alarm), loop)
        item.offer(_event(ObjectIds.RefreshEndEventType), None)


def _raise_id(alarm: Alarm) -> bytes:
    return struct.pack("<d", alarm.since)


def _event(kind: int, id_start: bytes = b"") -> Event:
    now = Variant(datetime.now(UTC))
    return {
        "EventId": Variant(id_start + secrets.token_bytes(16 - len(id_start))),
        "EventType": Variant(standard(kind)),
        "SourceNode": Variant(standard(ObjectIds.Server)),
        "SourceName": Variant("Server"),
        "Time": now,
        "ReceiveTime": now,
        "Message": Variant(LocalizedText("")),
        "Severity": Variant(1, VariantType.UInt16),
    }


def _condition(alarm: Alarm) -> Event:
    since = Variant(datetime.fromtimestamp(alarm.since, UTC))
    event = _event(ObjectIds.AlarmConditionType, _raise_id(alarm)) | {
        "": Variant(ours(f"{alarm.loop}.{ALARM_PATHS[alarm.name]}")),
        "SourceNode": Variant(ours(alarm.loop)),
        "SourceName": Variant(alarm.loop),
        "Message": Variant(LocalizedText(alarm.message)),
        "Severity": Variant(_SEVERITY[alarm.priority], VariantType.UInt16),
        "ConditionName": Variant(alarm.name),
        "ConditionClassId": Variant(standard(ObjectIds.ProcessConditionClassType)),
        "ConditionClassName": Variant(LocalizedText("Process")),
        "BranchId": Variant(ua.NodeId()),
        "Retain": Variant(alarm.listed),
        "Quality": Variant(ua.StatusCode()),
        "SuppressedOrShelved": Variant(False),
        "EnabledState": Variant(LocalizedText("Enabled")),
        "EnabledState/Id": Variant(True),
        "ActiveState": Variant(LocalizedText("Active" if alarm.active else "Inactive")),
        "ActiveState/Id": Variant(alarm.active),
        "AckedState": Variant(LocalizedText("Acknowledged" if alarm.acknowledged else "Unacknowledged")),
        "AckedState/Id": Variant(alarm.acknowledged),
    }
    if alarm.active:
        event["ActiveState/TransitionTime"] = since
        if not alarm.acknowledged:
            event["Time"] = since
    return event
