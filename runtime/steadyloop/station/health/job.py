"""Work that takes too long for the event loop."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Job(NamedTuple, Generic[T]):
    work: Callable[[], T]  # runs in a thread, on copies
    finish: Callable[[T | None], None]  # runs on the event loop; gets None if the work failed
