"""Reading an attribute, as Read, HistoryRead and monitored items do it (part 4, 5.11.2)."""

import re
import time
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import AttributeIds, StatusCodes, TimestampsToReturn, Variant, VariantType

from steadyloop.uaserver.model import Actor, Reading, Scale, Variable
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.standard import attribute_of
from steadyloop.uaserver.terms import require, status, timestamp

_WITH_SOURCE = (TimestampsToReturn.Source, TimestampsToReturn.Both)
_WITH_SERVER = (TimestampsToReturn.Server, TimestampsToReturn.Both)
_INDEXES = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_DIMENSIONS = 8


def checked_timestamps(asked: TimestampsToReturn) -> TimestampsToReturn:
    require(TimestampsToReturn.Source <= asked <= TimestampsToReturn.Neither, StatusCodes.BadTimestampsToReturnInvalid)
    return asked


def data_value(reading: Reading, kind: Any, timestamps: TimestampsToReturn, now: float) -> ua.DataValue:
    value = reading.value
    return ua.DataValue(
        value if isinstance(value, Variant) else Variant() if value is None else Variant(value, kind),
        status(reading.status),
        timestamp(reading.time) if reading.time is not None and timestamps in _WITH_SOURCE else None,
        timestamp(now) if timestamps in _WITH_SERVER else None,
    )


def index_range(text: str | None) -> tuple[slice, ...]:
    """A slice for each dimension (part 4, 7.27)."""
    slices = []
    for part in text.split(",", _DIMENSIONS) if text else ():
        match = _INDEXES.fullmatch(part)
        if not match or (match[2] and int(match[2]) <= int(match[1])):
            raise ServiceError(StatusCodes.BadIndexRangeInvalid)
        slices.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(slices)


def part_of(value: Any, slices: tuple[slice, ...]) -> Any:
    """Of an array or a text. None if it has nothing there."""
    if isinstance(value, Variant):
        part = part_of(value.Value, slices)
        return None if part is None else Variant(part, value.VariantType)
    first, *deeper = slices
    if not isinstance(value, list | str | bytes) or not (part := value[first]):
        return None
    if not deeper:
        return part
    inner = [part_of(element, tuple(deeper)) for element in part] if isinstance(part, list) else []
    return inner if any(inner) else None


class Target:
    """An attribute of a node as a client asked for it. Making one raises a ServiceError if it cannot be read."""

    def __init__(self, space: Space, asked: ua.ReadValueId) -> None:
        self._space, self._asked = space, asked
        self.place = place = space.place(asked.NodeId)
        self.is_value = asked.AttributeId == AttributeIds.Value
        #: Where it is the value of a subject's variable.
        self.variable = place.node if place and self.is_value and isinstance(place.node, Variable) else None
        self.kind = self.variable.kind if self.variable else self._attribute(None).VariantType
        self._slices = index_range(asked.IndexRange)
        if asked.DataEncoding.Name:
            require(self.is_value and self.kind == VariantType.ExtensionObject, StatusCodes.BadDataEncodingInvalid)
            require(asked.DataEncoding == ua.QualifiedName("Default Binary"), StatusCodes.BadDataEncodingUnsupported)

    @property
    def scale(self) -> Scale | None:
        return self.variable.scale(self.place.subject) if self.place and self.variable and self.variable.scale else None

    def read(self, actor: Actor) -> Reading:
        if self.variable and self.place:
            found, changed = self.variable.read(self.place.subject), self.place.subject.changed
            code = StatusCodes.BadWaitingForInitialData if found is None else StatusCodes.Good
            return self.cut(found if isinstance(found, Reading) else Reading(found, code, changed))
        value = self._attribute(actor)
        return self.cut(Reading(value, StatusCodes.Good, self._source_time(value) if self.is_value else None))

    def cut(self, reading: Reading) -> Reading:
        """The part that the index range asks for. An array has one status, so one unknown entry makes it bad."""
        if self._slices and reading.value is not None:
            part = part_of(reading.value, self._slices)
            reading = Reading(part, StatusCodes.BadIndexRangeNoData if part is None else reading.status, reading.time)
        unknown = isinstance(reading.value, list) and None in reading.value
        return Reading(None, StatusCodes.BadDeviceFailure, reading.time) if unknown else reading

    def _attribute(self, actor: Actor | None) -> Variant:
        if self.place:
            return attribute_of(self.place.described(actor), self._asked.AttributeId)
        return self._space.standard.attribute(self._asked.NodeId, self._asked.AttributeId)

    def _source_time(self, value: Any) -> float:
        """Of the standard's values, only the server's clock changes."""
        clock = self._asked.NodeId.Identifier == ua.ObjectIds.Server_ServerStatus_CurrentTime
        return time.time() if clock or isinstance(value.Value, ua.ServerStatusDataType) else self._space.started
