"""Reading an attribute, as Read, HistoryRead and monitored items do it (part 4, 5.11.2)."""

import re
import time
from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import AttributeIds, StatusCodes, TimestampsToReturn, Variant, VariantType

from steadyloop.uaserver.attributes import attribute_of
from steadyloop.uaserver.model import Actor, Reading, Variable
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.terms import status, timestamp

_WITH_SOURCE = (TimestampsToReturn.Source, TimestampsToReturn.Both)
_WITH_SERVER = (TimestampsToReturn.Server, TimestampsToReturn.Both)
_INDEXES = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_DIMENSIONS = 8


def checked_timestamps(asked: TimestampsToReturn) -> TimestampsToReturn:
    if not TimestampsToReturn.Source <= asked <= TimestampsToReturn.Neither:
        raise ServiceError(StatusCodes.BadTimestampsToReturnInvalid)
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

    def __init__(self, space: Space, asked: ua.ReadValueId, actor: Callable[[], Actor]) -> None:
        self._space, self._asked, self._actor = space, asked, actor
        self.place = place = space.find(asked.NodeId)
        self.is_value = asked.AttributeId == AttributeIds.Value
        #: Where it is the value of a subject's variable.
        self.variable = place.node if place and self.is_value and isinstance(place.node, Variable) else None
        self.kind = self.variable.kind if self.variable else None
        if not place and asked.NodeId not in space:
            raise ServiceError(StatusCodes.BadNodeIdUnknown)
        if not self.variable:
            if (variant := self._attribute()) is None:
                raise ServiceError(StatusCodes.BadAttributeIdInvalid)
            self.kind = variant.VariantType
        self._slices = index_range(asked.IndexRange)
        if asked.DataEncoding.Name:
            if not (self.is_value and self.kind == VariantType.ExtensionObject):
                raise ServiceError(StatusCodes.BadDataEncodingInvalid)
            if asked.DataEncoding != ua.QualifiedName("Default Binary"):
                raise ServiceError(StatusCodes.BadDataEncodingUnsupported)

    def read(self) -> Reading:
        if self.variable and self.place:
            return self.cut(self.variable.read(self.place.subject))
        value = self._attribute()
        return self.cut(Reading(value, StatusCodes.Good, self._source_time(value) if self.is_value else None))

    def cut(self, reading: Reading) -> Reading:
        """The part that the index range asks for."""
        if not self._slices or reading.value is None:
            return reading
        part = part_of(reading.value, self._slices)
        return Reading(part, StatusCodes.BadIndexRangeNoData if part is None else reading.status, reading.time)

    def _attribute(self) -> Variant | None:
        if self.place:
            return attribute_of(self.place.described(self._actor()), self._asked.AttributeId)
        return self._space.standard.attribute(self._asked.NodeId, self._asked.AttributeId)

    def _source_time(self, value: Any) -> float:
        """Of the standard's values, only the server's clock changes."""
        clock = self._asked.NodeId.Identifier == ua.ObjectIds.Server_ServerStatus_CurrentTime
        return time.time() if clock or isinstance(value.Value, ua.ServerStatusDataType) else self._space.started


def read(space: Space, actor: Actor, asked: ua.ReadValueId, timestamps: TimestampsToReturn) -> ua.DataValue:
    try:
        target = Target(space, asked, lambda: actor)
    except ServiceError as error:
        return ua.DataValue(StatusCode=status(error.code))
    return data_value(target.read(), target.kind, timestamps, time.time())
