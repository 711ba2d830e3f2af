"""A client's writes, as the application takes them (part 4, 5.11.4)."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes

from steadyloop.uaserver import limits
from steadyloop.uaserver.model import Actor, Variable
from steadyloop.uaserver.space import Space


class _Unusable:
    """A value of a type that no variable takes. As None, a null would unset a limit."""

    def __init__(self, variant: ua.Variant) -> None:
        self._text = f"{variant.VariantType.name}{' array' if variant.is_array else ''}"

    def __str__(self) -> str:
        return self._text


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
    return place and isinstance(place.node, Variable) and place.node.joint_key and (place.subject, place.node.write)


def _value(item: ua.WriteValue) -> object:
    variant = item.Value.Value or ua.Variant()
    usable = isinstance(variant.Value, bool | int | float | str) and not variant.is_array
    return variant.Value if usable else _Unusable(variant)


def _refusal(space: Space, actor: Actor, item: ua.WriteValue) -> int:
    """Why this cannot go to the application, as a status code. 0 if it can."""
    place = space.find(item.NodeId)
    if place is None and item.NodeId not in space:
        return StatusCodes.BadNodeIdUnknown
    if not min(ua.AttributeIds) <= item.AttributeId <= max(ua.AttributeIds):
        return StatusCodes.BadAttributeIdInvalid
    if place is None:
        return StatusCodes.BadNotWritable
    subject, node = place
    if not (isinstance(node, Variable) and node.write and item.AttributeId == ua.AttributeIds.Value):
        subject.refused(actor, node.path, _value(item), "it is read-only")
        return StatusCodes.BadNotWritable
    # A value that its sender doubts must not reach the plant. Its timestamps do no harm, and are dropped.
    if item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
        subject.refused(actor, node.path, _value(item), "it came with an index range, or a status other than Good")
        return StatusCodes.BadWriteNotSupported
    return StatusCodes.Good


async def _change(space: Space, actor: Actor, items: list[ua.WriteValue]) -> int:
    places: list[Any] = [space.find(item.NodeId) for item in items]
    values = {place.node.joint_key: _value(item) for place, item in zip(places, items, strict=True)}
    subject, node = places[0]
    try:
        await node.write(subject, actor, values if node.joint_key else values[None])
    except ServiceError as error:
        # To the application, whatever is not one of a choice is out of range.
        mistyped = error.code == StatusCodes.BadOutOfRange and isinstance(values.get(None), _Unusable | bool)
        return StatusCodes.BadTypeMismatch if mistyped else int(error.code)
    return StatusCodes.Good
