"""A time limit for a call that is made in every scan, at a fraction of the cost of `asyncio.timeout`."""

import asyncio
import time
from typing import Any


class Patience:
    """`with` this raises TimeoutError after `seconds`, as `asyncio.timeout` does. It serves one call at a time.

    One timer outlasts many calls, and looks how long the present one has taken only when it fires.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._task: asyncio.Task[Any] | None = None
        self._began = 0.0
        self._watching = self._expired = False

    def __enter__(self) -> None:
        self._task, self._began = asyncio.current_task(), time.monotonic()
        if not self._watching:
            self._look()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        task, self._task = self._task, None
        if self._expired and task:
            self._expired = False
            if task.uncancel() == 0 and kind is asyncio.CancelledError:
                raise TimeoutError

    def _look(self) -> None:
        left = self._began + self._seconds - time.monotonic()
        self._watching = self._task is not None and left > 0
        if self._watching:
            asyncio.get_running_loop().call_later(left, self._look)
        elif self._task:
            self._expired = True
            self._task.cancel()
