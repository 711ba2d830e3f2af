"""Monitored items: a value that is sampled and compared, or a filter on events."""

import operator
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import AttributeIds, DataChangeTrigger, DeadbandType, FilterOperator, StatusCodes, VariantType
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what the decoder gives; ua.DataChangeFilter is a subclass

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.kinds import Variable
from steadyloop.service.opcua.space import Space
from steadyloop.service.opcua.terms import standard
from steadyloop.service.opcua.view import Reading
from steadyloop.service.requests import Actor

#: An event's fields, by browse path.
Event = dict[str, ua.Variant]

_NULL = ua.Variant()
_OPERATORS: dict[FilterOperator, Callable[..., Any]] = {
    FilterOperator.Equals: operator.eq,
    FilterOperator.IsNull: lambda value: value is None,
    FilterOperator.GreaterThan: operator.gt,
    FilterOperator.LessThan: operator.lt,
    FilterOperator.GreaterThanOrEqual: operator.ge,
    FilterOperator.LessThanOrEqual: operator.le,
    FilterOperator.Not: operator.not_,
    FilterOperator.Between: lambda value, low, high: low <= value <= high,
    FilterOperator.InList: lambda value, *options: value in options,
    FilterOperator.And: lambda left, right: left and right,
    FilterOperator.Or: lambda left, right: left or right,
}


class ValueItem:
    """Its constructor and `configure` raise a ServiceError for what cannot be monitored."""

    def __init__(self, space: Space, target: ua.ReadValueId, actor: Actor) -> None:
        self.reporting = False
        self.queue: deque[ua.MonitoredItemNotification] = deque()
        self.reported: Reading | None = None
        self._read_any = partial(space.read, target.NodeId, target.AttributeId, actor)
        code = (self._read_any().StatusCode or ua.StatusCode()).value
        if code in (StatusCodes.BadNodeIdUnknown, StatusCodes.BadAttributeIdInvalid):
            raise ServiceError(code)
        place = space.find(target.NodeId)
        self.view = place and place.view
        is_value = place and isinstance(place.node, Variable) and target.AttributeId == AttributeIds.Value
        self._node: Any = place.node if place and is_value else None

    def configure(self, asked: ua.MonitoringParameters) -> None:
        wanted = asked.Filter or DataChangeFilter(DataChangeTrigger.StatusValue)
        if not isinstance(wanted, DataChangeFilter):
            raise ServiceError(StatusCodes.BadMonitoredItemFilterUnsupported)
        self._deadband = self._absolute_deadband(wanted)
        self._trigger, self._handle = wanted.Trigger, asked.ClientHandle
        self.queue = deque(self.queue, min(asked.QueueSize or limits.VALUE_QUEUE, limits.VALUE_QUEUE))

    def _absolute_deadband(self, wanted: DataChangeFilter) -> float:
        if wanted.DeadbandType == DeadbandType.None_:
            return 0.0
        if not (self._node and self._node.kind == VariantType.Double):
            raise ServiceError(StatusCodes.BadFilterNotAllowed)
        if wanted.DeadbandType == DeadbandType.Absolute and wanted.DeadbandValue >= 0:
            return float(wanted.DeadbandValue)
        if wanted.DeadbandType == DeadbandType.Percent and self._node.scale and 0 <= wanted.DeadbandValue <= 100:
            low, high = self._node.scale(self.view)[0]
            return float(wanted.DeadbandValue / 100 * (high - low))
        raise ServiceError(StatusCodes.BadDeadbandFilterInvalid)

    def sample(self) -> None:
        if not self.reporting:
            return
        if self._node:
            reading, data = self._node.read(self.view), None
        else:
            data = self._read_any()
            reading = Reading(data.Value, StatusCodes.Good, 0.0)
        if self._is_news(reading):
            self.reported = reading
            self.queue.append(ua.MonitoredItemNotification(self._handle, data or reading.data_value(self._node.kind)))

    def _is_news(self, reading: Reading) -> bool:
        old = self.reported
        if old is None or old.status != reading.status:
            return True
        if self._trigger == DataChangeTrigger.Status or reading.value is None:
            return False
        if self._deadband:  # from the last report, so that a slow drift shows too
            return bool(abs(reading.value - old.value) > self._deadband)
        timed = self._trigger == DataChangeTrigger.StatusValueTimestamp
        return reading.value != old.value or (timed and reading.time != old.time)


class EventItem:
    """On the Server object it hears every loop, and on a loop's object that loop."""

    def __init__(self, space: Space, target: ua.ReadValueId, owner: object) -> None:
        self.owner = owner
        self.reporting = False
        self.queue: deque[ua.EventFieldList] = deque(maxlen=limits.EVENT_QUEUE)
        self._space = space
        place = space.find(target.NodeId)
        if place.node.path if place else target.NodeId != standard(ua.ObjectIds.Server):
            raise ServiceError(StatusCodes.BadNotReadable if target.NodeId in space else StatusCodes.BadNodeIdUnknown)
        self._loop = place and place.view.name

    def configure(self, asked: ua.MonitoringParameters) -> None:
        wanted = asked.Filter
        if not isinstance(wanted, ua.EventFilter) or not wanted.SelectClauses:
            raise ServiceError(StatusCodes.BadEventFilterInvalid)
        where = wanted.WhereClause.Elements
        size = max(len(wanted.SelectClauses), sum(len(element.FilterOperands) or 1 for element in where))
        known = all(element.FilterOperator in (*_OPERATORS, FilterOperator.OfType) for element in where)
        if size > limits.EVENT_FILTER_SIZE or not known:
            raise ServiceError(StatusCodes.BadMonitoredItemFilterUnsupported)
        self._fields = [_field_name(operand) for operand in wanted.SelectClauses]
        self._where, self._handle = where, asked.ClientHandle

    def offer(self, event: Event, loop: str | None) -> None:
        """An event of no loop marks the start or the end of a refresh, and passes every filter."""
        if self.reporting and (loop is None or (self._loop in (None, loop) and self._passes(event))):
            self.queue.append(ua.EventFieldList(self._handle, [event.get(name, _NULL) for name in self._fields]))

    def _passes(self, event: Event) -> bool:
        results: dict[int, bool] = {}

        def value(operand: Any) -> Any:
            if isinstance(operand, ua.ElementOperand):
                return results.get(operand.Index)
            if isinstance(operand, ua.SimpleAttributeOperand):
                return event.get(_field_name(operand), _NULL).Value
            return operand.Value.Value

        def of_type(kind: ua.NodeId) -> bool:
            return self._space.is_subtype(event["EventType"].Value, kind)

        # An element may refer only to later ones, so one pass from the end settles each of them once.
        for index, element in reversed(list(enumerate(self._where))):
            try:
                results[index] = bool(
                    _OPERATORS.get(element.FilterOperator, of_type)(*map(value, element.FilterOperands))
                )
            except (TypeError, AttributeError):
                results[index] = False
        return results.get(0, True)


def _field_name(operand: ua.SimpleAttributeOperand) -> str:
    """Empty for the condition's own id."""
    return "/".join(name.Name or "" for name in operand.BrowsePath[: limits.PATH_LENGTH])
