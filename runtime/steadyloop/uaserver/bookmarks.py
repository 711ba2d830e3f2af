"""Continuation points: where a session's long answers go on (part 4, 7.9)."""

import secrets
from typing import Generic, TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError

from steadyloop.uaserver import limits

T = TypeVar("T")


class Bookmarks(Generic[T]):
    """Each is good for one use. The oldest makes room for a new one."""

    def __init__(self) -> None:
        self._places: dict[bytes | None, T] = {}

    def add(self, place: T) -> bytes:
        if len(self._places) >= limits.BOOKMARKS:
            del self._places[next(iter(self._places))]
        point = secrets.token_bytes(8)
        self._places[point] = place
        return point

    def take(self, point: bytes | None) -> T:
        if point not in self._places:
            raise ServiceError(ua.StatusCodes.BadContinuationPointInvalid)
        return self._places.pop(point)
