"""Calling a method: a subject's, or one of the standard's (part 4, 5.12.2)."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua import StatusCodes, VariantType

from steadyloop.uaserver.model import Method, Refused
from steadyloop.uaserver.publishing import Publisher
from steadyloop.uaserver.space import Space
from steadyloop.uaserver.terms import status

#: The Python types that pass for each type of argument. Any other type takes every value.
_FITS = {
    VariantType.Double: (int, float),
    VariantType.UInt32: (int,),
    VariantType.String: (str,),
    VariantType.Boolean: (bool,),
}


async def call(space: Space, caller: Publisher, request: ua.CallMethodRequest) -> ua.CallMethodResult:
    given = request.InputArguments or []
    try:
        method, kinds = _method(space, caller, request)
        if len(given) != len(kinds):
            too_many = len(given) > len(kinds)
            raise ServiceError(StatusCodes.BadTooManyArguments if too_many else StatusCodes.BadArgumentsMissing)
        codes = [_checked(each.Value, kind) for each, kind in zip(given, kinds, strict=True)]
        if any(codes):
            return ua.CallMethodResult(status(StatusCodes.BadInvalidArgument), list(map(status, codes)))
        return ua.CallMethodResult(OutputArguments=await method(*(each.Value for each in given)) or [])
    except ServiceError as error:
        return ua.CallMethodResult(status(error.code))


def _method(
    space: Space, caller: Publisher, request: ua.CallMethodRequest
) -> tuple[Callable[..., Awaitable[Any]], Sequence[VariantType]]:
    """What takes the arguments, and their types."""
    if request.MethodId in space.standard.methods:
        method, kinds = space.standard.methods[request.MethodId]
        return partial(method, caller, request.ObjectId), kinds
    if request.ObjectId not in space:
        raise ServiceError(StatusCodes.BadNodeIdUnknown)
    place, owner = space.find(request.MethodId), space.find(request.ObjectId)
    # With one subject's object and another's method, there is no telling which was meant.
    if place is None or owner is None or owner.subject is not place.subject or not isinstance(place.node, Method):
        raise ServiceError(StatusCodes.BadMethodInvalid)
    return partial(_accepted, place.node, place.subject, caller.actor), [kind for _, kind, _ in place.node.arguments]


async def _accepted(method: Method[Any], *given: object) -> list[ua.Variant]:
    try:
        return [ua.Variant(True), ua.Variant(await method.call(*given))]
    except Refused as refusal:
        if refusal.code == StatusCodes.BadUserAccessDenied:
            raise
        return [ua.Variant(False), ua.Variant(refusal.message)]


def _checked(value: object, kind: VariantType) -> int:
    fits = kind not in _FITS or (isinstance(value, _FITS[kind]) and isinstance(value, bool) == (bool in _FITS[kind]))
    return StatusCodes.Good if fits else StatusCodes.BadTypeMismatch
