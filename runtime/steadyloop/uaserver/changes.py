"""A client's writes and calls, put into the command layer's words, and its refusals into status codes."""

import time
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from asyncua import ua
from asyncua.ua import StatusCodes

from steadyloop.station.requests import Actor, Change, Reason, Refusal, shown
from steadyloop.uaserver import limits
from steadyloop.uaserver.kinds import Method, Variable
from steadyloop.uaserver.space import Place, Space
from steadyloop.uaserver.terms import status

STATUS_OF = {
    Reason.DENIED: StatusCodes.BadUserAccessDenied,
    Reason.UNKNOWN: StatusCodes.BadNodeIdUnknown,
    Reason.WRONG_TYPE: StatusCodes.BadTypeMismatch,
    Reason.OUT_OF_RANGE: StatusCodes.BadOutOfRange,
    Reason.WRONG_STATE: StatusCodes.BadInvalidState,
    Reason.INFEASIBLE: StatusCodes.BadOutOfRange,
    Reason.UNAVAILABLE: StatusCodes.BadResourceUnavailable,
}


class _Unusable:
    """A value of a type that no command takes. As None, a null would unset a limit."""

    def __init__(self, variant: ua.Variant) -> None:
        self._text = f"{variant.VariantType.name}{' array' if variant.is_array else ''}"

    def __str__(self) -> str:
        return self._text


def plain(variant: ua.Variant) -> object:
    usable = isinstance(variant.Value, bool | int | float | str) and not variant.is_array
    return variant.Value if usable else _Unusable(variant)


def argument_count(given: int, needed: int) -> int:
    """As a status code, which is 0 if the count is right."""
    if given == needed:
        return StatusCodes.Good
    return StatusCodes.BadTooManyArguments if given > needed else StatusCodes.BadArgumentsMissing


async def write(space: Space, actor: Callable[[], Actor], items: Sequence[ua.WriteValue]) -> list[int]:
    """In their order. The actor is asked anew for each, as a reload may take its rights away."""
    codes: list[int] = []
    runs = [list(run) for _, run in groupby(items, lambda item: _joint_change(space, item) or object())]
    async for run in limits.paced(runs, len(runs)):
        refusals = [_refusal(space, actor(), item) for item in run]
        # One gain without the others could be worse than none.
        code = StatusCodes.BadOperationAbandoned if any(refusals) else await _change(space, actor(), run)
        codes += [refusal or code for refusal in refusals]
    return codes


def _joint_change(space: Space, item: ua.WriteValue) -> object:
    place = space.find(item.NodeId)
    return place and isinstance(place.node, Variable) and place.node.joint_key and (place.view, place.node.write)


def _value(item: ua.WriteValue) -> object:
    return plain(item.Value.Value or ua.Variant())


def _refusal(space: Space, actor: Actor, item: ua.WriteValue) -> int:
    """Why this cannot go to a command, as a status code. 0 if it can."""
    place = space.find(item.NodeId)
    if place is None and item.NodeId not in space:
        return StatusCodes.BadNodeIdUnknown
    if not min(ua.AttributeIds) <= item.AttributeId <= max(ua.AttributeIds):
        return StatusCodes.BadAttributeIdInvalid
    if place is None:
        return StatusCodes.BadNotWritable
    if not (isinstance(place.node, Variable) and place.node.write and item.AttributeId == ua.AttributeIds.Value):
        _audit(place, actor, _value(item), "it is read-only")
        return StatusCodes.BadNotWritable
    # A value that its sender doubts must not reach the plant. Its timestamps do no harm, and are dropped.
    if item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
        _audit(place, actor, _value(item), "the value came with an index range, or with a status other than Good")
        return StatusCodes.BadWriteNotSupported
    return StatusCodes.Good


async def _change(space: Space, actor: Actor, items: list[ua.WriteValue]) -> int:
    places: list[Any] = [space.find(item.NodeId) for item in items]
    values = {place.node.joint_key: _value(item) for place, item in zip(places, items, strict=True)}
    view, node = places[0]
    try:
        await node.write(view, actor, values if node.joint_key else values[None])
    except Refusal as refusal:
        # The command layer calls whatever is not one of a choice, such as the modes, out of range.
        mistyped = refusal.reason is Reason.OUT_OF_RANGE and isinstance(values.get(None), _Unusable | bool)
        return STATUS_OF[Reason.WRONG_TYPE if mistyped else refusal.reason]
    return StatusCodes.Good


def _audit(place: Place, actor: Actor, value: object, refusal: str) -> None:
    """For a write that has no command to refuse it."""
    new = shown({place.node.path: value})
    place.view.station.record(Change(time.time(), actor, place.view.name, "write", new=new, refusal=refusal))


async def call(space: Space, actor: Actor, request: ua.CallMethodRequest) -> ua.CallMethodResult:
    place, given = space.find(request.MethodId), request.InputArguments or []
    if request.ObjectId not in space:
        return ua.CallMethodResult(status(StatusCodes.BadNodeIdUnknown))
    owner = space.find(request.ObjectId)
    # With one loop's object and another's method, there is no telling which loop was meant.
    if place is None or owner is None or owner.view is not place.view or not isinstance(place.node, Method):
        return ua.CallMethodResult(status(StatusCodes.BadMethodInvalid))
    if code := argument_count(len(given), len(place.node.arguments)):
        return ua.CallMethodResult(status(code))
    answer: tuple[Any, Any]
    try:
        answer = True, await place.node.call(place.view, actor, *map(plain, given))
    except Refusal as refusal:
        if refusal.reason is Reason.DENIED:
            return ua.CallMethodResult(status(StatusCodes.BadUserAccessDenied))
        answer = False, str(refusal)
    return ua.CallMethodResult(OutputArguments=list(map(ua.Variant, answer)))
