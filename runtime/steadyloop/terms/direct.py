"""A short cut between the scan and our own drivers. It is no part of the driver protocol.

Awaiting a request costs a future, a task's wake-up and a round of the event loop: more than the request itself.
"""

import asyncio
from abc import ABC, abstractmethod
from typing import Any, Protocol


class Outcome(Protocol):
    """Where a call's results go: a future, or something that acts on them at once."""

    def done(self) -> bool:
        """True if nobody waits any more. Then nothing more is sent, and no result is set."""

    def set_result(self, results: Any, /) -> None: ...

    def set_exception(self, error: Exception, /) -> None: ...


class Direct(ABC):
    """A reader or a writer that can also be called with no task. It must end by itself, whatever its device does."""

    __slots__ = ()

    @abstractmethod
    def begin(self, outcome: Outcome, *values: Any) -> None:
        """Start the call. `outcome` is set later, never before this returns."""

    async def __call__(self, *values: Any) -> Any:
        outcome = asyncio.get_running_loop().create_future()
        self.begin(outcome, *values)
        return await outcome
