"""JSON in and out, and every refusal as `{"error": why}` with its HTTP status."""

import asyncio
import json
import math
from collections.abc import Collection
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from steadyloop.station.requests import Reason, Refusal, shown

MAX_BODY = 16 * 1024  # bytes
BODY_TIME = 5.0  # s

_STATUS = {
    Reason.DENIED: 403,
    Reason.UNKNOWN: 404,
    Reason.WRONG_TYPE: 400,
    Reason.OUT_OF_RANGE: 422,
    Reason.INFEASIBLE: 422,
    Reason.WRONG_STATE: 409,
    Reason.UNAVAILABLE: 503,
}


class Failure(Exception):
    """A request that never reached the command layer."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def reply(value: object, status: int = 200) -> web.Response:
    """`value` as JSON, which has no NaN or infinity: they become null."""
    return web.Response(body=to_json(value, inf_nan_mode="null"), status=status, content_type="application/json")


@web.middleware
async def refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        answer = {"error": str(refusal), "nearest": refusal.nearest, "tightest": refusal.tightest}
        return reply({key: value for key, value in answer.items() if value}, _STATUS[refusal.reason])
    except Failure as failure:
        return reply({"error": str(failure)}, failure.status)
    except web.HTTPClientError as error:
        response = reply({"error": error.reason.lower()}, error.status)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response


async def read_object(request: web.Request, texts: Collection[str], others: Collection[str] = ()) -> dict[str, Any]:
    """The request's JSON object, which must have the keys `texts`, as text, and may have `others`."""
    # A form on another site cannot send this type, and its scripts must ask first, which we never grant.
    if request.content_type != "application/json":
        raise Failure(415, "send JSON, with the header Content-Type: application/json")
    try:
        async with asyncio.timeout(BODY_TIME):
            if (request.content_length or 0) > MAX_BODY:
                raise web.HTTPRequestEntityTooLarge(MAX_BODY, request.content_length or 0)
            body = json.loads(await request.read(), object_pairs_hook=_without_repeats)
        json.dumps(body, ensure_ascii=False).encode()  # half a surrogate pair is valid JSON, but cannot be stored
    except web.HTTPRequestEntityTooLarge:
        raise Failure(413, f"the body must be at most {MAX_BODY} bytes") from None
    except (OSError, web.RequestPayloadError):
        raise Failure(408, f"the whole body must arrive within {BODY_TIME:g} s") from None
    except (ValueError, RecursionError):
        raise Failure(400, "the body is not valid JSON") from None
    if not isinstance(body, dict):
        raise Failure(400, "the body must be a JSON object")
    for key in body:
        if key not in texts and key not in others:
            raise Failure(400, f"unknown key {shown(key)!r}: the keys are {', '.join([*texts, *others])}")
    for key in texts:
        if not isinstance(body.get(key), str):
            raise Failure(400, f"{key} must be given, as text")
    return body


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        raise Failure(400, "the body repeats a key")
    return result


def query_number(request: web.Request, key: str, default: float) -> float:
    if key not in request.query:
        return default
    try:
        value = float(request.query[key])
    except ValueError:
        value = math.nan
    if not abs(value) < 1e11:  # past the year 5000, as a time
        raise Failure(400, f"{key} must be a number, and a time is in seconds since 1970")
    return value
