"""HistoryRead of raw values, from the project's own history."""

import math
import struct
from datetime import datetime

from asyncua import ua
from asyncua.ua import StatusCodes

from steadyloop.service.opcua import limits
from steadyloop.service.opcua.changes import STATUS_OF
from steadyloop.service.opcua.kinds import Variable
from steadyloop.service.opcua.space import Space
from steadyloop.service.opcua.terms import status
from steadyloop.service.opcua.view import Reading
from steadyloop.service.requests import Refusal

_POINT = struct.Struct("<d")  # a continuation point is the time to go on from, so the server keeps nothing for it
_TICK = 1e-6  # s, the history's resolution


async def read_history(space: Space, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
    items = limits.counted(params.NodesToRead, limits.NODES_PER_HISTORY_READ)
    if params.ReleaseContinuationPoints:
        return [ua.HistoryReadResult() for _ in items]
    share = limits.VALUES_PER_HISTORY_READ // len(items)
    return [await _read(space, params.HistoryReadDetails, item, share) for item in items]


async def _read(space: Space, details: object, item: ua.HistoryReadValueId, most: int) -> ua.HistoryReadResult:
    if item.NodeId not in space:
        return ua.HistoryReadResult(status(StatusCodes.BadNodeIdUnknown))
    place = space.find(item.NodeId)
    raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
    if not (raw and place and isinstance(place.node, Variable) and place.node.history):
        return ua.HistoryReadResult(status(StatusCodes.BadHistoryOperationUnsupported))
    assert isinstance(details, ua.ReadRawModifiedDetails)
    first, last = _from_and_to(details)
    backwards = first > last
    point = item.ContinuationPoint
    if point and (len(point) != _POINT.size or not math.isfinite(first := _POINT.unpack(point)[0])):
        return ua.HistoryReadResult(status(StatusCodes.BadContinuationPointInvalid))
    start, end = sorted((first, last))
    most = min(details.NumValuesPerNode or most, most)
    try:
        series = await place.view.records.history.raw(place.view.name, start, end, most, backwards)
    except Refusal as refusal:
        return ua.HistoryReadResult(status(STATUS_OF[refusal.reason]))
    times, values = series.time.tolist(), getattr(series, place.node.history).tolist()
    readings = [
        Reading(None, StatusCodes.BadDeviceFailure, t) if math.isnan(value) else Reading(value, StatusCodes.Good, t)
        for t, value in zip(times, values, strict=True)
    ]
    result = ua.HistoryReadResult(status(StatusCodes.Good if readings else StatusCodes.GoodNoData))
    result.HistoryData = ua.HistoryData([reading.data_value(ua.VariantType.Double) for reading in readings])
    if len(times) == most:
        following = times[-1] + (-_TICK if backwards else _TICK)
        if following >= last if backwards else following <= last:
            result.ContinuationPoint = _POINT.pack(following)
    return result


def _from_and_to(details: ua.ReadRawModifiedDetails) -> tuple[float, float]:
    """In the order of reading. With no start, the standard reads backwards from the end."""
    start, end = _seconds(details.StartTime), _seconds(details.EndTime)
    if start is None:
        return math.inf if end is None else end, -math.inf
    return start, math.inf if end is None else end


def _seconds(moment: datetime | None) -> float | None:
    return None if moment is None or moment <= ua.get_win_epoch() else moment.timestamp()
