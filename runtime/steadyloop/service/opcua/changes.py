"""A client's writes and calls, put into the command layer's words, and its refusals into status codes."""

import time
from typing import Any

from asyncua import ua
from asyncua.ua import StatusCodes

from steadyloop.service.opcua.kinds import Method, Variable
from steadyloop.service.opcua.space import Place, Space
from steadyloop.service.opcua.terms import status
from steadyloop.service.requests import Actor, Change, Reason, Refusal, shown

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


async def write(space: Space, actor: Actor, item: ua.WriteValue) -> int:
    place = space.find(item.NodeId)
    if place is None:
        return StatusCodes.BadNotWritable if item.NodeId in space else StatusCodes.BadNodeIdUnknown
    node, data = place.node, item.Value
    value = plain(data.Value or ua.Variant())
    if not (isinstance(node, Variable) and node.write and item.AttributeId == ua.AttributeIds.Value):
        _audit(place, actor, value, "it is read-only")
        return StatusCodes.BadNotWritable
    # A value that its sender doubts must not reach the plant. Its timestamps do no harm, and are dropped.
    if item.IndexRange or (data.StatusCode and not data.StatusCode.is_good()):
        _audit(place, actor, value, "the value came with an index range, or with a status other than Good")
        return StatusCodes.BadWriteNotSupported
    try:
        await node.write(place.view, actor, value)
    except Refusal as refusal:
        # The command layer calls whatever is not one of a choice, such as the modes, out of range.
        mistyped = refusal.reason is Reason.OUT_OF_RANGE and isinstance(value, _Unusable | bool)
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
