"""What the service remembers and reports: history, alarms, audit trail, messages, metrics. None can stop a loop."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial

from steadyloop.records.alarms import Alarms
from steadyloop.records.audit import Audit
from steadyloop.records.entries import Search
from steadyloop.records.history import History
from steadyloop.records.metrics import CONTENT_TYPE, Metrics
from steadyloop.records.notify import Notifier
from steadyloop.station.changes import Changes
from steadyloop.station.health import Health
from steadyloop.station.requests import Refusal
from steadyloop.station.station import Station

BATCH_TIME = 10.0  # s between two writes of the history


class Records:
    metrics_type = CONTENT_TYPE

    def __init__(self, station: Station, changes: Changes) -> None:
        self.history = History(station)
        self.audit = Audit(station)
        self.alarms = Alarms(station, changes, self.audit.add)
        for command in ("acknowledge", "shelve"):
            station.handlers[command] = partial(self.audit.storing, station.handlers[command])
        self.health = Health(station, self.alarms)
        self.notifier = Notifier(station, self.alarms)
        files = {"history": self.history.file, "audit": self.audit.file}
        self.metrics = Metrics(station, self.alarms, self.notifier, self.health, files).text

    @property
    def problems(self) -> list[str]:
        """Why files cannot be written now, or messages not be sent."""
        files = (self.history.file, self.audit.file, self.notifier.file)
        return [file.problem for file in files if file.problem] + self.notifier.problems


@asynccontextmanager
async def open_records(
    station: Station, changes: Changes, renamed: Mapping[str, str] | None = None
) -> AsyncIterator[Records]:
    """Record until the block ends, and then write what is left. An unfit disk or file is logged, and never raised.

    `renamed` has each loop's name in the last run, where that was another.
    """
    records = Records(station, changes)
    history, audit, notifier = records.history, records.audit, records.notifier

    async def keep_writing() -> None:
        while True:
            # The write's own time counts, or a slow one would make the next batch, and the memory it needs, larger.
            await asyncio.gather(history.flush(), asyncio.sleep(BATCH_TIME))

    tasks = [asyncio.create_task(keep_writing()), asyncio.create_task(records.health.run())]
    try:
        await audit.flush()
        last = []
        with suppress(Refusal):  # the flush has said why
            records.alarms.restore(await audit.file.query(audit.file.last_alarms), renamed or {})
            last = await audit.query(Search(kinds=["change"], whats=["start", "stop"]), 1)
        await notifier.open(last[0] if last else None, renamed or {})
        tasks += map(asyncio.create_task, (audit.keep_writing(), notifier.gather(), notifier.keep_saving()))
        yield records
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.gather(history.flush(), audit.flush(), notifier.close())
        history.file.close()
        audit.file.close()
