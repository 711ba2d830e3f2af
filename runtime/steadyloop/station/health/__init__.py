"""The station watches its own loops, from the samples that it has anyway. It raises alarms, and changes nothing.

Every few seconds a loop's samples are looked over with numpy, and what takes longer than that (why a loop cycles,
whether its model still fits) is a job for a thread.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from prometheus_client.core import Metric

from steadyloop.alarms.summary import AlarmSummary
from steadyloop.station.health.gauges import gauges
from steadyloop.station.health.job import Job
from steadyloop.station.health.watcher import Watcher
from steadyloop.station.rows import Rows
from steadyloop.station.station import Reloaded, Station

log = logging.getLogger(__name__)

_LOOKS = 30  # loops that are looked over in a second, at most
_JOB_SHARE = 0.01  # of a core that the jobs take in the long run
_JOB_BURST = 3.0  # s of CPU time that they may take at once


class Health:
    def __init__(self, station: Station, alarms: AlarmSummary) -> None:
        self._station, self._alarms = station, alarms
        self._jobs = asyncio.Queue[Job[Any]]()  # a watch has at most one under way
        self._failed = False
        self._watchers: dict[str, Watcher] = {}
        self._take_reload(Reloaded())
        station.on_rows.append(self._take_rows)
        station.on_update.append(lambda loop: self._watchers[loop.name].follow_settings())
        station.on_reload.append(self._take_reload)

    def of(self, loop: str) -> dict[str, Any]:
        """A loop's entry in /api/health."""
        return self._watchers[loop].as_json()

    def collect(self) -> Iterator[Metric]:
        """For Prometheus. It may be called from another thread."""
        return gauges({name: watcher.as_json() for name, watcher in self._watchers.items()})

    async def run(self) -> None:
        """Do the jobs in a thread, until cancelled. When many loops go bad at once, they wait their turn."""
        thread = ThreadPoolExecutor(1, "health")
        credit, then = _JOB_BURST, time.monotonic()
        try:
            while True:
                job = await self._jobs.get()
                result, spent = await asyncio.get_running_loop().run_in_executor(thread, self._work, job)
                self._safely(job.finish, result)
                now = time.monotonic()
                credit, then = min(credit + (now - then) * _JOB_SHARE, _JOB_BURST) - spent, now
                await asyncio.sleep(max(-credit, 0) / _JOB_SHARE)
        finally:
            thread.shutdown(wait=False)

    def _work(self, job: Job[Any]) -> tuple[Any, float]:
        began = time.thread_time()
        return self._safely(job.work), time.thread_time() - began

    def _safely(self, check: Callable[..., Any], *arguments: Any) -> Any:
        """None if it fails. Only the first failure is logged."""
        try:
            return check(*arguments)
        except Exception:
            if not self._failed:
                log.exception("a check of a loop's health failed; the others go on")
            self._failed = True
            return None

    def _take_rows(self, news: dict[str, Rows]) -> None:
        for name, rows in news.items():
            self._safely(self._watchers[name].take, rows)

    def _take_reload(self, news: Reloaded) -> None:
        loops, kept = self._station.loops, dict(self._watchers)
        for name in (*news.edited, *news.removed):
            kept.pop(name).close()
        watchers = {
            name: kept.get(name) or Watcher(loop, partial(self._alarms.report, name), self._jobs.put_nowait)
            for name, loop in loops.items()
        }
        for place, watcher in enumerate(watchers.values()):
            watcher.pace(max(len(loops) / _LOOKS, 1.0), place / len(loops))
        self._watchers = watchers  # whole, since the metrics are read from another thread
