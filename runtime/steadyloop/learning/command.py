"""The command `learn` of a running station: from the loop's history into its drafts."""

import asyncio
import os
import sys
from collections.abc import Awaitable, Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.process.workers import workers
from steadyloop.settings.design import designed, file_design
from steadyloop.settings.store import StoreError
from steadyloop.station.changes import Changes
from steadyloop.station.order import Order
from steadyloop.station.station import Station
from steadyloop.terms.refusal import Reason, Refusal, out_of_range


class Learner:
    def __init__(self, station: Station, changes: Changes, flush_history: Callable[[], Awaitable[None]]) -> None:
        self._station, self._changes, self._flush_history = station, changes, flush_history
        self._work: asyncio.Task[str] | None = None
        station.handlers["learn"] = self._learn

    async def _learn(self, order: Order) -> str:
        if self._station.config.history is None:
            raise Refusal(Reason.WRONG_STATE, "the file turns the history off, so there is nothing to learn from")
        if self._work and not self._work.done():
            raise Refusal(Reason.UNAVAILABLE, "a loop is being learned now: try again in a minute")
        self._work = asyncio.create_task(self._into_the_drafts(order))
        self._work.add_done_callback(lambda work: work.cancelled() or work.exception())
        return await asyncio.shield(self._work)  # a client that gives up waiting still finds the drafts

    async def _into_the_drafts(self, order: Order) -> str:
        state = order.loop
        with out_of_range():
            loop = designed(state.config, state.settings.draft)
        await self._flush_history()
        # In a thread it would slow the alarms down, and its memory would stay with the service.
        pool = workers()
        try:
            work = pool.submit(_from_history, self._station.config.state_dir, state.name, loop)
            drafts, message = await asyncio.wrap_future(work)
            await asyncio.to_thread(pool.shutdown)  # which also frees its semaphores
        except BrokenExecutor:
            raise Refusal(Reason.UNAVAILABLE, "learning was ended from outside, perhaps for lack of memory") from None
        finally:
            pool.shutdown(wait=False)
        if drafts is None:
            raise Refusal(Reason.WRONG_STATE, message)
        await self._changes.run(order.change.actor, "draft", state.name, {"values": drafts})
        state.retune_result = message
        self._station.updated(state)
        return message


def _from_history(state_dir: Path, name: str, loop: LoopConfig) -> tuple[dict[str, Any] | None, str]:
    """The drafts and what to tell, or None and the reason."""
    from steadyloop.learning.stored import stored_recording
    from steadyloop.simulation.recording import Unplayable

    if sys.platform != "win32":
        os.nice(10)
    try:
        recording = stored_recording(state_dir, name, loop)
        from steadyloop.learning.learn import learn  # only now, since a refusal needs no scipy

        learned = learn(loop, recording)
    except (Unplayable, StoreError) as error:
        return None, str(error)
    if learned.failure:
        return None, learned.failure
    before = file_design(loop)
    drafts = {key: value for key, value in file_design(learned.loop).items() if value != before[key]}
    drafts["load_step"] = learned.trial.step
    return drafts, " ".join((learned.summary, "It is in the drafts until a retune.", *learned.warnings))
